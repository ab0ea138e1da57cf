"""Starting a process, knowing it again, and stopping it with all that it has started.

Process pools will not do here: they leave a solver's child processes running, or cannot take a
closure, or cannot be started from a cluster's worker. This module does not import torch.
"""

import os
import pickle
import signal
import socket
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NoReturn

import psutil

# A fork starts at once and takes any function. Windows has none, and macOS's is unsafe.
CAN_FORK = sys.platform == "linux"
POLL_SECONDS = 0.05
GRACE_SECONDS = 2.0  # For a launcher such as mpirun to stop its own processes.
SUSPENDED_SECONDS = 10.0  # A longer gap is a job that a queue had suspended, and no slow solver.

# With these arguments of `Popen`, neither Ctrl-C nor a closed terminal reaches a process.
DETACHED: dict[str, Any] = {
    "start_new_session": True,
    "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
    | getattr(subprocess, "CREATE_NO_WINDOW", 0),
}

_BOOTSTRAP = f"""
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from {__name__} import _live
_live(pickle.load(sys.stdin.buffer))
"""


def start(call: Callable[[], object], fork: bool) -> psutil.Process:
    """Begin `call` in a new process and session: a fork, if that is wanted and safe."""
    return _fork(call) if fork and CAN_FORK else _spawn(call)


def can_start(call: Callable[[], object]) -> bool:
    """Whether `call` can be brought into a new process on this system."""
    import cloudpickle

    try:
        return CAN_FORK or bool(cloudpickle.dumps(call))
    except (TypeError, AttributeError, pickle.PicklingError):
        return False


def _fork(call: Callable[[], object]) -> psutil.Process:
    if pid := os.fork():
        return psutil.Process(pid)
    try:
        os.setsid()
        _shed_inheritance()
        _live(call)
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


def _spawn(call: Callable[[], object]) -> psutil.Process:
    import cloudpickle  # The keeper of a command starts sooner without it.

    try:
        job = pickle.dumps(sys.path) + cloudpickle.dumps(call)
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


def _live(call: Callable[[], object]) -> NoReturn:
    exit_code = 1
    try:
        call()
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


def watch(
    process: psutil.Process, timeout: float, is_unwanted: Callable[[], bool], *, gently: bool
) -> int | None:
    """Wait for a child process, and return its exit code; None if it was unwanted and stopped.

    Args:
        gently: Whether it gets the time to clean up when it is stopped, as its children do.

    Raises:
        TimeoutError: If it was stopped after `timeout` seconds.
    """
    then, elapsed, exit_code = time.monotonic(), 0.0, None
    try:
        while not is_unwanted():
            now = time.monotonic()
            then, elapsed = now, elapsed + min(now - then, SUSPENDED_SECONDS)
            if elapsed > timeout:
                raise TimeoutError(f"timed out: it passed the timeout of {timeout:g} s")
            # A long solve need not ask a shared folder many times a second.
            pause = min(POLL_SECONDS + elapsed / 100, 1, timeout - elapsed)
            with suppress(psutil.TimeoutExpired):
                exit_code = process.wait(pause)
                break
    finally:
        if exit_code is None:
            stop(process, gently=gently)
            process.wait()
    return exit_code


def stop(process: psutil.Process, *, gently: bool = True) -> None:
    """Stop the leader of a session and all that it has started."""
    family = [process]
    with suppress(psutil.NoSuchProcess):
        family += process.children(recursive=True)
        if not gently:
            process.kill()
    stop_all(family)
    kill_group(process.pid)  # Those whose parent has gone are no longer among the descendants.


def stop_all(processes: list[psutil.Process]) -> None:
    for send in (psutil.Process.terminate, psutil.Process.kill):
        for process in processes:
            with suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                send(process)
        wait_until(lambda: not any(is_alive(each.pid) for each in processes), GRACE_SECONDS)


def kill_group(leader: int) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)


def is_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def identify(pid: int) -> dict[str, Any]:
    """What tells a process from any other, even from a later one with the same id."""
    # Linux reckons the time of creation from that of the boot, which moves when the clock is set.
    origin = psutil.boot_time() if sys.platform == "linux" else 0
    born = psutil.Process(pid).create_time() - origin
    return {"host": socket.gethostname(), "pid": pid, "born": born}


def is_here(identity: Mapping[str, Any]) -> bool:
    return identity.get("host") == socket.gethostname()


def find(identity: Mapping[str, Any]) -> psutil.Process | None:
    """The process that was so identified, if it is still running on this machine."""
    with suppress(psutil.Error):
        is_running = is_here(identity) and is_alive(identity["pid"])
        if is_running and abs(identify(identity["pid"])["born"] - identity["born"]) < 1.5:
            return psutil.Process(identity["pid"])
    return None


def wait_until(condition: Callable[[], bool], seconds: float, pause: float = 0.005) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(pause)
