"""Lines and planes through a point of the domain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mufasa_torch.campaign.space import Space
from mufasa_torch.campaign.specs import Source

_ANYWHERE = Source("", 1.0)


class Section(NamedTuple):
    """A grid on some inputs.

    Attributes:
        levels: The values of each of those inputs.
        points: The `m x d` points of the grid, with the last of them changing fastest.
        allowed: `m` flags for those that meet the input constraints.
    """

    levels: list[ndarray]
    points: ndarray
    allowed: ndarray


def cut(space: Space, through: ndarray, columns: Sequence[int], size: int) -> Section:
    """Vary `columns` over at most `size` values each, and hold the other inputs at `through`.

    An input in an equality cannot move alone, so its partners follow, by as little as they can.
    """
    levels = [_levels(space, through, column, size) for column in columns]
    grid = np.stack(np.meshgrid(*levels, indexing="ij"), axis=-1).reshape(-1, len(columns))
    points = np.tile(through, (len(grid), 1))
    points[:, columns] = grid
    if (moving := followers(space, columns)).any():
        tied, polytope = space.polytope()
        encoded = space.encode(points)
        encoded[:, tied] = polytope.project(encoded[:, tied], held=~moving[tied])
        points[:, moving] = space.decode(encoded, _ANYWHERE)[:, moving]
    return Section(levels, points, space.allows(points))


def followers(space: Space, columns: Sequence[int]) -> ndarray:
    """`d` flags for the other inputs that equalities tie to `columns`."""
    names = {space.names[column] for column in columns}
    groups = [set(each.weights) for each in space.constraints if each.is_equality]
    for _ in groups:
        names = names.union(*(group for group in groups if group & names))
    return np.array([name in names and at not in columns for at, name in enumerate(space.names)])


def _levels(space: Space, through: ndarray, column: int, size: int) -> ndarray:
    """Evenly spaced values that an input can take, or all that it lists."""
    if column in space.cat_levels:
        return np.array(space.cat_levels[column], dtype=float)
    if 0 < len(space.levels.get(column, ())) <= size:
        return np.array(space.levels[column])
    encoded = np.tile(space.encode(through), (size, 1))
    low, high = space.encode(space.box())[:, column]
    encoded[:, column] = np.linspace(low, high, size)
    return np.unique(space.decode(encoded, _ANYWHERE)[:, column])
