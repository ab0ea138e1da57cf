"""What a contour adds for a threshold: a colour for each side, the boundary, and its doubt."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, TwoSlopeNorm
from numpy import ndarray

from mufasa_torch.report.review.overview import SURE

_COLORS = ListedColormap(colormaps["RdBu_r"](np.linspace(0.2, 0.8, 256)))


def two_sided(values: ndarray, level: float) -> dict[str, Any]:
    """Red above the threshold and blue below, each over its own range."""
    least = 1e-3 * np.abs(values - level).max() or 1.0
    ends = min(values.min(), level - least), max(values.max(), level + least)
    return {"cmap": _COLORS, "norm": TwoSlopeNorm(level, *ends)}


def draw_boundary(ax: Axes, levels: Sequence[ndarray], chance: ndarray) -> None:
    """From the `len(y) x len(x)` chances of lying above, at the levels `x` and `y`."""
    for label, heights, style, width in (
        ("boundary", [0.5], "-", 2.0),
        ("sure beyond this", [1 - SURE, SURE], "--", 0.8),
    ):
        if met := [each for each in heights if np.nanmin(chance) < each < np.nanmax(chance)]:
            look: dict[str, Any] = {"colors": "0.15", "linewidths": width, "linestyles": style}
            ax.contour(*levels, chance, met, zorder=2, **look)
            ax.plot([], [], color="0.15", lw=width, ls=style, label=label)


def draw_steps(ax: Axes, edges: Sequence[ndarray], chance: ndarray) -> None:
    """The same along the borders of cells, for inputs that have nothing between their levels."""
    (x, y), side = edges, np.sign(chance - 0.5)
    look: dict[str, Any] = {"color": "0.15", "lw": 2, "zorder": 2, "label": "boundary"}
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
