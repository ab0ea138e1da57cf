"""A large table, and those of its rows that a model holds. No fit is needed for the first ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.models.columns import Columns

# Up to this many cheap rows, a summary would hold them all.
MOST_EXACT_ROWS = 2000
# The fit's rows. It takes some fifty factorisations, where the posterior takes one.
_RANDOM_ROWS, _TWINS, _LATEST_ROWS, _FITTED_TARGET_ROWS = 600, 100, 100, 400
# Of each source, at either end of its values: the model does not know which end is sought.
_EXTREME_ROWS = 100
# Neighbours of the target's rows: a few each while they are few, and then the nearest alone.
_MOST_NEIGHBOURS, _FEW_NEIGHBOURS, _MOST_PAIRS = 8, 300, 2000
_CHUNK_ENTRIES = 2**22


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The `N` rows that a model was given, and the `n` of them that its posterior rests on.

    Attributes:
        X, Y, Yvar: All the rows, as given.
        kept: The `n` positions of those that the posterior holds, in ascending order.
        fitted: The positions of those that the hyperparameters are fitted to.
        pinned: The positions of those that are kept whatever the fit, and stand for no other.
        shift: `n`: what pooling with the rows around it has added to each kept outcome.
        share: `n`: the share of its noise that is left. It is 1 for a row that is as it was given.
        vector: The hyperparameters under which the rows were chosen and pooled, once they are.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    kept: Tensor
    fitted: Tensor
    pinned: Tensor
    shift: Tensor
    share: Tensor
    vector: Tensor | None = None

    @classmethod
    @torch.no_grad()
    def of(cls, X: Tensor, Y: Tensor, Yvar: Tensor | None, columns: Columns) -> Self:
        """Keep the target's rows and their neighbours, the latest, the extremes and random ones."""
        source, x = columns.kinds(X), coordinates(X, X, columns)
        targets = positions(source == columns.target)
        cheap = [positions(source == each) for each in source.unique() if each != columns.target]
        # A row's lot does not depend on those after it, so a growing table changes few choices.
        lot = torch.as_tensor(np.random.default_rng(0).random(len(X)), device=X.device)
        latest = positions(source != columns.target)[-_LATEST_ROWS:]
        some_targets = targets[lot[targets].argsort()[:_FITTED_TARGET_ROWS]]
        each = min(max(_FEW_NEIGHBOURS // max(len(targets) * len(cheap), 1), 1), _MOST_NEIGHBOURS)

        fitted, pinned = [some_targets, latest], [targets, latest]
        for rows, count in zip(cheap, share_out(_RANDOM_ROWS, list(map(len, cheap))), strict=True):
            drawn = rows[lot[rows].argsort()[:count]]
            # Only rows that lie close together tell noise from fine detail.
            twins = nearest(x[drawn[: count * _TWINS // _RANDOM_ROWS]], x[rows], 2)
            pairs = nearest(x[some_targets[: _FITTED_TARGET_ROWS // len(cheap)]], x[rows], 1)
            fitted += [drawn, rows[twins], rows[pairs]]
            near = rows[nearest(x[targets[-(_MOST_PAIRS // len(cheap)) :]], x[rows], each)]
            # The extremes are those that the target has yet to try, so that they never run out.
            others = rows[~torch.isin(rows, near)]
            ranked, ends = others[Y[others, 0].argsort(stable=True)], count * _EXTREME_ROWS
            ends //= _RANDOM_ROWS
            pinned += [near, ranked[:ends], ranked.flip(0)[:ends]]
        kept = torch.cat([*fitted, *pinned]).unique()
        none = Y.new_zeros(len(kept), dtype=torch.float64)
        return cls(
            X, Y, Yvar, kept, torch.cat(fitted).unique(), torch.cat(pinned).unique(), none, none + 1
        )

    @property
    def is_left_out(self) -> Tensor:
        """`N` flags for the rows that are not kept."""
        return torch.ones_like(self.Y[:, 0], dtype=torch.bool).index_fill(0, self.kept, False)

    @property
    def is_as_given(self) -> Tensor:
        """`N` flags for the rows that are kept, and pooled with no other."""
        unpooled = self.kept[self.share == 1]
        return torch.zeros_like(self.Y[:, 0], dtype=torch.bool).index_fill(0, unpooled, True)

    def only(self, rows: Tensor) -> Self:
        """The summary that keeps just the `rows`, as they were given."""
        none = self.shift.new_zeros(len(rows))
        return replace(self, kept=rows, shift=none, share=none + 1)

    def including(self, rows: Tensor) -> Self:
        """The summary that keeps the `rows` too, as they were given."""
        wider, stays = (
            self.only(torch.cat([self.kept, rows]).unique()),
            ~torch.isin(self.kept, rows),
        )
        at = torch.searchsorted(wider.kept, self.kept[stays])
        wider.shift[at], wider.share[at] = self.shift[stays], self.share[stays]
        return wider

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """The summary on another device, or in another precision."""
        tensors = {name: each for name, each in vars(self).items() if each is not None}
        return replace(self, **{name: function(each) for name, each in tensors.items()})

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # It is large, and never changed.

    def __repr__(self) -> str:
        return (
            f"Summary({len(self.X):,} rows: {len(self.kept):,} kept, "
            f"{int((self.share < 1).sum()):,} of them pooled, {len(self.fitted):,} fitted)"
        )


def coordinates(rows: Tensor, table: Tensor, columns: Columns) -> Tensor:
    """`m x d` inputs, in which the table spans 1 and categories lie at least as far apart."""
    continuous = [*columns.continuous, *(knob.column for knob in columns.knobs)]
    categories = [column for column, _ in columns.categories]
    low, high = table[:, continuous].double().aminmax(dim=0)
    unit = (rows[:, continuous] - low) / (high - low).where(high > low, 1.0)
    return torch.cat([unit, rows[:, categories].double()], dim=-1)


def nearest(x: Tensor, among: Tensor, count: int) -> Tensor:
    """The positions `among` `N x d` inputs of the `count` nearest to each of `x`, in one run."""
    chunks = x.split(max(1, _CHUNK_ENTRIES // len(among)))
    found = [
        torch.cdist(each, among).topk(min(count, len(among)), largest=False) for each in chunks
    ]
    return torch.cat([each.indices for each in found]).flatten()


def positions(flags: Tensor) -> Tensor:
    return flags.nonzero()[:, 0]


def share_out(total: int, most: list[int]) -> list[int]:
    """Equal shares of `total`, in which what one cannot take goes to the others."""
    shares = [0] * len(most)
    for done, at in enumerate(sorted(range(len(most)), key=most.__getitem__)):
        shares[at] = min(most[at], (total - sum(shares)) // (len(most) - done))
    return shares
