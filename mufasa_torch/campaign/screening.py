"""Runs with a wild response count as failed, and keep their value.

That is a verdict and no part of the record: it is reached anew at each change, and never saved.
"""

from collections.abc import Sequence
from dataclasses import replace

from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.sentinels import describe_wild, find_wild
from mufasa_torch.campaign.specs import Spec


def is_wild(run: Run) -> bool:
    return run.status == "failed" and bool(run.values)


def as_told(run: Run) -> Run:
    """A run without the verdict on it."""
    return replace(run, status="done", failure_reason=None) if is_wild(run) else run


def screened(runs: Sequence[Run]) -> tuple[Run, ...]:
    """The runs with the wild ones marked. A run whose verdict stands is the same object."""
    wild = _wild_values(runs)

    def judged(run: Run) -> Run:
        if run not in wild:
            return as_told(run)
        reason = f"the response was {wild[run][1]:g}, which is taken for a code or a divergence"
        return run if is_wild(run) else replace(run, status="failed", failure_reason=reason)

    return tuple(map(judged, runs))


def news_of_wild(
    spec: Spec, before: Sequence[Run], after: Sequence[Run], last_rows: Sequence[object] = ()
) -> str:
    """A warning of the runs that have become wild; empty if none has.

    Args:
        spec: The campaign.
        before: Its runs before a change.
        after: Its runs since.
        last_rows: What the user's table calls the last of the told runs.
    """
    known, told = set(before), [run for run in after if run.status != "pending"]
    places = [f"Observation {at}" for at in range(len(told) - len(last_rows))]
    places += [f"Row {row}" for row in last_rows]
    new = {
        run: at for run, at in zip(told, places, strict=True) if is_wild(run) and run not in known
    }
    wild = _wild_values(told) if new else {}
    return describe_wild(
        [
            (place, spec.outcomes[wild[run][0]], wild[run][1], spec.sources[run.source].name)
            for run, place in new.items()
        ]
    )


def _wild_values(runs: Sequence[Run]) -> dict[Run, tuple[int, float]]:
    """For each run with a wild value, the first outcome that has one, and that value."""
    wild: dict[Run, tuple[int, float]] = {}
    for outcome in range(max((len(run.values) for run in runs), default=0)):
        told = [(run, y) for run in runs if (y := run.value(outcome)) is not None]
        for at in find_wild([y for _, y in told], [run.source for run, _ in told]):
            wild.setdefault(told[at][0], (outcome, told[at][1]))
    return wild
