"""What a contour adds for a threshold: a colour for each side, the boundary, and its doubt."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, ListedColormap
from numpy import ndarray

from mufasa_torch.report.review.overview import SURE

_COLORS = ListedColormap(colormaps["RdBu_r"](np.linspace(0.2, 0.8, 256)))


def two_sided(values: ndarray, level: float) -> dict[str, Any]:
    """Red above the threshold and blue below."""
    return {"cmap": _COLORS, "norm": CenteredNorm(level, np.abs(values - level).max() or 1.0)}


def draw_boundary(
    ax: Axes, levels: Sequence[ndarray], mean: ndarray, ends: Sequence[ndarray], level: float
) -> None:
    """From the `len(y) x len(x)` mean and ends of an interval, each where it crosses `level`.

    Chances would not do: they leap from 0 to 1 within a cell, which makes their contours jagged.
    """
    for label, grids, style, width in (
        (f"crosses {level:g}", [mean], "-", 2.0),
        ("sure beyond this", ends, "--", 0.8),
    ):
        look: dict[str, Any] = {"colors": "0.15", "linewidths": width, "linestyles": style}
        for grid in grids:
            if np.nanmin(grid) < level < np.nanmax(grid):
                ax.contour(*levels, grid, [level], zorder=2, **look)
                ax.plot([], [], color="0.15", lw=width, ls=style, label=label)


def draw_steps(ax: Axes, edges: Sequence[ndarray], mean: ndarray, level: float) -> None:
    """The same along the borders of cells, for inputs that have nothing between their levels."""
    (x, y), side = edges, np.sign(mean - level)
    look: dict[str, Any] = {"color": "0.15", "lw": 2, "zorder": 2, "label": f"crosses {level:g}"}
    row, column = np.nonzero(side[:, 1:] * side[:, :-1] < 0)
    if len(row):
        ax.vlines(x[column + 1], y[row], y[row + 1], **look)
    row, column = np.nonzero(side[1:] * side[:-1] < 0)
    if len(row):
        ax.hlines(y[row + 1], x[column], x[column + 1], **look)


def mark_undecided(ax: Axes, points: ndarray, chance: ndarray) -> None:
    """Those of a pool's `m x 2` points whose side is not sure."""
    if (is_open := np.maximum(chance, 1 - chance) < SURE).any():
        ax.plot(*points[is_open].T, "x", color="0.15", ms=4, mew=0.8, label="side not sure")
