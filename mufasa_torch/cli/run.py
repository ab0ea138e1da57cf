"""`mufasa run`: a replicate study."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from mufasa_torch.cli.messages import plain_warnings

_WHERE = "Where it runs"


@plain_warnings()
def run(
    config: Annotated[
        str, Argument(help="A TOML file, or the name of a packaged config such as sasena_bo.")
    ],
    out: Annotated[
        Path | None, Option(help="The folder for the results.", show_default="results/CONFIG")
    ] = None,
    methods: Annotated[
        str | None, Option(metavar="A,B", help="Run these methods instead of the config's.")
    ] = None,
    replicates: Annotated[int | None, Option(help="Replaces the config's number.")] = None,
    seed: Annotated[int | None, Option(help="Replaces the config's seed.")] = None,
    figures: Annotated[bool, Option(help="Draw figures.")] = True,
    progress: Annotated[bool, Option(help="Show a progress bar.")] = True,
    device: Annotated[str, Option(help="cpu, cuda or cuda:N.", rich_help_panel=_WHERE)] = "cpu",
    workers: Annotated[
        int, Option(help="Processes on this machine, of one thread each.", rich_help_panel=_WHERE)
    ] = 1,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask scheduler.", rich_help_panel=_WHERE)
    ] = None,
    batch_size: Annotated[
        int | None,
        Option(
            help="The most replicates in one batch; 1 runs them in turn.", rich_help_panel=_WHERE
        ),
    ] = None,
    memory: Annotated[
        float, Option(metavar="GB", help="The memory for one batch.", rich_help_panel=_WHERE)
    ] = 2.0,
) -> None:
    """Compare methods over many replicates, and write a history, a summary and figures.

    After an interruption, the same command keeps the finished replicates and runs the rest.
    """
    from mufasa_torch.studies import StudyError, run_study

    out = out or Path("results", Path(config).stem)
    try:
        result = run_study(
            config,
            out,
            methods=None if methods is None else methods.replace(",", " ").split(),
            replicates=replicates,
            seed=seed,
            device=device,
            workers=workers,
            scheduler=scheduler,
            batch_size=batch_size,
            memory=memory,
            figures=figures,
            progress=progress,
        )
    except (StudyError, OSError) as error:
        typer.echo(f"Error: {' '.join(str(error).splitlines())}", err=True)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        typer.echo(f"Interrupted. The same command resumes from {out}.", err=True)
        raise typer.Exit(130) from None

    from mufasa_torch.studies.tables import format_summary

    typer.echo(format_summary(result.summary))
    typer.echo(f"The results are in {out}.")
