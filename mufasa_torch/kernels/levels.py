"""The one place where the ids in a source or category column become positions."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from mufasa_torch.numerics.device import constant
from mufasa_torch.utils.checks import DataError


@dataclass(frozen=True)
class Levels:
    """The ids that a qualitative column may hold.

    Attributes:
        ids: Distinct integers in ascending order.
        reference: The position in `ids` of the level at the origin of the latent space.
        name: What an error message calls one of these ids.
    """

    ids: tuple[int, ...]
    reference: int = 0
    name: str = "level"

    @classmethod
    def of(
        cls, ids: Iterable[float], reference: int | None = None, name: str = "level"
    ) -> "Levels":
        """Sort and check `ids`. `reference` is one of them, by default the lowest."""
        values = sorted({float(value) for value in ids})
        if not values or not all(value.is_integer() for value in values):
            raise DataError(f"Each {name} must be an integer, but got {values}.")
        whole = tuple(int(value) for value in values)
        if reference is not None and reference not in whole:
            raise DataError(f"The reference {name} {reference} is not among {list(whole)}.")
        return cls(whole, 0 if reference is None else whole.index(reference), name)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def others(self) -> list[int]:
        """The positions of all levels but the reference."""
        return [position for position in range(len(self)) if position != self.reference]

    def index(self, column: Tensor) -> Tensor:
        """Map ids to their positions in `ids`, keeping the shape.

        A fractional value between two ids counts as the nearer one, because BoTorch's mixed
        optimisers relax discrete columns while they look for starting points.
        """
        column = column.detach()
        ids = constant(self.ids, column)
        nearest = (column.unsqueeze(-1) - ids).abs().min(dim=-1)
        if nearest.values.any():
            relaxed = (column != column.round()) & (column > ids[0] - 0.5)
            unknown = (nearest.values != 0) & ~(relaxed & (column < ids[-1] + 0.5))
            if unknown.any():
                raise DataError(
                    f"X holds the unknown {self.name} {column[unknown][0].item():g}; "
                    f"the model knows {list(self.ids)}."
                )
        return nearest.indices

    def one_hot(self, column: Tensor, is_checked: bool = False) -> Tensor:
        """Map ids of shape `...` to indicators of shape `... x levels`.

        `is_checked` says that all are among `ids`, which spares the host a look at them.
        """
        flags = column.unsqueeze(-1) == constant(self.ids, column)
        if not is_checked and flags.count_nonzero().item() != column.numel():
            positions = torch.arange(len(self), device=column.device)
            flags = self.index(column).unsqueeze(-1) == positions
        return flags.to(column.dtype)
