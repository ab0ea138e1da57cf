"""What the runs alone show: the best so far, the front, and where the budget went."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy import ndarray

from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.wording import counted, number
from mufasa_torch.plots.style import literal
from mufasa_torch.report.charts.chart import (
    ACCENT,
    Chart,
    axis_label,
    is_skewed,
    log_axis,
    styles_of,
    thinned,
    thinning,
    write_across,
)
from mufasa_torch.report.parts import spend_heading
from mufasa_torch.report.review import Review

_INFEASIBLE: dict[str, Any] = {"marker": "x", "color": "0.55", "label": "infeasible"}
_INCOMPLETE: dict[str, Any] = {"marker": "+", "color": "0.3", "label": "lacks an outcome"}


def convergence(review: Review) -> Chart:
    spec = review.spec
    if spec.goals.has_front:
        raise ValueError("Several objectives have no one best: plot the 'front' instead.")
    if not spec.goals.has_optimum:
        goal, kind = ("fit", "accuracy") if spec.goal == "fit" else ("threshold", "contour")
        kind = "slices" if kind == "contour" and len(spec.inputs) == 1 else kind
        raise ValueError(f"A {goal} has no best result to converge on: plot its {kind!r} instead.")
    if review.ledger.best() is None:
        raise ValueError(
            "Convergence needs an optimisation and an observation of the target within the "
            "bounds and constraints."
        )
    spent, y, rows = review.costs.cumsum(), review.values[:, 0], review.rows(spec.target_id, 0)
    counts = _among(review, rows, review.ledger.contenders())
    best = (np.maximum if spec.goal == "maximize" else np.minimum).accumulate(y[rows[counts]])

    def panel(ax: Axes) -> None:
        steps = np.append(spent[rows[counts]], spent[-1]), np.append(best, best[-1])
        ax.step(*steps, where="post", color=ACCENT, lw=2, label="best so far")
        feasible = {"marker": "o", "color": "black", "label": f"run of {literal(spec.target, 24)}"}
        for own, look in ((rows[counts], feasible), *_left_out(review, rows[~counts])):
            if len(own := thinned(own)):
                ax.plot(spent[own], y[own], ls="", ms=4.5, **look)
        if is_skewed(y[rows]):
            log_axis(ax, "y", y[rows].min(), y[rows].max())
        ax.set_xlabel(axis_label(spec, "cost"))
        ax.set_ylabel(axis_label(spec, spec.response, f"best {{}} of {literal(spec.target, 20)}"))
        ax.set_xlim(left=0)
        ax.grid(alpha=0.25)

    caption = "The target's results in the order told, against what all sources had cost by then."
    caveats = thinning([("feasible runs", counts.sum()), ("infeasible runs", (~counts).sum())])
    return Chart("Progress", [panel], caption, caveats)


def front(review: Review, first: int = 0, second: int = 1) -> Chart:
    spec, ledger = review.spec, review.ledger
    if not spec.goals.has_front:
        raise ValueError("The plot of the front needs several objectives.")
    rows = np.intersect1d(review.rows(spec.target_id, first), review.rows(spec.target_id, second))
    leads, counts = (_among(review, rows, runs) for runs in (ledger.front(), ledger.contenders()))
    values = review.values[rows][:, [first, second]]
    goals = list(spec.goals.objectives.items())

    def panel(ax: Axes) -> None:
        best: dict[str, Any] = {"color": ACCENT, "label": "front", "zorder": 3}
        for points, look in (
            (values[leads], best),
            (thinned(values[counts & ~leads]), {"color": "0.3", "label": "dominated", "s": 14}),
            *(
                (review.values[thinned(own)][:, [first, second]], look)
                for own, look in _left_out(review, rows[~counts])
            ),
        ):
            if len(points):
                ax.scatter(*points.T, **look)
        if len(goals) == 2 and leads.any():  # The border of what the front dominates.
            line = values[leads][np.argsort(values[leads][:, 0])]
            where: Any = "pre" if goals[0][1] == "maximize" else "post"
            ax.step(*line.T, where=where, color=ACCENT, lw=1, alpha=0.5)
        if not len(rows):
            write_across(ax, "The target has no result yet.")
        names = goals[first][0], goals[second][0]
        for line_at, name in zip((ax.axvline, ax.axhline), names, strict=True):
            if name in spec.goals.reference:
                line_at(spec.goals.reference[name], color="0.3", ls="--", lw=1, label="reference")
        ax.set_xlabel(axis_label(spec, names[0], longest=40))
        ax.set_ylabel(axis_label(spec, names[1], longest=40))
        ax.grid(alpha=0.25)

    caveats = thinning(
        [("dominated runs", sum(counts & ~leads)), ("infeasible runs", sum(~counts))]
    )
    if len(goals) > 2:
        caveats.append(f"The front is that of all {len(goals)} objectives.")
    aims = " and ".join(f"{goals[at][1]} {goals[at][0]}" for at in (first, second))
    caption = f"The target's results. No run beats one on the front in every aim: to {aims}."
    return Chart(f"{goals[second][0]} against {goals[first][0]}", [panel], caption, caveats)


def spend(review: Review) -> Chart:
    styles, accounts = styles_of(review.spec), review.ledger.accounts()

    def panel(ax: Axes) -> None:
        for place, (source, style) in enumerate(styles.items()):
            own = review.sources == source
            total, lost = review.costs[own].sum(), review.costs[own & review.failed].sum()
            bar = ax.barh(place, total, 0.6, color=style.color)
            text = f"{number(total)} ({counted(own.sum(), 'run')})"
            ax.bar_label(bar, [text], padding=4, fontsize="small")
            if lost:
                hatch: dict[str, Any] = {"color": "white", "edgecolor": ACCENT, "hatch": "xxx"}
                ax.barh(place, lost, 0.6, left=total - lost, label="failed runs", lw=0.5, **hatch)
        names = [literal(review.spec.source_names[source], 22) for source in styles]
        ax.set_yticks(range(len(styles)), names)
        ax.set(xlim=(0, 1.55 * accounts["spend"].max() or 1), ylim=(len(styles) - 0.4, -0.6))
        ax.set_xlabel(literal(spend_heading(review.spec)))

    height = max(2.4, 1.3 + 0.3 * len(styles))
    return Chart("Spend by source", [panel], "Pending runs are not counted.", height=height)


def allocation(review: Review) -> Chart:
    styles = styles_of(review.spec)

    def panel(ax: Axes) -> None:
        counts = [int(np.sum(review.sources == source)) for source in styles]
        colors = [style.color for style in styles.values()]
        ax.bar_label(ax.bar(range(len(styles)), counts, 0.6, color=colors), fmt="{:,.0f}")
        names = [literal(review.spec.source_names[source], 22) for source in styles]
        ax.set_xticks(range(len(styles)), names, rotation=90 * (len(styles) > 5))
        ax.set(xlabel="source", ylabel="runs", ylim=(0, 1.12 * max(*counts, 1)))
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))

    return Chart("Runs by source", [panel], "Failed runs are counted, and pending ones are not.")


def _left_out(review: Review, rows: ndarray) -> list[tuple[ndarray, dict[str, Any]]]:
    """Rows that cannot be the best, with their looks. One with a gap may yet prove feasible."""
    has_gap = np.isnan(review.values[rows]).any(axis=1)
    return [(rows[~has_gap], _INFEASIBLE), (rows[has_gap], _INCOMPLETE)]


def _among(review: Review, rows: ndarray, runs: list[Run]) -> ndarray:
    """Flags for the `rows` of `review.told` that are among `runs`."""
    members = set(runs)
    return np.array([review.told[row] in members for row in rows], dtype=bool)
