"""Writing a file so that a crash, or a loss of power, leaves the old one or the new one, whole."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

# Seconds between attempts, 2.5 in all. Windows refuses a rename while an editor, a virus scanner
# or a backup has the file open, and a network drive may be away for a moment.
RETRY_PAUSES = (0.02, 0.04, 0.08, 0.16, 0.32, 0.64, 1.24)
PATIENCE_SECONDS = 60.0  # For a shared folder that has been there to come back.

T = TypeVar("T")


def patiently(action: Callable[[], T], folder: Path, seconds: float | None = None) -> T:
    """Call `action`, and again and again while it fails because `folder` is away."""
    deadline = time.monotonic() + (PATIENCE_SECONDS if seconds is None else seconds)
    was_there = False
    while True:
        try:
            return action()
        except OSError as error:
            is_there = os.access(folder, os.F_OK) and error.errno not in (errno.ESTALE, errno.EIO)
            # It may have come back just after the failure, so being there once proves nothing.
            if (is_there and was_there) or time.monotonic() > deadline:
                raise
            was_there = is_there
            time.sleep(0.1)


def sync_folder(folder: Path) -> None:
    """Put the names in a folder on disk. Windows and some file systems have no way to."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_atomically(path: Path, content: bytes) -> None:
    """Replace the file at `path` in one step, keeping its permissions and any link to it.

    Raises:
        OSError: If the folder is missing, or every attempt fails. It has the kind of the last
            failure, and `path` as its `filename`. The old file is then unchanged.
    """
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"There is no folder {target.parent}", str(path))
    for pause in (*RETRY_PAUSES, None):
        try:
            _replace(target, content)
            return
        except OSError as error:
            if pause is None:
                # As it stands, the error names a temporary file that the user has never seen.
                raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
            time.sleep(pause)


def _replace(target: Path, content: bytes) -> None:
    temporary = target.with_name(f".mufasa-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
        sync_folder(target.parent)
    finally:
        temporary.unlink(missing_ok=True)
