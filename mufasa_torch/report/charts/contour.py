"""The response over two inputs, with the runs and the regions to keep out of."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator, NullFormatter
from numpy import ndarray
from scipy.ndimage import binary_dilation

from mufasa_torch.campaign.gaps import NOT_MEASURED, PENDING
from mufasa_torch.report.charts import boundary
from mufasa_torch.report.charts.chart import (
    ACCENT,
    Chart,
    axis_label,
    input_axis,
    is_logarithmic,
    is_skewed,
    styles_of,
    thinned,
    thinning,
)
from mufasa_torch.report.charts.regions import IMPOSSIBLE, REGIONS, holding, mark_regions
from mufasa_torch.report.review.overview import SURE, Focus, Review
from mufasa_torch.report.review.sections import Section, cut

_POINTS = 49
_TRIAL_POINTS = 13
# Without the darkest blues, on which black markers would be lost.
_COLORS = ListedColormap(colormaps["YlGnBu"](np.linspace(0.0, 0.62, 256)))
_FEWEST_SMOOTH_LEVELS = 13
_LEVELS = 12


def default_plane(review: Review, outcome: int, through: ndarray) -> Sequence[int] | None:
    """The most important two inputs that can vary independently, if any can."""
    inputs = review.spec.inputs
    has_choice = len(inputs) > 2 and review.surrogates[outcome].has_model
    ranked = review.importance(outcome).order if has_choice else range(len(inputs))
    for pair in combinations([at for at in ranked if inputs[at].low < inputs[at].high], 2):
        if review.ledger.pool:
            return sorted(pair)
        section = cut(review.space, through, pair, _TRIAL_POINTS)
        allowed = section.allowed.reshape(len(section.levels[0]), -1)
        if min(allowed.sum(axis).max() for axis in (0, 1)) > 1:
            return sorted(pair)
    return None


def contour(review: Review, outcome: int, columns: Sequence[int] | None, focus: Focus) -> Chart:
    spec, pool, has_model = review.spec, review.ledger.pool, review.surrogates[outcome].has_model
    columns = columns or default_plane(review, outcome, focus.point)
    if columns is None or len(columns) != 2:
        raise ValueError("A contour needs two inputs that can vary independently.")
    marks = _marks(review, outcome)
    caveats = thinning((f"runs ({look['label']})", len(points)) for points, look in marks)
    if pool:
        surface = partial(_candidates, review, outcome, columns)
        caption = "Each dot is a candidate, coloured by the target's prediction for it."
        if len(review.sample) < len(pool):
            caveats.append(f"{len(review.sample):,} of the {len(pool):,} candidates are drawn.")
    else:
        section = cut(review.space, focus.point, columns, _POINTS)
        surface = partial(_surface, review, outcome, columns, section)
        caption = "Colour is the target's prediction."
        if held := holding(review, focus, [columns]):
            caveats += [*held, "The runs are drawn whatever their other inputs were."]
    if _threshold(review, outcome) is not None:
        caption += " Red is above the threshold, and blue below."
    if not has_model:
        caption = "Where the runs are."
        caveats.append(f"The target, {spec.target}, has no result yet, so nothing is predicted.")

    def panel(ax: Axes) -> None:
        input_axis(ax, "x", spec, columns[0])
        input_axis(ax, "y", spec, columns[1])
        ax.use_sticky_edges = False
        ax.margins(0.025)
        if colors := surface(ax):
            bar = ax.figure.colorbar(colors, cax=ax.inset_axes((1.03, 0, 0.04, 1)), format="%.4g")
            bar.set_label(axis_label(spec, spec.outcomes[outcome], "predicted {}", 40))
            bar.minorformatter = NullFormatter()
            bar.outline.set_visible(False)
        for points, look in marks:
            size = (6.5 if look["zorder"] > 3 else 5) if len(points) < 100 else 2.5
            ax.plot(*thinned(points)[:, columns].T, ls="", ms=size + 3 * bool(pool), **look)
        if has_model and (review.optimum or len(spec.inputs) > 2):
            star: dict[str, Any] = {"mfc": ACCENT, "mec": "white", "ms": 15, "zorder": 6}
            ax.plot(*focus.point[columns], "*", label=focus.name, **star)

    names = " and ".join(spec.input_names[at] for at in columns)
    return Chart(f"{spec.outcomes[outcome]} over {names}", [panel], caption, caveats, height=4.4)


def _marks(review: Review, outcome: int) -> list[tuple[ndarray, dict[str, Any]]]:
    """The points of each kind of run, and its look."""
    marks = []
    for source, (label, color, marker) in styles_of(review.spec).items():
        look = {"label": label, "marker": marker, "color": color, "mec": "white", "mew": 0.6}
        if review.ledger.pool:  # A ring leaves the candidate's colour in sight.
            look |= {"mfc": "none", "mec": color, "mew": 1.2}
        look["zorder"] = 4 if source == review.spec.target_id else 3
        marks.append((review.points[review.rows(source, outcome)], look))
    failed = {"label": "failed", "marker": "X", "color": ACCENT, "mec": "white", "mew": 0.5}
    pending = {"label": "pending", "marker": "o", "mfc": "white", "mec": "black"}
    marks.append((review.points[review.failed], failed | {"zorder": 5}))
    # These shape the failing regions too, although some of their outcomes count.
    partial_runs = [run for run in review.ledger.setbacks() if run.status == "done"]
    lacking = failed | {"label": "lacks an outcome", "marker": "P", "zorder": 5}
    marks.append((review.ledger.points(partial_runs), lacking))
    unmeasured = {"label": "not measured", "marker": "s", "mfc": "none", "mec": "0.4"}
    for gap, style in ((PENDING, pending), (NOT_MEASURED, unmeasured)):
        runs = [run for run in review.ledger.runs if run.gap(outcome) == gap]
        marks.append((review.ledger.points(runs), style | {"zorder": 5}))
    return [(points, look) for points, look in marks if len(points)]


def _threshold(review: Review, outcome: int) -> float | None:
    return review.spec.goals.threshold if outcome == 0 else None


def _coloring(review: Review, outcome: int, values: ndarray) -> dict[str, Any]:
    """Dark is good, where there is a good."""
    if (level := _threshold(review, outcome)) is not None:
        return boundary.two_sided(values, level)
    norm = LogNorm() if is_skewed(values) else Normalize()
    return {"cmap": _COLORS if _sign(review, outcome) > 0 else _COLORS.reversed(), "norm": norm}


def _sign(review: Review, outcome: int) -> int:
    """-1 for an outcome that should be low, by its goal or else by its limit."""
    goals, name = review.spec.goals, review.spec.outcomes[outcome]
    if name in goals.objectives:
        return -1 if goals.objectives[name] == "minimize" else 1
    return -1 if np.isinf(goals.limits[name][0]) else 1


def _candidates(
    review: Review, outcome: int, columns: Sequence[int], ax: Axes
) -> ScalarMappable | None:
    points, surrogate = review.sample, review.surrogates[outcome]
    look: dict[str, Any] = {"s": 110 if len(points) < 200 else 36, "lw": 0.3, "edgecolors": "0.7"}
    if not surrogate.has_model:
        ax.scatter(*points[:, columns].T, color="0.9", **look)
        return None
    predicted = surrogate.predict(points)
    mean = predicted["mean"]
    if _threshold(review, outcome) is not None:
        boundary.mark_undecided(ax, points[:, columns], predicted["chance_above"])
    coloring = _coloring(review, outcome, mean)
    order = np.argsort(_sign(review, outcome) * mean)  # The best on top.
    for region, flags in mark_regions(review, Section([], points, np.isfinite(mean))).items():
        ring = {"mec": REGIONS[region]["edgecolor"], "mfc": "none", "ms": look["s"] ** 0.5 + 2}
        ax.plot(*points[flags][:, columns].T, "o", label=region, zorder=0.5, **ring)
    x, y = points[order][:, columns].T
    return ax.scatter(x, y, c=mean[order], **look, **coloring)


def _surface(
    review: Review, outcome: int, columns: Sequence[int], section: Section, ax: Axes
) -> ScalarMappable | None:
    x, y = section.levels
    has_categories = any(column in review.space.cat_levels for column in columns)
    is_smooth = not has_categories and min(len(x), len(y)) >= _FEWEST_SMOOTH_LEVELS
    edges = [_edges(review, at, each) for at, each in zip(columns, section.levels, strict=True)]
    ax.update_datalim(np.transpose([each[[0, -1]] for each in edges]))
    for region, flags in mark_regions(review, section).items():
        cells = flags.reshape(len(x), len(y))
        if region == IMPOSSIBLE and is_smooth and review.surrogates[outcome].has_model:
            cells = binary_dilation(
                cells
            )  # It lies beneath the contours, which end a little short.
        outline = _cells(edges[0], edges[1], cells)
        ax.add_patch(PathPatch(outline, label=region, lw=0, **REGIONS[region]))
    ax.autoscale_view()
    if not (review.surrogates[outcome].has_model and section.allowed.any()):
        return None
    level = _threshold(review, outcome)
    interval = None if level is None else 2 * SURE - 1
    predicted = review.surrogates[outcome].predict(section.points[section.allowed], interval)

    def on_grid(name: str) -> ndarray:
        values = np.full(len(section.points), np.nan)
        values[section.allowed] = predicted[name]
        return values.reshape(len(x), len(y)).T

    mean, grid = predicted["mean"], on_grid("mean")
    coloring = _coloring(review, outcome, mean)
    if level is not None and is_smooth:
        ends = [on_grid(end) for end in ("lower", "upper")]
        boundary.draw_boundary(ax, section.levels, grid, ends, level)
    elif level is not None:
        boundary.draw_steps(ax, edges, grid, level)
    if not is_smooth or np.ptp(mean) <= 1e-9 * np.abs(mean).max():
        return ax.pcolormesh(*edges, grid, rasterized=True, **coloring)
    if isinstance(coloring["norm"], LogNorm):
        levels = np.geomspace(mean.min(), mean.max(), _LEVELS + 1)
        levels = np.unique([float(f"{level:.2g}") for level in levels])
        return ax.contourf(x, y, grid.clip(levels[0], levels[-1]), levels, **coloring)
    if level is not None:  # The colour changes at the threshold itself.
        steps = MaxNLocator(_LEVELS).tick_values(mean.min() - level, mean.max() - level)
        return ax.contourf(x, y, grid, np.add(level, steps), **coloring)
    return ax.contourf(x, y, grid, locator=MaxNLocator(_LEVELS), **coloring)


def _edges(review: Review, column: int, levels: ndarray) -> ndarray:
    """The borders of the cells about an input's levels."""
    middles, ends = (levels[1:] + levels[:-1]) / 2, levels[[0, -1]]
    item = review.spec.inputs[column]
    if item.type == "values" and len(levels) > 1:
        spots = np.log(levels) if is_logarithmic(item) else levels
        spots = np.pad(spots, 1, mode="reflect", reflect_type="odd")
        edges = (spots[1:] + spots[:-1]) / 2
        return np.exp(edges) if is_logarithmic(item) else edges
    if review.space.is_discrete[column]:
        ends = ends + np.array([-0.5, 0.5]) * (item.step or 1.0)
    return np.concatenate([ends[:1], middles, ends[1:]])


def _cells(x: ndarray, y: ndarray, flags: ndarray) -> Path:
    """One path about the flagged cells of a grid with these borders."""
    strips = [
        [(x[at], y[first]), (x[at + 1], y[first]), (x[at + 1], y[last]), (x[at], y[last])]
        for at, column in enumerate(flags)
        for first, last in np.flatnonzero(np.diff(np.pad(column, 1))).reshape(-1, 2)
    ]
    return Path.make_compound_path_from_polys(np.array(strips))
