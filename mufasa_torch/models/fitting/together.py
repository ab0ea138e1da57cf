"""Fits separate models as one batch, which takes far less time than fitting each in turn."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import torch

from mufasa_torch.models.dense.loss import Loss
from mufasa_torch.models.encoding import EncodedRows, TrainingData
from mufasa_torch.models.fitting.model_fit import read_warm_start
from mufasa_torch.models.fitting.multistart import FitOptions, fit_hyperparameters
from mufasa_torch.models.lvgp import MultiFidelityLVGP


def fit_together(
    models: Sequence[MultiFidelityLVGP], warm_starts: Sequence[Any], **options: Any
) -> None:
    """Do what `model.fit` does to each. Those that differ only in their outcomes share the work."""
    left = list(zip(models, warm_starts, strict=True))
    while left:
        (first, start), *others = left
        alike = [(start is None) == (warm is None) and _agree(first, each) for each, warm in others]
        left = [pair for pair, is_alike in zip(others, alike, strict=True) if not is_alike]
        if any(alike):
            _fit_batch([(first, start), *compress(others, alike)], FitOptions(**options))
        else:
            first.fit(start, **options)


def _agree(first: MultiFidelityLVGP, second: MultiFidelityLVGP) -> bool:
    return (
        first.structure == second.structure
        and first.train_X.equal(second.train_X)
        and all(m.uses_fast_path and not any(m.hyperparameters().frozen) for m in (first, second))
    )


def _fit_batch(pairs: list[tuple[MultiFidelityLVGP, Any]], options: FitOptions) -> None:
    vectors, data = [], []
    for model, warm_start in pairs:
        current = model.hyperparameter_vector()
        start = current if warm_start is None else read_warm_start(warm_start, current)
        vectors.append(start.expand_as(current))
        data.append(model.train().dense_data().flatten())
    starts, (model, warm_start) = torch.stack(vectors), pairs[0]
    loss = Loss(model.structure, _joined(data), with_bending=True)
    frozen = starts.new_zeros(starts.shape[-1], dtype=torch.bool)
    with torch.inference_mode():
        fitted = fit_hyperparameters(
            loss, starts.double().flatten(0, -2), frozen, warm_start is not None, options
        )
    for (model, _), vector in zip(pairs, fitted.view(starts.shape), strict=True):
        model.hyperparameters().write(vector)
        model.eval()


def _joined(data: list[TrainingData]) -> TrainingData:
    points, *values = zip(*data, strict=True)
    x, source, categories, _ = zip(*points, strict=True)
    levels = tuple(map(torch.cat, zip(*categories, strict=True)))
    return TrainingData(
        EncodedRows(torch.cat(x), torch.cat(source), levels), *map(torch.cat, values)
    )
