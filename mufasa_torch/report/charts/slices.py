"""The response along each input, through one point."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy import ndarray

from mufasa_torch.campaign.space import ROUNDING_TOLERANCE
from mufasa_torch.campaign.wording import joined
from mufasa_torch.plots.style import SourceStyle
from mufasa_torch.report.charts.chart import (
    ACCENT,
    Chart,
    axis_label,
    input_axis,
    is_skewed,
    log_axis,
    styles_of,
    thinned,
    thinning,
)
from mufasa_torch.report.charts.regions import REGIONS, holding, mark_regions
from mufasa_torch.report.review.overview import Focus, Review
from mufasa_torch.report.review.sections import Section, cut
from mufasa_torch.report.review.untested import untested_caveat

MOST_PANELS = 20
_POINTS = 101
_MOST_MARKED_LEVELS = 12
# A source that lies this many times the target's range away from it would flatten the target.
_FARTHEST = 2.5


class _Curve(NamedTuple):
    """A source, and the map from its values to the heights at which they are drawn."""

    source: int
    style: SourceStyle
    height: Callable[[ndarray], ndarray]


class _Slice(NamedTuple):
    """Each array has an entry for each point of the section: NaN where nothing is drawn."""

    column: int
    section: Section
    means: dict[int, ndarray]
    band: list[ndarray]  # The lower and the upper end, if the target has a result.


def slices(review: Review, outcome: int, columns: Sequence[int] | None, focus: Focus) -> Chart:
    spec, surrogate = review.spec, review.surrogates[outcome]
    if not review.ledger.observed(outcome):
        surrogate.require_target()
    caveats = []
    if columns is None:
        columns = [at for at, item in enumerate(spec.inputs) if item.low < item.high] or [0]
        if len(columns) > MOST_PANELS:
            ranked = review.importance(outcome).order if surrogate.has_model else columns
            which = "most important" if surrogate.has_model else "first"
            caveats.append(f"These are the {MOST_PANELS} {which} of {len(columns)} inputs.")
            columns = sorted(ranked[:MOST_PANELS])
    curves = _curves(review, outcome)
    found = [_slice(review, outcome, curves, focus.point, column) for column in columns]
    runs = {curve.source: review.rows(curve.source, outcome) for curve in curves}
    if len(spec.inputs) == 1:
        caveats += thinning((f"runs of {spec.source_names[s]}", len(runs[s])) for s in runs)
    caveats += holding(review, focus, [[column] for column in columns])
    caveats += untested_caveat(review, outcome)
    if bounded := [
        spec.source_names[s] for s in runs if s != spec.target_id and spec.sources[s].bounds
    ]:
        caveats.append(f"Drawn only within their own bounds: {joined(bounded)}.")
    if review.ledger.pool:
        caveats.append("The curves pass between the candidates, where nothing can be run.")
    if not surrogate.has_model:
        caveats.append(f"The target, {spec.target}, has no result yet.")

    drawn = [y for each in found for y in (*each.means.values(), *each.band)]
    for each in found:
        for curve in curves:
            rows = _on_slice(review, runs[curve.source], focus.point, each.column)
            drawn.append(curve.height(review.values[rows, outcome]))
    heights = np.concatenate(drawn)
    panel = partial(_draw, review, outcome, curves, focus, heights[np.isfinite(heights)])
    return Chart(
        f"How {spec.outcomes[outcome]} depends on each input",
        [partial(panel, each) for each in found],
        "The target's prediction with its 95 % interval, and each other source's. Markers are "
        "runs on the slice, and ticks along the bottom are all the target's runs.",
        caveats,
    )


def _curves(review: Review, outcome: int) -> list[_Curve]:
    """The sources with results. One in other units than the first is shifted and scaled to it."""
    curves, reference = [], None
    for source, style in styles_of(review.spec).items():
        if not len(rows := review.rows(source, outcome)):
            continue
        values = review.surrogates[outcome].of_source(review.sample, source)
        slope, shift = 1.0, 0.0
        if reference is None:
            reference = values
            seen = np.append(values, review.values[rows, outcome])
        elif np.ptp(seen) and np.ptp(np.append(seen, values)) > (1 + _FARTHEST) * np.ptp(seen):
            slope = reference.std() / values.std() if values.std() else 0.0
            shift = reference.mean() - slope * values.mean()
            style = style._replace(label=f"{style.label} (rescaled)")
        curves.append(_Curve(source, style, np.polynomial.Polynomial([shift, slope])))
    return curves


def _slice(
    review: Review, outcome: int, curves: list[_Curve], through: ndarray, column: int
) -> _Slice:
    section = cut(review.space, through, [column], _POINTS)
    points, means, band = section.points, {}, []
    for source, _, height in curves:
        is_shown = section.allowed
        if source == review.spec.target_id:
            predicted = review.surrogates[outcome].predict(points, 0.95)
            mean = predicted["mean"]
            band = [np.where(is_shown, predicted[end], np.nan) for end in ("lower", "upper")]
        else:
            mean = height(review.surrogates[outcome].of_source(points, source))
            is_shown = is_shown & review.space.inside(points, review.spec.sources[source]).all(1)
        means[source] = np.where(is_shown, mean, np.nan)
    return _Slice(column, section, means, band)


def _on_slice(review: Review, rows: ndarray, through: ndarray, column: int) -> ndarray:
    gaps = np.abs(review.space.to_unit(review.points[rows]) - review.space.to_unit(through))
    return thinned(rows[(np.delete(gaps, column, axis=1) <= ROUNDING_TOLERANCE).all(axis=1)])


def _draw(
    review: Review,
    outcome: int,
    curves: list[_Curve],
    focus: Focus,
    heights: ndarray,
    found: _Slice,
    ax: Axes,
) -> None:
    spec, column, (x,) = review.spec, found.column, found.section.levels
    item, name = spec.inputs[column], spec.outcomes[outcome]
    is_category = item.type == "categories"
    interval: dict[str, Any] = {"color": "#c9d8ec", "label": "95 % interval", "zorder": 1}
    for at, (source, (label, color, marker), height) in enumerate(curves):
        is_target = source == spec.target_id
        look: dict[str, Any] = {"color": color, "lw": 2 if is_target else 1.2}
        look["zorder"] = 4 if is_target else 3
        ax.plot([], [], marker=marker, ms=4, label=label, **look)
        offset = is_category * 0.35 * at / len(curves)
        if is_category:
            ax.plot(x + offset, found.means[source], "_", ms=14, mew=look["lw"] + 0.5, **look)
        else:
            ax.plot(x, found.means[source], ".-" if len(x) <= _MOST_MARKED_LEVELS else "-", **look)
        rows = _on_slice(review, review.rows(source, outcome), focus.point, column)
        seen = review.points[rows, column] + offset, height(review.values[rows, outcome])
        size = 5 if len(rows) < 50 else 2.5
        ax.plot(*seen, marker, ms=size, mec="white", mew=size / 10, **look)
    if found.band and is_category:
        ax.bar(x, found.band[1] - found.band[0], 0.3, found.band[0], **interval)
    elif found.band:
        ax.fill_between(x, found.band[0], found.band[1], lw=0, **interval)
    ticks = review.points[thinned(review.rows(spec.target_id, outcome)), column]
    ax.plot(ticks, 0 * ticks + 0.015, "|", color="0.3", ms=6, transform=ax.get_xaxis_transform())
    if len(spec.inputs) > 1 or review.optimum:
        ax.axvline(focus.point[column], color=ACCENT, ls=":", lw=1.3, label=focus.name, zorder=2)
    level = spec.goals.threshold
    for limit in filter(
        np.isfinite, spec.goals.limits.get(name, () if level is None else (level,))
    ):
        ax.axhline(
            limit, color="0.3", ls="--", lw=1, label="limit" if level is None else "threshold"
        )
        heights = np.append(heights, limit)

    input_axis(ax, "x", spec, column)
    _shade(review, found.section, is_category, ax)
    ax.set_ylabel(axis_label(spec, name))
    if is_skewed(heights):
        log_axis(ax, "y", heights.min(), heights.max())
    if len(heights):  # The same in every panel, so that their slopes can be compared.
        ax.update_datalim([(x[0], heights.min()), (x[0], heights.max())])
        ax.use_sticky_edges = False
        ax.margins(x=0.03, y=0.07)
        ax.autoscale(axis="y")


def _shade(review: Review, section: Section, is_category: bool, ax: Axes) -> None:
    (x,) = section.levels
    ends = (x[0] - 0.5, x[-1] + 0.5) if is_category else (x[0], x[-1])
    edges = np.concatenate([ends[:1], (x[1:] + x[:-1]) / 2, ends[1:]])
    for region, flags in mark_regions(review, section).items():
        for first, last in np.flatnonzero(np.diff(np.pad(flags, 1))).reshape(-1, 2):
            ax.axvspan(edges[first], edges[last], label=region, lw=0, **REGIONS[region])
