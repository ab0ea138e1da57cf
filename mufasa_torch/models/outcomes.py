"""Several outcomes of the same runs: a model for each, in BoTorch's `ModelListGP`.

A source can be right on one outcome and wrong on another, so they share no hyperparameter.
"""

from collections.abc import Collection, Sequence
from copy import deepcopy
from typing import Any, NamedTuple, TypeAlias

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.model import ModelList
from torch import Tensor

from mufasa_torch.models.columns import Columns
from mufasa_torch.models.ensemble.model import MultiFidelityEnsemble
from mufasa_torch.models.fitting.together import fit_together
from mufasa_torch.models.general.stock import StockView
from mufasa_torch.models.knobs import lacks_source_column
from mufasa_torch.models.lvgp import MultiFidelityLVGP
from mufasa_torch.models.summary.rows import Summary
from mufasa_torch.utils.checks import DataError, ShapeError, check_rows
from mufasa_torch.utils.rows import join_rows

OwnModel: TypeAlias = MultiFidelityEnsemble | MultiFidelityLVGP
SourceModel: TypeAlias = OwnModel | StockView


def fit_outcomes(
    train_X: Tensor,
    train_Y: Tensor,
    train_Yvar: Tensor | None = None,
    *,
    warm_start: ModelList | Sequence[Tensor] | None = None,
    **options: Any,
) -> ModelListGP:
    """A fitted `MultiFidelityLVGP` for each outcome. Those with the same rows are fitted as one.

    Args:
        train_X: `batch x n x (d+1)` inputs, with an integer source id in one column.
        train_Y: `batch x n x m` outcomes, with NaN for a value that is missing. Replicates must
            have equally many values of an outcome.
        train_Yvar: `batch x n x m` known noise variances.
        warm_start: An earlier result for nearly the same data, or its hyperparameter vectors.
        **options: The keywords of `MultiFidelityLVGP`, for every outcome.

    Example:
        >>> model = fit_outcomes(train_X, torch.cat([energy, temperature], dim=-1))
        >>> suggest(model, bounds, costs, "maximize", outcome_constraints={1: (None, 36.0)})
    """
    check_rows("train_X", train_X)
    for name, values in (("train_Y", train_Y), ("train_Yvar", train_Yvar)):
        shape = (*train_X.shape[:-1], *train_Y.shape[-1:])
        if values is not None and values.shape != shape:
            raise ShapeError(f"`{name}` must have shape {shape}, but has {tuple(values.shape)}.")

    def seen_in(column: int) -> list[float]:
        return train_X[..., column].unique().round().long().tolist()

    # An outcome's own rows may lack a source or a category, which its model must know all the same.
    column = options.get("source_feature", -1)
    if not lacks_source_column(train_X, column, options.get("target_fidelities")):
        options.setdefault("sources", seen_in(column))
    levels = {column: seen_in(column) for column in options.get("cat_dims", ())}
    options["cat_levels"] = levels | dict(options.get("cat_levels") or {})

    models = []
    for outcome, is_known in enumerate((~train_Y.isnan()).unbind(-1)):
        counts = is_known.sum(-1).unique().tolist()
        if len(counts) > 1 or counts == [0]:
            raise DataError(
                f"Outcome {outcome} of `train_Y` needs at least one value, and equally many in "
                f"each replicate, but has {counts}."
            )
        columns = [each[..., [outcome]] for each in (train_Y, train_Yvar) if each is not None]
        data = [each[is_known].view(*each.shape[:-2], *counts, -1) for each in (train_X, *columns)]
        models.append(MultiFidelityLVGP(*data, **deepcopy(options)))
    starts = getattr(warm_start, "models", warm_start) or [None] * len(models)
    if len(starts) != len(models):
        raise ShapeError(f"`warm_start` must have a model for each of {len(models)} outcomes.")
    fit_together(models, starts)
    return ModelListGP(*models)


def read_outcome_models(
    model: Any,
    listed: Collection[float] | None = None,
    source_feature: int | None = None,
    target_source: float | None = None,
) -> list[SourceModel]:
    """The model of each outcome: ours as it is, or the view of a stock one.

    Args:
        model: A `ModelList`, or the model of a single outcome.
        listed, source_feature, target_source: As for `StockView.of`.
    """
    models = [
        each
        if isinstance(each, OwnModel)
        else StockView.of(each, listed, source_feature, target_source)
        for each in (model.models if isinstance(model, ModelList) else [model])
    ]
    if len({(_layout(each), each.batch_shape) for each in models}) != 1:
        raise DataError(
            "The outcomes' models must have the same columns, sources, categories and batch shape. "
            "Give each the same `sources` and `cat_levels`, as `fit_outcomes` does."
        )
    return models


def summaries(models: Sequence[Any]) -> list[Summary]:
    """Those of the models that have one."""
    found = (getattr(model, "summary", None) for model in models)
    return [each for each in found if isinstance(each, Summary)]


def _layout(model: SourceModel) -> tuple[Any, ...]:
    structure = model.structure
    categories = tuple((column, levels.ids) for column, levels in structure.categories)
    sources = structure.source_column, structure.sources.ids, structure.target
    knobs = [(knob.column, knob.target) for knob in structure.knobs]
    return structure.num_columns, sources, categories, structure.lacked, *knobs


class OutcomeTable(NamedTuple):
    """The rows of all outcomes' models together."""

    X: Tensor  # batch x n x (d+1)
    Y: Tensor  # batch x n x m, with NaN for a value that is missing
    is_given: Tensor  # batch x sources x m: false where a source has rows, and no such value
    summaries: Sequence[Summary] = ()  # of the models that hold only some of their rows

    @classmethod
    def of(cls, models: Sequence[SourceModel], is_plain: bool = False) -> "OutcomeTable":
        """The table of these models. Only a plain goal allows a non-linear outcome transform."""
        if not (is_plain or all(each.is_linear for each in models)):
            raise UnsupportedError(
                "Limits and volumes need a linear `outcome_transform`. Transform the outcome and "
                "its limits yourself."
            )
        data = [(each.train_X.detach(), each.train_Y.detach().squeeze(-1)) for each in models]
        X = max((rows for rows, _ in data), key=lambda rows: rows.shape[-2])
        for rows, _ in data:
            if rows is not X and not rows.equal(X):
                is_new = ~_equal_rows(rows, X).any(-1)
                X = join_rows(X, rows[..., is_new.reshape(-1, rows.shape[-2]).any(0), :])

        def aligned(rows: Tensor, y: Tensor) -> Tensor:
            if rows.equal(X):
                return y
            same = _equal_rows(X, rows).to(y)
            return (same * y.unsqueeze(-2)).sum(-1) / same.sum(-1)

        Y = torch.stack([aligned(*each) for each in data], dim=-1)
        structure = models[0].structure
        source = structure.sources.one_hot(X[..., structure.source_column]).double().mT
        is_given = (source @ (~Y.isnan()).double() > 0) | (source.sum(-1, keepdim=True) == 0)
        is_given[..., structure.sources.reference, :] = True
        return cls(X, Y, is_given, summaries(models))

    def fullest_rows(self, structure: Columns) -> Tensor:
        """The rows that lack no outcome of their source or, if all do, the fewest."""
        source = structure.sources.one_hot(self.X[..., structure.source_column]).double()
        gaps = (self.Y.isnan() & (source @ self.is_given.double() > 0)).sum(-1)
        is_fullest = gaps == gaps.amin(-1, keepdim=True)
        return self.X[..., is_fullest.reshape(-1, gaps.shape[-1]).any(0), :]


def _equal_rows(first: Tensor, second: Tensor) -> Tensor:
    return torch.cdist(first, second, p=torch.inf) == 0
