"""Calling a source's function, here or in a process of its own. This does not import torch."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from decimal import Decimal
from functools import partial
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeAlias

import psutil

from mufasa_torch.execution import processes
from mufasa_torch.execution.folders import RunFolder
from mufasa_torch.execution.outcome import CURVE, Ending, Outcome
from mufasa_torch.utils.atomic import patiently

if TYPE_CHECKING:
    from mufasa_torch.execution.command import Command

Function: TypeAlias = "Callable[..., float | Mapping[str, Any] | Sequence[Any]] | Command"
Task = Callable[[], Outcome]

# The signals by which a person or a queue asks a process to end.
REQUESTS = ("SIGINT", "SIGTERM", "SIGHUP")
# A queue signals the processes of a job one by one, and the solver may be the first.
SIGNAL_DELAY_SECONDS = 0.3


class CurrentRun(NamedTuple):
    """The id of a run, and the folder that is its own."""

    id: int
    folder: Path


_current: ContextVar[CurrentRun] = ContextVar("run")


def current_run() -> CurrentRun:
    """The `id` and the `folder` of the run for which `Campaign.run` has called this function.

    Example:
        >>> def solve(x):
        ...     (current_run().folder / "deck.txt").write_text(f"x = {x}")
        ...     return x**2
    """
    if (run := _current.get(None)) is None:
        raise RuntimeError("There is no current run: Campaign.run has not called this function.")
    return run


def evaluate(function: Callable[..., Any], inputs: dict[str, Any], run: CurrentRun) -> Outcome:
    """The response, or NaN and the reason."""
    token, began = _current.set(run), time.perf_counter()
    try:
        outcome = _as_outcome(function(**inputs))
    except Exception as error:
        outcome = failure(error)
    finally:
        _current.reset(token)
    return outcome._replace(seconds=time.perf_counter() - began)


def _as_outcome(value: Any) -> Outcome:
    if value is None:
        return Outcome(math.nan, "the function returned None")
    value = with_curve(value)
    # A pandas Series is no Mapping, and one of a single unnamed value stands for that value.
    if hasattr(value, "keys") and all(isinstance(name, str) for name, _ in value.items()):
        return Outcome(as_cells(value))
    return Outcome(float(value.item() if hasattr(value, "item") else value))


def with_curve(value: Any) -> Any:
    """Several rows as their last, with the others under `CURVE`. Anything else stays as it is."""
    is_table = hasattr(value, "to_dict") and getattr(value, "ndim", None) == 2 and len(value) > 1
    rows = value.to_dict("records") if is_table else value
    return {**rows[-1], CURVE: list(rows[:-1])} if _are_rows(rows) and rows else value


def _are_rows(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(row, Mapping) for row in value)


def as_cells(values: Any) -> dict[str, Any]:
    """Values by name as JSON can hold them. Only the noise and a curve have parts of their own."""
    cells = {str(name): _cell(each) for name, each in values.items()}
    if isinstance(values.get("noise"), Mapping):
        cells["noise"] = as_cells(values["noise"])
    if _are_rows(values.get(CURVE)):
        cells[CURVE] = list(map(as_cells, values[CURVE]))
    return cells


def _cell(value: Any) -> Any:
    """A value as JSON can hold it, or None for one such as a whole field of stresses."""
    with suppress(AttributeError, TypeError, ValueError, RuntimeError):
        value = value.item()
    if isinstance(value, str | int | float):
        return value
    return float(value) if isinstance(value, Real | Decimal) else None


def failure(error: BaseException) -> Outcome:
    return Outcome(math.nan, f"{type(error).__name__}: {error}")


def death(exit_code: int | None, outside: Collection[str] = REQUESTS) -> Ending:
    """The ending of a function whose process has gone, given the signals that are no failure."""
    cause = f"exit code {exit_code}"
    with suppress(ValueError):
        cause = "a request to stop" if exit_code is None else signal.Signals(-exit_code).name
    if exit_code is None or cause in outside:
        return Ending(interruption=cause)
    return Ending(Outcome(math.nan, f"the worker process died ({cause})"))


def evaluate_here(task: Task, folder: RunFolder) -> Ending:
    """Call `task` in this process.

    The folder is out of reach from another machine. The ending also returns through the executor,
    and a full disk is reported when the checkpoint is saved.
    """
    with suppress(OSError):
        folder.claim()
    ending = Ending(interruption="an interrupt")
    try:
        ending = Ending(task())
        return ending
    finally:
        with suppress(OSError):
            folder.note_ending(ending)


def evaluate_apart(
    task: Task,
    folder: RunFolder,
    timeout: float,
    fork: bool,
    is_unwanted: Callable[[], bool] | None = None,
    outside: Collection[str] = REQUESTS,
) -> Ending:
    """Call `task` in a new process, which ends with this one, or after `timeout` seconds."""
    if not folder.is_in_reach():  # This is another machine than the campaign's.
        with TemporaryDirectory() as root:
            folder = RunFolder(Path(root, "run"), folder.ticket)
            folder.create()
            return evaluate_apart(task, folder, timeout, fork, is_unwanted, outside)
    began = time.monotonic()
    process = processes.start(partial(_serve, task, folder, os.getpid()), fork)
    try:
        is_unwanted = is_unwanted or folder.is_asked_to_stop
        ending = death(processes.watch(process, timeout, is_unwanted, gently=False), outside)
    except TimeoutError as error:
        ending = Ending(Outcome(math.nan, str(error)))
    if noted := patiently(folder.ending, folder.records):
        return noted
    processes.kill_group(process.pid)
    if ending.outcome:
        ending = Ending(ending.outcome._replace(seconds=time.monotonic() - began))
    with suppress(OSError):
        folder.note_ending(ending)
    return ending


def _serve(task: Task, folder: RunFolder, parent: int) -> None:
    """The life of the new process."""
    finishing = threading.Lock()
    threading.Thread(target=_end_with, args=(parent, finishing), daemon=True).start()
    with suppress(OSError):
        folder.claim()
    ending = Ending(task())
    if ending.outcome and ending.outcome.reason:
        time.sleep(SIGNAL_DELAY_SECONDS)
    with finishing:  # A solver that `_end_with` stopped has not failed.
        folder.deliver(ending)


def _end_with(parent: int, finishing: threading.Lock) -> NoReturn:
    """Stop this evaluation once nobody is left to enforce its timeout."""
    while processes.is_alive(parent):
        time.sleep(processes.POLL_SECONDS)
    descendants = psutil.Process().children(recursive=True)
    with finishing:
        processes.stop_all(descendants)
        processes.kill_group(os.getpid())
        os._exit(1)
