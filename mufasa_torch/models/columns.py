"""What each column of a model's rows holds."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.kernels.levels import Levels
from mufasa_torch.numerics.device import constant, select
from mufasa_torch.utils.checks import check_rows
from mufasa_torch.utils.rows import with_source

# A knob's latent curve is `(gap / l_1, gap^BEND / l_2)`, with learned `l`. The first coordinate
# moves evenly, and the second only at the far end, as the error of a coarse mesh does.
BEND = 11
# A smaller gap is the rounding of the target setting.
NO_GAP = 1e-6


class Knob(NamedTuple):
    """A column that sets a source's fidelity, its target setting, and its range."""

    column: int
    target: float
    low: float
    high: float

    @property
    def reach(self) -> float:
        """The distance from the target setting to the far end, where the gap is 1."""
        return max(self.high - self.target, self.target - self.low) or 1.0


@dataclass(frozen=True)
class Columns:
    """The `d + 1` columns of a row. Knobs count among the `d`.

    Attributes:
        source_column: The column of the source id.
        sources: The source ids; the reference is the target.
        continuous: The continuous columns.
        categories: Each categorical column with its levels.
        knobs: The columns of fidelity, which input transforms leave as they are.
        lacked: For each source that has any, the inputs and knobs that it does not take.
        is_source_implied: Whether the user's rows leave out the source column, which is the last.
    """

    source_column: int
    sources: Levels
    continuous: tuple[int, ...]
    categories: tuple[tuple[int, Levels], ...]
    knobs: tuple[Knob, ...] = field(default=(), kw_only=True)
    lacked: tuple[tuple[int, tuple[int, ...]], ...] = field(default=(), kw_only=True)
    is_source_implied: bool = field(default=False, kw_only=True)

    @property
    def target(self) -> int:
        """The id of the target source."""
        return self.sources.ids[self.sources.reference]

    @property
    def num_columns(self) -> int:
        return len(self.continuous) + len(self.categories) + len(self.knobs) + 1

    @cached_property
    def input_knobs(self) -> dict[int, Knob]:
        """The knobs, by their place among the `d` inputs."""
        return {knob.column - (knob.column > self.source_column): knob for knob in self.knobs}

    @cached_property
    def coordinates(self) -> tuple[int, ...]:
        """The columns of `seen` that have a length scale: the inputs, the gaps, their bends."""
        bends = range(self.num_columns, self.num_columns + len(self.knobs))
        return *self.continuous, *(knob.column for knob in self.knobs), *bends

    def knobs_of(self, source: int) -> dict[int, Knob]:
        """Those of `input_knobs` that a source has."""
        lacked = dict(self.lacked).get(source, ())
        return {at: knob for at, knob in self.input_knobs.items() if knob.column not in lacked}

    @property
    def cheap(self) -> list[int]:
        """The positions of the sources with rows other than the target's, as a knob gives it."""
        return [*self.sources.others, *[self.sources.reference] * bool(self.knobs_of(self.target))]

    def is_target(self, rows: Tensor) -> Tensor:
        """Flags of shape `...` for the `... x (d+1)` rows of the target at its target setting."""
        rows = rows.detach()
        apart = rows[..., self.source_column, None] - constant(self.sources.ids, rows)
        flags = apart.abs().argmin(-1) == self.sources.reference
        for knob in self.knobs_of(self.target).values():
            flags = flags & ((rows[..., knob.column] - knob.target).abs() <= NO_GAP * knob.reach)
        return flags

    def kinds(self, rows: Tensor) -> Tensor:
        """The source ids of `... x (d+1)` rows, with a new one for the target when turned down."""
        ids = rows[..., self.source_column]
        return ids.where((ids != self.target) | self.is_target(rows), self.turned_down)

    @property
    def turned_down(self) -> int:
        """That new id."""
        return self.sources.ids[-1] + 1

    def at_full_fidelity(self, X: Tensor) -> Tensor:
        """`... x d` inputs with every knob at its target setting."""
        if not self.knobs:
            return X
        knobs, columns = self.input_knobs, range(X.shape[-1])
        settings = constant(tuple(knobs[at].target if at in knobs else 0.0 for at in columns), X)
        return settings.where(constant(tuple(at in knobs for at in columns), X, torch.bool), X)

    def at_target(self, X: Tensor) -> Tensor:
        """The target's `... x (d+1)` rows at `... x d` inputs."""
        return with_source(self.at_full_fidelity(X), self.target, self.source_column)

    def without_knobs(self, X: Tensor) -> Tensor:
        """`... x d` inputs without the columns of the knobs."""
        return select(X, [at for at in range(X.shape[-1]) if at not in self.input_knobs])

    def completed(self, rows: Tensor) -> Tensor:
        """A user's rows, with the source column if they may leave it out and have done so."""
        is_short = self.is_source_implied and rows.shape[-1:] == (self.num_columns - 1,)
        return with_source(rows, self.target, self.source_column) if is_short else rows

    def checked(self, name: str, rows: Tensor) -> Tensor:
        """The same, or an error that names the argument."""
        rows = self.completed(rows) if isinstance(rows, Tensor) else rows
        check_rows(name, rows, self.num_columns, ", the source column included")
        return rows

    def as_given(self, rows: Tensor) -> Tensor:
        """Whole rows as the user writes them."""
        return rows[..., :-1] if self.is_source_implied else rows

    def takes(self, rows: Tensor) -> Tensor:
        """`... x (d+1)` flags for the columns that the source of each row takes."""
        ids = rows[..., self.source_column, None].detach() - constant(self.sources.ids, rows)
        return constant(self._taken, rows, torch.bool)[ids.abs().argmin(-1)]

    def blanked(self, rows: Tensor) -> Tensor:
        """`... x (d+1)` rows with zero for what their source lacks, so that repeats are equal."""
        return rows * self.takes(rows) if self.lacked else rows

    def seen(self, rows: Tensor) -> Tensor:
        """Scaled `... x (d+1)` rows as the kernels see them, with a last column for each bend.

        A source is taken to be run in the middle of each input that it lacks. Its rows then say
        nothing of how the target varies there. Gaps and bends count from that middle, too.
        """
        if not (self.knobs or self.lacked):
            return rows
        origin, unit, middle = constant(self._scaling, rows)
        seen = (rows - origin) / unit
        if self.lacked:
            seen = seen.where(self.takes(rows), middle)
        gaps = select(seen, [knob.column for knob in self.knobs]) - 0.5
        return torch.cat([seen, gaps.pow(BEND) + 0.5], dim=-1)

    @cached_property
    def _taken(self) -> tuple[tuple[bool, ...], ...]:
        lacked, columns = dict(self.lacked), range(self.num_columns)
        return tuple(tuple(c not in lacked.get(s, ()) for c in columns) for s in self.sources.ids)

    @cached_property
    def _scaling(self) -> tuple[tuple[float, ...], ...]:
        """Each column's origin, unit and middle in `seen`."""
        columns = [(0.0, 1.0, 0.5)] * self.num_columns
        for knob in self.knobs:
            columns[knob.column] = knob.target - knob.reach / 2, knob.reach, 0.5
        for column, levels in self.categories:
            columns[column] = 0.0, 1.0, levels.ids[0]
        return tuple(zip(*columns, strict=True))
