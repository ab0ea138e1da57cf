"""Receipts: where an evaluation leaves its outcome the moment that it has one.

A campaign may be choosing its next run for minutes, or be killed, before it saves a result. So
each evaluation under way has a small file, named by the ticket that the checkpoint holds for its
run, which the worker itself fills in.
"""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mufasa_torch.execution.outcome import Outcome


def receipts_folder(checkpoint: Path) -> Path:
    checkpoint = checkpoint.resolve()
    return checkpoint.with_name(f"{checkpoint.name}.running")


@dataclass(frozen=True)
class Receipt:
    """A file of JSON lines, which exists for as long as the campaign awaits the evaluation.

    No method raises if the file is out of reach, as it is from another machine: the outcome also
    returns through the executor, and a full disk is reported when the checkpoint is saved.
    """

    path: Path

    def issue(self) -> None:
        with suppress(OSError):
            self.path.parent.mkdir(exist_ok=True)
            self.path.touch()

    def discard(self) -> None:
        with suppress(OSError):
            self.path.unlink()

    def exists(self) -> bool:
        return os.access(self.path, os.W_OK)

    def note_start(self) -> None:
        self._append("pid", os.getpid())

    def note_outcome(self, outcome: Outcome) -> None:
        self._append("outcome", outcome[:2])

    def pid(self) -> int | None:
        """The process that began the evaluation, if one has."""
        return self._first("pid")

    def outcome(self) -> Outcome | None:
        match self._first("outcome"):
            case [float() | dict() as response, str() | None as reason]:
                return Outcome(response, reason)
        return None

    def _append(self, key: str, value: Any) -> None:
        # Opened so that it is never created: a receipt that was discarded stays so.
        with suppress(OSError):
            descriptor = os.open(self.path, os.O_WRONLY | os.O_APPEND)
            with os.fdopen(descriptor, "wb") as file:
                file.write(f"\n{json.dumps({key: value})}".encode())

    def _first(self, key: str) -> Any:
        with suppress(OSError):
            for line in self.path.read_bytes().splitlines():
                with suppress(ValueError, LookupError, TypeError):  # A kill may cut a line short.
                    return json.loads(line)[key]
        return None
