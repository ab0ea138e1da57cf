"""The optional columns of a table of runs, which a column of the user's may resemble by chance."""

import math
import re
import statistics
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mufasa_torch.campaign.files.settings import toml_key, toml_text
from mufasa_torch.campaign.gaps import find_marks, is_value
from mufasa_torch.campaign.kinds import AMOUNT, cost_kind
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.io.columns import Kind
from mufasa_torch.io.header import Naming
from mufasa_torch.io.names import unit_of
from mufasa_torch.io.table import Table
from mufasa_torch.io.text import fold, listing, quote, warn
from mufasa_torch.io.units import is_unit, names_scatter

MEANINGS = {
    "cost": "what each run cost",
    "noise": "the variance of each response",
    "std": "the standard deviation of each response",
    "failed": "whether each run failed",
    "status": "whether each run failed or is pending",
}
_AMOUNTS = ("cost", "noise", "std")
_FEWEST_TO_JUDGE_NOISE = 5

Stated = Mapping[str, str | None]
"""For the columns that a study file speaks of: the heading, or None if there is no such extra."""


@dataclass(frozen=True)
class StudyNaming(Naming):
    """Advises on the keys of the study file."""

    inputs: Collection[str] = ()

    def advice(self, name: str, heading: str) -> str:
        line = f"{toml_key(name)} = {toml_text(heading or 'its heading')}"
        if heading:
            return (
                f"; to settle it, name the right column under [columns] in the study file: {line}"
            )
        new = "; for a new input, give it the default that earlier runs had" * (name in self.inputs)
        return f"; if it is headed otherwise, write {line} under [columns] in the study file{new}"


def naming_of(stated: Stated, encoding: str | None, inputs: Collection[str] = ()) -> Naming:
    extras = MEANINGS.keys() - {*inputs}
    headings = {name: text for name, text in stated.items() if text and name not in extras}
    return StudyNaming(headings, encoding, inputs)


def parse_columns(section: Any, spec: Spec) -> Stated:
    """Check the `[columns]` of a study file."""
    if not isinstance(section, Mapping):
        raise ValueError('columns must be a section, like [columns] with noise = "variance"')
    own = [*spec.input_names, *spec.knob_names, "source", *spec.outcomes]
    taken = {name for name in (*own, "cost", "noise", "failed") if name not in section}
    for key, name in section.items():
        if key not in (*own, *MEANINGS):
            keys = listing([*MEANINGS, *own], 30)
            raise ValueError(f"[columns] has the key {quote(key)}; its keys are {keys}")
        if name is False and key not in own:
            continue
        if not isinstance(name, str) or not name.strip():
            options = "the name of a column" + " or false" * (key not in own)
            raise ValueError(f"columns.{key} must be {options}, not {name!r}")
        if name in taken:
            raise ValueError(f"columns.{key} names {quote(name)}, which has another use")
        taken.add(name)
    if section.get("std") and section.get("noise"):
        raise ValueError("[columns] names both std and noise, which is its square; keep one")
    return {key: name or None for key, name in section.items()}


def extra_kinds(stated: Stated, spec: Spec) -> dict[str, Kind]:
    """How to read the extras that are numbers, by the names that they have in the file."""
    return {
        name: replace(cost_kind(spec.units) if key == "cost" else AMOUNT, hint=f"; {_way_out(key)}")
        for key, name in _names(stated, spec).items()
    }


def adopt_extras(table: Table, stated: Stated, spec: Spec) -> list[str]:
    """Give the extras that are numbers their own names, and return those that a table has."""
    found = {key: name for key, name in _names(stated, spec).items() if name in table.columns}
    table.columns |= {key: table.columns.pop(name) for key, name in found.items()}
    table.headings |= {key: table.headings.get(name, name) for key, name in found.items()}
    table.units |= {
        key: table.units.pop(name) for key, name in found.items() if name in table.units
    }
    marks = find_marks(table.unread, stated)
    for key, name in stated.items():
        is_extra = key in MEANINGS and key not in (*spec.input_names, *spec.outcomes)
        if name and is_extra and key not in found | marks and table.rows:
            warn(f"{table.name}: has no column {quote(name)}, which the study names for {key!r}")
    if "std" in found:
        table.columns["noise"] = [s and math.copysign(s * s, s) for s in table.columns.pop("std")]
        return [key.replace("std", "noise") for key in found]
    if "noise" in found and "noise" not in stated:
        heading = table.headings["noise"]
        unit = fold(unit_of(heading, "noise"))
        if unit and not re.search("2|var", unit):
            del table.columns["noise"], found["noise"]
            warn(
                f"{table.name}: the column {quote(heading)} is not read, as its unit is no square; "
                f"under [columns] in the study file, write noise = {toml_text(heading)} if it is "
                f"{MEANINGS['noise']}, or else noise = false"
            )
    if "noise" not in found and stated.keys().isdisjoint({"noise", "std"}):
        _name_scatter(table, spec)
    return list(found)


def _name_scatter(table: Table, spec: Spec) -> None:
    """Point out a column such as `std dev` or `yield (sd)`."""
    for heading in filter(names_scatter, table.unread):
        words = re.findall(r"[^\W_]+", fold(heading).replace(fold(spec.response), " "))
        if all(names_scatter(word) or is_unit(word) or word == "standard" for word in words):
            key = "noise" if "var" in fold(heading) else "std"
            warn(
                f"{table.name}: the column {quote(heading)} is not read; under [columns] in the "
                f"study file, write {key} = {toml_text(heading)} if it is {MEANINGS[key]}, or "
                f"else {key} = false"
            )
            return


def doubt_noise(table: Table, response: str) -> None:
    """Warn of variances by which the responses would scatter more than they do."""
    pairs = zip(table.columns.get("noise", ()), table.columns[response], strict=False)
    known = [(v, y) for v, y in pairs if v is not None and is_value(y)]
    if len(known) < _FEWEST_TO_JUDGE_NOISE:
        return
    variances, responses = zip(*known, strict=True)
    if statistics.median(variances) > (max(responses) - min(responses)) ** 2:
        warn(
            f"{table.name}: the column {quote(table.headings['noise'])} is taken for "
            f"{MEANINGS['noise']}, but would drown all the results; {_way_out('noise')}"
        )


def _names(stated: Stated, spec: Spec) -> dict[str, str]:
    own = (*spec.input_names, *spec.outcomes)
    has_std = bool(stated.get("std")) and "std" not in own
    usual = {"cost": "cost"} | ({} if has_std else {"noise": "noise"})
    return {
        key: name
        for key in _AMOUNTS
        if key not in own and (name := stated.get(key, usual.get(key)))
    }


def _way_out(key: str) -> str:
    return f"if the column is something else, write {key} = false under [columns] in the study file"
