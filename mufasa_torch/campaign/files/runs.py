"""The table of runs: what is done, what has failed and what is still pending."""

import math
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mufasa_torch.campaign import gaps
from mufasa_torch.campaign.files.edits import (
    check_new_outcomes,
    fill_defaults,
    lenient,
    with_dropped,
)
from mufasa_torch.campaign.files.extras import adopt_extras, doubt_noise, extra_kinds, naming_of
from mufasa_torch.campaign.files.plans import drop_answered_plans
from mufasa_torch.campaign.files.settings import toml_text
from mufasa_torch.campaign.files.study import Study, read_study, reported_in, to_frame
from mufasa_torch.campaign.files.wide import lengthen, wide_forms
from mufasa_torch.campaign.kinds import AMOUNT, input_kinds, knob_kinds, result_kinds
from mufasa_torch.campaign.limits import MAX_RUNS
from mufasa_torch.campaign.sentinels import describe_wild, find_wild
from mufasa_torch.campaign.specs import RESERVED_COLUMNS, Spec
from mufasa_torch.io.columns import Choice, Kind, Text
from mufasa_torch.io.grid import RowLimit
from mufasa_torch.io.numbers import Mark
from mufasa_torch.io.problems import Problem, describe
from mufasa_torch.io.table import Table, read_table
from mufasa_torch.io.text import MEGABYTE, warn

if TYPE_CHECKING:
    import pandas as pd

    from mufasa_torch.campaign import Campaign

MAX_RUNS_BYTES = 100 * MEGABYTE


def read_runs(
    path: str | Path,
    study: Study | str | Path,
    *,
    decimal: Mark | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Read a table of runs from a text file or an .xlsx workbook.

    Args:
        path: The table.
        study: The study that the runs belong to, or its file.
        decimal: The decimal mark, "." or ",", to assume in a number such as `1,234`.
        sheet: The sheet of a workbook. By default, the one with the study's columns.

    Returns:
        A row for each run, indexed by its row number in the file: the inputs, `source`, each
        outcome and `failed`; and `cost`, `noise` and the pool's other columns where the file has
        them. The outcomes are NaN for a run that failed, and for one that is pending. Where an
        empty cell would not tell why, a column such as `mass status` does. The runs of a row
        with a column for each source share its number.

    Raises:
        FileError: Naming the file, row, column and cause.
    """
    if not isinstance(study, Study):
        study = read_study(study, decimal=decimal)
    table = read_runs_table(path, study, decimal=decimal, sheet=sheet)
    runs = _in_numbers(_checked_frame(table, study), table, study.spec.outcomes)
    _warn_of_wild(runs, study.spec.outcomes, table.name)
    return runs


def read_campaign(
    study: str | Path,
    runs: str | Path,
    *,
    seed: int | None = None,
    decimal: Mark | None = None,
    sheet: str | None = None,
) -> "Campaign":
    """The campaign that a study file describes, told all the runs of a table.

    `seed` replaces the study's own. `runs` is the table, and `study`, `decimal` and `sheet` are
    as for `read_runs`.
    """
    described = read_study(study, decimal=decimal)
    table = read_runs_table(runs, described, decimal=decimal, sheet=sheet)
    return build_campaign(described, table, seed)


def read_runs_table(
    path: str | Path, study: Study, *, decimal: Mark | None, sheet: str | None
) -> Table:
    """The columns that a study knows. An outcome is a number, a `Gap`, or blank (None or NaN)."""
    spec = study.spec
    results = {n: replace(k, words={**k.words, "": None}) for n, k in result_kinds(spec).items()}
    source = Choice(spec.source_names, takes_others=True)
    kinds: dict[str, Kind] = {
        **lenient(input_kinds(spec.inputs, spec.units), spec),
        **knob_kinds(spec),
        "source": source,
    }
    kinds |= results
    extras = extra_kinds(study.columns, spec) | dict.fromkeys(spec.noise_columns[1:], AMOUNT)
    # These tell apart candidates that have the same inputs.
    pool = () if study.candidates is None else study.candidates
    labels = {name: Text(optional=True) for name in pool if name not in kinds | extras}
    known = kinds | extras | labels
    later = {name: replace(results[name], optional=True) for name in spec.outcomes[1:]}
    limit = RowLimit(MAX_RUNS, "runs")
    table = read_table(
        path,
        known,
        alternatives=[
            *wide_forms(spec, known),
            known | later | {"source": replace(source, implied=True)},
        ],
        naming=naming_of(study.columns, study.encoding, spec.input_names),
        decimal=decimal,
        sheet=sheet,
        limit=MAX_RUNS_BYTES,
        row_limit=limit,
    )
    check_new_outcomes(table, spec)
    fill_defaults(table, spec)
    by_source = [name for name in spec.source_names if name in table.columns.keys() - known]
    adopted = adopt_extras(table, study.columns, spec)
    stated = {key: name for key, name in study.columns.items() if key not in kinds}
    marks = gaps.find_marks(table.unread, stated)
    if by_source:
        marked = gaps.marked_rows(table.unread, marks)
        table.columns["failed"] = [
            marked.get(at, "-")[0] == gaps.FAILED for at in range(len(table.rows))
        ]
        lengthen(table, spec, by_source, [*adopted, "failed"])
        if len(table.rows) > limit.most:
            raise limit.refusal(table.name)
    _heed_marks(table, spec, marks, stated)
    if stated.keys().isdisjoint({"noise", "std"}):
        doubt_noise(table, spec.response)
    order = [*kinds, "cost", *spec.noise_columns, *labels]
    table.columns = {name: table.columns[name] for name in order if name in table.columns}
    table.headings |= marks
    with_dropped(spec, table, announce=True)
    drop_answered_plans(table, spec, has_pool=study.candidates is not None)
    return table


def build_campaign(study: Study, table: Table, seed: int | None) -> "Campaign":
    """A new campaign that has been told the finished runs and holds the others as pending."""
    spec = with_dropped(study.spec, table)
    runs = _checked_frame(table, study)
    own = {*runs.columns, *RESERVED_COLUMNS, *map(gaps.status_column, spec.outcomes)}
    for name, cells in table.unread.items():
        if (name not in own or name == "failure_reason") and cells.count("") < len(cells):
            runs[name] = _objects([None if cell == "" else cell for cell in cells])
    known = (*spec.input_names, *spec.knob_names, *spec.outcomes, "cost")
    runs.attrs["units"] = {name: unit for name, unit in table.units.items() if name in known}

    from mufasa_torch.campaign import Campaign  # Only now, as torch takes seconds to import.

    seed = study.seed if seed is None else seed
    campaign = Campaign(**spec.arguments(), candidates=study.candidates, seed=seed)
    with reported_in(table.name):
        campaign._ledger.record(runs)  # Unlike `tell`, it takes the columns for what they are.
    campaign._ledger.notes = table.notes
    return campaign


def told_rows(table: Table, study: Study) -> list[int]:
    """The row number of each of the campaign's observations."""
    results = zip(*(table.columns[name] for name in study.spec.outcomes), strict=True)
    rows = zip(table.rows, results, strict=True)
    return [row for row, cells in rows if gaps.settle(cells)[0] != gaps.PENDING]


def _heed_marks(
    table: Table, spec: Spec, marks: dict[str, str], stated: dict[str, str | None]
) -> None:
    """Put the gaps that other columns state into the results. A row without any is pending."""
    results = {name: table.columns[name] for name in spec.outcomes}
    # The status of a row with several runs cannot say which of them is still under way.
    shared = {row for row, after in pairwise(table.rows) if row == after}
    marked = gaps.marked_rows(table.unread, marks)
    marked = {at: mark for at, mark in marked.items() if table.rows[at] not in shared}
    problems = [
        Problem(table.rows[at], heading, cause + _remedy(key, heading))
        for at, heading, cause, key in gaps.heed(results, table.unread, marks, marked)
        if key not in stated
    ]
    if problems:
        warn(describe(table.name, problems))
    for at, cell in enumerate(results[spec.response]):
        if cell is None and all(cells[at] is None for cells in results.values()):
            for cells in results.values():
                cells[at] = gaps.PENDING


def _remedy(key: str, heading: str) -> str:
    section = "under [columns] in the study file"
    if not key:
        return "; write 'failed' or 'ok'"
    if gaps.says_success(heading):  # Under it, "yes" is no failure.
        return f"; write 'failed' in place of such a result, or else {key} = false {section}"
    return f"; write {key} = {toml_text(heading)} {section} if it says so, or else {key} = false"


def _warn_of_wild(runs: "pd.DataFrame", outcomes: list[str], name: str) -> None:
    """Name the codes among the results, as a campaign will when it is told them."""
    found = []
    for outcome in outcomes:
        done = runs.dropna(subset=[outcome])
        wild = done.iloc[find_wild(done[outcome].tolist(), done["source"].tolist())]
        for row, y, source in wild[[outcome, "source"]].itertuples():
            found.append((f"{name}, row {row}", outcome, y, source))
    if found:
        warn(describe_wild(found, len(outcomes)))


def _checked_frame(table: Table, study: Study) -> "pd.DataFrame":
    from mufasa_torch.campaign.knobs import read_arguments
    from mufasa_torch.campaign.space import Space

    amounts = [name for name in ("cost", "noise") if name in table.columns]
    frame = to_frame(table).astype(dict.fromkeys(amounts, float))
    with reported_in(table.name):
        spec = with_dropped(study.spec, table)
        ids = {name: at for at, name in enumerate(spec.source_names)}
        read_arguments(frame, spec, Space(spec.inputs), [ids[s] for s in table.columns["source"]])
    return frame


def _in_numbers(frame: "pd.DataFrame", table: Table, outcomes: list[str]) -> "pd.DataFrame":
    """The frame with NaN for every gap, and the columns that tell the gaps apart."""
    from mufasa_torch.campaign.record import Run, status_columns

    columns = [table.columns[name] for name in outcomes]
    whole = Run((), 0, 0.0, "done", (0.0,) * len(outcomes))
    rows = zip(*columns, strict=True)
    runs = [whole if all(map(gaps.is_value, row)) else whole.with_results(row) for row in rows]
    for name, cells in zip(outcomes, columns, strict=True):
        frame[name] = [y if isinstance(y, float) else math.nan for y in cells]
    frame["failed"] = [run.status == gaps.FAILED for run in runs]
    frame = frame.astype(dict.fromkeys(outcomes, float) | {"failed": bool})
    return frame.assign(**status_columns(outcomes, runs))


def _objects(cells: list[Any]) -> Any:
    """Cells that pandas must leave as they are."""
    import numpy as np

    return np.array(cells, dtype=object)
