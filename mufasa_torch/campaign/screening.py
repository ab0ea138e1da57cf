"""A wild response counts as missing, so a run with no other has failed. The run keeps the value.

A response is wild if `sentinels.py` knows it on sight, or if it is an outlier among the rest.
That is a verdict and no part of the record: it is reached anew at each change, and never saved.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mufasa_torch.campaign.record import Run, Status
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
    return bool(run.told)


def as_told(run: Run) -> Run:
    """A run without the verdict on it."""
    if not run.told:
        return run
    return replace(run, status="done", values=run.told, told=(), failure_reason=None)


def screened(space: Space, runs: Sequence[Run]) -> tuple[Run, ...]:
    """The runs with the wild ones marked. A run whose verdict stands is the same object."""
    wild = wild_values(space, runs)

    def judged(run: Run) -> Run:
        if run not in wild:
            return as_told(run)
        told, aside = as_told(run).values, {each.outcome for each in wild[run]}
        values = tuple(None if at in aside else y for at, y in enumerate(told))
        if is_wild(run) and values == run.values:
            return run
        reason = (
            f"the response was {wild[run][0].value:g}, which is taken for a code or a divergence"
        )
        status: Status = "failed" if set(values) == {None} else "done"
        return replace(run, status=status, values=values, told=told, failure_reason=reason)

    return tuple(judged(run) if run in wild or run.told else run for run in runs)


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
    first = len(told) - len(last_rows)
    new = {
        run: f"Observation {at}" if at < first else f"Row {last_rows[at - first]}"
        for at, run in enumerate(told)
        if is_wild(run) and run not in known
    }
    wild = wild_values(space, told) if new else {}
    return describe_wild(
        [
            (place, spec.outcomes[each.outcome], each.value, spec.sources[run.source].name)
            for run, place in new.items()
            for each in wild[run]
        ],
        len(spec.outcomes),
    )


def wild_values(space: Space, runs: Sequence[Run]) -> dict[Run, list[Wild]]:
    """Those of each run that has any."""
    wild: dict[Run, list[Wild]] = {}
    for outcome in range(max((len(run.values) for run in runs), default=0)):
        told = [run for run in runs if as_told(run).value(outcome) is not None]
        results = results_of(list(map(as_told, told)), outcome)
        codes = set(find_wild(results.y, results.sources))
        for at in codes:
            wild.setdefault(told[at], []).append(Wild(outcome, results.y[at], is_outlier=False))
        if codes:
            told = [run for at, run in enumerate(told) if at not in codes]
            results = results_of(list(map(as_told, told)), outcome)
        for at in outliers_among(space, results):
            wild.setdefault(told[at], []).append(Wild(outcome, results.y[at], is_outlier=True))
    return wild
