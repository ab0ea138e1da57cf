"""A campaign in a few lines, for a terminal or a notebook. They need no model, so come at once."""

from html import escape
from typing import Literal

import pandas as pd

from mufasa_torch.campaign.checks import listed
from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.screening import is_wild
from mufasa_torch.campaign.specs import Input
from mufasa_torch.campaign.wording import counted, joined, number

PlotKind = Literal[
    "convergence",
    "front",
    "spend",
    "allocation",
    "slices",
    "sources",
    "contour",
    "importance",
    "accuracy",
    "agreement",
    "latent",
]

INPUTS_SHOWN = 8


def as_text(ledger: Ledger) -> str:
    return "\n".join([*_headlines(ledger), _source_table(ledger).to_string()])


def as_html(ledger: Ledger) -> str:
    title, *lines = map(escape, _headlines(ledger))
    # The classes keep a notebook from typesetting what lies between two dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{title}</b><br>{"<br>".join(lines)}</p>'
        f"{_source_table(ledger).to_html(border=0)}</div>"
    )


def totals(ledger: Ledger) -> str:
    """Such as "19 results, 1 failed and 2 pending, at a cost of 63"."""
    sums = ledger.accounts().sum()
    parts = [counted(int(sums["count"]), "result")]
    parts += [f"{sums[state]:,.0f} {state}" for state in ("failed", "pending") if sums[state]]
    return f"{joined(parts)}, at a cost of {number(sums['spend'], 4)}"


def why_no_best(ledger: Ledger) -> str:
    spec = ledger.spec
    observed = [run for run in ledger.having("done") if run.is_target(spec)]
    lack = "no observation yet"
    objectives = enumerate(spec.goals.objectives)
    absent = [name for at, name in objectives if all(run.value(at) is None for run in observed)]
    if observed and absent:
        lack = f"no observation yet of {listed(absent)}"
    elif ledger.space.allows(ledger.points(observed)).any():
        lack = f"no feasible observation yet: none is known to meet {listed(spec.goals.texts)}"
    elif observed:
        lack = "no observation within the bounds"
        lack += " that is feasible under the input_constraints" if spec.input_constraints else ""
    return f"The target, {spec.target!r}, has {lack}."


def provisional_best(ledger: Ledger) -> Run | None:
    """Before the target's first result: the best run of the dearest source that has the objective.

    An outcome that a source does not give cannot count against it.
    """
    spec, runs = ledger.spec, ledger.observed(0)
    if not runs or any(run.is_target(spec) for run in runs):
        return None
    dearest, sign = max(runs, key=lambda run: run.cost), -1 if spec.goal == "maximize" else 1
    limits = [(spec.goals.outcome_id(name), *ends) for name, ends in spec.goals.limits.items()]

    def rank(run: Run) -> tuple[bool, float]:
        values = ((run.value(at), low, high) for at, low, high in limits)
        is_broken = any(y is not None and not low <= y <= high for y, low, high in values)
        return is_broken, sign * (run.value(0) or 0.0)

    return min((run for run in runs if run.source == dearest.source), key=rank)


def _headlines(ledger: Ledger) -> list[str]:
    spec = ledger.spec
    title = f"Campaign to {spec.goals.in_words()} of {spec.target!r}"
    inputs = [describe_input(item) for item in spec.inputs[:INPUTS_SHOWN]]
    if len(spec.inputs) > INPUTS_SHOWN:
        inputs.append(f"and {len(spec.inputs) - INPUTS_SHOWN} more")
    lines = [title + (f", among {len(ledger.pool):,} candidates" if ledger.pool else "")]
    lines.append(f"Inputs: {'; '.join(inputs)}")
    for source in spec.sources:
        knobs = [f"{describe_input(item)}, target {target:g}" for item, target in source.knobs]
        lines += [f"Knobs of {source.name!r}: {'; '.join(knobs)}"] * bool(knobs)
    if texts := spec.arguments()["input_constraints"]:
        lines.append(f"Subject to: {'; '.join(texts)}")
    lines.append(f"Runs: {totals(ledger)}")
    told = enumerate(ledger.having("done", "failed"))
    if wild := [str(row) for row, run in told if is_wild(run)]:
        verdict = "failed" if len(ledger.spec.outcomes) == 1 else "missing"
        lines.append(f"Rows whose values look wrong, and count as {verdict}: {joined(wild)}")
    if spec.goals.has_front:
        lines.append(f"Runs on the front: {len(ledger.front())}")
    elif spec.goals.has_optimum and (best := ledger.best()):
        named = list(ledger.space.named(best.point).items())
        if ledger.pool and best.candidate is not None:
            named = [*ledger.pool.labels_of(best.candidate).items(), *named]
        where = [f"{name}={x:.6g}" if isinstance(x, float) else f"{name}={x}" for name, x in named]
        more = ", ..." if len(where) > INPUTS_SHOWN else ""
        lines.append(f"Best: {best.value(0):.6g} at {', '.join(where[:INPUTS_SHOWN])}{more}")
    elif spec.goals.has_optimum:
        lines.append(why_no_best(ledger))
    return lines


def describe_input(item: Input) -> str:
    if item.type == "categories":
        values = listed(item.values) if len(item.values) <= 5 else f"{len(item.values)} categories"
        return f"{item.name} in {values}"
    kind = "" if item.type == "range" else f" ({item.type})"
    kind += f" in steps of {item.step:g}" if item.step else ""
    return f"{item.name} {item.low:g} to {item.high:g}{kind}"


def _source_table(ledger: Ledger) -> pd.DataFrame:
    table = ledger.accounts().rename(columns={"count": "observed"}).rename_axis(None)
    costs = [
        "seconds" if s.timed else "varies" if callable(s.cost) else f"{s.cost:g}"
        for s in ledger.spec.sources
    ]
    table.insert(0, "cost", costs)
    return table.assign(spend=table["spend"].map("{:g}".format))
