"""Saving without loss: the lock on a checkpoint, and the care of what a file already holds."""

import errno
import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from os import PathLike
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from mufasa_torch.campaign import storage
from mufasa_torch.campaign.encoder import Encoder
from mufasa_torch.campaign.planner import Planner
from mufasa_torch.campaign.record import read_values
from mufasa_torch.execution.folders import Folders, RunFolder
from mufasa_torch.execution.jobs import under_way
from mufasa_torch.utils.atomic import patiently, write_atomically

# What `flock` answers on NFS without its lock daemon, and on Lustre mounted without locks.
_NO_FLOCK = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.ENOSYS)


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
        ledger, folders = self.planner.ledger, Folders.beside(Path(path))
        for run in ledger.having("pending"):
            if run.ticket and (outcome := folders.outcome(run.id, run.ticket)):
                ledger.finish(run, outcome)

    @contextmanager
    def recording(
        self, path: str | PathLike[str] | None
    ) -> Iterator[tuple[Callable[[], None], Folders]]:
        """For one call of `run`: the function that saves, and the folders of the runs."""
        if path is None:
            folders = Folders(Path(mkdtemp(prefix="mufasa-")))
            try:
                yield lambda: None, folders
            finally:
                folders.tidy(awaited=())
            return
        file = Checkpoint(path, self)
        with file.held():
            try:
                self._held = file
                yield file.update, file.folders
            finally:
                self._held = None


class Checkpoint:
    """A file to which a campaign is saved."""

    def __init__(self, path: str | PathLike[str], files: Files) -> None:
        self.name, self.files, self.ledger = Path(path), files, files.planner.ledger
        self.path = self.name.resolve()  # A solver may change the working directory.
        self.folders = Folders.beside(self.path)
        self._lock_file = self.path.with_name(f".{self.path.name}.lock")
        self._soft_lock_file = self.path.with_name(f".{self.path.name}.holder")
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
            if running := self._jobs_only_in_file():
                raise FileExistsError(
                    f"{self.name} has {running} running that this campaign lacks. Resume with "
                    f"Campaign.load, or stop them first: mufasa stop {self.folders.root}"
                )
            try:
                yield
            finally:
                if self._is_current:
                    self.folders.tidy(self._awaited())

    def update(self) -> None:
        """Write the campaign over the file, which must be held."""
        was_current, self._is_current = self._is_current, False
        content = self.files.encoder.encode()
        self._write(self.path, content, is_patient=was_current)
        self._is_current, self.files.written = True, content

    def overwrite(self) -> None:
        """Write the campaign, and keep the old file beside it if results would be lost."""
        # Only a checkpoint has a lock file, so a plain save leaves none behind.
        has_lock = self._lock_file.exists() or self._soft_lock_file.exists()
        with self._locked() if has_lock else nullcontext():
            loss = self._loss()
            if loss is None:
                self.update()
                return
            names = (f"{self.path.stem}.kept-{n}{self.path.suffix}" for n in itertools.count(1))
            kept = next(path for path in map(self.path.with_name, names) if not path.exists())
            self._write(kept, self.path.read_bytes())
            self._hand_over(Folders.beside(kept))
            self.update()
        warnings.warn(f"{self.name} {loss}. The old file is kept as {kept}.", stacklevel=4)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        if not self.path.parent.is_dir():  # The lock would create it.
            cause = f"There is no folder {self.path.parent}"
            raise self._unsaved(FileNotFoundError(errno.ENOENT, cause))
        try:
            lock = self._acquire()
        except Timeout as error:
            # The system drops a lock with its process. A lock that is a file can outlast it.
            way_out = ""
            if error.lock_file == str(self._soft_lock_file):
                way_out = f" If it has died on another machine, delete {error.lock_file}."
            raise BlockingIOError(
                f"{self.name} is locked: it is in use as the checkpoint of a campaign that is "
                f"running. Wait for that one, stop it, or choose another file.{way_out}"
            ) from None
        except OSError as error:
            raise self._unsaved(error) from None
        try:
            yield
        finally:
            lock.release()

    def _acquire(self) -> BaseFileLock:
        lock: BaseFileLock = FileLock(self._lock_file, blocking=False, fallback_to_soft=False)
        try:
            lock.acquire()
        except OSError as error:
            if error.errno not in _NO_FLOCK:
                raise
            # Its first try only clears away the file of a holder that has died.
            lock = SoftFileLock(self._soft_lock_file, timeout=0.3)
            lock.acquire()
        return lock

    def _write(self, path: Path, content: bytes, *, is_patient: bool = False) -> None:
        write = partial(write_atomically, path, content)
        try:
            patiently(write, path.parent) if is_patient else write()
        except OSError as error:
            raise self._unsaved(error) from None

    def _awaited(self) -> set[str | None]:
        return {run.ticket for run in self.ledger.having("pending")}

    def _folders_only_in_file(self) -> list[RunFolder]:
        """Those of the attempts that the file awaits, and this campaign does not."""
        if not self.folders.root.exists() or not self.path.exists() or not self.path.stat().st_size:
            return []
        awaited, runs = self._awaited(), storage.read(self.path).runs
        return [
            self.folders.of(r.id, r.ticket) for r in runs if r.ticket and r.ticket not in awaited
        ]

    def _jobs_only_in_file(self) -> str:
        folders = self._folders_only_in_file()
        count = folders and sum(job.folder in folders for job in under_way(self.folders.root))
        return f"{count} solve{'' if count == 1 else 's'}" if count else ""

    def _hand_over(self, heir: Folders) -> None:
        """Give a copy of the file the results that the file has yet to collect."""
        if self.folders.receipts.exists():
            self.folders.receipts.rename(heir.receipts)
        with suppress(ValueError):  # A file that cannot be read names no folders.
            for folder in self._folders_only_in_file():
                if folder.is_in_reach():
                    heir.root.mkdir(exist_ok=True)
                    folder.path.rename(heir.root / folder.path.name)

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
        if not lacking and (running := self._jobs_only_in_file()):
            return f"had {running} running that this campaign lacks"
        return f"held {_results(lacking)} that this campaign lacks" if lacking else None

    def _results_only_in_file(self) -> int:
        if not self.path.exists() or self.path.stat().st_size == 0:
            return 0
        # A campaign loses no result that it once saved, and a large file is slow to parse.
        written = self.files.written
        is_same_size = self.path.stat().st_size == len(written)
        has_news = self.folders.root.exists() or self.folders.receipts.exists()
        if is_same_size and not has_news and self.path.read_bytes() == written:
            return 0
        ledger, theirs = self.ledger, storage.read(self.path)
        ours, awaited = list(storage.saved_runs(ledger, ledger.runs)), self._awaited()
        runs = [run if run.ticket in awaited else self._collected(run) for run in theirs.runs]
        by_id = {run.id: run for run in ours}
        runs = [by_id[run.id] if _is_revised(run, by_id.get(run.id)) else run for run in runs]
        # A retraction that the file knows of cannot excuse an equal result that it still holds.
        retracted = _told(storage.saved_runs(ledger, ledger.retracted)) - _told(theirs.retracted)
        return (_told(runs) - _told(ours) - retracted).total()

    def _collected(self, run: storage.SavedRun) -> storage.SavedRun:
        """A run of the file, with the outcome that has come in since it was saved."""
        outcome = self.folders.outcome(run.id, run.ticket) if run.ticket else None
        if outcome is None or run.status != "pending":
            return run
        names = self.ledger.spec.outcomes
        values = zip(names, read_values(names, outcome.response), strict=False)
        given = {name: y for name, y in values if y is not None}
        status, response = "done" if given else "failed", given.pop(names[0], None)
        return run.model_copy(update={"status": status, "response": response, "outcomes": given})


def _is_revised(old: storage.SavedRun, new: storage.SavedRun | None) -> bool:
    """Whether `new` holds all the values of `old`, perhaps under other names or as labels."""

    def values(run: storage.SavedRun, *notes: Any) -> Counter[Any]:
        cells = (*run.inputs.values(), run.response, *run.outcomes.values(), *notes)
        return Counter(cell for cell in cells if cell is not None)

    if new is None or new.status != old.status:
        return False
    return values(old) <= values(new, *new.labels.values())


def _told(runs: Iterable[storage.SavedRun]) -> Counter[tuple[Any, ...]]:
    told = (run for run in runs if run.status != "pending")
    return Counter(
        (frozenset(run.inputs.items()), run.source, run.response, frozenset(run.outcomes.items()))
        for run in told
    )


def _results(count: int) -> str:
    return f"{count} result{'' if count == 1 else 's'}"
