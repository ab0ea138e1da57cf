"""The `mufasa` command."""

import typer

from mufasa_torch.cli import run, suggest

app = typer.Typer(
    help="Multi-fidelity adaptive sampling: where to sample next, and with which source.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(run.run)
app.command()(suggest.suggest)
