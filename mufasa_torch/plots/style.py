"""What all figures share: axes, legends, and the look of each method and source."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple
from zlib import crc32

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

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
# Legends pass over a label that starts with an underscore, so this zero-width space goes first.
_SHIELD = "\u200b"


class SourceStyle(NamedTuple):
    """How one source is drawn."""

    label: str
    color: str
    marker: str


def literal(name: object, longest: int | None = 40) -> str:
    """A user's text as a label that shows that text, shortened in the middle if it is long."""
    text = "".join(c if c.isprintable() or (c == "\n" and not longest) else " " for c in str(name))
    if longest and len(text) > longest:
        text = f"{text[: longest * 2 // 3]}…{text[-(longest // 3 - 1) :]}"
    return text.replace("$", r"\$")


def legend_label(name: object) -> str:
    """The same for an entry of a legend."""
    return _SHIELD * str(name).startswith("_") + literal(name, 28)


def method_colors(methods: Iterable[str]) -> dict[str, str]:
    """Give each method its colour. A name of the user's own picks one of the spare colours."""
    colors = {method: _METHOD_COLORS.get(method, "") for method in methods}
    for method in sorted(colors.keys() - _METHOD_COLORS.keys(), key=str):
        first = crc32(str(method).encode()) % len(_SPARE_COLORS)
        choices = _SPARE_COLORS[first:] + _SPARE_COLORS[:first]
        colors[method] = min(choices, key=list(colors.values()).count)
    return colors


def source_styles(
    sources: Iterable[int], target: int, names: Mapping[int, str] | None
) -> dict[int, SourceStyle]:
    """Give each source id a label, a colour and a marker. The target comes first, in black."""
    names = {source: legend_label(name) for source, name in (names or {}).items()}
    styles = {target: SourceStyle(names.get(target, "target"), "black", "o")}
    looks = zip(cycle(_SOURCE_COLORS), cycle(_SOURCE_MARKERS), strict=False)
    for source in sources:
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


def legend_entries(axes: Iterable[Axes]) -> dict[str, Artist]:
    """What is labelled in any of these axes, with each label once."""
    pairs = (zip(*ax.get_legend_handles_labels(), strict=True) for ax in axes)
    return {label: handle for each in pairs for handle, label in each}


def add_legend(ax: Axes, panels: Sequence[Axes] = ()) -> None:
    """Put the legend of `panels`, by default of `ax` alone, beside `ax` and its colour bar."""
    if entries := legend_entries(panels or [ax]):
        look: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
        if ax.child_axes:
            inches = ScaledTranslation(1.0, 0.0, ax.figure.dpi_scale_trans)
            look["bbox_transform"] = ax.transAxes + inches
        for text in ax.legend(entries.values(), entries, fontsize="small", **look).get_texts():
            text.set_text(text.get_text().removeprefix(_SHIELD))


def check_replicate(model: MultiFidelityLVGP, replicate: int) -> None:
    """Raise unless `replicate` is a flat index into the model's batch."""
    count = model.batch_shape.numel()
    if not 0 <= replicate < count:
        raise ValueError(
            f"replicate must be from 0 to {count - 1} for this model, not {replicate}."
        )
