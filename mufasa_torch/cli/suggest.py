"""`mufasa suggest`: the next runs, from a study file and a table of the runs so far."""

import math
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from mufasa_torch.campaign.files import read_study
from mufasa_torch.campaign.files.digits import with_few_digits
from mufasa_torch.campaign.files.report import report
from mufasa_torch.campaign.files.runs import build_campaign, read_runs_table
from mufasa_torch.campaign.gaps import PENDING
from mufasa_torch.campaign.kinds import input_kinds
from mufasa_torch.campaign.limits import MAX_BATCH
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.cli import options
from mufasa_torch.cli.messages import plain_errors
from mufasa_torch.cli.outputs import is_standard_output
from mufasa_torch.io.columns import Choice, make_parsers
from mufasa_torch.io.names import match_names
from mufasa_torch.io.numbers import Mark
from mufasa_torch.io.table import Layout
from mufasa_torch.io.text import listing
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
    runs_left: Annotated[
        int | None, Option(min=1, help="How many more runs there can be, these included.")
    ] = None,
    source: Annotated[
        list[str] | None, Option(help="A source to choose among. Repeat it for several.")
    ] = None,
    fix: Annotated[
        list[str] | None,
        Option(
            "--fix", "--fixed", metavar="NAME=VALUE", help="Hold an input. Repeat it for several."
        ),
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

    In the table, a row without results is pending. An outcome may also say 'pending', 'failed'
    or 'not measured'.
    """
    with plain_errors():
        mark = options.MARKS.get(decimal)
        described = read_study(study, decimal=mark)
        table = read_runs_table(runs, described, decimal=mark, sheet=sheet)
        appending = is_standard_output(runs)
        layout = table.layout if like_table or appending else None
        sources = [_source(name, described.spec) for name in source] if source else None
        fixed = _fixed(fix or [], described.spec, mark)
        campaign = build_campaign(described, table, seed)
        asked = campaign.ask(
            q, sources=sources, fixed=fixed, remaining_budget=budget, remaining_iterations=runs_left
        )
        ledger = campaign._ledger
        text = _as_csv(with_few_digits(asked, ledger, fixed), ledger.spec, layout)
        summary = report(campaign, ledger.spec, table, q)
        output = continuation(runs, text, table.encoding) if appending else text.encode()
    typer.echo(summary + "\n", err=True)
    typer.echo(output, nl=False)  # As bytes, so that the locale does not choose the encoding.


def _source(name: str, spec: Spec) -> str:
    try:
        return str(Choice(spec.source_names).match(name))
    except ValueError as error:
        raise ValueError(f"--source: {error}") from None


def _fixed(settings: list[str], spec: Spec, mark: Mark | None) -> dict[str, Any]:
    """Read each `NAME=VALUE` as a table's heading and cell are read."""
    kinds, fixed = input_kinds(spec.inputs, spec.units), {}
    for setting in settings:
        text, equals, value = map(str.strip, setting.partition("="))
        (name,) = match_names([text], kinds)
        if not equals or name not in kinds or name in fixed:
            cause = f"each of the inputs {listing(kinds)} at most once"
            raise ValueError(f"--fix takes NAME=VALUE for {cause}, not {setting!r}")
        try:
            fixed[name] = make_parsers({name: kinds[name]}, {name: [value]}, ",", mark)[0][name](
                value
            )
        except ValueError as error:
            raise ValueError(f"--fix {name}: {error}") from None
    return fixed


def _as_csv(asked: "pd.DataFrame", spec: Spec, layout: Layout | None) -> str:
    """The runs as a table marks pending ones: by an empty response, or a word under the source."""
    records, outcomes = asked.to_dict("records"), spec.outcomes
    for row, name in product(records, spec.optional_names):
        x = row[name]  # A column with gaps holds its whole numbers as floats, and NaN in them.
        if isinstance(x, float) and (math.isnan(x) or x.is_integer()):
            row[name] = None if math.isnan(x) else int(x)
    has = {*layout.header} if layout else set()
    needed = {
        *spec.input_names,
        *spec.knob_names,
        *outcomes,
        *(["source"] if len(spec.sources) > 1 else []),
    }
    if not needed <= has:
        if {*spec.input_names, *spec.knob_names, *asked["source"]} <= has:
            records = [row | {row["source"]: PENDING} for row in records]
        else:
            layout = None  # The table lacks a column, so the rows need a header of their own.
    if layout is None:
        header = list(asked.columns)
        at = header.index("source") + 1
        header[at:at] = outcomes
        return format_rows([header, *([row.get(name) for name in header] for row in records)])
    rows = ([row.get(name) for name in layout.header] for row in records)
    # A spreadsheet splits pasted text at tabs.
    return format_rows(rows, layout.separator or "\t", layout.decimal)
