"""`mufasa launch` and `mufasa stop`: a study's solvers, run until the budget is spent."""

import math
import signal
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from mufasa_torch.campaign.checks import check_tolerance
from mufasa_torch.cli import options
from mufasa_torch.cli.messages import plain_errors

STOP_SECONDS = 60  # Slurm gives a job half a minute to end.


class Queue(StrEnum):
    slurm = "slurm"


def launch(
    study: options.StudyFile,
    budget: Annotated[
        float | None, Option(min=0, help="The most to spend, over all calls with this folder.")
    ] = None,
    workers: Annotated[int, Option(min=1, help="How many runs to keep going.")] = 1,
    folder: Annotated[
        Path | None,
        Option("--dir", help="Where to keep the campaign. By default, STUDY-runs beside the file."),
    ] = None,
    queue: Annotated[Queue | None, Option(help="Submit each run as a job.")] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check the set-up, and fill in one folder for each source.")
    ] = False,
    max_runs: Annotated[int | None, Option(min=0, help="The most runs, over all calls.")] = None,
    tolerance: Annotated[
        float | None, Option(help="The gain, or a fit's error, that is too small to go on for.")
    ] = None,
    max_failures: Annotated[
        int, Option(min=1, help="Give up a source that fails so often in a row.")
    ] = 5,
    seed: options.Seed = None,
) -> None:
    """Run the commands of a study's sources until the budget is spent, and write the report.

    The folder's runs.csv is always current. Solves outlive this command, which resumes if repeated.
    """
    from mufasa_torch.execution.launch import TABLE, Launch
    from mufasa_torch.execution.workers import Workers

    with plain_errors():
        check_tolerance(tolerance)
        if budget is not None and math.isnan(budget):
            raise ValueError("--budget must be a number, 0 or more.")
        if budget is None and max_runs is None and not dry_run:
            raise ValueError("Give --budget, in the units of the sources' costs, or --max-runs.")
        job = Launch(
            study,
            folder or study.with_name(f"{study.stem}-runs"),
            Workers(None, workers, None, queue),
            budget=math.inf if budget is None else budget,
            max_runs=math.inf if max_runs is None else max_runs,
            max_failures=max_failures,
            tolerance=tolerance,
            seed=seed,
        )
        if dry_run:
            typer.echo(f"{job.rehearse()}\nThe set-up is in order. Nothing was run.")
            return
        try:
            job.run()
        except KeyboardInterrupt as interrupt:
            typer.echo("Interrupted. The same command resumes.", err=True)
            name = "SIGTERM" if "SIGTERM" in interrupt.args else "SIGINT"
            raise typer.Exit(128 + signal.Signals[name]) from None
        typer.echo(f"{job.campaign!r}\n\nThe runs are in {job.folder / TABLE}.")
        target = job.ledger.spec.target_id
        if job.ledger.having("done"):
            typer.echo(f"The report is in {job.report()}.")
    if job.runner.health.is_given_up(target) or not job.ledger.has_target_result():
        typer.echo(f"Stopped: {job.runner.why_stopped()}.", err=True)
        raise typer.Exit(1)


def stop(
    folder: Annotated[Path, Argument(help="The --dir of a launch, or a checkpoint or its runs.")],
) -> None:
    """Stop the solves that a campaign has left running. Their runs stay pending, and cost nothing.

    Stop the campaign itself first, or it will start them again.
    """
    from mufasa_torch.execution.folders import Folders
    from mufasa_torch.execution.jobs import under_way
    from mufasa_torch.execution.launch import CHECKPOINT
    from mufasa_torch.execution.processes import wait_until

    with plain_errors():
        checkpoint = folder / CHECKPOINT if folder.is_dir() else folder
        root = Folders.beside(checkpoint).root if checkpoint.is_file() else folder
        if not checkpoint.is_file() and not (
            folder.is_dir() and folder.resolve().suffix == ".runs"
        ):
            raise ValueError(f"{folder}: is not the folder or the checkpoint of a campaign")
        jobs = under_way(root)
        for job in jobs:
            job.stop()
        wait_until(lambda: all(job.has_ended() for job in jobs), STOP_SECONDS, pause=0.2)
        for job in jobs:
            state = "stopped" if job.has_ended() else f"asked to stop ({job.whereabouts()})"
            typer.echo(f"{job.folder.path}: {state}")
    if not jobs:
        typer.echo("No solve is running.")
