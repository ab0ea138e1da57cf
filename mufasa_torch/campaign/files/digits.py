"""Suggested settings with no more digits than matter."""

import math
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from mufasa_torch.campaign.ledger import Ledger
    from mufasa_torch.campaign.record import Run
    from mufasa_torch.campaign.space import Space

# The last digit is worth at most this share of an input's range.
_RESOLUTION = 1e-3
_MOST_EXTRA_DIGITS = 9


def with_few_digits(
    asked: "pd.DataFrame", ledger: "Ledger", fixed: Collection[str]
) -> "pd.DataFrame":
    """The runs just asked for, rounded as far as they stay allowed and apart from all others."""
    space, sources = ledger.space, ledger.spec.sources
    if ledger.pool or asked.empty:
        return asked
    free = [
        at for at, name in enumerate(space.names) if not space.is_discrete[at] and name not in fixed
    ]
    runs = ledger.runs[-len(asked) :]
    taken = {(run.source, run.point) for run in ledger.runs[: -len(asked)]}
    points = ledger.points(runs)
    for point, run in zip(points, runs, strict=True):
        is_repeat = (run.source, run.point) in taken
        for rounded in _roundings(space, point.copy(), free):
            is_new = is_repeat or (run.source, tuple(rounded.tolist())) not in taken
            is_inside = space.inside(rounded, sources[run.source]).all()
            if is_new and is_inside and space.meets(rounded, exactly=True).all():
                point[:] = rounded
                break
        taken.add((run.source, tuple(point.tolist())))
    for name in ledger.spec.knob_names:
        asked = asked.assign(**{name: [_short_setting(run, name, ledger) for run in runs]})
    lacked = asked[space.names].isna()
    asked = asked.assign(**{space.names[at]: points[:, at] for at in free})
    return asked.assign(
        **{name: asked[name].mask(lacked[name]) for name in lacked if lacked[name].any()}
    )


def _short_setting(run: "Run", name: str, ledger: "Ledger") -> float:
    """A run's value of a knob, in four digits if any number within its range will do."""
    source = ledger.spec.sources[run.source]
    x = source.named(run.setting).get(name, math.nan)
    for item, target in source.knobs:
        is_free = item.name == name and item.type in ("range", "log") and not item.step
        if is_free and x != target and item.low <= (short := float(f"{x:.4g}")) <= item.high:
            return short
    return x


def _roundings(space: "Space", point: "np.ndarray", free: list[int]) -> Iterator["np.ndarray"]:
    """Ever finer roundings. One setting may go the other way, to meet a constraint."""
    coarsest = {}
    for at in free:
        item = space.inputs[at]
        width = (
            point[at] * math.log(item.high / item.low)
            if item.type == "log"
            else item.high - item.low
        )
        coarsest[at] = math.ceil(-math.log10(_RESOLUTION * width) - 1e-9)
    for extra in range(_MOST_EXTRA_DIGITS):
        digits = {at: count + extra for at, count in coarsest.items()}
        nearest = point.copy()
        for at, count in digits.items():
            nearest[at] = round(float(point[at]), count) + 0.0
        yield nearest
        for at, count in digits.items() if space.constraints else ():
            other = nearest.copy()
            step = math.copysign(10.0**-count, point[at] - nearest[at])
            other[at] = round(float(nearest[at]) + step, count) + 0.0
            yield other
