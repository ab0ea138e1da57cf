"""What one replicate has been told, and which of those values are not to be believed."""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from mufasa_torch.models.responses.outliers import find_outliers
from mufasa_torch.utils.sentinels import find_wild

# Repeats that differ by less than this share of their source's range differ by rounding.
_ROUNDING = 1e-6
# A few repeats may overstate the noise, so only this share of their variance counts as known.
_SURE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Runs:
    """`n` finished runs of `m` outcomes, in float64.

    Attributes:
        X: The `n x (d+1)` rows, with the source id last.
        Y: The `n x m` values as they were told, NaN where there is none.
        Yvar: Their known noise variances, NaN where none was stated.
        cost: The `n` costs.
        is_measured: `n` flags for those that were told, and not taken as declared.
        is_code, is_outlier: `n x m` verdicts of `screen`.
        is_setback: `n` flags for the runs that show where to keep out.
        candidate: For each run, a number that tells candidates with equal inputs apart.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor
    cost: Tensor
    is_measured: Tensor
    is_code: Tensor
    is_outlier: Tensor
    is_setback: Tensor
    candidate: Tensor

    @classmethod
    def screened(
        cls,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor,
        cost: Tensor,
        features: Tensor,
        target: int,
        kinds: Tensor | None = None,
        is_measured: Tensor | None = None,
    ) -> "Runs":
        """Runs that have failed where they lack a due value. `features` are as for `screen`.

        Values are compared within their `kinds`, by default their sources.
        """
        is_code, is_outlier = screen(features, Y, X[:, -1] if kinds is None else kinds)
        is_missing = Y.isnan() | is_code | is_outlier
        # A cheap source that has never given an outcome lacks it, and does not fail in it.
        ids, source = X[:, -1].unique(return_inverse=True)
        given = Y.new_zeros(len(ids), Y.shape[-1]).index_add(0, source, (~is_missing).to(Y))
        is_due = (given[source] > 0) | (X[:, -1:] == target)
        is_setback = is_missing.all(-1) | (is_missing & is_due).any(-1)
        none = torch.zeros_like(cost)
        is_measured = none.bool() if is_measured is None else is_measured
        return cls(X, Y, Yvar, cost, is_measured, is_code, is_outlier, is_setback, none)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Tensor) -> "Runs":
        return Runs(*(getattr(self, field.name)[rows] for field in fields(self)))

    @cached_property
    def values(self) -> Tensor:
        """`Y`, with NaN for the values that are not believed."""
        return self.Y.masked_fill(self.is_code | self.is_outlier, torch.nan)

    @cached_property
    def has_value(self) -> Tensor:
        return ~self.values.isnan()

    def known_noise(self, outcome: int) -> tuple[Tensor | None, list[int]]:
        """The `n` variances that an outcome surely has, and the sources that state all theirs.

        Learned noise may be mere misfit. Only a known one makes a further repeat worth its cost, so
        repeats that differ count as one.
        """
        y, stated, source = self.Y[:, outcome], self.Yvar[:, outcome], self.X[:, -1]
        keys = torch.column_stack([self.X, self.candidate])
        shown = torch.zeros_like(y)
        # Most tables have no repeat, which a sum of each row shows far sooner than a sort of rows.
        if len((keys * torch.ones_like(keys[:1]).cumsum(-1).sqrt()).sum(-1).unique()) < len(y):
            _, group, counts = keys.unique(dim=0, return_inverse=True, return_counts=True)
            mean = torch.zeros_like(y[: len(counts)]).index_add(0, group, y) / counts
            squares = torch.zeros_like(mean).index_add(0, group, (y - mean[group]).square())
            for each in source[counts[group] > 1].unique():
                own = source == each
                groups = group[own & (counts[group] > 1)].unique()
                typical = (squares[groups] / (counts[groups] - 1)).quantile(0.5)
                if typical > (_ROUNDING * (y[own].max() - y[own].min())) ** 2:
                    shown[own] = _SURE_SHARE * typical
        if stated.isnan().all() and not shown.any():
            return None, []
        complete = set(source.tolist()) - set(source[stated.isnan()].tolist())
        return shown.where(stated.isnan(), stated), sorted(map(int, complete))


def screen(features: Tensor, Y: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
    """Flags for the `n x m` values that look like a solver's code, and for the outliers.

    The verdicts are reached anew from all values, so later results can clear one.

    Args:
        features: The `n x k` inputs in the unit cube, with a column for each level of a category.
        Y: The values, NaN where there is none.
        source: The `n` source ids.
    """
    is_code, is_outlier = torch.zeros(2, *Y.shape, dtype=torch.bool, device=Y.device)
    for outcome, y in enumerate(Y.T):
        rows = (~y.isnan()).nonzero()[:, 0]
        is_code[rows[find_wild(y[rows].tolist(), source[rows].tolist())], outcome] = True
        if len(rows := rows[~is_code[rows, outcome]]):
            is_outlier[rows, outcome] = find_outliers(features[rows], y[rows], source[rows].long())
    return is_code, is_outlier
