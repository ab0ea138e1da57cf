"""Where a search may look: a box with discrete columns and constraints, or a pool."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.stats import qmc
from torch import Tensor

from mufasa_torch.numerics.device import constant, select
from mufasa_torch.numerics.minimize import as_array
from mufasa_torch.numerics.polytope import Polytope, shared_polytope
from mufasa_torch.numerics.region import Region
from mufasa_torch.utils.designs import sobol_points
from mufasa_torch.utils.rows import with_source

Constraint = tuple[Tensor, Tensor, float]
Margin = Callable[[Tensor], Tensor]

# Up to this many rows, scoring them all costs less than a search.
_ENUMERATED_ROWS = 2048
# How many rows of a box are sifted for the few that meet its constraints.
_SIFTED_ROWS = 2**16
# How far people round the settings that they are given, as a share of each input's range.
_ROUNDING = 5e-3


@dataclass(frozen=True)
class Domain:
    """A set of rows with `k` columns.

    Attributes:
        bounds: The `2 x k` box. A column with equal bounds is fixed.
        candidates: An `N x k` pool, which then is the whole domain.
        categories: The codes of each categorical column.
        integers: The columns that take whole values.
        constraints: BoTorch's `(indices, coefficients, rhs)`, for `sum(...) >= rhs`. An equality
            is two of them.
        nonlinear: Functions from `... x k` rows in float64 to `...` values, which are 0 or more
            where a row is allowed.
        levels: The ascending values of each numeric column that takes those alone.
    """

    bounds: Tensor
    candidates: Tensor | None = None
    categories: Mapping[int, Sequence[int]] = field(default_factory=dict)
    integers: Sequence[int] = ()
    constraints: Sequence[Constraint] = ()
    nonlinear: Sequence[Margin] = ()
    levels: Mapping[int, Sequence[float]] = field(default_factory=dict)

    @property
    def is_constrained(self) -> bool:
        return bool(self.constraints or self.nonlinear)

    @property
    def stepped(self) -> list[int]:
        """The numeric columns that are discrete: whole, or with listed values."""
        return [*self.integers, *self.levels]

    @property
    def width(self) -> Tensor:
        """The `k` ranges of the box, with 1 for a fixed column."""
        width = self.bounds[1] - self.bounds[0]
        return width.where(width > 0, 1.0)

    @cached_property
    def system(self) -> tuple[np.ndarray, np.ndarray]:
        """The constraints as a `c x k` matrix and its `c` lower limits."""
        matrix = np.zeros((len(self.constraints), self.bounds.shape[-1]))
        for row, (indices, coefficients, _) in zip(matrix, self.constraints, strict=True):
            row[indices.tolist()] = coefficients.tolist()
        return matrix, np.array([rhs for _, _, rhs in self.constraints])

    @cached_property
    def tied(self) -> list[int]:
        """The columns that the constraints name. A nonlinear one may name any."""
        if self.nonlinear:
            return list(range(self.bounds.shape[-1]))
        return sorted({column for indices, _, _ in self.constraints for column in indices.tolist()})

    @cached_property
    def polytope(self) -> Polytope | Region:
        """The domain on those columns."""
        (matrix, rhs), tied = self.system, self.tied
        bounds, is_whole = as_array(self.bounds)[:, tied], np.isin(tied, self.integers)
        levels = {tied.index(c): values for c, values in self._choices.items() if c in tied}
        if not (self.nonlinear or levels):
            return shared_polytope(bounds, matrix[:, tied], rhs, is_whole)
        margins = [partial(_on_arrays, each, self.bounds.device) for each in self.nonlinear]
        unordered = [tied.index(column) for column in self.categories if column in tied]
        clearance = max(1e-9, 16 * torch.finfo(self.bounds.dtype).eps)
        return Region(bounds, matrix[:, tied], rhs, is_whole, levels, margins, unordered, clearance)

    def with_source(self, source: int, column: int) -> "Domain":
        """This domain with a fixed source column inserted."""

        def moved(index: int) -> int:
            return index + (index >= column)

        return replace(
            self,
            bounds=with_source(self.bounds, source, column),
            candidates=(
                None if self.candidates is None else with_source(self.candidates, source, column)
            ),
            categories={moved(index): codes for index, codes in self.categories.items()},
            integers=[moved(index) for index in self.integers],
            constraints=[(at + (at >= column), *rest) for at, *rest in self.constraints],  # type: ignore[misc]
            nonlinear=[partial(_without_column, each, column) for each in self.nonlinear],
            levels={moved(index): values for index, values in self.levels.items()},
        )

    def enumerated(self) -> "Domain":
        """A small box of discrete columns as a pool, so that no row of it can be overlooked."""
        values: list[Sequence[float]] = []
        for column, (lower, upper) in enumerate(self.bounds.T.tolist()):
            if column in self._choices:
                values.append(self._choices[column])
            elif column in self.integers and upper - lower < _ENUMERATED_ROWS:
                values.append(range(int(lower), int(upper) + 1))
            elif lower == upper:
                values.append([lower])
            else:
                return self
        if math.prod(map(len, values)) > (
            _SIFTED_ROWS if self.is_constrained else _ENUMERATED_ROWS
        ):
            return self
        rows = torch.cartesian_prod(*map(self.bounds.new_tensor, values)).view(-1, len(values))
        rows = rows[self.contains(rows)]
        return self if len(rows) > _ENUMERATED_ROWS else replace(self, candidates=rows)

    def contains(self, X: Tensor) -> Tensor:
        """Flags of shape `...` for the `... x k` rows that meet the bounds and constraints."""
        inside = (X.ge(self.bounds[0]) & X.le(self.bounds[1])).all(-1)
        if self.constraints:
            matrix, rhs = map(X.new_tensor, self.system)
            rounding = 1e-9 * self.width + 2 * torch.finfo(X.dtype).eps * X.abs()
            inside &= (X @ matrix.T + rounding @ matrix.abs().T >= rhs).all(-1)
        for margin in self.nonlinear:
            inside &= margin(X.double()) >= 0
        return inside

    def admits(self, X: Tensor) -> Tensor:
        """As `contains`, for rows that were observed. Rounded settings still meet an equality."""
        if not self.constraints:
            return self.contains(X)
        system = np.column_stack(self.system)
        is_equality = (system[:, None] == -system).all(-1).any(-1)
        room = _ROUNDING * is_equality * (np.abs(system[:, :-1]) @ as_array(self.width))
        pairs = zip(self.constraints, room.tolist(), strict=True)
        loosened = [(at, weights, rhs - slack) for (at, weights, rhs), slack in pairs]
        return replace(self, constraints=loosened).contains(X)

    def holds(self, X: Tensor) -> Tensor:
        """Flags of shape `...` for the `... x k` rows that are discrete where due, and pooled."""
        inside = self.contains(X) & (select(X, self.integers) % 1 == 0).all(-1)
        for column, values in self.levels.items():
            inside &= torch.isin(X[..., column], X.new_tensor(values))
        if self.candidates is not None:
            distance = torch.cdist(X.reshape(-1, X.shape[-1]), self.candidates, p=math.inf)
            inside &= distance.amin(-1).view_as(inside) == 0
        return inside

    def clip(self, X: Tensor) -> Tensor:
        """Move rows into the box and round their discrete numeric columns."""
        X = X.clamp(self.bounds[0], self.bounds[1])
        if self.integers:
            X[..., self.integers] = X[..., self.integers].round()
        for column in self.levels:
            X[..., column] = self.shifted(X[..., column], column, 0)
        return X

    def shifted(self, x: Tensor, column: int, steps: int) -> Tensor:
        """Values of one of the `stepped` columns, so many of its values further up."""
        if column not in self.levels:
            return x + steps
        values = x.new_tensor(self._choices[column])
        nearest = torch.bucketize(x.contiguous(), (values[1:] + values[:-1]) / 2)
        return values[(nearest + steps).clamp(0, len(values) - 1)]

    def snap(self, X: Tensor, held: int | None = None) -> Tensor:
        """Move rows into the domain, leaving the `held` column. A row that cannot stays outside."""
        if self.is_constrained:
            X = X.clamp(self.bounds[0], self.bounds[1])
            tied = as_array(X[..., self.tied])
            is_held = np.array([column == held for column in self.tied])
            nearest = self.polytope.project(tied.reshape(-1, len(self.tied)), is_held)
            X[..., self.tied] = X.new_tensor(nearest).view(tied.shape)
        return self.clip(X)

    def sample(self, count: int, generators: Sequence[np.random.Generator], blur: bool) -> Tensor:
        """Space-filling rows of shape `count x replicates x k`, one generator a replicate.

        Args:
            count: The number of rows; a smaller pool is returned whole.
            generators: The random streams.
            blur: True moves each point of one fixed design a little, and some onto the faces
                of the box, as a search wants. False shifts the whole design, which keeps it
                uniform, as an integral wants.
        """
        if self.candidates is not None:
            size = len(self.candidates)
            picks = [np.sort(rng.permutation(size)[:count]) for rng in generators]
            return self.candidates[torch.as_tensor(np.stack(picks, 1), device=self.bounds.device)]
        free = self._free_columns
        design = _design(count, len(free))
        if blur:
            cell = count ** (-1 / max(len(free), 1))
            draws = [design + cell * rng.uniform(-1, 1, design.shape) for rng in generators]
        else:
            draws = [(design + rng.random(len(free))) % 1 for rng in generators]
        return self._from_unit(np.stack(draws, 1).clip(0, 1), generators)

    def sequence(self, count: int, generator: np.random.Generator) -> Tensor:
        """The first `count x k` rows of a scrambled Sobol sequence on the box."""
        unit = sobol_points(count, max(len(self._free_columns), 1), generator)
        return self._from_unit(unit[:, None, : len(self._free_columns)], [generator])[:, 0]

    def _from_unit(self, free: np.ndarray, generators: Sequence[np.random.Generator]) -> Tensor:
        """Rows for `count x replicates` points in the unit cube of the columns that are free."""
        drawn = np.zeros((*free.shape[:-1], self.bounds.shape[-1]))
        drawn[..., self._free_columns] = free
        unit = self.bounds.new_tensor(drawn)

        # The end values of an integer column own half a unit beyond the box.
        margin = constant(tuple(0.5 * (c in self.integers) for c in range(unit.shape[-1])), unit)
        X = torch.lerp(self.bounds[0] - margin, self.bounds[1] + margin, unit)
        for column, codes in self._choices.items():
            position = (unit[..., column] * len(codes)).long().clamp_max(len(codes) - 1)
            X[..., column] = constant(tuple(codes), X)[position]
        X = self.clip(X)
        return self._redrawn(X, self.polytope.filling, generators) if self.is_constrained else X

    def corners(self, count: int, generators: Sequence[np.random.Generator]) -> Tensor:
        """Up to `count x replicates x k` corners of the box, in any categories.

        If `count` allows, these are all the corners. Constraints have corners of their own.
        """
        free = self._free_columns
        box = replace(self, constraints=(), nonlinear=())
        X = box.sample(min(count, 2 ** len(free)), generators, blur=False)
        is_upper = self.bounds.mean(0) < X
        # Counting in binary through the first columns keeps the corners from repeating.
        counted = free[: len(X).bit_length() - 1]
        digits = (np.arange(len(X))[:, None, None] >> np.arange(len(counted))) & 1
        is_upper[..., counted] = is_upper.new_tensor(digits)
        corners = self.bounds[1].where(is_upper, self.bounds[0])
        for column in self.categories:
            corners[..., column] = X[..., column]
        if self.is_constrained:
            return self._redrawn(corners, self.polytope.corners, generators)
        return corners

    def neighbours(self, count: int) -> Tensor:
        """For each of `count` blurred samples, the indices of a few that lie near it."""
        return _neighbours(count, len(self._free_columns), self.bounds.device)

    @cached_property
    def _choices(self) -> dict[int, Sequence[float]]:
        """The values within the box of each column that lists them."""
        ends = self.bounds.T.tolist() if self.levels else []
        # In the precision of the box, so that a value at its end is within it.
        exact = {
            c: torch.tensor(v, dtype=self.bounds.dtype, device="cpu").tolist()
            for c, v in self.levels.items()
        }
        within = {c: [x for x in own if ends[c][0] <= x <= ends[c][1]] for c, own in exact.items()}
        return {**self.categories, **within}

    @cached_property
    def _free_columns(self) -> list[int]:
        flags = (self.bounds[1] > self.bounds[0]).tolist()
        return [column for column, is_free in enumerate(flags) if is_free]

    def _redrawn(
        self, X: Tensor, points: np.ndarray, generators: Sequence[np.random.Generator]
    ) -> Tensor:
        """`r x replicates x k` rows, with some of the polytope's `points` for those outside it."""
        picks = np.stack([np.resize(rng.permutation(len(points)), len(X)) for rng in generators], 1)
        inside = X.clone()
        inside[..., self.tied] = X.new_tensor(points[picks])
        return X.where(self.contains(X).unsqueeze(-1), inside)


def _on_arrays(margin: Margin, device: torch.device, X: np.ndarray) -> np.ndarray:
    return as_array(margin(torch.tensor(X, device=device)))


def _without_column(margin: Margin, column: int, X: Tensor) -> Tensor:
    return margin(torch.cat([X[..., :column], X[..., column + 1 :]], dim=-1))


@lru_cache(maxsize=32)
def _design(count: int, dimension: int) -> np.ndarray:
    if dimension == 0:
        return np.zeros((count, 0))
    return qmc.Sobol(dimension, rng=0).random_base2((count - 1).bit_length())[:count]


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _neighbours(count: int, dimension: int, device: torch.device) -> Tensor:
    if dimension == 0 or count < 2:
        return torch.zeros(count, 1, dtype=torch.long, device=device)
    design = _design(count, dimension)
    return torch.as_tensor(KDTree(design).query(design, k=min(count, 7))[1][:, 1:], device=device)
