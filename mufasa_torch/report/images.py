"""Charts as images inside a page. Each panel is one, so that a narrow screen can stack them."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from matplotlib import style
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from mufasa_torch.plots.style import legend_entries, prepare_axes
from mufasa_torch.report.charts.chart import Chart

# In inches. Text stays legible when either is shrunk to a phone.
_WIDTH, _PANEL = 4.7, (2.4, 2.15)
_STYLE = {
    "font.size": 10,
    "axes.edgecolor": "0.45",
    "svg.fonttype": "none",  # The browser draws the text, and has fonts for every script.
    "svg.hashsalt": "mufasa",  # The same campaign gives the same file.
}


class Picture(NamedTuple):
    """A chart's panels and, if there are several, their legend, as data URLs."""

    chart: Chart
    panels: list[str]
    legend: str | None


def render(chart: Chart) -> Picture:
    is_lone = len(chart.panels) == 1
    with _page_style():
        size = (_WIDTH, max(0.9 * chart.height, 2.9)) if is_lone else _PANEL
        figures = [Figure(size, layout="constrained") for _ in chart.panels]
        axes = [prepare_axes(figure.subplots()) for figure in figures]
        for panel, ax in zip(chart.panels, axes, strict=True):
            panel(ax)
        entries = legend_entries(axes)
        columns = 3 if max(map(len, entries), default=0) < 17 else 2
        look: dict[str, Any] = {"ncols": columns, "frameon": False, "fontsize": 9}
        height = 0.2 * -(-len(entries) // columns) + 0.1
        if entries and is_lone:
            figures[0].set_figheight(size[1] + height - 0.3)
            figures[0].legend(entries.values(), entries, loc="outside lower center", **look)
        panels = [_as_url(figure) for figure in figures]
        if is_lone or not entries:
            return Picture(chart, panels, None)
        for handle in entries.values():
            if isinstance(handle, PolyCollection):
                handle.remove()  # Older Matplotlib keeps its legend entry to its own figure.
        key = Figure((_WIDTH, height))
        key.legend(entries.values(), entries, loc="center", **look)
        return Picture(chart, panels, _as_url(key))


@contextmanager
def _page_style() -> Iterator[None]:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # Matplotlib only measures the text, so its font need not have the letters.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        yield


def _as_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=150, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
