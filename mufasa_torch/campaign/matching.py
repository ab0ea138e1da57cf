"""Which told row is the result of which plan, when people round or change the settings."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.space import ROUNDING_TOLERANCE, Space
from mufasa_torch.io.names import is_id

# As shares of each input's range: how far a plan may have been rounded to fewer digits, and how
# far away a row is still likely to be meant for it.
COARSEST_ROUNDING = 0.05
_NEAR = 0.1


class Pairing(NamedTuple):
    """By the position of a row: the plan that it answers, and one that it only resembles."""

    answered: dict[int, Run]
    resembled: dict[int, Run]


def same_id(first: Run, second: Run) -> bool | None:
    """Whether two runs have the same ids. None if they share no such column."""
    shared = [name for name in first.labels if name in second.labels and is_id(name)]
    texts = [[_text(run.labels[name]) for name in shared] for run in (first, second)]
    return texts[0] == texts[1] if shared else None


def pair(
    space: Space, plans: Sequence[Run], rows: Sequence[Run], candidates: Sequence[list[int]]
) -> Pairing:
    """Match rows to plans of their source: by id, else by candidate, else by their settings.

    Args:
        space: The inputs.
        plans: The runs whose results are awaited.
        rows: What was told.
        candidates: For each row, those of a pool that have its settings.
    """
    if not plans or not rows:
        return Pairing({}, {})
    points, sources = space.stack([row.point for row in rows]), [row.source for row in rows]
    unit, is_source = space.to_unit(points), np.equal.outer(np.arange(max(sources) + 1), sources)
    by_id: dict[tuple[int, str, str], list[int]] = {}
    for at, row in enumerate(rows if any(plan.labels for plan in plans) else ()):
        for key in _ids(row):
            by_id.setdefault(key, []).append(at)

    planned = Counter(plan.source for plan in plans)
    offers = []  # The lower the first two numbers, the surer the match; from 3 on it is none.
    for number, plan in enumerate(plans):
        if plan.source >= len(is_source):
            continue
        gaps = distances(space, unit, plan)
        named = {at for key in _ids(plan) for at in by_id.get(key, ()) if same_id(plan, rows[at])}
        # One setting may have been changed at will, if the others show which plan it was.
        is_near = (gaps <= _NEAR).all(axis=1)
        if (~space.is_discrete).sum() > 1:
            is_near |= ((gaps > ROUNDING_TOLERANCE).sum(axis=1) == 1) & np.isfinite(gaps).all(
                axis=1
            )
        # Among many more rows than plans, as in a whole history, some lie near one by chance.
        surplus = max(is_source[plan.source].sum() - planned[plan.source], 1)
        reach = 0.5 * (2 * _NEAR / surplus) ** (
            1 / max(len(space.inputs) - len(space.cat_levels), 1)
        )
        for at in named.union(np.flatnonzero(is_near & is_source[plan.source]).tolist()):
            rank = 0 if at in named else _rank(space, plan, rows[at], gaps[at], candidates[at])
            turn = _turn(plan, rows[at])
            rank = 3 if rank is not None and turn > _NEAR else rank
            if rank is not None and (rank < 3 or np.median(gaps[at]) <= reach):
                offers.append((rank, gaps[at].max() + turn, number, at))

    pairing, taken = Pairing({}, {}), set()
    for rank, _, number, at in sorted(offers):
        if number not in taken and at not in pairing.answered and at not in pairing.resembled:
            (pairing.answered if rank < 3 else pairing.resembled)[at] = plans[number]
            taken.add(number)
    return pairing


def distances(space: Space, unit: np.ndarray, plan: Run) -> np.ndarray:
    """How far `n x d` points of the unit cube lie from a plan; infinitely, in another category."""
    gaps = np.abs(unit - space.to_unit(np.array(plan.point)))
    levels = list(space.cat_levels)
    gaps[:, levels] = np.where(gaps[:, levels] > 0, np.inf, 0.0)
    return gaps


def _turn(plan: Run, row: Run) -> float:
    """The greatest relative difference between two runs of a source in any of its knobs."""
    if bool(plan.setting) != bool(row.setting):
        return 1.0
    pairs = zip(plan.setting, row.setting, strict=True)
    return max((abs(a - b) / max(abs(a), abs(b)) for a, b in pairs if a != b), default=0.0)


def _text(cell: object) -> str:
    """An id that has been through a spreadsheet may be 7, 7.0 or "7"."""
    return str(cell).removesuffix(".0")


def _ids(run: Run) -> list[tuple[int, str, str]]:
    labels = run.labels.items()
    return [(run.source, n, _text(cell)) for n, cell in labels if cell is not None and is_id(n)]


def _rank(space: Space, plan: Run, row: Run, gaps: np.ndarray, candidates: list[int]) -> int | None:
    if candidates:  # The row is a candidate, so it is that one's result and no other's.
        return 1 if plan.candidate in candidates and _agree(plan, row) else None
    told, planned = space.nearest_levels(np.array([row.point, plan.point]))
    if (told != planned)[space.is_discrete].any():
        return 3 if (gaps[space.is_discrete] <= COARSEST_ROUNDING).all() else None
    if same_id(plan, row) is False or not _agree(plan, row):
        return 3
    changed = [
        (x, y, gap)
        for x, y, gap in zip(row.point, plan.point, gaps, strict=True)
        if gap > ROUNDING_TOLERANCE
    ]
    if not changed:
        return 1
    return 2 if all(gap <= COARSEST_ROUNDING and _rounds_to(y, x) for x, y, gap in changed) else 3


def _rounds_to(planned: float, told: float) -> bool:
    """Whether `told` is `planned` with fewer digits, as 47 is of 47.36."""
    return any(round(planned, digits) == told for digits in range(-6, 12))


def _agree(plan: Run, row: Run) -> bool:
    """A row that contradicts the values that a run has already is another run."""
    pairs = zip(plan.told or plan.values, row.values, strict=False)
    return all(first is None or second is None or first == second for first, second in pairs)
