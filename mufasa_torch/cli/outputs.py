"""Keeping a command's output away from the files that it reads."""

import os
import sys
from pathlib import Path


def is_standard_output(path: Path) -> bool:
    """Whether the shell is appending our output to this file."""
    try:
        return path.is_file() and os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except OSError:  # Standard output is no file at all.
        return False


def check_output(out: Path | None, *inputs: Path | None) -> None:
    """Raise a ValueError unless `out`, or else standard output, can be written without harm."""
    for path in filter(None, inputs):
        if out is None and is_standard_output(path):
            raise ValueError(f"{path}: is read by this command, so send the output elsewhere")
        if out and out.is_file() and path.exists() and out.samefile(path):
            raise ValueError(f"{out}: is read by this command, so give --out another file")
    if out and out.exists() and not out.is_file():
        raise ValueError(
            f"{out}: is {'a folder' if out.is_dir() else 'no file'}; --out names a file"
        )
    if out and not out.resolve().parent.is_dir():
        raise ValueError(f"{out}: there is no folder {out.parent}")
