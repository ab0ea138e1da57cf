"""Makes the `Snapshot` of a model whose modules are the stock ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from torch import Tensor

from mufasa_torch.models.dense.process import DenseProcess
from mufasa_torch.models.encoding import EncodedRows, TrainingData
from mufasa_torch.models.module_tree import ModuleTree
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.utils.rows import Rescaling


def training_data(tree: ModuleTree, rows: Tensor, targets: Tensor) -> TrainingData:
    """Transformed `batch x n x (d+1)` rows and their `batch x n` targets, in the sources' units."""
    points = EncodedRows.of(rows.double(), tree.structure)
    unit = points.take(tree.mean.unit.double())
    y = (targets.double() - points.take(tree.mean.shift.double())) / unit
    known_noise = tree.noise.known_for_training().double() / unit.square()
    return TrainingData(points, y, known_noise, unit.log().sum(-1))


def freeze_dense(
    model: Model,
    tree: ModuleTree,
    prior: DenseProcess,
    data: TrainingData,
    outcome: tuple[Tensor, Tensor],
) -> Snapshot:
    """The posterior of `prior`, with the `batch x 1` shift and scale to the user's `outcome`."""
    origin, scale = outcome
    shift, unit = tree.mean.shift.double(), tree.mean.unit.double()
    known_noise = tree.noise.known_for_new_rows().double() / unit.square()
    if tree.noise.train_share.dim() and prior.learned_noise is not None:
        learned = data.points.take(prior.learned_noise * prior.scale.square())
        data = data._replace(known_noise=data.known_noise - (1 - tree.noise.train_share) * learned)
    return Snapshot(
        prior, data, known_noise, _row_transform(model), (origin + scale * shift, scale * unit)
    )


def _row_transform(model: Model) -> Callable[[Tensor], Tensor]:
    """The input transform, on rows of any dtype."""
    transform: Any = getattr(model, "input_transform", None)
    dtype = model.train_targets.dtype
    if (
        type(transform) is Normalize
        and transform.transform_on_eval
        and not (transform.reverse or hasattr(transform, "indices"))
    ):
        # The shape checks of `Normalize` would take a fifth of a search's time.
        box = (part.to(dtype, copy=True) for part in (transform.offset, transform.coefficient))
        return Rescaling(*box)
    return partial(_cast_and_transform, model.transform_inputs, dtype)


def _cast_and_transform(
    transform: Callable[[Tensor], Tensor], dtype: torch.dtype, X: Tensor
) -> Tensor:
    return transform(X.to(dtype))
