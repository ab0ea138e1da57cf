"""The optional columns of a table of runs, which a column of the user's may resemble by chance."""

import math
import re
import statistics
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mufasa_torch.campaign.kinds import AMOUNT
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.io.columns import Choice, Kind
from mufasa_torch.io.names import unit_of
from mufasa_torch.io.table import Table
from mufasa_torch.io.text import listing, quote, warn

MEANINGS = {
    "cost": "what each run cost",
    "noise": "the variance of each response",
    "failed": "whether each run failed",
}
_YES, _NO = ("true", "yes", "y", "1"), ("false", "no", "n", "0")
_FEWEST_TO_JUDGE_NOISE = 5

Stated = Mapping[str, str | None]
"""For the extras that a study file speaks of: the name of the column, or None if there is none."""


def parse_columns(section: Any, spec: Spec) -> Stated:
    """Check the `[columns]` of a study file."""
    if not isinstance(section, Mapping):
        raise ValueError('columns must be a section, like [columns] with noise = "variance"')
    taken = {*spec.input_names, "source", *spec.outcomes}
    taken |= {key for key in MEANINGS if key not in section}
    for key, name in section.items():
        if key not in MEANINGS:
            raise ValueError(
                f"[columns] has the key {quote(key)}; its keys are {listing(MEANINGS)}"
            )
        if name is False:
            continue
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"columns.{key} must be the name of a column or false, not {name!r}")
        if name in taken:
            raise ValueError(f"columns.{key} names {quote(name)}, which has another use")
        taken.add(name)
    return {key: name or None for key, name in section.items()}


def extra_kinds(stated: Stated) -> dict[str, Kind]:
    """How to read the extras, by the names that they have in the file."""
    kinds: dict[str, Kind] = {}
    for key, name in _names(stated).items():
        amount = replace(AMOUNT, hint=f"; {_way_out(key)}")
        kinds[name] = Choice(_YES + _NO, optional=True) if key == "failed" else amount
    return kinds


def adopt_extras(table: Table, stated: Stated) -> list[str]:
    """Give the extras that a table has their own names, and return those."""
    found = {key: name for key, name in _names(stated).items() if name in table.columns}
    table.columns |= {key: table.columns.pop(name) for key, name in found.items()}
    table.headings |= {key: table.headings[name] for key, name in found.items()}
    for key, name in stated.items():
        if name and key not in found and table.rows:
            warn(f"{table.name}: has no column {quote(name)}, which the study names for {key!r}")
    if "failed" in found:
        table.columns["failed"] = [flag in _YES for flag in table.columns["failed"]]
    if "noise" in found and "noise" not in stated:
        heading = table.headings["noise"]
        unit = unit_of(heading, "noise")
        if unit and not re.search("2|var", unit):
            del table.columns["noise"], found["noise"]
            warn(
                f"{table.name}: the column {quote(heading)} is not read, as its unit is no square; "
                f'under [columns] in the study file, write noise = "{heading}" if it is '
                f"{MEANINGS['noise']}, or else noise = false"
            )
    return list(found)


def doubt_noise(table: Table, response: str) -> None:
    """Warn of variances by which the responses would scatter more than they do."""
    pairs = zip(table.columns.get("noise", ()), table.columns[response], strict=False)
    known = [(v, y) for v, y in pairs if v is not None and y is not None and not math.isnan(y)]
    if len(known) < _FEWEST_TO_JUDGE_NOISE:
        return
    variances, responses = zip(*known, strict=True)
    if statistics.median(variances) > (max(responses) - min(responses)) ** 2:
        warn(
            f"{table.name}: the column {quote(table.headings['noise'])} is taken for "
            f"{MEANINGS['noise']}, but would drown all the results; {_way_out('noise')}"
        )


def _names(stated: Stated) -> dict[str, str]:
    return {key: name for key in MEANINGS if (name := stated.get(key, key))}


def _way_out(key: str) -> str:
    return f"if the column is something else, write {key} = false under [columns] in the study file"
