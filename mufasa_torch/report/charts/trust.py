"""What the model makes of the data: its accuracy, the sources' likeness, the inputs' weight."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy import ndarray

from mufasa_torch.plots import plot_latent_map
from mufasa_torch.plots.style import literal
from mufasa_torch.report.charts.chart import (
    Chart,
    axis_label,
    is_skewed,
    log_axis,
    styles_of,
    thinned,
    thinning,
    write_across,
)
from mufasa_torch.report.review import Review
from mufasa_torch.report.review.untested import untested_caveat, untested_inputs
from mufasa_torch.report.review.worth import pair_up

_MOST_BARS = 20
_BLUE, _PALE_BLUE, _ORANGE = "#0072b2", "#a9d1ea", "#d55e00"


def accuracy(review: Review, outcome: int) -> Chart:
    spec, name = review.spec, review.spec.outcomes[outcome]
    review.surrogates[outcome].require_target()
    held = review.surrogates[outcome].held_out

    def panel(ax: Axes) -> None:
        shown = thinned(np.arange(len(held.observed)))
        for label, color, rows in (
            ("within its 95 % interval", "black", shown[held.is_covered[shown]]),
            ("outside it", _ORANGE, shown[~held.is_covered[shown]]),
        ):
            if len(rows):
                x = held.observed[rows]
                ax.vlines(x, held.lower[rows], held.upper[rows], color=color, lw=1, alpha=0.35)
                ax.plot(x, held.predicted[rows], "o", color=color, ms=4.5, label=label)
        both = np.append(held.observed, held.predicted)
        ends = both.min(), both.max()
        ax.plot(ends, ends, color="0.6", ls="--", lw=1, zorder=1, label="exact")
        if (level := spec.goals.threshold) is not None and outcome == 0:
            ax.axvline(level, color="0.3", ls=":", lw=1)
            ax.axhline(level, color="0.3", ls=":", lw=1, label="threshold")
        if is_skewed(both):
            log_axis(ax, "x", *ends)
            log_axis(ax, "y", *ends)
        ax.set_xlabel(axis_label(spec, name, "observed {}", 40))
        ax.set_ylabel(axis_label(spec, name, "predicted from the other runs"))

    return Chart(
        f"Predicted against observed {name}",
        [panel],
        f"Each result of {spec.target} is left out in turn and predicted from all the other runs. "
        "The model's settings were tuned on all of them, which flatters it while they are few.",
        thinning([("results", len(held.observed))]),
    )


def agreement(review: Review, outcome: int) -> Chart:
    spec, name = review.spec, review.spec.outcomes[outcome]
    if len(spec.sources) == 1:
        raise ValueError("The plot of agreement needs a source other than the target.")
    review.surrogates[outcome].require_target()
    correlations = review.surrogates[outcome].diagnostics()["correlation"].to_numpy()
    styles = styles_of(spec)

    def panel(source: int, ax: Axes) -> None:
        pairs, (_, color, _) = pair_up(review, source, outcome), styles[source]
        shown = thinned(np.arange(len(pairs.own)))
        for label, is_filled in (("both were run", True), ("interpolated", False)):
            if len(rows := shown[pairs.is_run[shown] == is_filled]):
                look: dict[str, Any] = {"ms": 5.5, "mfc": None if is_filled else "none"}
                ax.plot(pairs.own[rows], pairs.target[rows], "o", color=color, **look)
                ax.plot([], [], "o", color="0.3", label=label, **look)
        ax.locator_params(nbins=4)
        if is_skewed(pairs.own):
            log_axis(ax, "x", pairs.own.min(), pairs.own.max())
        if is_skewed(pairs.target):
            log_axis(ax, "y", pairs.target.min(), pairs.target.max())
        if len(shown):
            ax.set_title(f"correlation {correlations[source]:.2f}", fontsize="medium")
        else:
            write_across(ax, "too few results")
            ax.set(xticks=[], yticks=[])
        ax.set_xlabel(axis_label(spec, name, literal(spec.source_names[source], 28)))
        ax.set_ylabel(axis_label(spec, name, literal(spec.target, 28)))

    return Chart(
        f"Each source's {name} against the target's",
        [partial(panel, source) for source in list(styles)[1:]],
        "A point for each result of the target. Any line or smooth curve is good: an offset or a "
        "scale does no harm. The correlation is the model's, over all the inputs that were run.",
        thinning([("results", len(review.rows(spec.target_id, outcome)))]),
    )


def importance(review: Review, outcome: int) -> Chart:
    spec, found = review.spec, review.importance(outcome)
    order, caveats = found.order[:_MOST_BARS], untested_caveat(review, outcome)
    untested = untested_inputs(review, outcome)
    if len(order) < len(spec.inputs):
        caveats.append(f"These are the {len(order)} most important of {len(spec.inputs)} inputs.")
    if review.ledger.pool or spec.input_constraints:
        over = "candidates" if review.ledger.pool else "points that meet the input constraints"
        caveats.append(f"Taken over the {over}, where inputs vary together, so shares may overlap.")
    if found.total is None:
        caveats.append("Interactions are left out.")

    def panel(ax: Axes) -> None:
        places = np.arange(len(order))

        def bars(shares: ndarray, color: str, label: str, layer: float) -> Any:
            return ax.barh(places, shares[order], 0.65, color=color, label=label, zorder=layer)

        longest = bars(found.alone, _BLUE, "alone", 2)
        if found.total is not None:
            longest = bars(found.total, _PALE_BLUE, "with its interactions", 1)
        texts = ["unknown" if at in untested else f"{found.shares[at]:.0%}" for at in order]
        ax.bar_label(longest, texts, padding=3, fontsize="small")
        ax.set_yticks(places, [literal(spec.input_names[at], 22) for at in order])
        ax.set(ylim=(len(order) - 0.4, -0.6), xlim=(0, 1.15 * max(*longest.datavalues, 0.1)))
        ax.set_xlabel(f"share of the variance of {literal(spec.outcomes[outcome], 20)}")
        ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))

    return Chart(
        f"Which inputs matter to {spec.outcomes[outcome]}",
        [panel],
        "Sobol indices of the target's predicted mean. They are only as good as the predictions.",
        caveats,
        height=max(2.4, 1.3 + 0.24 * len(order)),
    )


def latent(review: Review, outcome: int) -> Chart:
    surrogate, names = review.surrogates[outcome], dict(enumerate(review.spec.source_names))
    surrogate.require_target()
    model, correlations = surrogate.model, surrogate.diagnostics()["correlation"].tolist()

    space, d = review.ledger.knobs.space, len(review.spec.inputs)
    ends = zip(space.inputs[d:], space.encode(space.box()).T[d:], strict=True)
    knobs = {
        column: {low: f"{item.name} = {item.low:g}", high: f"{item.name} = {item.high:g}"}
        for column, (item, (low, high)) in enumerate(ends, d)
    }

    def panel(ax: Axes) -> None:
        plot_latent_map(model, names=names, correlations=correlations, knobs=knobs, ax=ax)

    caption = "The nearer two sources, the more alike the model finds their shapes."
    if knobs:
        caption += " A curve shows how far a knob takes its source; its direction means nothing."
    return Chart("How alike the sources are", [panel], caption, height=4.5)
