"""`mufasa predict`: the target at points of the user's choice."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from mufasa_torch.campaign.files import read_study
from mufasa_torch.campaign.files.points import read_points, with_predictions
from mufasa_torch.campaign.files.runs import build_campaign, read_runs_table
from mufasa_torch.cli import options
from mufasa_torch.cli.messages import plain_errors
from mufasa_torch.cli.outputs import check_output
from mufasa_torch.io.writing import format_rows
from mufasa_torch.utils.atomic import write_atomically


def predict(
    study: options.StudyFile,
    runs: options.RunsFile,
    points: Annotated[Path, Argument(help="A table with a column for each input.")],
    out: Annotated[
        Path | None, Option(help="The CSV file to write.", show_default="standard output")
    ] = None,
    interval: Annotated[
        float, Option(help="The chance that the target lies between lower and upper.")
    ] = 0.95,
    seed: options.Seed = None,
    decimal: options.DecimalMark = None,
    sheet: options.Sheet = None,
    points_sheet: Annotated[
        str | None, Option(help="The sheet that has the points.", rich_help_panel=options.TABLE)
    ] = None,
) -> None:
    """Print the points as CSV, with the target's predicted mean, std and interval at each."""
    with plain_errors():
        if not 0 < interval < 1:
            raise ValueError(f"--interval must lie between 0 and 1, as 0.95 does, not {interval:g}")
        if out and out.suffix.lower() == ".xlsx":
            raise ValueError(f"{out}: the predictions are CSV, not a workbook")
        mark = options.MARKS.get(decimal)
        described = read_study(study, decimal=mark)
        check_output(out, study, runs, points, described.pool_path)
        table = read_runs_table(runs, described, decimal=mark, sheet=sheet)
        described.spec.units.update(table.units | described.spec.units)  # The points must agree.
        wanted = read_points(points, described, decimal=mark, sheet=points_sheet)
        campaign = build_campaign(described, table, seed)
        found = with_predictions(wanted, campaign, described.spec, interval)
        text = format_rows([list(found.columns), *found.itertuples(index=False)]).encode()
        if out:
            write_atomically(out, text)
    if out:
        typer.echo(f"The predictions are in {out}.")
    else:
        typer.echo(text, nl=False)
