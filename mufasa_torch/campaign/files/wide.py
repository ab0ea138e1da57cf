"""A table with a column of results for each source, and so with several runs in a row."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mufasa_torch.campaign.gaps import NOT_MEASURED, PENDING
from mufasa_torch.campaign.kinds import RESULT
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.io.columns import Kind, NoValue
from mufasa_torch.io.problems import Problem, describe
from mufasa_torch.io.table import Table
from mufasa_torch.io.text import FileError, listing, warn
from mufasa_torch.io.units import standard

# An empty cell is a run that nobody has made.
_CELL = replace(
    RESULT,
    words={word: None if gap == NOT_MEASURED else gap for word, gap in RESULT.words.items()}
    | {"": None},
    no_value=NoValue(math.nan, "counts as a failed run; empty the cell if no run was made"),
    hint="; write 'failed' or 'pending' for such a run, and nothing for one that was not made",
)


def wide_forms(spec: Spec, kinds: Mapping[str, Kind]) -> list[dict[str, Kind]]:
    """The columns of a wide table, given those of a long one: a form for each source."""
    if len(spec.outcomes) > 1:
        return []
    shared = {name: kind for name, kind in kinds.items() if name not in ("source", spec.response)}
    sources = [name for name in spec.source_names if name not in kinds]
    cell = replace(_CELL, unit=spec.units.get(spec.response, ""))
    optional = dict.fromkeys(sources, replace(cell, optional=True))
    return [shared | optional | {name: cell} for name in sources]


def lengthen(table: Table, spec: Spec, results: list[str], of_one_run: list[str]) -> None:
    """Give each run of a wide row a row of its own, with the same number.

    Args:
        table: Its wide rows are those without a source.
        spec: The study.
        results: The columns that are named after sources.
        of_one_run: The columns whose values cannot be shared by the runs of a row.
    """
    by_source = {name: table.columns.pop(name) for name in results}
    if units := [table.units.pop(name) for name in results if name in table.units]:
        if len(set(map(standard, units))) > 1:
            warn(f"{table.name}: the results are in {listing(units)}, and no unit is converted")
        table.units.setdefault(spec.response, units[0])
    runs: list[tuple[int, str, Any]] = []
    problems, skipped = [], []
    for at, row in enumerate(table.rows):
        if source := table.columns["source"][at]:
            runs.append((at, source, table.columns[spec.response][at]))
            continue
        made = {name: values[at] for name, values in by_source.items() if values[at] is not None}
        runs += [(at, name, y) for name, y in made.items()]
        if not made:
            cause = f"skipped: no source has a result; write {PENDING!r} for a run under way"
            skipped.append(Problem(row, "", cause))
        for name in of_one_run:
            if len(made) > 1 and table.columns[name][at]:
                cause = f"belongs to one run, and the row has {len(made)}; give each a row"
                problems.append(Problem(row, name, cause))
    if problems:
        raise FileError(describe(table.name, problems))
    if skipped:
        warn(describe(table.name, skipped))
    table.keep([at for at, _, _ in runs])
    table.columns["source"] = [source for _, source, _ in runs]
    table.columns[spec.response] = [y for _, _, y in runs]
