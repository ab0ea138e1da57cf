"""What all figures share: axes, legends, and the look of each method and source."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, NamedTuple
from zlib import crc32

from matplotlib.axes import Axes

if TYPE_CHECKING:
    from mufasa_torch.models import MultiFidelityLVGP

# Colours go by name, not by order, so that figures of different sets of methods agree.
_METHOD_COLORS = {
    "mufasa": "#d62728",
    "mufasa-alpha": "#ff7f0e",
    "mufasa-beta": "#9467bd",
    "mufasa-a": "#bcbd22",
    "mufasa-m": "#e377c2",
    "sfgp": "#1f77b4",
    "mf-lvgp-hf": "#17becf",
    "cokriging": "#2ca02c",
    "mfca": "#8c564b",
    "space-filling": "#7f7f7f",
}
_SPARE_COLORS = ("#332288", "#117733", "#882255", "#c49a00", "#44aa99", "#222222", "#cc6677")
_SOURCE_COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#999933")
_SOURCE_MARKERS = "s^DvPX"


class SourceStyle(NamedTuple):
    """How one source is drawn."""

    label: str
    color: str
    marker: str


def method_colors(methods: Iterable[str]) -> dict[str, str]:
    """Give each method its colour. A name of the user's own picks one of the spare colours."""
    colors = {method: _METHOD_COLORS.get(method, "") for method in methods}
    for method in sorted(colors.keys() - _METHOD_COLORS.keys(), key=str):
        first = crc32(str(method).encode()) % len(_SPARE_COLORS)
        choices = _SPARE_COLORS[first:] + _SPARE_COLORS[:first]
        colors[method] = min(choices, key=list(colors.values()).count)
    return colors


def source_styles(
    model: MultiFidelityLVGP, names: Mapping[int, str] | None
) -> dict[int, SourceStyle]:
    """Give each source id a label, a colour and a marker. The target comes first, in black."""
    names = names or {}
    target = model.target_source
    styles = {target: SourceStyle(names.get(target, "target"), "black", "o")}
    looks = zip(cycle(_SOURCE_COLORS), cycle(_SOURCE_MARKERS), strict=False)
    for source in model.sources:
        if source != target:
            styles[source] = SourceStyle(names.get(source, f"source {source}"), *next(looks))
    return styles


def prepare_axes(ax: Axes | None, size: tuple[float, float] = (7.5, 4.0)) -> Axes:
    """Return `ax`, or the axes of a new figure of `size` inches, without top and right edges."""
    if ax is None:
        # Imported here, so that a caller who brings the axes never starts a GUI backend.
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def add_legend(ax: Axes) -> None:
    """Put the legend beside the axes."""
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1.0), frameon=False, fontsize="small")


def check_replicate(model: MultiFidelityLVGP, replicate: int) -> None:
    """Raise unless `replicate` is a flat index into the model's batch."""
    count = model.batch_shape.numel()
    if not 0 <= replicate < count:
        raise ValueError(
            f"replicate must be from 0 to {count - 1} for this model, not {replicate}."
        )
