"""Runs with a wild response count as failed, and keep their value.

That is a verdict and no part of the record: it is reached anew at each change, and never saved.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from mufasa_torch.campaign.sentinels import describe_wild, find_wild
from mufasa_torch.campaign.specs import Spec

if TYPE_CHECKING:
    from mufasa_torch.campaign.ledger import Run


def is_wild(run: "Run") -> bool:
    return run.status == "failed" and run.response is not None


def as_told(run: "Run") -> "Run":
    """A run without the verdict on it."""
    return replace(run, status="done", failure_reason=None) if is_wild(run) else run


def screened(runs: Sequence["Run"]) -> tuple["Run", ...]:
    """The runs with the wild ones marked. A run whose verdict stands is the same object."""
    told = [(run, run.response) for run in runs if run.response is not None]
    wild = {told[at][0] for at in find_wild([y for _, y in told], [run.source for run, _ in told])}

    def judged(run: "Run") -> "Run":
        if run not in wild:
            return as_told(run)
        reason = f"the response was {run.response:g}, which is taken for a code or a divergence"
        return run if is_wild(run) else replace(run, status="failed", failure_reason=reason)

    return tuple(map(judged, runs))


def news_of_wild(
    spec: Spec, before: Sequence["Run"], after: Sequence["Run"], last_rows: Sequence[object] = ()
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
    found = [
        (place, run.response, spec.sources[run.source].name)
        for place, run in zip(places, told, strict=True)
        if run.response is not None and is_wild(run) and run not in known
    ]
    return describe_wild(found, spec.response)
