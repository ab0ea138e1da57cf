"""The table of runs: what is done, what has failed and what is still pending."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mufasa_torch.campaign.files.extras import MEANINGS, adopt_extras, doubt_noise, extra_kinds
from mufasa_torch.campaign.files.study import Study, read_study, reported_in, to_frame
from mufasa_torch.campaign.files.wide import PENDING_WORDS, lengthen, wide_forms
from mufasa_torch.campaign.kinds import input_kinds, result_kind
from mufasa_torch.campaign.limits import MAX_RUNS
from mufasa_torch.campaign.sentinels import describe_wild, find_wild
from mufasa_torch.io.columns import Choice, Kind, Text
from mufasa_torch.io.grid import RowLimit
from mufasa_torch.io.numbers import Mark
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
        them. The outcomes are NaN for a run that failed, and for one that is pending. The runs
        of a row with a column for each source share its number.

    Raises:
        FileError: Naming the file, row, column and cause.
    """
    if not isinstance(study, Study):
        study = read_study(study, decimal=decimal)
    table = read_runs_table(path, study, decimal=decimal, sheet=sheet)
    runs = _checked_frame(table, study)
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

    `seed` replaces the study's own. The other arguments are those of `read_runs`.
    """
    described = read_study(study, decimal=decimal)
    table = read_runs_table(runs, described, decimal=decimal, sheet=sheet)
    return build_campaign(described, table, seed)


def read_runs_table(
    path: str | Path, study: Study, *, decimal: Mark | None, sheet: str | None
) -> Table:
    """The columns that a study knows. A failed run's response is NaN, a pending one's None."""
    spec = study.spec
    told = result_kind(spec)
    result = replace(
        told,
        words={**told.words} | dict.fromkeys(["", *PENDING_WORDS]),
        hint="; write 'failed' for a run that failed, and nothing for one that is pending",
    )
    kinds: dict[str, Kind] = {
        **input_kinds(spec.inputs),
        "source": Choice(spec.source_names),
        **dict.fromkeys(spec.outcomes, result),
    }
    extras = extra_kinds(study.columns)
    # These tell apart candidates that have the same inputs.
    pool = () if study.candidates is None else study.candidates
    labels = {name: Text(optional=True) for name in pool if name not in kinds | extras}
    known = kinds | extras | labels
    limit = RowLimit(MAX_RUNS, "runs")
    table = read_table(
        path,
        known,
        alternatives=wide_forms(spec, known),
        decimal=decimal,
        sheet=sheet,
        limit=MAX_RUNS_BYTES,
        row_limit=limit,
    )
    by_source = [name for name in spec.source_names if name in table.columns.keys() - known]
    adopted = adopt_extras(table, study.columns)
    if by_source:
        lengthen(table, spec, by_source, adopted)
        if len(table.rows) > limit.most:
            raise limit.refusal(table.name)
    for at, has_failed in enumerate(table.columns.pop("failed", ())):
        for name in spec.outcomes if has_failed else ():
            table.columns[name][at] = math.nan
    if "noise" not in study.columns:
        doubt_noise(table, spec.response)
    order = [*kinds, *MEANINGS, *labels]
    table.columns = {name: table.columns[name] for name in order if name in table.columns}
    return table


def build_campaign(study: Study, table: Table, seed: int | None) -> "Campaign":
    """A new campaign that has been told the finished runs and holds the others as pending."""
    spec = study.spec
    runs = _checked_frame(table, study)
    pending = runs[spec.outcomes].isna().all(axis=1) & ~runs["failed"]

    from mufasa_torch.campaign import Campaign  # Only now, as torch takes seconds to import.

    seed = study.seed if seed is None else seed
    campaign = Campaign(**spec.arguments(), candidates=study.candidates, seed=seed)
    with reported_in(table.name):
        campaign.tell(runs[~pending])
        campaign.add_pending(runs[pending])
    return campaign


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
    from mufasa_torch.campaign.space import Space

    spec = study.spec
    amounts = [name for name in (*spec.outcomes, "cost", "noise") if name in table.columns]
    frame = to_frame(table).astype(dict.fromkeys(amounts, float))
    results = zip(*(table.columns[name] for name in spec.outcomes), strict=True)
    failed = [{math.isnan(y) for y in row if y is not None} == {True} for row in results]
    frame = frame.assign(failed=failed).astype({"failed": bool})
    with reported_in(table.name):
        Space(spec.inputs).read(frame)
    return frame
