"""The latent map: where the model has placed each source."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from mufasa_torch.plots.style import check_replicate, literal, prepare_axes, source_styles

if TYPE_CHECKING:
    from mufasa_torch.models import MultiFidelityLVGP

_CURVE_POINTS = 33
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5}
_LABEL_DISTANCES = (10, 26, 44, 64, 88)  # From the marker, in points.
_LABEL_DIRECTIONS = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1))


def plot_latent_map(
    model: MultiFidelityLVGP,
    *,
    names: Mapping[int, str] | None = None,
    correlations: Sequence[float] | None = None,
    knobs: Mapping[int, Mapping[float, str]] | None = None,
    replicate: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the sources in the latent plane, each labelled with its correlation with the target.

    Only distances mean anything: the nearer two sources, the more alike the model finds them,
    apart from their noise and what each alone has. So judge a source by its `correlations`.
    Each knob is a curve, which ends at its source's position at the target setting. Its
    direction means nothing, and so neither does its distance from another source or curve.

    Args:
        model: A fitted model.
        names: A label for each source id.
        correlations: Those of `diagnose_sources`, in the order of `model.sources`. By default the
            map shows the prior's, which follow from the distances, and says so.
        knobs: For the column of a knob, a label for each setting to mark. By default its ends.
        replicate: Which replicate of a batched model to draw, as a flat index.
        ax: Where to draw. By default a new figure.
    """
    check_replicate(model, replicate)
    count, target = len(model.sources), model.sources.index(model.target_source)
    positions = model.latent_positions().reshape(-1, count, 2)[replicate].numpy(force=True)
    meaning = (
        "prior correlation" if correlations is None else "correlation over the observed inputs"
    )
    if correlations is None:
        prior = model.source_correlation().reshape(-1, count, count)
        correlations = prior[replicate, target].tolist()

    ax = prepare_axes(ax, size=(4.8, 4.5))
    labels = []
    for source, style in source_styles(model.sources, model.target_source, names).items():
        index = model.sources.index(source)
        z1, z2 = positions[index]
        ax.plot(*positions[[target, index]].T, color=style.color, lw=0.8, ls=":")
        # Hollow markers stay visible when sources coincide.
        ax.plot(z1, z2, style.marker, color=style.color, mfc="none", mew=2, ms=9)
        suffix = "" if index == target else f"\nρ = {correlations[index]:.3f}"
        label = ax.annotate(style.label + suffix, (z1, z2), (0, 0), textcoords="offset points")
        label.set(color=style.color, fontsize="small", bbox=_LABEL_BOX)
        labels.append(label)

    drawn, structure = [positions], getattr(model, "structure", None)
    for source, style in source_styles(model.sources, model.target_source, names).items():
        for knob in structure.knobs_of(source).values() if structure else ():
            ends = {end: f"column {knob.column} = {end:g}" for end in (knob.low, knob.high)}
            marks = {
                x: text
                for x, text in (knobs or {}).get(knob.column, ends).items()
                if x != knob.target
            }
            settings = model.train_X.new_tensor(
                [*np.linspace(knob.low, knob.high, _CURVE_POINTS), *marks]
            )
            curve = model.latent_curve(settings, knob.column).reshape(-1, len(settings), 2)[
                replicate
            ]
            # A knob has a plane of its own. It is drawn leading outwards, up or down by turns.
            outwards = np.sign(knob.low + knob.high - 2 * knob.target) or 1.0
            offsets = curve.numpy(force=True) * outwards * [1, (-1) ** len(drawn)]
            drawn.append(positions[model.sources.index(source)] + offsets)
            ax.plot(*drawn[-1][:_CURVE_POINTS].T, color=style.color, lw=1.5)
            for place, text in zip(drawn[-1][_CURVE_POINTS:], marks.values(), strict=True):
                ax.plot(*place, ".", color=style.color)
                labels.append(
                    ax.annotate(literal(text), tuple(place), (0, 0), textcoords="offset points")
                )
                labels[-1].set(color=style.color, fontsize="small", bbox=_LABEL_BOX)
    positions = np.vstack(drawn)

    centre = (positions.max(axis=0) + positions.min(axis=0)) / 2
    reach = max(0.75 * np.ptp(positions, axis=0).max(), 0.01)
    ax.set(xlim=centre[0] + [-reach, reach], ylim=centre[1] + [-reach, reach])
    ax.set(xlabel=f"$z_1$\nρ: {meaning}", ylabel="$z_2$", aspect="equal")
    ax.locator_params(nbins=5)
    _spread_labels(ax, labels, positions)
    return ax


def _spread_labels(ax: Axes, labels: list[Annotation], positions: np.ndarray) -> None:
    """Move each label to the nearest place where it covers no marker and no earlier label."""
    ax.apply_aspect()
    point = ax.figure.dpi / 72
    taken = [Bbox([xy, xy]).padded(5 * point) for xy in ax.transData.transform(positions)]
    for label in labels:
        for distance, (right, up) in product(_LABEL_DISTANCES, _LABEL_DIRECTIONS):
            label.set_position((distance * right, distance * up))
            label.set(ha=("center", "left", "right")[right], va=("center", "bottom", "top")[up])
            box = label.get_window_extent().padded(3 * point)
            if not box.count_overlaps(taken) and ax.bbox.count_contains(box.corners()) == 4:
                break
        taken.append(box)
        if distance > _LABEL_DISTANCES[0]:
            leader = {"arrowstyle": "-", "color": "0.6", "lw": 0.6, "shrinkB": 6}
            end = label.get_position()
            ax.annotate("", label.xy, end, textcoords="offset points", arrowprops=leader, zorder=1)
