"""A folder for each run, through which the campaign and whoever evaluates the run talk.

Either may be killed, or be on another machine. So each fact is a small file that is written once,
in a hidden subfolder named by the ticket that the checkpoint holds for the attempt:

    job       by the campaign: what to run, if a keeper is to run it
    start     by the one process that takes the attempt on: which process that is
    solver    by a keeper: the process that it has started
    end       the `Ending`, synced to disk the moment that there is one
    stop      by anyone: a request to stop
    reported  by the campaign: the user has been told that its results may be unreadable

A file that cannot be reached says nothing: only a file that is there stops a run.
"""

import itertools
import json
import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from mufasa_torch.execution.outcome import Ending, Outcome
from mufasa_torch.execution.processes import find, identify
from mufasa_torch.utils.atomic import patiently, sync_folder, write_atomically

STDOUT, STDERR = "stdout.txt", "stderr.txt"
DELIVERY_SECONDS = 900.0  # How long a result waits for a folder that is away.
_ATTEMPT = ".attempt-"


@dataclass(frozen=True)
class RunFolder:
    """The folder of a run, as one attempt at that run sees it."""

    path: Path
    ticket: str

    @classmethod
    def all_in(cls, root: Path) -> list[Self]:
        found = sorted(root.glob(f"*/{_ATTEMPT}*"))
        return [cls(path.parent, path.name.removeprefix(_ATTEMPT)) for path in found]

    @property
    def records(self) -> Path:
        return self.path / f"{_ATTEMPT}{self.ticket}"

    def create(self) -> None:
        """Make the folder afresh. What an earlier attempt left in `0007` moves to `0007.1`."""
        self.path.parent.mkdir(exist_ok=True)  # Not its parents, which may only be away.
        if self.path.exists() and not self.records.exists():
            names = (f"{self.path.name}.{n}" for n in itertools.count(1))
            self.path.rename(next(p for p in map(self.path.with_name, names) if not p.exists()))
        self.path.mkdir(exist_ok=True)
        self.records.mkdir(exist_ok=True)

    def was_created(self) -> bool:
        """Raises an OSError if that cannot be told, as the folders above it are away."""
        levels = (self.path.parent, self.path, self.records)
        return all(level in level.parent.iterdir() for level in levels)

    def is_in_reach(self) -> bool:
        return os.access(self.records, os.W_OK)

    def read(self, name: str) -> dict[str, Any] | None:
        """A record, or None if there is none. Raises an OSError if the folder is out of reach."""
        # A listing tells a missing file from a missing folder, and renews NFS's cache of names.
        if self.records / name not in self.records.iterdir():
            return None
        try:
            return dict(json.loads((self.records / name).read_bytes()))
        except (ValueError, TypeError):  # It is being written, or its writer was killed.
            return {}

    def write(self, name: str, content: dict[str, Any] | None = None) -> None:
        write_atomically(self.records / name, json.dumps(content or {}).encode())

    def claim(self, **content: Any) -> bool:
        """Take the attempt on for this process. Of all who try, one succeeds."""
        text = json.dumps(content or identify(os.getpid()))
        try:
            with (self.records / "start").open("x") as file:
                file.write(text)
        except FileExistsError:
            return False
        return True

    def pid(self) -> int | None:
        """The process that has taken the attempt on, if that is known."""
        with suppress(OSError):
            return (self.read("start") or {}).get("pid")
        return None

    def is_taken(self) -> bool:
        """Whether a process on this machine may still be at the attempt."""
        return not self.ending() and find(self.read("start") or {}) is not None

    def note_ending(self, ending: Ending) -> None:
        self.write("end", ending._asdict())
        for folder in (self.path, *self.path.resolve().parents[:2]):  # Their entries are new too.
            sync_folder(folder)

    def deliver(self, ending: Ending) -> None:
        """Note an ending that has no other way to reach the campaign."""
        patiently(partial(self.note_ending, ending), self.records, DELIVERY_SECONDS)

    def ending(self) -> Ending | None:
        """Raises an OSError if the folder is out of reach."""
        match self.read("end"):
            case {"outcome": outcome, "interruption": interruption, "fault": fault}:
                return Ending(outcome and Outcome(*outcome), interruption, fault)
        return None

    def request_stop(self) -> None:
        with suppress(OSError):
            (self.records / "stop").touch()

    def is_asked_to_stop(self) -> bool:
        return os.access(self.records / "stop", os.F_OK)

    def is_bare(self) -> bool:
        """Whether the run has left nothing in its folder."""
        files = (path for path in self.path.iterdir() if path != self.records)
        return all(path.name in (STDOUT, STDERR) and not path.stat().st_size for path in files)


@dataclass(frozen=True)
class Folders:
    """The folders of a campaign's runs.

    Attributes:
        root: The folder that holds them.
        checkpoint: The file by which a later process can find them, if there is one.
    """

    root: Path
    checkpoint: Path | None = None

    @classmethod
    def beside(cls, checkpoint: Path) -> Self:
        path = checkpoint.resolve()
        return cls(path.with_name(f"{path.name.removesuffix('.json')}.runs"), path)

    @property
    def receipts(self) -> Path:
        """Where earlier releases left results: a file of JSON lines for each ticket."""
        return Path(f"{self.checkpoint or self.root}.running")

    def of(self, run_id: int, ticket: str) -> RunFolder:
        return RunFolder(self.root / f"{run_id:04d}", ticket)

    def outcome(self, run_id: int, ticket: str) -> Outcome | None:
        """The outcome that an attempt has left, if nothing about it is in doubt."""
        with suppress(OSError):
            ending = self.of(run_id, ticket).ending()
            return ending.outcome if ending and not ending.fault else None
        with suppress(OSError):
            for line in (self.receipts / ticket).read_bytes().splitlines():
                with suppress(ValueError, LookupError, TypeError):  # A kill may cut a line short.
                    match json.loads(line)["outcome"]:
                        case [float() | dict() as response, str() | None as reason]:
                            return Outcome(response, reason)
        return None

    def prepare(self, run_id: int, ticket: str) -> RunFolder:
        folder = self.of(run_id, ticket)
        patiently(folder.create, self.root.parent)
        return folder

    def tidy(self, awaited: Collection[str | None]) -> None:
        """Remove the bare folders of attempts that are over, but for the awaited tickets'."""
        shutil.rmtree(self.receipts, ignore_errors=True)
        for folder in RunFolder.all_in(self.root):
            with suppress(OSError):
                if folder.ticket not in awaited and folder.is_bare() and not folder.is_taken():
                    shutil.rmtree(folder.path)
        with suppress(OSError):
            self.root.rmdir()
