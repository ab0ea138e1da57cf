"""A box cut by curved constraints too, whose columns may take listed values only.

It answers what `Polytope` does, but by search: Newton's method finds a nearby point, and need not
find the nearest, nor a part of the region that is tiny and far from the rest.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy import ndarray

from mufasa_torch.numerics.polytope import Polytope, shared_polytope, shortest_solution

_DRAWS = 2048
_PROJECTED_DRAWS = 256
_FILLING_POINTS = 512
_NEWTON_STEPS = 20
_WALKING_STEPS = 40
_DIFFERENCE = 1e-7  # In the unit cube.
_NUMBERS_AT_ONCE = 2**21


def nearest_level(x: ndarray, levels: Sequence[float]) -> ndarray:
    """The nearest of the ascending `levels` to each number."""
    values = np.asarray(levels, dtype=float)
    return values[np.searchsorted((values[1:] + values[:-1]) / 2, x)]


@dataclass(frozen=True, eq=False)
class Region:
    """The points of a box with `matrix @ x >= rhs` and `margins(x) >= 0`.

    Attributes:
        bounds: The `2 x k` box.
        matrix, rhs: `c x k` and `c`.
        is_whole: `k` flags for the columns that take whole values.
        levels: The ascending values of the columns that take those alone, within the box.
        margins: Functions from `n x k` points to `n` numbers. NaN counts as negative.
        unordered: The columns among `levels` that are categories, which no projection moves.
        clearance: How far inside the curved faces a projection ends, in the unit cube.
    """

    bounds: ndarray
    matrix: ndarray
    rhs: ndarray
    is_whole: ndarray
    levels: Mapping[int, Sequence[float]] = field(default_factory=dict)
    margins: Sequence[Callable[[ndarray], ndarray]] = ()
    unordered: Sequence[int] = ()
    clearance: float = 1e-9

    def contains(self, X: ndarray) -> ndarray:
        """`n` flags for `n x k` points, whether or not their discrete columns are on a value."""
        return self._flat.contains(X) & (self._margins(X) >= 0).all(-1)

    def project(self, X: ndarray, held: ndarray | None = None) -> ndarray:
        """Points near `n x k` ones, without moving the `held` columns. One may stay outside."""
        held = np.zeros_like(self.is_whole) if held is None else held
        X, discrete = self.relaxed(X, held), self._is_discrete & ~held
        if not discrete.any():
            return X
        rounded = np.where(held, X, self._rounded(X))
        X = self.relaxed(rounded, held | discrete)
        for column in np.setdiff1d(np.flatnonzero(discrete), self.unordered):
            for way in (-1, 1):
                if not len(failed := np.flatnonzero(~self.contains(X))):
                    return X
                other = rounded[failed]
                other[:, column] = self._next_level(other[:, column], column, way)
                other = self.relaxed(other, held | discrete)
                X[failed] = np.where(self.contains(other)[:, None], other, X[failed])
        return X

    def relaxed(self, X: ndarray, held: ndarray) -> ndarray:
        """As `project`, as if no column were discrete."""
        moves = ~held & (self._width > 0)
        moves[list(self.unordered)] = False
        X, rows = np.clip(X, *self.bounds), np.arange(len(X) if moves.any() else 0)
        box = np.vstack([np.eye(len(moves)), -np.eye(len(moves))])
        flat, limits = (
            np.vstack([self.matrix, box]),
            np.r_[self.rhs, self.bounds[0], -self.bounds[1]],
        )
        for _ in range(_NEWTON_STEPS):
            if not len(rows) or not len(rows := rows[~self.contains(X[rows])]):
                break
            margins, slopes = self.linearised(X[rows])
            faces = (
                np.concatenate([np.tile(flat, (len(rows), 1, 1)), slopes], 1) * self._width * moves
            )
            lack = self.clearance * np.linalg.norm(faces[:, len(flat) :], axis=-1) - margins
            flat_lack = limits - X[rows] @ flat.T
            step = shortest_solution(faces, np.hstack([flat_lack, lack]))
            # From far outside, a tangent may miss the box. Part of the way then leads on.
            if (stuck := ~step.any(-1)).any():
                part = np.hstack([flat_lack, np.minimum(lack, 0.2 * lack)])
                step[stuck] = shortest_solution(faces[stuck], part[stuck])
            X[rows] = np.clip(X[rows] + step * self._width * moves, *self.bounds)
            rows = rows[step.any(-1)]
        return X

    def linearised(self, X: ndarray) -> tuple[ndarray, ndarray]:
        """The `n x m` margins of `n x k` points and their `n x m x k` slopes; 0 where undefined."""
        k = X.shape[-1]
        # Towards the middle, since a margin need not be defined beyond the box.
        steps = _DIFFERENCE * self._width * np.where(self.bounds.mean(0) < X, -1.0, 1.0)
        steps[:, list(self.unordered)] = 0.0
        shifts = np.eye(k + 1, k, -1)
        chunks = np.array_split(np.arange(len(X)), 1 + X.size * k // _NUMBERS_AT_ONCE)
        around = ((X[at, None] + shifts * steps[at, None]).reshape(-1, k) for at in chunks)
        found = np.vstack(list(map(self._margins, around))).reshape(
            len(X), k + 1, len(self.margins)
        )
        with np.errstate(all="ignore"):
            slopes = (found[:, 1:] - found[:, :1]) / steps[..., None]
        margins, slopes = (
            np.nan_to_num(each, posinf=0.0, neginf=0.0) for each in (found[:, 0], slopes)
        )
        return margins, slopes.swapaxes(1, 2)

    @property
    def is_empty(self) -> bool:
        """Whether no point was found."""
        return len(self._found) == 0

    @cached_property
    def filling(self) -> ndarray:
        """Nearly uniform points."""
        X, rng = self._found, np.random.default_rng(0)
        if not 0 < len(X) < _FILLING_POINTS:
            return X
        # Metropolis walks whose steps, being differences of the points, have the region's shape.
        X = X[np.arange(_FILLING_POINTS) % len(X)]
        for _ in range(_WALKING_STEPS):
            step = (rng.permutation(X) - rng.permutation(X)) * rng.random((len(X), 1)) ** 2
            trial = self._rounded(X + step)
            is_inside = (trial == np.clip(trial, *self.bounds)).all(-1)
            is_inside[is_inside] = self.contains(trial[is_inside])
            X = np.where(is_inside[:, None], trial, X)
        return X

    @cached_property
    def corners(self) -> ndarray:
        """Points on the rim, or failing that any."""
        is_upper = np.random.default_rng(0).random((64, len(self._width))) < 0.5
        X = self.project(np.unique(np.where(is_upper, *self.bounds[::-1]), axis=0))
        return X[inside] if (inside := self.contains(X)).any() else self._found

    @cached_property
    def _found(self) -> ndarray:
        """The uniform draws that lie inside and, if those are few, others moved inside."""
        if self._flat.is_empty:
            return self.bounds[:0]
        unit = np.random.default_rng(0).random((_DRAWS, len(self._width)))
        X = self.bounds[0] - 0.5 * self.is_whole + unit * (self._width + self.is_whole)
        for column, values in self.levels.items():
            X[:, column] = np.take(values, (unit[:, column] * len(values)).astype(int))
        if len(self.matrix):  # Draws from the box never meet an equality.
            tied, spread = self.matrix.any(axis=0), self._flat.filling
            X[: len(spread), tied] = spread[:, tied]
        X = self._rounded(np.clip(X, *self.bounds))
        inside = self.contains(X)
        if inside.sum() >= _PROJECTED_DRAWS:
            return X[inside]
        moved = self.project(X[~inside][:_PROJECTED_DRAWS])
        return np.vstack([X[inside], moved[self.contains(moved)]])

    @cached_property
    def _flat(self) -> Polytope:
        return shared_polytope(self.bounds, self.matrix, self.rhs, self.is_whole)

    @cached_property
    def _width(self) -> ndarray:
        return self.bounds[1] - self.bounds[0]

    @cached_property
    def _is_discrete(self) -> ndarray:
        return self.is_whole | np.isin(np.arange(len(self._width)), list(self.levels))

    def _margins(self, X: ndarray) -> ndarray:
        found = [margin(X) for margin in self.margins] if len(X) else []
        return np.reshape(found, (len(self.margins), len(X))).T

    def _rounded(self, X: ndarray) -> ndarray:
        X = np.where(self.is_whole, X.round(), X)
        for column, values in self.levels.items():
            X[:, column] = nearest_level(X[:, column], values)
        return X

    def _next_level(self, x: ndarray, column: int, way: int) -> ndarray:
        if column not in self.levels:
            return np.clip(x + way, *self.bounds[:, column])
        values = self.levels[column]
        return np.take(values, np.searchsorted(values, x) + way, mode="clip")
