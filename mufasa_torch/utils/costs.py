"""The cost of sampling a row, from a mapping by source or from a BoTorch cost model."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping
from typing import TypeAlias

from botorch.models.model import Model
from torch import Tensor

from mufasa_torch.numerics.device import constant
from mufasa_torch.utils.checks import DataError, ShapeError, is_number

CostsOption: TypeAlias = Mapping[int, float] | Model | Callable[[Tensor], Tensor]


class TargetWarning(UserWarning):
    """The target may not be the source that was meant."""


class Costs:
    """Prices `... x q x (d+1)` rows.

    Args:
        costs: A cost for each source id; or a BoTorch cost model, or a function, from rows to
            `... x q x 1` costs.
        source_column: The column of the source id.
        needed: The sources that a mapping must price.
    """

    def __init__(
        self, costs: CostsOption, source_column: int, needed: Collection[int] = ()
    ) -> None:
        self.source_column = source_column
        self.table: dict[float, float] | None = None
        if isinstance(costs, Mapping):
            if not costs or not all(map(is_number, costs)):
                raise DataError(f"`costs` must have source ids as keys, but has {list(costs)}.")
            self.table = {source: _positive(source, cost) for source, cost in costs.items()}
            if missing := [source for source in needed if source not in costs]:
                raise DataError(f"`costs` is missing the cost of sources {missing}.")
        elif not callable(costs) and not isinstance(costs, Model):
            raise TypeError(
                "`costs` must map source ids to costs or be a cost model, "
                f"but is a {type(costs).__name__}."
            )
        self.model = costs

    def __call__(self, X: Tensor) -> Tensor:
        """The `... x q` costs of `X`."""
        if self.table is not None:
            return self._look_up(X[..., self.source_column].detach(), self.table)
        costs = self.model.posterior(X).mean if isinstance(self.model, Model) else self.model(X)  # type: ignore[operator]
        if costs.shape not in (X.shape[:-1], (*X.shape[:-1], 1)):
            raise ShapeError(
                f"`costs` must give one cost a row, but gave shape {tuple(costs.shape)} for rows "
                f"of shape {tuple(X.shape)}."
            )
        costs = costs.reshape(X.shape[:-1])
        valid = (costs > 0) & costs.isfinite()
        if not valid.all():
            raise DataError(
                f"`costs` must be positive and finite, but gave {costs[~valid][0].item():g} "
                f"at {X[~valid][0].tolist()}."
            )
        return costs

    def check_target(self, target: float, sources: Collection[float]) -> None:
        """Warn if the other `sources` all cost more, as when the ids follow another convention."""
        others = [self.table[source] for source in sources if self.table and source != target]
        if self.table and others and self.table[target] < min(others):
            warnings.warn(
                f"The target is the cheapest source: it costs {self.table[target]:g}, and the "
                f"others {min(others):g} or more. If the truth is another source, name that one "
                "as the target. On tensors it is source 0 unless `target_source` is given.",
                TargetWarning,
                stacklevel=5,  # The caller of `suggest`, beyond its decorators.
            )

    def of_rows(self, rows: Tensor) -> Tensor:
        """The costs, of shape `...` and in float64, of `... x (d+1)` rows."""
        # Rounded to float32, a listed cost would exceed a budget that it equals.
        rows = rows if self.table is None else rows.double()
        return self(rows.unsqueeze(-2)).squeeze(-1).double()

    @staticmethod
    def _look_up(source: Tensor, table: dict[float, float]) -> Tensor:
        distance, nearest = (source.unsqueeze(-1) - constant(tuple(table), source)).abs().min(-1)
        # As in the model, a fractional id from a relaxed optimiser counts as the nearest one.
        if distance.any() and (missing := (distance > 0) & (source == source.round())).any():
            raise DataError(f"`costs` is missing the cost of source {source[missing][0].item():g}.")
        return constant(tuple(table.values()), source)[nearest]


def _positive(source: int, cost: float) -> float:
    if not is_number(cost) or not 0 < cost < math.inf:
        raise DataError(f"`costs` must be positive and finite, but source {source} has {cost!r}.")
    return float(cost)
