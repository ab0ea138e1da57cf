"""`mufasa report`: a web page, from a study file and a table of the runs so far."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from mufasa_torch.campaign.checks import check_tolerance
from mufasa_torch.campaign.files import read_study
from mufasa_torch.campaign.files.runs import build_campaign, read_runs_table, told_rows
from mufasa_torch.cli import options
from mufasa_torch.cli.messages import plain_errors
from mufasa_torch.cli.outputs import check_output


def report(
    study: options.StudyFile,
    runs: options.RunsFile,
    out: Annotated[Path, Option(help="The page to write.")] = Path("report.html"),
    tolerance: Annotated[
        float | None, Option(help="The gain, or a fit's error, that is too small to go on for.")
    ] = None,
    seed: options.Seed = None,
    decimal: options.DecimalMark = None,
    sheet: options.Sheet = None,
) -> None:
    """Write one HTML page with the answers so far, the figures and the runs.

    It needs no network. Rows are numbered as a spreadsheet shows them.
    """
    with plain_errors():
        check_tolerance(tolerance)
        mark = options.MARKS.get(decimal)
        described = read_study(study, decimal=mark)
        check_output(out, study, runs, described.pool_path)
        table = read_runs_table(runs, described, decimal=mark, sheet=sheet)
        campaign = build_campaign(described, table, seed)
        campaign.report(out, tolerance=tolerance, row_labels=told_rows(table, described))
    typer.echo(f"The report is in {out}.")
