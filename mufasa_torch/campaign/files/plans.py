"""Pending rows whose results were added as new rows, and not filled in."""

import math
from typing import Any

from mufasa_torch.campaign.gaps import PENDING
from mufasa_torch.campaign.inputs import Input
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.io.names import is_id
from mufasa_torch.io.problems import Problem, describe
from mufasa_torch.io.table import Table
from mufasa_torch.io.text import warn

# As a share of each input's range: how far settings as they were run commonly lie from the plan.
_NEAR = 0.05
_CHANCE = 0.05  # How often a plan may be doubted for a row that has nothing to do with it.


def drop_answered_plans(table: Table, spec: Spec, *, has_pool: bool) -> None:
    """Drop a pending row if a result has its id, and name one that a later result lies close to.

    Without an id, a result with the very same settings is another run of a repeated plan.
    """
    results = [table.columns[name] for name in spec.outcomes]
    waiting = [at for at, y in enumerate(results[0]) if y == PENDING]
    plans = [at for at in waiting if all(cells[at] == PENDING for cells in results)]
    if not plans or len(plans) == len(table.rows):
        return

    import numpy as np

    ids = [cells for heading, cells in table.unread.items() if is_id(heading)]
    sources = np.array(table.columns["source"], dtype=object)
    is_result = ~np.isin(np.arange(len(sources)), plans)
    inputs = [(item, np.array(table.columns[item.name], dtype=object)) for item in spec.inputs]
    inputs = [
        (i, values if i.type == "categories" else values.astype(float)) for i, values in inputs
    ]
    own_rows = {name: np.flatnonzero(is_result & (sources == name)) for name in set(sources[plans])}
    wanted = {(sources[plan], *(cells[plan] for cells in ids)) for plan in plans}
    rows_of: dict[tuple[Any, ...], list[int]] = {key: [] for key in wanted}
    for at, key in enumerate(zip(sources, *ids, strict=True) if ids else ()):
        if key in wanted:
            rows_of[key].append(at)
    numeric = max(sum(item.type != "categories" for item in spec.inputs), 1)
    answered, doubts = set(), []
    for plan in plans:
        rows = own_rows[sources[plan]]
        if any(cells[plan] != "" for cells in ids):
            # An id that more than these two rows share is that of a group.
            alike = rows_of[sources[plan], *(cells[plan] for cells in ids)]
            if len(alike) == 2 and is_result[alike].any():
                answered.add(plan)
            continue
        rows = rows[:0] if has_pool else rows[rows > plan]
        # Among many rows, some lie near any plan by chance.
        reach = min(_NEAR, 0.5 * (_CHANCE / max(len(rows), 1)) ** (1 / numeric))
        for item, values in inputs:
            if item.type == "categories":
                rows = rows[values[rows] == values[plan]]
            else:
                rows = rows[
                    np.abs(values[rows] - values[plan]) <= reach * _width(item, values[plan])
                ]
        if changed := [at for at in rows if any(own[at] != own[plan] for _, own in inputs)]:
            cause = (
                f"stays pending, though row {table.rows[changed[0]]} has a result at nearly its "
                "settings; if that was its run, delete it"
            )
            doubts.append(Problem(table.rows[plan], "", cause))
    if doubts:
        warn(describe(table.name, doubts))
    if answered:
        cause = "skipped: another row has its id, its source and a result"
        warn(describe(table.name, [Problem(table.rows[at], "", cause) for at in answered]))
        table.keep([at for at in range(len(table.rows)) if at not in answered])


def _width(item: Input, value: float) -> float:
    """An input's range as it is felt near a value. Nobody takes 2 for 5, however wide that is."""
    if item.type == "log":
        return value * min(math.log(item.high / item.low), 4)
    return min(item.high - item.low, 4 * abs(value))
