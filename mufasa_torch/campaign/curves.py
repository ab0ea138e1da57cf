"""A run that reports its results at several settings of a knob, as a learning curve does."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mufasa_torch.campaign.checks import is_number, listed
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.specs import Setting, Source, Spec
from mufasa_torch.execution.outcome import CURVE, Outcome


def finished_runs(spec: Spec, pending: Run, outcome: Outcome) -> list[Run]:
    """The rows of its curve, if it has one, and then the run itself, which bears the whole cost.

    A curve that stops early makes the run one of the setting at which it stopped.
    """
    source, earlier = spec.sources[pending.source], _earlier(outcome)
    if earlier is None:
        return [pending.finished(spec, outcome)]
    if (reached := _setting(source, pending, outcome.response)) is not None:
        pending = replace(pending, setting=reached)
    free = replace(pending, id=0, cost=0.0, attempts=0)
    runs = [
        replace(free, setting=setting).finished(spec, Outcome(row | {"cost": None}))
        for row in earlier
        if (setting := _setting(source, pending, row)) is not None
    ]
    return [*(run for run in runs if run.status == "done"), pending.finished(spec, outcome)]


def bad_curve(spec: Spec, run: Run, outcome: Outcome) -> str:
    """What is wrong with the curve that a run has returned; empty if nothing is."""
    source = spec.sources[run.source]
    for row in _earlier(outcome) or ():
        if _setting(source, run, row) is None:
            need = f"a valid {listed(source.knob_names)}" if source.knobs else "a fidelity knob"
            return (
                f"Source {source.name!r} returned several rows in run {run.id}, which needs {need} "
                f"in each, but one is {row}. The result is recorded without such rows."
            )
    return ""


def _earlier(outcome: Outcome) -> list[dict[str, Any]] | None:
    rows = outcome.response.get(CURVE) if isinstance(outcome.response, Mapping) else None
    return rows if isinstance(rows, list) else None


def _setting(source: Source, run: Run, row: Any) -> Setting | None:
    """The run's setting with the knobs that a row names. None if it names none, or a bad value."""
    values = {name: row.get(name, x) for name, x in source.named(run.setting).items()}
    for (item, _), x in zip(source.knobs, values.values(), strict=True):
        if (
            not is_number(x)
            or (item.type == "log" and x <= 0)
            or (item.type == "integer" and x % 1)
        ):
            return None
    return None if values.keys().isdisjoint(row) else source.setting(list(values.values()))
