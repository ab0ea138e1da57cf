"""A table that is told, brought into the one form that a ledger reads.

It may have come through `pandas.read_csv` from a file as people keep them: with units in the
header, a column for each source, words among the results, and a row of totals.
"""

import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from mufasa_torch.campaign.checks import is_number, listed
from mufasa_torch.campaign.kinds import AMOUNT, input_kinds, result_kind
from mufasa_torch.campaign.limits import MAX_RUNS, check_limit
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.campaign.tables import Table, as_frame, plain
from mufasa_torch.io.columns import Number, NumberParser, make_parsers
from mufasa_torch.io.grid import MAX_NOTE_ROWS
from mufasa_torch.io.names import match_names
from mufasa_torch.io.numbers import readings
from mufasa_torch.io.problems import first_lines
from mufasa_torch.io.text import trim
from mufasa_torch.io.words import names_a_summary

_MOST_ROWS = MAX_RUNS + MAX_NOTE_ROWS


def tidy_runs(
    table: Table,
    spec: Spec,
    labels: Collection[str] = (),
    known: Collection[str] = (),
    *,
    results: bool,
    stacklevel: int = 1,
) -> pd.DataFrame:
    """A row for each run, with the inputs, "source" and, if `results`, each outcome as a number.

    Args:
        table: What the user gave.
        spec: The campaign.
        labels: Columns that stay what they are, however they are spelled: a pool's.
        known: The outcomes of which the campaign has a value already.
        results: Whether the runs have finished.
        stacklevel: The frame that warnings point to, counted from the caller.
    """
    if isinstance(table, Iterator):
        table = list(islice(table, _MOST_ROWS + 1))
    if isinstance(table, Sequence | pd.DataFrame) and len(table) > _MOST_ROWS:
        raise ValueError(f"Too many runs: more than the limit of {MAX_RUNS:,}.")
    frame, is_wide = _named(table, spec, labels, known, results)
    doubts: list[str] = []
    if results and "cost" not in frame:
        frame = _with_cost(frame, [*spec.input_names, *spec.outcomes, *spec.source_names, *labels])
    frame = _without_summaries(frame, spec, doubts)
    if is_wide:
        frame = _lengthened(frame, spec)
    check_limit(len(frame), MAX_RUNS, "runs")
    if results:
        frame = _with_numbers(frame, spec, doubts)
    if doubts:
        warnings.warn(first_lines(doubts), stacklevel=stacklevel + 1)
    return frame


def _named(
    table: Table, spec: Spec, labels: Collection[str], known: Collection[str], results: bool
) -> tuple[pd.DataFrame, bool]:
    """The table with the campaign's names on its columns, and whether it is a wide one."""
    columns = list(as_frame(table).columns)
    texts = list(map(str, columns))
    outcomes = spec.outcomes if results else []
    required = [*spec.input_names, "source", *(outcomes if len(outcomes) == 1 else [])]
    wanted = [*dict.fromkeys([*required, *outcomes]), *labels]
    sources = [name for name in spec.source_names if name not in wanted]
    names = match_names(texts, wanted)
    names_sources = not set(sources).isdisjoint(match_names(texts, sources))
    is_wide = len(outcomes) == 1 and names_sources and {"source", spec.response}.isdisjoint(names)
    if is_wide:
        required, names = spec.input_names, match_names(texts, [*wanted, *sources])
    wanted = [*required, *(sources if is_wide else outcomes)]
    if repeated := [name for name in dict.fromkeys(wanted) if names.count(name) > 1]:
        raise ValueError(f"The table has more than one column {listed(repeated)}.")
    headings = {name: columns[names.index(name)] for name in wanted if name in names}
    frame = as_frame(table, [headings.get(name, name) for name in required])
    renamed = frame.rename(columns={heading: name for name, heading in headings.items()})
    if len(outcomes) > 1:
        # A record may lack a key that the frame, which has a column for it, would show as NaN.
        rows = table if isinstance(table, Sequence) else [frame] * len(frame)
        for index, source, row in zip(frame.index, renamed["source"], rows, strict=True):
            stated = {name for name in outcomes if headings.get(name) in row}
            if lacking := spec.goals.lacking(
                stated, {*known, *headings}, plain(source) == spec.target
            ):
                raise ValueError(
                    f"Row {index} has no {listed(lacking)}, only {listed(row.keys())}. Check the "
                    "name, or write NaN for a value that is missing."
                )
        renamed = renamed.assign(**{name: math.nan for name in outcomes if name not in renamed})
    return renamed, is_wide


def _with_cost(frame: pd.DataFrame, taken: Collection[str]) -> pd.DataFrame:
    """The table with a copy of its one numeric column such as `cost (h)`, called "cost"."""
    spare = [name for name in frame.columns if name not in taken]
    names = match_names(list(map(str, spare)), ["cost"])
    if names.count("cost") != 1:
        return frame
    costs = frame[spare[names.index("cost")]]
    is_numeric = any(readings(str(plain(cost))) for cost in costs)
    return frame.assign(cost=costs) if is_numeric else frame


def _without_summaries(frame: pd.DataFrame, spec: Spec, doubts: list[str]) -> pd.DataFrame:
    """The table without its rows of totals, which are labelled so and cannot be runs."""
    kinds = input_kinds(spec.inputs)
    numeric = [name for name, kind in kinds.items() if isinstance(kind, Number)]
    choices = {item.name: item.values for item in spec.inputs if item.values}
    if "source" in frame:
        choices["source"] = tuple(spec.source_names)

    def is_run(row: pd.Series) -> bool:
        cells = {name: plain(row[name]) for name in (*numeric, *choices)}
        return all(cells[name] in values for name, values in choices.items()) and not any(
            cells[name] is None or _is_summary_label(cells[name]) for name in numeric
        )

    kept = []
    for at, (index, *cells) in enumerate(frame.itertuples(name=None)):
        first = next((cell for cell in map(plain, cells) if cell not in (None, "")), None)
        label = index if _is_summary_label(index) else first
        if _is_summary_label(label) and not is_run(frame.iloc[at]):
            doubts.append(f"Row {index}: skipped, as {label!r} marks a summary.")
        else:
            kept.append(at)
    if len(kept) == len(frame):
        return frame
    # The label may have made text of all the numbers above it.
    frame = frame.iloc[kept]
    return frame.assign(**{name: _parsed(frame[name], Number(), doubts) for name in numeric})


def _is_summary_label(cell: Any) -> bool:
    return isinstance(cell, str) and names_a_summary(cell)


def _lengthened(frame: pd.DataFrame, spec: Spec) -> pd.DataFrame:
    """A row for each filled cell of the sources' columns. An empty one is a run not made."""
    sources = [name for name in spec.source_names if name in frame and name not in spec.input_names]
    shared = frame.drop(columns=sources)
    runs = []
    for at, (index, *cells) in enumerate(frame[sources].itertuples(name=None)):
        made = [
            (at, s, y) for s, y in zip(sources, cells, strict=True) if plain(y) not in (None, "")
        ]
        if not made:
            raise ValueError(f"Row {index} has no result in any of {listed(sources)}.")
        for name in ("cost", "noise"):
            if len(made) > 1 and name in shared and plain(shared[name].iloc[at]) is not None:
                raise ValueError(
                    f"Row {index}, column {name!r}: belongs to one run, and the row has "
                    f"{len(made)}; give each a row."
                )
        runs += made
    long = shared.iloc[[at for at, _, _ in runs]].copy()
    long["source"] = [source for _, source, _ in runs]
    long[spec.response] = pd.Series([y for _, _, y in runs], index=long.index, dtype=object)
    return long


def _with_numbers(frame: pd.DataFrame, spec: Spec, doubts: list[str]) -> pd.DataFrame:
    """The table with the text among its results read as it is in a file."""
    told = frame[spec.response].tolist()
    kinds = dict.fromkeys(spec.outcomes, result_kind(spec)) | {"cost": AMOUNT, "noise": AMOUNT}
    frame = frame.copy()
    for name in filter(frame.__contains__, kinds):
        frame[name] = _parsed(frame[name], kinds[name], doubts)
    # Only a run that has failed takes its reason from here.
    given = frame.get("failure_reason", [None] * len(frame))
    frame["failure_reason"] = [
        plain(reason) or (f"the response was {cell!r}" if isinstance(cell, str) else None)
        for reason, cell in zip(given, told, strict=True)
    ]
    return frame


def _parsed(column: pd.Series, kind: Number, doubts: list[str]) -> pd.Series:
    """The column with each text in it replaced by its number."""
    cells = [trim(cell) if isinstance(cell, str) else cell for cell in column.tolist()]
    if not any(isinstance(cell, str) for cell in cells):
        return column
    known = [cell for cell in cells if isinstance(cell, str) or is_number(cell)]
    parser = make_parsers({"": kind}, {"": known}, ",", None)[0][""]
    assert isinstance(parser, NumberParser)
    for at, cell in enumerate(cells):
        if isinstance(cell, str):
            where = f"Row {column.index[at]}, column {column.name!r}"
            try:
                cells[at] = parser(cell)
            except ValueError as error:
                raise ValueError(f"{where}: {str(error).partition(', or name')[0]}.") from None
            if cell in parser.doubts:
                doubts.append(f"{where}: {parser.doubts[cell]}.")
    return pd.Series(cells, index=column.index, name=column.name, dtype=object)
