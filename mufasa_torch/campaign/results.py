"""A table that is told, brought into the one form that a ledger reads.

It may have come through `pandas.read_csv` from a file as people keep them: with units in the
header, a column for each source, words among the results, and a row of totals.
"""

import math
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mufasa_torch.campaign import gaps
from mufasa_torch.campaign.checks import is_number, listed
from mufasa_torch.campaign.kinds import AMOUNT, cost_kind, input_kinds, knob_kinds, result_kinds
from mufasa_torch.campaign.limits import MAX_RUNS, check_limit
from mufasa_torch.campaign.record import result_cells
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.campaign.tables import Table, as_frame, plain
from mufasa_torch.io.columns import Number, NumberParser, make_parsers
from mufasa_torch.io.grid import MAX_NOTE_ROWS
from mufasa_torch.io.header import Naming, read_unit, rivalry
from mufasa_torch.io.names import last_unit, match_names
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
    """A row for each run, with the inputs, "source" and, if `results`, each outcome.

    An outcome is a number, a `Gap` or blank. The frame's `attrs` hold the header's "units".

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
    doubts: list[str] = []
    frame, is_wide, units = _named(table, spec, labels, known, results, doubts)
    if results and "cost" not in frame:
        taken = [*spec.input_names, *spec.knob_names, *spec.outcomes, *spec.source_names, *labels]
        frame = _with_cost(frame, taken, units)
    frame = _without_summaries(frame, spec, doubts)
    if is_wide:
        frame = _lengthened(frame, spec)
    check_limit(len(frame), MAX_RUNS, "runs")
    if results:
        frame = _with_numbers(frame, spec, units | spec.units, doubts)
        frame = _with_marks(frame, spec, labels, doubts)
    if doubts:
        warnings.warn(first_lines(doubts), stacklevel=stacklevel + 1)
    frame.attrs = {"units": units}
    return frame


def _named(
    table: Table,
    spec: Spec,
    labels: Collection[str],
    known: Collection[str],
    results: bool,
    doubts: list[str],
) -> tuple[pd.DataFrame, bool, dict[str, str]]:
    """The table with the campaign's names on its columns, whether it is wide, and its units."""
    given = as_frame(table)
    columns = list(given.columns)
    texts = list(map(str, columns))
    outcomes = spec.outcomes if results else []
    required = [*spec.input_names, "source", *(outcomes if len(outcomes) == 1 else [])]
    wanted = [*dict.fromkeys([*required, *spec.knob_names, *outcomes]), *labels]
    sources = [name for name in spec.source_names if name not in wanted]
    names = match_names(texts, wanted)
    names_sources = not set(sources).isdisjoint(match_names(texts, sources))
    is_wide = len(outcomes) == 1 and names_sources and {"source", spec.response}.isdisjoint(names)
    if is_wide:
        required, names = spec.input_names, match_names(texts, [*wanted, *sources])
    wanted = [*required, *spec.knob_names, *(sources if is_wide else outcomes)]
    if repeated := [name for name in dict.fromkeys(wanted) if names.count(name) > 1]:
        raise ValueError(f"The table has more than one column {listed(repeated)}.")
    headings = {name: columns[names.index(name)] for name in wanted if name in names}
    defaults: dict[str, Any] = dict.fromkeys(spec.optional_names)
    defaults |= {item.name: item.default for item in spec.inputs if item.default is not None}
    # A column that holds the name of the only source may hold those of others too.
    if len(spec.sources) == 1 and "source" in required and "source" not in headings:
        defaults |= {} if given.isin([spec.target]).any(axis=None) else {"source": spec.target}
    frame = as_frame(table, [headings.get(name, name) for name in required if name not in defaults])
    renamed = frame.rename(columns={heading: name for name, heading in headings.items()})
    for name, default in defaults.items():
        own = renamed.get(name, pd.Series(None, index=renamed.index)).astype(object)
        renamed[name] = own.where(own.notna(), default)
    kinds = input_kinds(spec.inputs, spec.units) | knob_kinds(spec) | result_kinds(spec)
    units: dict[str, str] = {}
    for name in filter(kinds.__contains__, headings):
        unit, causes = read_unit(name, str(headings[name]), "", kinds[name], Naming())
        causes += filter(None, [rivalry(name, texts, names)])
        doubts += [f"Column {name!r}: {cause}." for cause in causes]
        units |= {name: unit} if unit else {}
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
    return renamed, is_wide, units


def _with_cost(frame: pd.DataFrame, taken: Collection[str], units: dict[str, str]) -> pd.DataFrame:
    """The table with a copy of its one numeric column such as `cost (h)`, called "cost"."""
    spare = [name for name in frame.columns if name not in taken]
    names = match_names(list(map(str, spare)), ["cost"])
    if names.count("cost") != 1:
        return frame
    costs = frame[spare[names.index("cost")]]
    if not any(re.search(r"^\W*\d", str(plain(cost))) for cost in costs):
        return frame
    if unit := last_unit(str(costs.name)):
        units["cost"] = unit
    return frame.assign(cost=costs)


def _without_summaries(frame: pd.DataFrame, spec: Spec, doubts: list[str]) -> pd.DataFrame:
    """The table without its rows of totals, which are labelled so and cannot be runs."""
    kinds = input_kinds(spec.inputs)
    numeric = [name for name, kind in kinds.items() if isinstance(kind, Number)]
    choices = {item.name: item.values for item in spec.inputs if item.type == "categories"}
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


def _with_numbers(
    frame: pd.DataFrame, spec: Spec, units: dict[str, str], doubts: list[str]
) -> pd.DataFrame:
    """The table with the text among its results read as it is in a file."""
    told = frame[spec.response].tolist()
    kinds = (
        result_kinds(spec) | {"cost": cost_kind(units)} | dict.fromkeys(spec.noise_columns, AMOUNT)
    )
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


def _with_marks(
    frame: pd.DataFrame, spec: Spec, labels: Collection[str], doubts: list[str]
) -> pd.DataFrame:
    """The table with the gaps that its other columns state, such as `failed` and `status`."""
    own = {*spec.input_names, *spec.outcomes, *labels, "source", "cost", "noise", "failure_reason"}
    own |= {*spec.knob_names, *spec.noise_columns}
    others = {
        str(name): list(map(plain, frame[name].tolist())) for name in frame if name not in own
    }
    if not others:
        return frame
    results = {name: result_cells(frame[name]) for name in spec.outcomes}
    marks = gaps.find_marks(others, {})
    marked = gaps.marked_rows(others, marks)
    for at, heading, cause, _ in gaps.heed(results, others, marks, marked):
        doubts.append(f"Row {frame.index[at]}, column {heading!r}: {cause}.")
    reasons = frame["failure_reason"].tolist()
    for at, (_, heading) in marked.items():
        reasons[at] = plain(reasons[at]) or f"the column {heading!r} says {others[heading][at]!r}"
    changed = results | {"failure_reason": reasons}
    frame = frame.drop(columns=list(map(gaps.status_column, results)), errors="ignore")
    return frame.assign(**{n: np.array(cells, dtype=object) for n, cells in changed.items()})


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
                # What only a command or a study file can settle is no advice here.
                cause = re.split(", or name the|, or write cost", str(error))[0]
                raise ValueError(f"{where}: {cause}.") from None
            if cell in parser.doubts:
                doubts.append(f"{where}: {parser.doubts[cell]}.")
    return pd.Series(cells, index=column.index, name=column.name, dtype=object)
