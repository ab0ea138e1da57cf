"""A wild response counts as missing, so a run with no other has failed. The run keeps the value.

A response is wild if the loop's `screen` takes it for a code, or for an outlier among the rest.
That is a verdict and no part of the record: it is reached anew at each change, and never saved.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import rankdata

from mufasa_torch.campaign.limits import MAX_SOURCES
from mufasa_torch.campaign.record import Run, Status
from mufasa_torch.campaign.sentinels import describe_wild
from mufasa_torch.campaign.space import Space
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.loop.runs import screen
from mufasa_torch.models.encoding import LEVEL_COORDINATE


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
    runs = [run for run in runs if as_told(run).values]
    told = tuple((run.point, _kind(run), as_told(run).values, run.setting) for run in runs)
    wild: dict[Run, list[Wild]] = {}
    for row, each in _screen(space, told) if runs else ():
        wild.setdefault(runs[row], []).append(each)
    return wild


def _kind(run: Run) -> int:
    """Runs that are turned down are compared with each other, as those of a source are."""
    return run.source + MAX_SOURCES * bool(run.setting)


@lru_cache(maxsize=4)  # The warning of a wild value, and the loop, ask again.
def _screen(space: Space, told: tuple[tuple[Any, ...], ...]) -> list[tuple[int, Wild]]:
    *fields, settings = zip(*told, strict=True)
    points, source, Y = (np.array(each, dtype=float) for each in fields)
    numbers = np.delete(space.to_unit(points), list(space.cat_levels), axis=1)
    levels = (points[:, [column]] == each for column, each in space.cat_levels.items())
    # A knob may span decades, so its settings count by their ranks.
    ranks = (rankdata(each)[:, None] / len(told) for each in zip_longest(*settings, fillvalue=0.0))
    features = np.hstack([numbers, *ranks, *(LEVEL_COORDINATE * flags for flags in levels)])
    is_code, is_outlier = screen(*map(torch.from_numpy, (features, Y, source)))
    found = (is_code | is_outlier).nonzero().tolist()
    return [(row, Wild(at, Y[row, at].item(), bool(is_outlier[row, at]))) for row, at in found]
