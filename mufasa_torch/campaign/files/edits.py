"""Runs from before the study file was edited, which lack a new column or have a dropped level."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import SequenceMatcher
from typing import Any

from mufasa_torch.campaign.files.settings import toml_key, toml_text
from mufasa_torch.campaign.specs import Source, Spec
from mufasa_torch.io.columns import Choice, Kind
from mufasa_torch.io.names import is_id
from mufasa_torch.io.numbers import readings
from mufasa_torch.io.problems import Problem, describe
from mufasa_torch.io.table import Table
from mufasa_torch.io.text import FileError, fold, listing, quote, warn


def lenient(kinds: Mapping[str, Kind], spec: Spec) -> dict[str, Kind]:
    """The kinds of the inputs, such that a category may be unlisted and a default left out."""
    changed = {}
    for item in spec.inputs:
        kind = replace(
            kinds[item.name], optional=item.default is not None or item.name in spec.optional_names
        )
        changed[item.name] = replace(kind, takes_others=True) if isinstance(kind, Choice) else kind
    return changed


def fill_defaults(table: Table, spec: Spec) -> None:
    for name in spec.optional_names:
        table.columns.setdefault(name, [None] * len(table.rows))
    for item in spec.inputs:
        if item.default is not None:
            cells = table.columns.get(item.name, [None] * len(table.rows))
            table.columns[item.name] = [item.default if cell is None else cell for cell in cells]


def check_new_outcomes(table: Table, spec: Spec) -> None:
    """An outcome without a column was not measured, unless another column may be meant for it."""
    absent = [name for name in spec.outcomes[1:] if name not in table.headings]
    if not absent or not table.rows:
        return
    numeric = [
        heading
        for heading, cells in table.unread.items()
        if not is_id(heading) and any(readings(str(cell)) for cell in cells[:100])
    ]
    lack = f"{table.name}: the header has no column {listing(absent)}"
    if numeric:
        raise FileError(
            f"{lack}; add an empty one if it was not measured, or name its column under [columns] "
            f"in the study file, like {toml_key(absent[0])} = {toml_text(numeric[0])}"
        )
    warn(f"{lack}, which counts as not measured")


def with_dropped(spec: Spec, table: Table, *, announce: bool = False) -> Spec:
    """The study with the categories and sources that only the table has, as data only.

    Args:
        spec, table: The study and its runs.
        announce: Whether to warn of these, and to refuse those that may be slips.
    """
    inputs, problems = list(spec.inputs), []
    for at, item in enumerate(inputs):
        if item.type == "categories" and (others := _unlisted(table, item.name, item.values)):
            inputs[at] = replace(item, values=(*item.values, *others))
            where = f"give {quote(item.name)} the key retired = [{{}}]"
            problems += _judge(table, item.name, item.values, where) if announce else []
    costs = [source.cost for source in spec.sources if not callable(source.cost)]
    cost = min(costs, default=1.0)
    others = _unlisted(table, "source", spec.source_names)
    if others and announce:
        where = f"write {{}} = {{{{ cost = {cost:g}, available = false }}}} under [sources]"
        problems += _judge(table, "source", spec.source_names, where)
    if problems:
        raise FileError(describe(table.name, problems))
    sources = (*spec.sources, *(Source(name, cost, available=False) for name in others))
    return replace(spec, inputs=tuple(inputs), sources=sources)


def _unlisted(table: Table, name: str, listed: Sequence[Any]) -> list[str]:
    return [value for value in dict.fromkeys(table.columns[name]) if value not in (*listed, None)]


def _judge(table: Table, name: str, listed: Sequence[Any], remedy: str) -> list[Problem]:
    """Warn of the values that were plainly dropped from the study, and return the possible slips.

    One was dropped if several runs have it, others have a listed value, and it resembles none.
    """
    counts = Counter(table.columns[name])
    any_listed = any(value in listed for value in counts)
    causes = {}
    for value in _unlisted(table, name, listed):
        advice = f"{remedy.format(toml_text(value))} in the study file"
        if counts[value] > 1 and any_listed and not any(_alike(value, str(v)) for v in listed):
            warn(
                f"{table.name}, column {quote(name)}: the study does not list {quote(value)}, so "
                f"its {counts[value]} runs only inform the model; to confirm that, {advice}"
            )
            continue
        try:
            Choice(listed).match(value)
        except ValueError as error:
            causes[value] = str(error) + f"; if it was dropped, {advice}" * any_listed
    rows = zip(table.rows, table.columns[name], strict=True)
    return [Problem(row, name, causes[value]) for row, value in rows if value in causes]


def _alike(first: str, second: str) -> bool:
    """Whether one text may be a slip for the other. `mesh 2` is none for `mesh 1`."""
    first, second = fold(first), fold(second)
    if [c for c in first if c.isdigit()] != [c for c in second if c.isdigit()]:
        return False
    is_short_for = min(len(first), len(second)) > 2 and (first in second or second in first)
    is_close = SequenceMatcher(None, first, second).ratio() >= 0.8
    return is_short_for or is_close or sorted(first) == sorted(second)
