"""`mufasa suggest`: the next runs, from a study file and a table of the runs so far."""

from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from mufasa_torch.campaign.files import read_study
from mufasa_torch.campaign.files.report import report
from mufasa_torch.campaign.files.runs import build_campaign, read_runs_table
from mufasa_torch.campaign.files.wide import PENDING
from mufasa_torch.campaign.limits import MAX_BATCH
from mufasa_torch.cli import options
from mufasa_torch.cli.messages import plain_errors
from mufasa_torch.cli.outputs import is_standard_output
from mufasa_torch.io.table import Layout
from mufasa_torch.io.writing import continuation, format_rows

if TYPE_CHECKING:
    import pandas as pd


def suggest(
    study: options.StudyFile,
    runs: options.RunsFile,
    q: Annotated[int, Option("-q", min=1, max=MAX_BATCH, help="How many runs to suggest.")] = 1,
    seed: options.Seed = None,
    budget: Annotated[
        float | None, Option(min=0, help="What is left to spend, pending runs deducted.")
    ] = None,
    like_table: Annotated[
        bool,
        Option(
            "--like-table",
            help="Print rows to paste: no header, and the table's columns, separator and decimals.",
            rich_help_panel=options.TABLE,
        ),
    ] = False,
    decimal: options.DecimalMark = None,
    sheet: options.Sheet = None,
) -> None:
    """Print the next runs as CSV, and a short report on standard error.

    In the table, an empty response marks a pending run, and 'failed' or NaN a failed one.
    """
    with plain_errors():
        mark = options.MARKS.get(decimal)
        described = read_study(study, decimal=mark)
        table = read_runs_table(runs, described, decimal=mark, sheet=sheet)
        appending = is_standard_output(runs)
        layout = table.layout if like_table or appending else None
        campaign = build_campaign(described, table, seed)
        asked = campaign.ask(q, remaining_budget=budget)
        text = _as_csv(asked, described.spec.outcomes, layout)
        summary = report(campaign, described.spec, table, q)
        output = continuation(runs, text) if appending else text.encode()
    typer.echo(summary + "\n", err=True)
    typer.echo(output, nl=False)  # As bytes, so that the locale does not choose the encoding.


def _as_csv(asked: "pd.DataFrame", outcomes: list[str], layout: Layout | None) -> str:
    """The runs as a table marks pending ones: by an empty response, or a word under the source."""
    records = asked.to_dict("records")
    if layout and not {"source", *outcomes} <= {*layout.header}:
        if {*asked["source"]} <= {*layout.header}:
            records = [row | {row["source"]: PENDING} for row in records]
        else:
            layout = None  # A source has no column, so the rows need a header of their own.
    if layout is None:
        header = list(asked.columns)
        at = header.index("source") + 1
        header[at:at] = outcomes
        return format_rows([header, *([row.get(name) for name in header] for row in records)])
    rows = ([row.get(name) for name in layout.header] for row in records)
    # A spreadsheet splits pasted text at tabs.
    return format_rows(rows, layout.separator or "\t", layout.decimal)
