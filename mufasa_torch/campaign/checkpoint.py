"""Saving without loss: the lock on a checkpoint, and the care of what a file already holds."""

import errno
import itertools
import shutil
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from filelock import FileLock, Timeout

from mufasa_torch.campaign import storage
from mufasa_torch.campaign.encoder import Encoder
from mufasa_torch.campaign.planner import Planner
from mufasa_torch.execution.receipts import receipts_folder
from mufasa_torch.utils.atomic import write_atomically


class Files:
    """A campaign's dealings with its files.

    Attributes:
        written: What was last saved.
    """

    def __init__(self, planner: Planner) -> None:
        self.planner, self.encoder, self.written = planner, Encoder(planner), b""
        self._held: Checkpoint | None = None

    def save(self, path: str | PathLike[str]) -> None:
        file = Checkpoint(path, self)
        if self._held and self._held.path == file.path:  # A source's function is saving.
            self._held.update()
        else:
            file.overwrite()

    def collect(self, path: str | PathLike[str]) -> None:
        """Record the results that came in after the checkpoint at `path` was last saved."""
        self.planner.ledger.collect(receipts_folder(Path(path)))

    @contextmanager
    def recording(
        self, path: str | PathLike[str] | None
    ) -> Iterator[tuple[Callable[[], None], Path]]:
        """For one call of `run`: the function that saves, and the folder for receipts."""
        if path is None:
            with TemporaryDirectory(prefix="mufasa-", ignore_cleanup_errors=True) as folder:
                yield lambda: None, Path(folder)
            return
        file = Checkpoint(path, self)
        with file.held():
            try:
                self._held = file
                yield file.update, file.receipts
            finally:
                self._held = None


class Checkpoint:
    """A file to which a campaign is saved."""

    def __init__(self, path: str | PathLike[str], files: Files) -> None:
        self.name, self.files, self.ledger = Path(path), files, files.planner.ledger
        self.path = self.name.resolve()  # A solver may change the working directory.
        self.receipts = receipts_folder(self.path)
        self._lock_file = self.path.with_name(f".{self.path.name}.lock")
        self._is_current = False

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the file for one call of `run`. Refuse one with results that the campaign lacks."""
        with self._locked():
            if lacking := self._results_only_in_file():
                raise FileExistsError(
                    f"{self.name} holds {_results(lacking)} that this campaign lacks. Resume with "
                    "Campaign.load, or choose another checkpoint."
                )
            try:
                yield
            finally:
                if self._is_current:
                    shutil.rmtree(self.receipts, ignore_errors=True)

    def update(self) -> None:
        """Write the campaign over the file, which must be held."""
        self._is_current = False
        content = self.files.encoder.encode()
        self._write(self.path, content)
        self._is_current, self.files.written = True, content

    def overwrite(self) -> None:
        """Write the campaign, and keep the old file beside it if results would be lost."""
        # Only a checkpoint has a lock file, so a plain save leaves none behind.
        with self._locked() if self._lock_file.exists() else nullcontext():
            loss = self._loss()
            if loss is None:
                self.update()
                return
            names = (f"{self.path.stem}.kept-{n}{self.path.suffix}" for n in itertools.count(1))
            kept = next(path for path in map(self.path.with_name, names) if not path.exists())
            self._write(kept, self.path.read_bytes())
            self.update()
            if self.receipts.exists():
                self.receipts.rename(receipts_folder(kept))
        warnings.warn(f"{self.name} {loss}. The old file is kept as {kept}.", stacklevel=4)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        if not self.path.parent.is_dir():  # The lock would create it.
            cause = f"There is no folder {self.path.parent}"
            raise self._unsaved(FileNotFoundError(errno.ENOENT, cause))
        lock = FileLock(self._lock_file, blocking=False)
        try:
            lock.acquire()
        except Timeout:
            raise BlockingIOError(
                f"{self.name} is locked: it is in use as the checkpoint of a campaign that is "
                "running. Wait for that one, stop it, or choose another file."
            ) from None
        except OSError as error:
            raise self._unsaved(error) from None
        try:
            yield
        finally:
            lock.release()

    def _write(self, path: Path, content: bytes) -> None:
        try:
            write_atomically(path, content)
        except OSError as error:
            raise self._unsaved(error) from None

    def _unsaved(self, error: OSError) -> OSError:
        """`error` in the user's terms, with what is at stake."""
        unsaved = _told(storage.saved_runs(self.ledger, self.ledger.runs))
        with suppress(OSError, ValueError):
            unsaved -= _told(storage.read(self.path).runs)
        stake = "No result is only in memory."
        if unsaved:
            stake = (
                f"This campaign has {_results(unsaved.total())} only in memory: "
                "call its save() with another path."
            )
        cause = error.strerror or error
        return type(error)(error.errno, f"Cannot save {self.name}: {cause}. {stake}")

    def _loss(self) -> str | None:
        """What overwriting the file would lose, in words."""
        try:
            lacking = self._results_only_in_file()
        except ValueError:
            was_campaign = storage.looks_like_campaign(self.path)
            return "held a campaign that could not be read" if was_campaign else None
        except OSError as error:
            raise self._unsaved(error) from None
        return f"held {_results(lacking)} that this campaign lacks" if lacking else None

    def _results_only_in_file(self) -> int:
        if not self.path.exists() or self.path.stat().st_size == 0:
            return 0
        # A campaign loses no result that it once saved, and a large file is slow to parse.
        written = self.files.written
        is_same_size = self.path.stat().st_size == len(written)
        if is_same_size and not self.receipts.exists() and self.path.read_bytes() == written:
            return 0
        ledger, theirs = self.ledger, storage.read(self.path)
        outcomes = ledger.spec.outcomes
        awaited = {run.ticket for run in ledger.runs}  # We will collect these receipts ourselves.
        runs = (
            run if run.ticket in awaited else run.with_receipt(self.receipts, outcomes)
            for run in theirs.runs
        )
        # A retraction that the file knows of cannot excuse an equal result that it still holds.
        retracted = _told(storage.saved_runs(ledger, ledger.retracted)) - _told(theirs.retracted)
        return (_told(runs) - _told(storage.saved_runs(ledger, ledger.runs)) - retracted).total()


def _told(runs: Iterable[storage.SavedRun]) -> Counter[tuple[Any, ...]]:
    told = (run for run in runs if run.status != "pending")
    return Counter(
        (frozenset(run.inputs.items()), run.source, run.response, frozenset(run.outcomes.items()))
        for run in told
    )


def _results(count: int) -> str:
    return f"{count} result{'' if count == 1 else 's'}"
