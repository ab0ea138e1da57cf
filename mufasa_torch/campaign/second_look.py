"""The run that settles whether an outlier on the good side is a divergence or a sharp optimum."""

from collections.abc import Sequence

import numpy as np

from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.screening import Wild, is_wild, wild_values
from mufasa_torch.campaign.space import ROUNDING_TOLERANCE
from mufasa_torch.campaign.start import Allowance

# A true peak is still there this share of the way to the middle of the domain. A solver that
# diverged at the point itself would do so again, but may well not beside it.
_NUDGE = 2e-3


def second_look(ledger: Ledger, chosen: Sequence[Run], left: Allowance) -> Run | None:
    """A run next to the first such outlier that has none yet, if the allowance permits it."""
    if left.narrowed or not any(map(is_wild, ledger.runs)):
        return None
    for suspect, wild in wild_values(ledger.space, ledger.runs).items():
        would_lead = any(each.is_outlier and _would_lead(ledger, suspect, each) for each in wild)
        if would_lead and suspect.source in left.sources and _is_alone(ledger, suspect, chosen):
            run = _next_to(ledger, suspect)
            if run and run.cost <= left.budget:
                return run
    return None


def _would_lead(ledger: Ledger, suspect: Run, wild: Wild) -> bool:
    goal = ledger.spec.goals.objectives.get(ledger.spec.outcomes[wild.outcome])
    own = (run for run in ledger.runs if run.source == suspect.source)
    values = [y for run in own if (y := run.value(wild.outcome)) is not None]
    is_lower = wild.value < min(values, default=wild.value)
    is_higher = wild.value > max(values, default=wild.value)
    return (goal == "minimize" and is_lower) or (goal == "maximize" and is_higher)


def _is_alone(ledger: Ledger, suspect: Run, chosen: Sequence[Run]) -> bool:
    own = [run for run in (*ledger.runs, *chosen) if run.source == suspect.source]
    unit = ledger.space.to_unit(ledger.points([suspect, *own]))
    return (np.abs(unit[1:] - unit[0]).max(axis=1) <= ROUNDING_TOLERANCE).sum() == 1


def _next_to(ledger: Ledger, suspect: Run) -> Run | None:
    """None where the source may not be run, as for an old row outside the bounds."""
    space, source = ledger.space, ledger.spec.sources[suspect.source]
    point = ledger.points([suspect])
    if not (space.allows(point) & space.inside(point, source)).all():
        return None
    if ledger.pool:
        is_listed = suspect.candidate is not None
        return ledger.new_run(point[0], suspect.source, suspect.candidate) if is_listed else None
    here = space.encode(point[0])
    middle = space.encode(space.from_unit(np.full(len(here), 0.5), source))
    nudged = space.decode(here + _NUDGE * (middle - here) * ~space.is_discrete, source)
    return ledger.new_run(nudged, suspect.source)
