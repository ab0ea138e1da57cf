"""The `mufasa` command."""

from typing import Annotated

import typer

from mufasa_torch import __version__
from mufasa_torch.cli import launch, predict, report, run, suggest

app = typer.Typer(
    help="Multi-fidelity adaptive sampling: where to sample next, and with which source.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(run.run)
app.command()(suggest.suggest)
app.command()(predict.predict)
app.command()(report.report)
app.command()(launch.launch)
app.command()(launch.stop)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        typer.echo(f"mufasa {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    pass
