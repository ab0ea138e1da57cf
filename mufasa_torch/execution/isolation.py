"""One evaluation in a process of its own, which can be stopped with all that it has started.

Process pools will not do here: they leave a solver's child processes running, or cannot take a
closure, or cannot be started from a cluster's worker. This module does not import torch.
"""

import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn

import cloudpickle
import psutil

from mufasa_torch.execution.receipts import Outcome, Receipt

Task = Callable[[], Outcome]

# A fork starts at once and takes any function. Windows has none, and macOS's is unsafe.
CAN_FORK = sys.platform == "linux"
POLL_SECONDS = 0.05
GRACE_SECONDS = 2.0  # For a launcher such as mpirun to stop its own processes.

_BOOTSTRAP = f"""
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from {__name__} import _serve
_serve(*pickle.load(sys.stdin.buffer))
"""


def evaluate_apart(task: Task, receipt: Receipt, timeout: float, fork: bool) -> Outcome | None:
    """Call `task` in a new process, and stop that after `timeout` seconds.

    Returns:
        The outcome, or None if the evaluation was interrupted: by a signal from outside, or
        because its receipt was discarded.
    """
    if not receipt.exists():  # This is another machine than the campaign's.
        with TemporaryDirectory() as folder:
            path = Path(folder, "receipt")
            path.touch()
            return evaluate_apart(task, Receipt(path), timeout, fork)
    process = (_fork if fork and CAN_FORK else _spawn)(task, receipt)
    try:
        failure = _watch(process, receipt, timeout)
    finally:
        if receipt.outcome() is None:
            _stop(process)
        process.wait()
    if failure and receipt.outcome() is None:
        receipt.note_outcome(failure)
    return receipt.outcome() or failure


def _watch(process: psutil.Process, receipt: Receipt, timeout: float) -> Outcome | None:
    """Wait for the process, and return what its run comes to if it has left no outcome."""
    deadline = time.monotonic() + timeout
    while receipt.exists():
        with suppress(psutil.TimeoutExpired):
            return death(process.wait(POLL_SECONDS))
        if time.monotonic() > deadline:
            return Outcome(math.nan, f"timed out: it passed the timeout of {timeout:g} s")
    return None


def death(exit_code: int | None) -> Outcome | None:
    """The failure of a run whose process ended, or None if it was asked to from outside."""
    if exit_code is None or -exit_code in (signal.SIGINT, signal.SIGTERM):
        return None
    cause = f"exit code {exit_code}"
    with suppress(ValueError):
        cause = signal.Signals(-exit_code).name
    return Outcome(math.nan, f"the worker process died ({cause})")


def _fork(task: Task, receipt: Receipt) -> psutil.Process:
    parent = os.getpid()
    if pid := os.fork():
        return psutil.Process(pid)
    try:
        os.setsid()
        _shed_inheritance()
        _serve(task, receipt, parent)
    finally:
        os._exit(1)  # Whatever happens, the copy must not go on as a second campaign.


def _shed_inheritance() -> None:
    """Drop what a forked process must not share with its parent."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)
    # These buffers hold the parent's unwritten text, and perhaps a lock that its thread took.
    for descriptor, name in ((1, "stdout"), (2, "stderr")):
        stream = getattr(sys, name)
        if stream is not None and stream is getattr(sys, f"__{name}__"):
            fresh = os.fdopen(descriptor, "w", 1, stream.encoding, stream.errors, closefd=False)
            setattr(sys, name, fresh)
    # Otherwise every evaluation of a noisy simulator would draw the same noise.
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()
    if torch := sys.modules.get("torch"):
        torch.default_generator.seed()


def _spawn(task: Task, receipt: Receipt) -> psutil.Process:
    try:
        job = pickle.dumps(sys.path) + cloudpickle.dumps((task, receipt, os.getpid()))
    except Exception as error:
        error.add_note("The function must be sent to a process of its own, with all that it uses.")
        raise
    process = psutil.Popen(
        [sys.executable, "-c", _BOOTSTRAP],
        stdin=subprocess.PIPE,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    with suppress(BrokenPipeError), process.stdin as pipe:  # Its exit code will tell.
        pipe.write(job)
    return process


def _serve(task: Task, receipt: Receipt, parent: int) -> NoReturn:
    """The life of the new process."""
    exit_code, ending = 1, threading.Lock()
    try:
        threading.Thread(target=_end_with, args=(parent, ending), daemon=True).start()
        receipt.note_start()
        outcome = task()
        with ending:  # A solver that `_end_with` stopped has not failed.
            receipt.note_outcome(outcome)
        exit_code = 0
    except SystemExit as request:
        exit_code = request.code if isinstance(request.code, int) else 1
    except BaseException:
        traceback.print_exc()
    finally:
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
        os._exit(exit_code)


def _end_with(parent: int, ending: threading.Lock) -> NoReturn:
    """Stop this evaluation once nobody is left to enforce its timeout."""
    while is_alive(parent):
        time.sleep(POLL_SECONDS)
    descendants = psutil.Process().children(recursive=True)
    with ending:
        _stop_all(descendants)
        _kill_group(os.getpid())
        os._exit(1)


def _stop(process: psutil.Process) -> None:
    descendants = []
    with suppress(psutil.NoSuchProcess):
        descendants = process.children(recursive=True)
        process.kill()
    _stop_all(descendants)
    _kill_group(process.pid)  # Those whose parent has gone are no longer among the descendants.


def _stop_all(processes: list[psutil.Process]) -> None:
    for stop in (psutil.Process.terminate, psutil.Process.kill):
        for process in processes:
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                stop(process)
        deadline = time.monotonic() + GRACE_SECONDS
        while any(is_alive(p.pid) for p in processes) and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS / 10)


def _kill_group(leader: int) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def is_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
