"""Figures of a replicate study, drawn from the table in its `history.csv`.

The table has a row for each `method`, `replicate` and `iteration` (0 is the start design), with
the `source` sampled, the cumulative `cost`, the `best` target value observed and the `rrmse`.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from mufasa_torch.plots.style import add_legend, legend_label, literal, method_colors, prepare_axes

_LABELS = {"best": "best target value", "regret": "regret", "rrmse": "RRMSE", "cost": "infill cost"}
# Less than this share of the greatest regret is rounding, in the optimum or in the search.
_LEAST_REGRET = 1e-7


def plot_convergence(
    history: pd.DataFrame,
    *,
    metric: Literal["best", "regret", "rrmse"] = "best",
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a metric against cost: a thin line for each replicate, and each method's median.

    A replicate that has stopped keeps its last value in the median. A dot marks the cost at which
    the method's last replicate stopped.

    Args:
        history: The study's table.
        metric: "best"; or on a logarithmic axis "rrmse", or "regret": how far the best falls short
            of `optimum`.
        optimum: The true optimum, drawn as a dashed line.
        ax: Where to draw. By default a new figure.
    """
    if metric == "regret":
        history, optimum = _with_regret(history, optimum)
    rows = _measured(history, metric, ("best", "rrmse", "regret"))
    ax, lowest_median = prepare_axes(ax), np.inf
    for method, color, runs in _by_method(rows):
        values = _on_common_costs(runs, metric)
        median = values.median(axis=1)
        lowest_median = min(lowest_median, median.min())
        # Many faint lines should together weigh about as much as a few stronger ones.
        alpha = min(0.35, 0.55 / np.sqrt(values.shape[1]))
        for _, run in runs.groupby("replicate"):
            ax.step(run["cost"], run[metric], where="post", color=color, lw=0.6, alpha=alpha)
        _draw_curve(ax, median, method, color)
    if optimum is not None:
        ax.axhline(optimum, color="black", ls="--", lw=1, label="optimum")
    if metric != "best":
        _use_log_scale(ax, rows[metric])
    if metric == "regret":
        # A few lucky replicates would squeeze all the medians into the top of the figure.
        ax.set_ylim(bottom=max(ax.get_ylim()[0], lowest_median / 10))
    ax.set(xlabel=_LABELS["cost"], ylabel=f"{_LABELS[metric]} (thick: median)")
    ax.grid(alpha=0.25)
    add_legend(ax)
    return ax


def plot_spread(
    history: pd.DataFrame, *, metric: Literal["best", "rrmse"] = "best", ax: Axes | None = None
) -> Axes:
    """Draw the standard deviation of a metric over the replicates, against cost.

    Args:
        history: The study's table. A method with one replicate has no spread and gets no line.
        metric: "best", or "rrmse", which gets a logarithmic axis.
        ax: Where to draw. By default a new figure.
    """
    rows = _measured(history, metric, ("best", "rrmse"))
    ax = prepare_axes(ax)
    spreads = []
    for method, color, runs in _by_method(rows):
        spreads.append(_on_common_costs(runs, metric).std(axis=1))
        _draw_curve(ax, spreads[-1], method, color)
    spread = pd.concat(spreads).dropna()
    if spread.empty:
        ax.text(0.5, 0.5, "A spread needs two replicates.", ha="center", transform=ax.transAxes)
    elif metric == "rrmse":
        _use_log_scale(ax, spread)
    ax.set(xlabel=_LABELS["cost"], ylabel=f"standard deviation of {_LABELS[metric]}")
    ax.grid(alpha=0.25)
    add_legend(ax)
    return ax


def plot_final_values(
    history: pd.DataFrame,
    *,
    metric: Literal["best", "regret", "rrmse", "cost"] = "best",
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a box plot for each method, of the value at which each replicate ended.

    Args:
        history: The study's table.
        metric: "best", "cost", or on a logarithmic axis "regret" or "rrmse".
        optimum: The true optimum, drawn as a dashed line.
        ax: Where to draw. By default a new figure.
    """
    if metric == "regret":
        history, optimum = _with_regret(history, optimum)
    rows = _measured(history, metric, ("best", "rrmse", "cost", "regret"))
    final = rows.groupby(["method", "replicate"], observed=True).tail(1)
    ax = prepare_axes(ax)
    methods = []
    for place, (method, color, runs) in enumerate(_by_method(final)):
        methods.append(literal(method))
        ax.boxplot(
            runs[metric].to_numpy(),
            positions=[place],
            widths=0.6,
            patch_artist=True,
            showfliers=False,  # Every replicate gets a dot below.
            manage_ticks=False,
            boxprops={"facecolor": (color, 0.25), "edgecolor": color},
            medianprops={"color": color, "linewidth": 2.5},
            whiskerprops={"color": color},
            capprops={"color": color},
        )
        offsets = np.linspace(-0.22, 0.22, len(runs) + 2)[1:-1]
        ax.scatter(place + offsets, runs[metric], s=9, color=color, alpha=0.7, lw=0, zorder=3)
    if optimum is not None:
        ax.axhline(optimum, color="black", ls="--", lw=1, label="optimum")
        add_legend(ax)
    if metric in ("regret", "rrmse"):
        _use_log_scale(ax, final[metric])
    ax.set_xticks(range(len(methods)), methods, rotation=25, ha="right", rotation_mode="anchor")
    ax.set(xlim=(-0.6, len(methods) - 0.4), ylabel=f"final {_LABELS[metric]}")
    ax.grid(axis="y", alpha=0.25)
    return ax


def plot_allocation(history: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw how many infill samples each method took from each source, as a mean over replicates.

    Args:
        history: The study's table. Each row counts as one sample, so a nested step of CoKriging
            that has one row counts for its highest level alone.
        ax: Where to draw. By default a new figure.
    """
    _require_columns(history, "source")
    infill = history[history["iteration"] > 0]
    counts = pd.crosstab(infill["method"], infill["source"])
    ax = prepare_axes(ax)
    methods = list(_by_method(history))
    width = 0.84 / len(methods)
    places = np.arange(counts.shape[1])
    for index, (method, color, runs) in enumerate(methods):
        # A replicate that met its goal with the start design counts too, with no samples.
        means = counts.reindex([method], fill_value=0).iloc[0] / runs["replicate"].nunique()
        shift = (index - (len(methods) - 1) / 2) * width
        bars = ax.bar(places + shift, means, width, color=color, label=legend_label(method))
        # Costly sources get few samples, and their bars are too short to read off the axis.
        labels = [f"{mean:.1f}" if mean else "" for mean in means]
        crowded = len(methods) * len(places) > 12
        ax.bar_label(bars, labels, fontsize="x-small", padding=2, rotation=90 if crowded else 0)
    ax.set_xticks(places, [literal(source) for source in counts.columns])
    ax.set(xlabel="source", ylabel="infill samples (mean of replicates)")
    ax.margins(y=0.12)
    ax.grid(axis="y", alpha=0.25)
    add_legend(ax)
    return ax


def _require_columns(history: pd.DataFrame, *extra: str) -> None:
    needed = dict.fromkeys(("method", "replicate", "iteration", *extra))
    if missing := [column for column in needed if column not in history]:
        raise ValueError(f"The history has no column {', '.join(map(repr, missing))}.")
    if history.empty:
        raise ValueError("The history has no rows.")


def _measured(history: pd.DataFrame, metric: str, choices: tuple[str, ...]) -> pd.DataFrame:
    """The rows that hold a value of `metric`: methods in the table's order, iterations rising."""
    if metric not in choices:
        raise ValueError(f"Unknown metric {metric!r}; choose from {', '.join(choices)}.")
    _require_columns(history, "cost", metric)
    rows = history.dropna(subset=metric)
    if rows.empty:
        raise ValueError(f"The history holds no value of {metric!r}; plot another metric.")
    return rows.iloc[np.lexsort((rows["iteration"], pd.factorize(rows["method"])[0]))]


def _with_regret(history: pd.DataFrame, optimum: float | None) -> tuple[pd.DataFrame, float | None]:
    """The table with a column "regret", and the height that stands for none, if any row has none.

    A logarithmic axis has no zero, so such rows are drawn a little below all the others.
    """
    if optimum is None:
        raise ValueError("Regret needs the optimum.")
    gap = _measured(history, "best", ("best",))["best"] - optimum
    # No run is far beyond the optimum, so the widest gap shows which side is the worse.
    regret = (history["best"] - optimum) * (1 if gap.max() >= -gap.min() else -1)
    is_none = regret <= _LEAST_REGRET * regret.max()
    if not is_none.any():
        return history.assign(regret=regret), None
    floor = regret[~is_none].min() / 3 if regret.max() > 0 else 0.0
    return history.assign(regret=regret.mask(is_none, floor)), floor


def _by_method(rows: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    for method, color in method_colors(rows["method"].unique()).items():
        yield method, color, rows[rows["method"] == method]


def _on_common_costs(runs: pd.DataFrame, metric: str) -> pd.DataFrame:
    """Each replicate's latest value (columns) at every cost that any of them reached (rows)."""
    return runs.pivot_table(metric, index="cost", columns="replicate", aggfunc="last").ffill()


def _draw_curve(ax: Axes, curve: pd.Series, method: str, color: str) -> None:
    ax.step(
        curve.index, curve, where="post", color=color, lw=2.2, label=legend_label(method), zorder=3
    )
    ax.scatter(curve.index[-1], curve.iloc[-1], s=30, color=color, zorder=4)


def _use_log_scale(ax: Axes, values: pd.Series) -> None:
    """Make the y axis logarithmic, with plain numbers, unless that would hide a zero."""
    if values.min() <= 0:
        return
    ax.set_yscale("log")
    decades = np.log10(values.max() / values.min())
    if decades < 3:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades > 1 else "all"))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
