"""The keeper: a small process that sees one run through, whatever becomes of the campaign.

It starts the solver, enforces the timeout, and leaves the ending in the run's folder. It is the
same on this machine and in a queue's job, and it does not import torch.
"""

import math
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from mufasa_torch.execution import processes
from mufasa_torch.execution.evaluation import REQUESTS, SIGNAL_DELAY_SECONDS, Task, evaluate_apart
from mufasa_torch.execution.folders import STDERR, STDOUT, RunFolder
from mufasa_torch.execution.outcome import Ending, Outcome
from mufasa_torch.execution.outputs import Reader, last_words
from mufasa_torch.utils.atomic import patiently

HEARTBEAT_SECONDS = 10.0
# SIGKILL may also mean that the point needs too much memory, which shows when it happens again.
OUTSIDE = (*REQUESTS, "SIGKILL")


def command_line(folder: RunFolder) -> list[str]:
    """What starts the keeper of a command, with the run's folder as the working directory."""
    package = str(Path(__file__).parents[2])
    code = f"import sys; sys.path.insert(0, {package!r}); import {__name__} as k; k.keep_command()"
    return [sys.executable, "-P", "-c", code, folder.ticket]


class _Vigil:
    """Called while the solver runs. It shows that the keeper lives, and says whether to stop."""

    def __init__(self, folder: RunFolder, owner: int | None = None) -> None:
        self.folder, self.owner = folder, owner
        self.cause: str | None = None
        self.last_beat = time.monotonic()
        for name in REQUESTS:
            if hasattr(signal, name):
                signal.signal(getattr(signal, name), self._on_signal)

    def _on_signal(self, number: int, _frame: object) -> None:
        self.cause = signal.Signals(number).name

    def __call__(self) -> bool:
        if time.monotonic() > self.last_beat + HEARTBEAT_SECONDS:
            self.last_beat = time.monotonic()
            with suppress(OSError):
                os.utime(self.folder.records / "start")
        if self.folder.is_asked_to_stop() or (self.owner and not processes.is_alive(self.owner)):
            self.cause = self.cause or "a request to stop"
        return self.cause is not None


def keep_function(task: Task, folder: RunFolder, timeout: float) -> None:
    if not patiently(folder.claim, folder.records):
        return
    # The campaign's terminal or pipe may be closed long before the function is done.
    for descriptor, name, file in ((1, "stdout", STDOUT), (2, "stderr", STDERR)):
        with (folder.path / file).open("ab") as log:
            os.dup2(log.fileno(), descriptor)
        stream = os.fdopen(descriptor, "w", 1, "utf-8", "backslashreplace", closefd=False)
        setattr(sys, name, stream)
    evaluate_apart(task, folder, timeout, True, _Vigil(folder), OUTSIDE)


def keep_command() -> None:
    folder = RunFolder(Path(), sys.argv[1])  # This holds even if the folder is moved.
    job = patiently(partial(folder.read, "job"), folder.records)
    if not job:
        return
    vigil = _Vigil(folder, job["owner"])
    if patiently(folder.claim, folder.records):
        ending = Ending(interruption=vigil.cause) if vigil() else _solve(job, folder, vigil)
        folder.deliver(ending)


def _solve(job: dict[str, Any], folder: RunFolder, vigil: _Vigil) -> Ending:
    began = time.monotonic()
    try:
        solver = _start(job, folder)
    except OSError as error:
        return Ending(fault=f"{job['command'][0]!r} cannot be started: {error.strerror}")
    with suppress(OSError, psutil.Error):
        folder.write("solver", processes.identify(solver.pid))
    try:
        exit_code = processes.watch(solver, job["timeout"] or math.inf, vigil, gently=True)
    except TimeoutError as error:
        _note_exit(folder, solver.wait())
        return _failed(str(error), folder, time.monotonic() - began)
    seconds = time.monotonic() - began
    _note_exit(folder, solver.wait())
    if exit_code is not None:
        delay = SIGNAL_DELAY_SECONDS if exit_code else processes.POLL_SECONDS
        processes.wait_until(lambda: vigil.cause is not None, delay)
    if exit_code is None or vigil.cause in REQUESTS:
        return Ending(interruption=vigil.cause)
    if exit_code == 0:
        read = partial(Reader(**job["reader"]).read, folder.path, seconds)
        return patiently(read, folder.records)
    cause = f"exit status {exit_code}"
    with suppress(ValueError):  # A shell reports the signal that ended its child as 128 + n.
        name = signal.Signals(-exit_code if exit_code < 0 else exit_code - 128).name
        if name in OUTSIDE:
            processes.kill_group(solver.pid)
            return Ending(interruption=name)
        cause = name if exit_code < 0 else cause
    return _failed(f"{Path(job['command'][0]).name} ended with {cause}", folder, seconds)


def _start(job: dict[str, Any], folder: RunFolder) -> psutil.Popen:
    with (folder.path / STDOUT).open("ab") as out, (folder.path / STDERR).open("ab") as errors:
        return psutil.Popen(
            job["command"],
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=errors,
            env=os.environ | job["environment"],
            **processes.DETACHED,
        )


def _note_exit(folder: RunFolder, exit_code: int) -> None:
    with suppress(OSError):
        (folder.path / "exit_status.txt").write_text(f"{int(exit_code)}\n")


def _failed(cause: str, folder: RunFolder, seconds: float) -> Ending:
    return Ending(Outcome(math.nan, cause + last_words(folder.path), seconds))
