"""A figure as a list of panels, which `plot` lays out in a grid and a page lets flow."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from numpy import ndarray

from mufasa_torch.campaign.specs import Input, Spec
from mufasa_torch.plots.style import (
    SourceStyle,
    add_legend,
    literal,
    prepare_axes,
    source_styles,
)

Panel = Callable[[Axes], None]

ACCENT = "#d62728"
MOST_MARKS = 400  # Of one kind in one panel.
_MOST_COLUMNS = 4
_MOST_CATEGORY_TICKS = 12


@dataclass(frozen=True)
class Chart:
    """A figure that is ready to be drawn.

    Attributes:
        title: Its heading on a page.
        panels: Each draws on the axes it is given, and labels what belongs in the legend.
        caption: How to read it.
        caveats: Sentences without which it would mislead. They are drawn with it.
        height: Of a lone panel, in inches.
    """

    title: str
    panels: Sequence[Panel]
    caption: str
    caveats: Sequence[str] = ()
    height: float = 4.0

    def draw(self, ax: Axes | None) -> Axes:
        """Draw on a new figure or in the place of `ax`, and return the first panel."""
        count, note = len(self.panels), " ".join(self.caveats)
        rows = math.ceil(count / _MOST_COLUMNS)
        columns = math.ceil(count / rows)
        size = (7.5, self.height) if count == 1 else (2.6 * columns + 2.2, 2.4 * rows + 0.6)
        axes = _divide(prepare_axes(ax, size), count, rows, columns)
        for panel, each in zip(self.panels, axes, strict=True):
            panel(prepare_axes(each))
        for at, each in enumerate(axes):
            if at % columns and each.get_ylabel() == axes[0].get_ylabel():
                each.set_ylabel("")
        add_legend(axes[columns - 1], axes)
        note = literal(textwrap.fill(note, int(14 * size[0]) if ax is None else 50), None)
        if note and ax is None:
            axes[0].figure.supxlabel(note, x=0.01, ha="left", fontsize="small", color="0.35")
        elif note:
            axes[0].set_title(note, loc="left", fontsize="x-small", color="0.35")
        return axes[0]


def _divide(ax: Axes, count: int, rows: int, columns: int) -> list[Axes]:
    if count == 1:
        return [ax]
    if (place := ax.get_subplotspec()) is None:
        raise ValueError(f"This plot has {count} panels, so ax must be a subplot, to be divided.")
    grid = place.subgridspec(rows, columns)
    ax.set_subplotspec(grid[0])
    return [ax, *(ax.figure.add_subplot(grid[at]) for at in range(1, count))]


def styles_of(spec: Spec) -> dict[int, SourceStyle]:
    names = dict(enumerate(spec.source_names))
    return source_styles(list(names), spec.target_id, names)


def thinned(rows: ndarray) -> ndarray:
    """As many of `rows` as can be drawn. A fixed stride would pick out the lines of a grid."""
    if len(rows) <= MOST_MARKS:
        return rows
    return rows[np.sort(np.random.default_rng(0).choice(len(rows), MOST_MARKS, replace=False))]


def thinning(counts: Iterable[tuple[str, int]]) -> list[str]:
    """A caveat for each kind of mark, such as "runs of CFD", that has too many to draw."""
    return [
        f"Only {MOST_MARKS} of the {count:,} {what} are drawn."
        for what, count in counts
        if count > MOST_MARKS
    ]


def is_skewed(values: ndarray) -> bool:
    """Whether values are better seen on a logarithmic axis."""
    return bool(len(values) and values.min() > 0 and values.max() > 20 * np.median(values))


def log_axis(ax: Axes, which: Literal["x", "y"], low: float, high: float) -> None:
    """Make an axis logarithmic, with a few plain numbers on it."""
    ax.set(**{f"{which}scale": "log"})
    axis, decades = getattr(ax, f"{which}axis"), math.log10(high / low)
    subs = (1,) if decades >= 2.5 else (1, 3) if decades >= 1.2 else (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=subs, numticks=5) if decades > 0.7 else MaxNLocator(4))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def axis_label(spec: Spec, name: str, text: str = "{}", longest: int = 28) -> str:
    """`text` with a name in it, and then that name's unit, which no shortening may cut off."""
    label, unit = text.replace("{}", literal(name, longest)), spec.with_unit(name)[len(name) + 1 :]
    gap = "\n" if len(label) + len(unit) > longest else " "
    return f"{label}{gap}{literal(unit)}" if unit else label


def is_logarithmic(item: Input) -> bool:
    """Whether an input is drawn so. Listed values often grow by factors."""
    return item.type == "log" or (item.type == "values" and 0 < 20 * item.low < item.high)


def input_axis(ax: Axes, which: Literal["x", "y"], spec: Spec, column: int) -> None:
    """Name an axis after an input, and give it that input's scale or categories."""
    item = spec.inputs[column]
    ax.set(**{f"{which}label": axis_label(spec, item.name)})
    axis = getattr(ax, f"{which}axis")
    if is_logarithmic(item):
        log_axis(ax, which, item.low, item.high)
    elif item.type == "categories":
        places = range(0, len(item.values), math.ceil(len(item.values) / _MOST_CATEGORY_TICKS))
        labels = [literal(item.values[at], 14) for at in places]
        slant: dict[str, Any] = {}
        if which == "x" and len(labels) * max(map(len, labels)) > 20:
            slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        axis.set_ticks(places, labels, **slant)
        ax.set(**{f"{which}lim": (-0.5, len(item.values) - 0.5)})
    else:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=item.type == "integer"))
    if item.type == "values":
        values = np.array(item.values, dtype=float)
        spots = np.log(values) if is_logarithmic(item) else values
        if (np.diff(spots) >= np.ptp(spots) / 8).all():  # There is room to name each.
            axis.set_ticks(values, [f"{x:g}" for x in values])


def write_across(ax: Axes, text: str) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=ax.transAxes)
