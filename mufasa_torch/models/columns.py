"""What each column of a model's rows holds."""

from dataclasses import dataclass

from torch import Tensor

from mufasa_torch.kernels.levels import Levels
from mufasa_torch.numerics.device import constant


@dataclass(frozen=True)
class Columns:
    """The `d + 1` columns of a row.

    Attributes:
        source_column: The column of the source id.
        sources: The source ids; the reference is the target.
        continuous: The continuous columns.
        categories: Each categorical column with its levels.
    """

    source_column: int
    sources: Levels
    continuous: tuple[int, ...]
    categories: tuple[tuple[int, Levels], ...]

    @property
    def target(self) -> int:
        """The id of the target source."""
        return self.sources.ids[self.sources.reference]

    def is_target(self, rows: Tensor) -> Tensor:
        """Flags of shape `...` for the target's among `... x (d+1)` rows."""
        gaps = rows[..., self.source_column, None].detach() - constant(self.sources.ids, rows)
        return gaps.abs().argmin(-1) == self.sources.reference

    @property
    def num_columns(self) -> int:
        return len(self.continuous) + len(self.categories) + 1
