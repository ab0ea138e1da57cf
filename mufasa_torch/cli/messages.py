"""Errors and warnings as the commands print them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import typer

from mufasa_torch.campaign.files import FileWarning


def say(kind: str, message: str) -> None:
    for line in message.splitlines():
        typer.echo(f"{kind}: {line}", err=True)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, without the source line that Python would add."""
    say_once = cache(say)
    with warnings.catch_warnings():
        warnings.simplefilter("always", FileWarning)
        # GPyTorch's import raises it, and the user of a command can do nothing about that.
        warnings.filterwarnings("ignore", "`torch.jit.script` is deprecated")
        warnings.showwarning = lambda message, *_, **__: say_once("Warning", str(message))
        yield


@contextmanager
def plain_errors() -> Iterator[None]:
    """End with status 2 on a mistake in the user's files, and show warnings plainly."""
    try:
        with plain_warnings():
            yield
    except ValueError as error:
        say("Error", str(error))
        raise typer.Exit(2) from None
    except OSError as error:
        say("Error", f"{error.filename}: {error.strerror}" if error.filename else str(error))
        raise typer.Exit(2) from None
