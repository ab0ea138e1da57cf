"""A campaign as people look at it: text, HTML and figures."""

from html import escape
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd

from mufasa_torch.campaign.checks import listed
from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.responses import as_tensor
from mufasa_torch.campaign.specs import Input
from mufasa_torch.campaign.surrogate import Surrogate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind = Literal["convergence", "front", "allocation", "latent", "sources"]

INPUTS_SHOWN = 8


def as_text(ledger: Ledger) -> str:
    return "\n".join([*_headlines(ledger), _source_table(ledger).to_string()])


def as_html(ledger: Ledger) -> str:
    title, *lines = map(escape, _headlines(ledger))
    return f"<p><b>{title}</b><br>{'<br>'.join(lines)}</p>{_source_table(ledger).to_html()}"


def why_no_best(ledger: Ledger) -> str:
    spec = ledger.spec
    observed = [run for run in ledger.having("done") if run.source == spec.target_id]
    lack = "no observation yet"
    if ledger.space.allows(ledger.points(observed)).any():
        lack = f"no feasible observation yet: none is known to meet {listed(spec.goals.texts)}"
    elif observed:
        lack = "no observation within the bounds"
        lack += " that is feasible under the input_constraints" if spec.input_constraints else ""
    return f"The target, {spec.target!r}, has {lack}."


def plot(surrogate: Surrogate, kind: PlotKind, ax: "Axes | None") -> "Axes":
    from mufasa_torch import plots  # Matplotlib is slow to import, and most scripts never draw.

    ledger = surrogate.ledger
    spec, space = ledger.spec, ledger.space
    names = dict(enumerate(spec.source_names))
    if kind == "convergence":
        if spec.goals.has_front:
            raise ValueError("Several objectives have no one best: plot the 'front' instead.")
        if spec.goal == "fit" or ledger.best() is None:
            raise ValueError(
                "Convergence needs an optimisation and an observation of the target within the "
                "bounds and constraints."
            )
        ax = plots.plot_convergence(_history(ledger), ax=ax)
        ax.set(xlabel="cost", ylabel=f"best {spec.response} of {spec.target}")
    elif kind == "front":
        ax = _plot_front(ledger, ax)
    elif kind == "allocation":
        ax = plots.plot_allocation(_history(ledger), ax=ax)
        ax.set(ylabel="runs")
    elif kind == "latent":
        ax = plots.plot_latent_map(surrogate.model(), names=names, ax=ax)
    elif kind == "sources":
        if len(space.inputs) > 1 or space.cat_levels:
            raise ValueError("The plot of the sources needs a campaign of one numeric input.")
        ax = plots.plot_sources_1d(surrogate.model(), as_tensor(space.scale()), names=names, ax=ax)
        label = f"ln({space.names[0]})" if space.is_log[0] else space.names[0]
        label = f"steps of {label}" if space.has_step[0] else label
        ax.set(xlabel=label, ylabel=spec.outcomes[surrogate.outcome])
    else:
        raise ValueError(f"The kind of plot must be one of {listed(get_args(PlotKind))}: {kind!r}.")
    return ax


def _plot_front(ledger: Ledger, ax: "Axes | None") -> "Axes":
    """The target's results in the first two objectives."""
    from mufasa_torch.plots.style import add_legend, prepare_axes

    if not ledger.spec.goals.has_front:
        raise ValueError("The plot of the front needs several objectives.")
    ax, front, feasible = prepare_axes(ax), ledger.front(), ledger.contenders()
    observed = [run for run in ledger.having("done") if run.source == ledger.spec.target_id]
    for label, marker, runs in (
        ("front", "o", front),
        ("dominated", ".", [run for run in feasible if run not in front]),
        ("infeasible", "x", [run for run in observed if run not in feasible]),
    ):
        if runs:
            ax.scatter(*np.array([r.values[:2] for r in runs], float).T, marker=marker, label=label)
    ax.set(xlabel=ledger.spec.outcomes[0], ylabel=ledger.spec.outcomes[1])
    if observed:
        add_legend(ax)
    return ax


def _history(ledger: Ledger) -> pd.DataFrame:
    """The told runs in the form of a study's history, as one replicate of one method."""
    spec, told = ledger.spec, ledger.having("done", "failed")
    contenders = set(ledger.contenders())
    on_target = [run.value(0) if run in contenders else None for run in told]
    running_best = np.fmax if spec.goal == "maximize" else np.fmin
    return pd.DataFrame(
        {
            "method": "campaign",
            "replicate": 0,
            "iteration": np.arange(len(told)) + 1,
            "source": [spec.sources[run.source].name for run in told],
            "cost": np.cumsum([run.cost for run in told]),
            "best": running_best.accumulate(np.array(on_target, dtype=float)),
        }
    )


def _headlines(ledger: Ledger) -> list[str]:
    spec = ledger.spec
    title = f"Campaign to {spec.goals.in_words()} of {spec.target!r}"
    inputs = [_describe(item) for item in spec.inputs[:INPUTS_SHOWN]]
    if len(spec.inputs) > INPUTS_SHOWN:
        inputs.append(f"and {len(spec.inputs) - INPUTS_SHOWN} more")
    lines = [title + (f", among {len(ledger.pool):,} candidates" if ledger.pool else "")]
    lines.append(f"Inputs: {'; '.join(inputs)}")
    if texts := spec.arguments()["input_constraints"]:
        lines.append(f"Subject to: {'; '.join(texts)}")
    if spec.goals.has_front:
        lines.append(f"Runs on the front: {len(ledger.front())}")
    elif spec.goal != "fit" and (best := ledger.best()):
        named = list(ledger.space.named(best.point).items())
        if ledger.pool and best.candidate is not None:
            named = [*ledger.pool.labels_of(best.candidate).items(), *named]
        where = [f"{name}={x:.6g}" if isinstance(x, float) else f"{name}={x}" for name, x in named]
        more = ", ..." if len(where) > INPUTS_SHOWN else ""
        lines.append(f"Best: {best.value(0):.6g} at {', '.join(where[:INPUTS_SHOWN])}{more}")
    return lines


def _describe(item: Input) -> str:
    if item.type == "categories":
        values = listed(item.values) if len(item.values) <= 5 else f"{len(item.values)} categories"
        return f"{item.name} in {values}"
    kind = "" if item.type == "range" else f" ({item.type})"
    kind += f" in steps of {item.step:g}" if item.step else ""
    return f"{item.name} {item.low:g} to {item.high:g}{kind}"


def _source_table(ledger: Ledger) -> pd.DataFrame:
    table = ledger.accounts().rename(columns={"count": "observed"}).rename_axis(None)
    costs = ["varies" if callable(s.cost) else f"{s.cost:g}" for s in ledger.spec.sources]
    table.insert(0, "cost", costs)
    return table.assign(spend=table["spend"].map("{:g}".format))
