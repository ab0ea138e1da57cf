"""Following a run through its folder, whether this process started it or an earlier one."""

import math
import os
import shutil
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

import psutil

from mufasa_torch.execution import processes, slurm
from mufasa_torch.execution.folders import STDERR, RunFolder
from mufasa_torch.execution.outcome import Ending, Outcome
from mufasa_torch.execution.outputs import last_words
from mufasa_torch.execution.slurm import Slurm
from mufasa_torch.utils import atomic

# A keeper on another machine is lost once its heartbeat has stood still for so long. NFS may show
# a change a minute late.
SILENCE_SECONDS = 120.0


class Job:
    """An attempt that is known by its folder.

    Attributes:
        queue: The queue that it was submitted to, if any.
        future: The exit code of its keeper, if that is a child of this process.
        is_ours: Whether this call started it.
        ending: How it has ended, once `has_ended` says so.
    """

    def __init__(
        self,
        folder: RunFolder,
        queue: Slurm | None = None,
        future: Future[int] | None = None,
        *,
        is_ours: bool = False,
    ) -> None:
        self.folder, self.queue, self.future, self.is_ours = folder, queue, future, is_ours
        self.ending: Ending | None = None
        self._is_ending = False
        self._beat, self._heard_at, self._reached_at = 0, time.monotonic(), time.monotonic()

    @classmethod
    def begin(cls, folder: RunFolder, start: Callable[[], psutil.Process]) -> "Job":
        """Start a keeper on this machine."""
        started: Future[None] = Future()
        exited: Future[int] = Future()

        def attend() -> None:
            try:
                process = start()
            except BaseException as error:
                started.set_exception(error)
            else:
                started.set_result(None)
                exited.set_result(process.wait())

        # The calling thread must not fork: a copy of one that has run torch's OpenMP threads
        # hangs when it tries to use them. It keeps still, as a fork copies any lock that it holds.
        threading.Thread(target=attend, daemon=True).start()
        started.result()
        return cls(folder, future=exited, is_ours=True)

    @classmethod
    def resume(cls, folder: RunFolder, queue: Slurm) -> "Job":
        """Raises an OSError if the folder is out of reach."""
        return cls(folder, queue if (folder.read("job") or {}).get("queue") else None)

    def has_ended(self) -> bool:
        """Raises an OSError if the folder stays out of reach, and is not known to be deleted."""
        if self.ending is None:
            try:
                self.ending = self._look()
                self._reached_at = time.monotonic()
            except OSError:
                self._heard_at = time.monotonic()
                if time.monotonic() - self._reached_at > atomic.PATIENCE_SECONDS:
                    if self.folder.was_created():
                        raise
                    self.ending = Ending(interruption="the loss of its folder")
        return self.ending is not None

    def stop(self) -> None:
        self.folder.request_stop()
        if self.queue:
            self.queue.cancel(self.folder)
            self._is_ending = True

    def whereabouts(self) -> str:
        if self.queue:
            return f"Slurm job {slurm.job_name(self.folder)}"
        with suppress(OSError, KeyError):
            return "process {pid} on {host}".format(**self.folder.read("start") or {})
        return "starting"

    def _look(self) -> Ending | None:
        ending = self.folder.ending()
        if ending and not (self.queue and ending.interruption):
            return ending
        # Only the queue knows why it has signalled a job.
        max_age = 2 if ending or self._is_ending else math.inf
        state = self.queue.state(self.folder, max_age) if self.queue else None
        if state and state not in slurm.FINAL:
            return None
        if self.future and not self.future.done():
            return None
        if self.folder.claim(void=True):  # No keeper can take it on after this.
            return self._never_began(state)
        is_over = state in slurm.FAILURES or state in slurm.LOSSES
        if not ending and not is_over and self._is_kept():
            return None
        ending = self.folder.ending()  # It may have come just before the keeper went.
        if ending and not ending.interruption:
            return ending
        if solver := processes.find(self.folder.read("solver") or {}):
            processes.stop(solver)  # Nobody is left to note its exit status.
        if state in slurm.FAILURES:
            reason = slurm.FAILURES[state] + last_words(self.folder.path)
            return Ending(Outcome(math.nan, reason, self._seconds()))
        if state in slurm.LOSSES:
            return Ending(interruption=f"Slurm ({state})")
        return ending or Ending(interruption="the loss of its process")

    def _never_began(self, state: str | None) -> Ending:
        exit_code = self.future.result() if self.future else None
        if self.is_ours and (state in ("FAILED", "COMPLETED") or (exit_code or 0) > 0):
            log = self.folder.path / (slurm.LOG if self.queue else STDERR)
            hint = " The nodes must see this folder and this Python." if self.queue else ""
            return Ending(fault=f"its job ended before the solver began: see {log}.{hint}")
        return Ending(interruption=f"Slurm ({state})" if state else "the loss of its process")

    def _is_kept(self) -> bool:
        """Whether the process that took the attempt on may still be at it."""
        start = self.folder.read("start") or {}
        if self.future or start.get("void"):
            return False
        if processes.is_here(start):
            return start["pid"] != os.getpid() and processes.find(start) is not None
        if self.folder.read("job") is None:
            return False  # Only a keeper has a heartbeat.
        # Two machines' clocks may differ, so only a change counts.
        beat = (self.folder.records / "start").stat().st_mtime_ns
        if beat != self._beat:
            self._beat, self._heard_at = beat, time.monotonic()
        return time.monotonic() - self._heard_at < SILENCE_SECONDS

    def _seconds(self) -> float | None:
        """About how long the solver ran: from its start to the keeper's last sign of life."""
        with suppress(OSError):
            times = [(self.folder.records / name).stat().st_mtime for name in ("solver", "start")]
            return max(0.0, times[1] - times[0])
        return None


def discard(folder: RunFolder) -> None:
    """Give up an attempt. What its solver has written is kept."""
    folder.request_stop()
    with suppress(OSError):
        if folder.claim(void=True) or (folder.read("start") or {}).get("void"):
            shutil.rmtree(folder.path)


def under_way(root: Path) -> list[Job]:
    """The runs in these folders that a keeper or a queue has in hand."""
    queue = Slurm()
    folders = [each for each in RunFolder.all_in(root) if each.path.name.isdigit()]
    jobs = (Job.resume(each, queue) for each in folders if each.read("job") and not each.ending())
    return [job for job in jobs if not job.has_ended()]
