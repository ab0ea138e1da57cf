"""Runs with a wild response count as failed, and keep their value.

A response is wild if `sentinels.py` knows it on sight, or if it is an outlier among the rest.
That is a verdict and no part of the record: it is reached anew at each change, and never saved.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.responses import outliers_among, results_of
from mufasa_torch.campaign.sentinels import describe_wild, find_wild
from mufasa_torch.campaign.space import Space
from mufasa_torch.campaign.specs import Spec


class Wild(NamedTuple):
    """A wild value. An outlier, unlike a code, may yet prove true."""

    outcome: int
    value: float
    is_outlier: bool


def is_wild(run: Run) -> bool:
    return run.status == "failed" and bool(run.values)


def as_told(run: Run) -> Run:
    """A run without the verdict on it."""
    return replace(run, status="done", failure_reason=None) if is_wild(run) else run


def screened(space: Space, runs: Sequence[Run]) -> tuple[Run, ...]:
    """The runs with the wild ones marked. A run whose verdict stands is the same object."""
    wild = wild_values(space, runs)

    def judged(run: Run) -> Run:
        if run not in wild:
            return as_told(run)
        reason = f"the response was {wild[run].value:g}, which is taken for a code or a divergence"
        return run if is_wild(run) else replace(run, status="failed", failure_reason=reason)

    return tuple(map(judged, runs))


def news_of_wild(
    spec: Spec,
    space: Space,
    before: Sequence[Run],
    after: Sequence[Run],
    last_rows: Sequence[object] = (),
) -> str:
    """A warning of the runs that have become wild; empty if none has.

    Args:
        spec, space: The campaign.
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
    wild = wild_values(space, told) if new else {}
    return describe_wild(
        [
            (
                place,
                spec.outcomes[wild[run].outcome],
                wild[run].value,
                spec.sources[run.source].name,
            )
            for run, place in new.items()
        ]
    )


def wild_values(space: Space, runs: Sequence[Run]) -> dict[Run, Wild]:
    """For each run with a wild value, the first that it has."""
    wild: dict[Run, Wild] = {}
    for outcome in range(max((len(run.values) for run in runs), default=0)):
        told = [(run, y) for run in runs if (y := run.value(outcome)) is not None]
        codes = set(find_wild([y for _, y in told], [run.source for run, _ in told]))
        for at in codes:
            wild.setdefault(told[at][0], Wild(outcome, told[at][1], is_outlier=False))
        rest = [pair for at, pair in enumerate(told) if at not in codes]
        for at in outliers_among(space, results_of([run for run, _ in rest], outcome)):
            wild.setdefault(rest[at][0], Wild(outcome, rest[at][1], is_outlier=True))
    return wild
