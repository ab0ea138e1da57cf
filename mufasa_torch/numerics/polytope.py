"""A box cut by linear constraints: its nearest point, its corners, and points that fill it.

An equality is two opposite inequalities, and needs no treatment of its own: projections are exact,
and the random walk takes its directions from the corners, so it never leaves their plane.
"""

from functools import cached_property, lru_cache

import numpy as np
from numpy import ndarray
from scipy.optimize import Bounds, LinearConstraint, milp, nnls

TOLERANCE = 1e-10  # On the distance from a face, in the unit cube.
_FILLING_POINTS = 512
_FEWEST_WHOLE_POINTS = 16


def shortest_solution(matrix: ndarray, rhs: ndarray) -> ndarray:
    """For each of `b` systems `matrix @ z >= rhs`, the `z` of least norm; zero if there is none.

    The dual of this problem is one of non-negative least squares, which SciPy solves exactly.

    Args:
        matrix: `(b) x c x k`.
        rhs: `b x c`.
    """
    length = np.linalg.norm(matrix, axis=-1)
    length = np.where(length > 0, length, np.inf)
    needed = rhs / length
    size = needed.max(-1, keepdims=True)
    wanted = np.flatnonzero(size > 0)
    b, c, k = *rhs.shape, matrix.shape[-1]
    systems = np.empty((b, k + 1, c))
    systems[:, :k] = (matrix / length[..., None]).swapaxes(-1, -2)
    # The allowance keeps rounding from closing a set that has no thickness.
    systems[:, k] = (needed - 1e-15) / np.maximum(size, 1e-6) - 1e-14
    last, weights = np.eye(k + 1)[k], np.zeros((b, c, 1))
    for problem in wanted:
        weights[problem, :, 0] = nnls(systems[problem], last, maxiter=30 * c)[0]
    residual = (systems @ weights)[..., 0] - last
    is_solved = residual[:, k:] < -1e-12
    return residual[:, :k] * np.maximum(size, 1e-6) / np.where(is_solved, -residual[:, k:], np.inf)


class Polytope:
    """The points of a box with `matrix @ x >= rhs`.

    Args:
        bounds: The `2 x k` box.
        matrix: `c x k`.
        rhs: `c`.
        is_whole: `k` flags for the columns that take whole values.
    """

    def __init__(self, bounds: ndarray, matrix: ndarray, rhs: ndarray, is_whole: ndarray) -> None:
        self.bounds, self.is_whole = bounds, is_whole
        self._width = bounds[1] - bounds[0]
        # From here on the columns run from 0 to 1, and the faces of the box are constraints too.
        scaled, needed = matrix * self._width, rhs - matrix @ bounds[0]
        length = np.linalg.norm(scaled, axis=-1)
        length = np.where(length > 0, length, np.abs(matrix) @ np.abs(bounds[0]) + 1e-300)
        identity = np.eye(len(self._width))
        self._normals = np.vstack([scaled / length[:, None], identity, -identity])
        self._offsets = np.concatenate([needed / length, 0 * identity[0], -identity.sum(0)])

    def contains(self, X: ndarray) -> ndarray:
        """`n` flags for `n x k` points, whether or not their whole columns are whole."""
        return self._slack(self._to_unit(X)).min(-1) >= -TOLERANCE

    def project(self, X: ndarray, held: ndarray | None = None) -> ndarray:
        """The nearest points to `n x k` ones. Where none is found, the result lies outside.

        Args:
            X: The points.
            held: `k` flags for the columns that may not move.
        """
        held = np.zeros_like(self.is_whole) if held is None else held
        X = self._nearest(X, held)
        if not self.is_whole.any():
            return X
        rounded = self._nearest(np.where(self.is_whole, X.round(), X), held | self.is_whole)
        failed = ~self.contains(rounded)
        X = X[failed]
        # Rounded one at a time, the later columns make up for the earlier.
        for column in np.flatnonzero(self.is_whole):
            held = held | (np.arange(len(held)) == column)
            X[:, column] = X[:, column].round()
            X = self._nearest(X, held)
        rounded[failed] = X
        return rounded

    @cached_property
    def is_empty(self) -> bool:
        middle = self.project(self.bounds.mean(0, keepdims=True))
        if self.contains(middle)[0]:
            return False
        return not self.is_whole.any() or len(self._extremes(np.zeros_like(middle))) == 0

    @cached_property
    def corners(self) -> ndarray:
        """Distinct points on the rim, most of them vertices."""
        corners = self._on_lattice(self._rim)
        return corners[np.unique(self._to_unit(corners).round(9), axis=0, return_index=True)[1]]

    @cached_property
    def filling(self) -> ndarray:
        """Nearly uniform points, from many hit-and-run walks taken in step."""
        rim, rng = self._to_unit(self._rim), np.random.default_rng(0)
        _, spread, axes = np.linalg.svd(rim - rim.mean(0), full_matrices=False)
        axes = (spread[:, None] * axes)[spread > 1e-8]
        open_sides = self._slack(rim).max(0) > 1e-9
        normals, offsets = self._normals[open_sides], self._offsets[open_sides]
        unit = np.tile(rim.mean(0), (_FILLING_POINTS, 1))
        for _ in range(20 * len(axes)):
            direction = rng.standard_normal((len(unit), len(axes))) @ axes
            closing = direction @ normals.T / np.maximum(unit @ normals.T - offsets, 1e-14)
            unit += rng.uniform(-1 / closing.max(-1), -1 / closing.min(-1))[:, None] * direction
        return self._on_lattice(self._from_unit(unit))

    @cached_property
    def _rim(self) -> ndarray:
        """The projections of points far out, along each axis and in random directions."""
        k = len(self._width)
        directions = np.random.default_rng(0).standard_normal((64 + 4 * k, k))
        far = 0.5 + 10 * np.vstack([np.eye(k), -np.eye(k), directions])
        held = np.zeros(k, dtype=bool)
        # The second projection removes the rounding error of so long a move.
        return self._nearest(self._nearest(self.bounds[0] + far * self._width, held), held)

    def _on_lattice(self, X: ndarray) -> ndarray:
        X = self.project(X)
        X = X[self.contains(X)]
        if self.is_whole.any() and len(X) < _FEWEST_WHOLE_POINTS:
            shape = _FEWEST_WHOLE_POINTS, len(self._width)
            X = np.vstack([X, self._extremes(np.random.default_rng(0).standard_normal(shape))])
        return X

    def _extremes(self, directions: ndarray) -> ndarray:
        """The farthest point in each direction, by an exact search for the whole columns."""
        counts = np.where(self.is_whole & (self._width > 0), self._width, 1.0)
        faces = LinearConstraint(self._normals / counts, self._offsets - TOLERANCE)
        results = [
            milp(
                way / counts, constraints=faces, integrality=self.is_whole, bounds=Bounds(0, counts)
            )
            for way in directions
        ]
        found = np.reshape([each.x for each in results if each.success], (-1, len(counts)))
        X = self.project(self._from_unit(found / counts))
        return X[self.contains(X)]

    def _nearest(self, X: ndarray, held: ndarray) -> ndarray:
        unit, moves = self._to_unit(X), ~held & (self._width > 0)
        slack = self._slack(unit)
        outside = (slack < -1e-3 * TOLERANCE).any(-1)
        X = X.copy()
        if outside.any() and moves.any():
            step = shortest_solution(self._normals * moves, -slack[outside])
            X[outside] = np.where(moves, self._from_unit(unit[outside] + step), X[outside])
        return X

    def _slack(self, unit: ndarray) -> ndarray:
        return unit @ self._normals.T - self._offsets

    def _to_unit(self, X: ndarray) -> ndarray:
        return (X - self.bounds[0]) / np.where(self._width > 0, self._width, 1.0)

    def _from_unit(self, unit: ndarray) -> ndarray:
        X = np.where(unit < 1e-12, self.bounds[0], self.bounds[0] + unit * self._width)
        return np.where(unit > 1 - 1e-12, self.bounds[1], X)


def shared_polytope(bounds: ndarray, matrix: ndarray, rhs: ndarray, is_whole: ndarray) -> Polytope:
    """The same object for the same arguments, so that each step need not fill it anew."""
    system = np.vstack(
        [np.column_stack([matrix, rhs]), np.pad([*bounds, is_whole], ((0, 0), (0, 1)))]
    )
    return _polytope(system.astype(float).tobytes(), system.shape[-1])


@lru_cache(maxsize=64)
def _polytope(content: bytes, width: int) -> Polytope:
    system = np.frombuffer(content).reshape(-1, width)
    return Polytope(system[-3:-1, :-1], system[:-3, :-1], system[:-3, -1], system[-1, :-1] > 0)
