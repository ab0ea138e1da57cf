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
        warnings.showwarning = lambda message, *_, **__: say_once("Warning", str(message))
        yield
