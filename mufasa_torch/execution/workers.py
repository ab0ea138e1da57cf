"""Where a run is evaluated: in this process, on the user's executor, or under a keeper."""

import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import psutil
from tqdm import tqdm

from mufasa_torch.campaign.checks import whole_number
from mufasa_torch.execution import keeper, processes
from mufasa_torch.execution.command import Solver, read_timeout
from mufasa_torch.execution.evaluation import (
    CurrentRun,
    Task,
    death,
    evaluate,
    evaluate_apart,
    evaluate_here,
    failure,
)
from mufasa_torch.execution.folders import STDERR, RunFolder
from mufasa_torch.execution.interrupts import Interrupts
from mufasa_torch.execution.jobs import Job
from mufasa_torch.execution.outcome import Ending, Outcome
from mufasa_torch.execution.processes import is_alive, wait_until
from mufasa_torch.execution.slurm import Slurm
from mufasa_torch.utils.atomic import patiently

Evaluator = Callable[..., Any] | Solver

POLL_SECONDS = 0.2  # Ctrl-C cannot end a longer wait on Windows.


@dataclass
class Call:
    """An attempt that is known by its future, and does not outlast this call of `run`.

    Attributes:
        apart: Whether it has a process of its own, which Ctrl-C does not reach.
        ended_at: When its future was done, by `time.monotonic`.
    """

    future: Future[Ending]
    folder: RunFolder
    apart: bool
    ended_at: float = math.inf

    def __post_init__(self) -> None:
        self.future.add_done_callback(self._on_done)

    def _on_done(self, _: object) -> None:
        self.ended_at = time.monotonic()
        # A worker on another machine cannot reach the folder.
        with suppress(OSError):
            if (ending := self.returned()) and not self.folder.ending():
                self.folder.note_ending(ending)

    def has_ended(self) -> bool:
        return self.future.done()

    def error(self) -> BaseException | None:
        has_ended = self.future.done() and not self.future.cancelled()
        return self.future.exception() if has_ended else None

    def returned(self) -> Ending | None:
        has_result = self.future.done() and not self.future.cancelled() and not self.error()
        return self.future.result() if has_result else None


Attempt = Call | Job


class Workers:
    """The means of evaluating, for one call of `Campaign.run`.

    A process pool is useless once one of its workers has died. From then on each evaluation gets
    a process of its own, so that the next death costs no other run.

    Attributes:
        lasting: Whether a later process can find the runs, so that they may outlive this one.
    """

    def __init__(
        self,
        executor: Executor | None,
        count: int | None,
        timeout: float | None,
        queue: str | None = None,
    ) -> None:
        if count is None:
            count = 1 if executor is None else getattr(executor, "_max_workers", None)
        if count is None:
            raise ValueError("This executor does not say how many workers it has: pass workers.")
        if queue not in (None, "slurm"):
            raise ValueError(f"The only queue is 'slurm', not {queue!r}.")
        self.executor, self.is_queued, self.slurm = executor, queue is not None, Slurm()
        self.count = whole_number(count, "workers", minimum=1)
        self.timeout = read_timeout(timeout)
        self.lasting = self._is_broken = False
        # Threads that start and watch processes, as the calling thread must not: see `Job.begin`.
        self._watchers = ThreadPoolExecutor(self.count)

    def check(self, evaluators: Iterable[Evaluator], *, lasting: bool) -> None:
        """Refuse commands that could not be run, before anything is paid for."""
        self.lasting = lasting
        solvers = [each for each in evaluators if isinstance(each, Solver)]
        if solvers and not isinstance(
            self.executor, ThreadPoolExecutor | ProcessPoolExecutor | None
        ):
            raise ValueError(
                "A Command runs on this machine or through a queue, and not on a "
                f"{type(self.executor).__name__}. Pass workers in place of the executor."
            )
        if self.is_queued and not (solvers and lasting):
            raise ValueError("A queue needs a Command to submit, and a checkpoint that nodes see.")
        for solver in solvers if self.is_queued else ():
            try:
                self.slurm.check(solver.command.resources, self._timeout_of(solver))
            except ValueError as error:
                raise ValueError(f"Source {solver.source!r}: {error}") from None

    def close(self) -> None:
        """Wait for the evaluations that were asked to stop."""
        self._watchers.shutdown()

    def submit(
        self,
        evaluator: Evaluator,
        inputs: dict[str, Any],
        run_id: int,
        folder: RunFolder,
        interrupts: Interrupts,
        *,
        isolate: bool,
    ) -> Attempt:
        """Begin an evaluation. One that runs on the calling thread is finished too.

        Args:
            isolate: Whether to give a function a process of its own, if that can be done.
        """
        if isinstance(evaluator, Solver):
            return self._submit_command(evaluator, inputs, run_id, folder)
        task = partial(evaluate, evaluator, inputs, CurrentRun(run_id, folder.path))
        is_parallel = self.executor is None and self.count > 1
        if is_parallel and self.lasting:
            patiently(partial(folder.write, "job", {"queue": None}), folder.records)
            keep = partial(keeper.keep_function, task, folder, self.timeout)
            return Job.begin(folder, partial(processes.start, keep, fork=True))
        apart = is_parallel or (isolate and processes.can_start(task))
        return self._call(task, folder, interrupts, apart)

    def wait(self, attempts: Collection[Attempt]) -> None:
        """Pause until one of the attempts may have ended."""
        futures: list[Future[Any]] = [each.future for each in attempts if each.future]
        # A keeper that has gone is no news if its folder is away.
        if futures and not any(future.done() for future in futures):
            wait(futures, POLL_SECONDS, FIRST_COMPLETED)
        else:
            time.sleep(POLL_SECONDS if not futures else POLL_SECONDS / 20)

    def raise_unless_died(self, attempt: Attempt) -> None:
        """Pass on an error that is not the run's, as when a function cannot be pickled."""
        error = attempt.error() if isinstance(attempt, Call) else None
        if error and not self._is_death(error):
            raise error

    def ending(self, attempt: Attempt) -> Ending:
        """What an attempt has come to. One that is unfinished counts as interrupted."""
        unfinished = Ending(interruption="an interrupt")
        if isinstance(attempt, Job):
            return attempt.ending or unfinished
        error, ending = attempt.error(), attempt.returned()
        if isinstance(error, BrokenProcessPool):
            ending = self._death_in_pool(attempt.folder.pid())
        elif error and self._is_death(error):
            ending = Ending(failure(error))
        with suppress(OSError):
            if (noted := attempt.folder.ending()) and noted.outcome:
                return noted
        return ending or unfinished

    def _timeout_of(self, solver: Solver) -> float:
        return solver.command.timeout or self.timeout

    def _submit_command(
        self, solver: Solver, inputs: dict[str, Any], run_id: int, folder: RunFolder
    ) -> Job:
        timeout = self._timeout_of(solver)
        job = patiently(partial(solver.lay_out, folder.path, inputs, run_id), folder.records) | {
            "timeout": timeout if math.isfinite(timeout) else None,
            "queue": "slurm" if self.is_queued else None,
            "owner": None if self.lasting else os.getpid(),  # The keeper ends with this process.
        }
        patiently(partial(folder.write, "job", job), folder.records)
        if self.is_queued:
            self.slurm.submit(folder, solver.command.resources, timeout)
            return Job(folder, self.slurm, is_ours=True)
        return Job.begin(folder, partial(patiently, partial(_start_keeper, folder), folder.records))

    def _call(self, task: Task, folder: RunFolder, interrupts: Interrupts, apart: bool) -> Call:
        apart = apart or self._is_broken or self.timeout < math.inf
        executor, fork = self.executor, True
        if self._is_broken:
            task, fork = _as_in_pool(executor, task)
        if self._is_broken or (apart and executor is None):
            executor = self._watchers
        call = partial(evaluate_here, task, folder)
        if apart:
            call = partial(evaluate_apart, task, folder, self.timeout, fork)
        try:
            future = _call_now(call, interrupts) if executor is None else executor.submit(call)
        except BrokenProcessPool:
            self._is_broken = True
            tqdm.write("The process pool is broken. Each run now gets its own process.", sys.stderr)
            return self._call(task, folder, interrupts, apart)
        if apart and isinstance(executor, ThreadPoolExecutor):
            # Keep still during the fork, which would copy any lock that this thread holds.
            wait_until(lambda: folder.pid() is not None or future.done(), seconds=1)
        return Call(future, folder, apart)

    def _death_in_pool(self, pid: int | None) -> Ending | None:
        """The ending of the evaluation in process `pid`, which may be what broke the pool."""
        if pid is None:
            return None
        # The pool fails all its futures at once, though an evaluation may yet finish.
        wait_until(lambda: not is_alive(pid), seconds=5)
        worker = (getattr(self.executor, "_processes", None) or {}).get(pid)
        if worker is None:
            return None
        wait_until(lambda: worker.exitcode is not None, seconds=1)
        return death(worker.exitcode)  # The pool ends the innocent with SIGTERM.

    def _is_death(self, error: BaseException) -> bool:
        if self.executor is None:
            return False
        is_dasks = type(error).__name__ == "KilledWorker"  # Dask need not be installed.
        return is_dasks or isinstance(error, BrokenProcessPool | SystemExit)


def _start_keeper(folder: RunFolder) -> psutil.Process:
    with (folder.path / STDERR).open("ab") as errors:
        return psutil.Popen(
            keeper.command_line(folder),
            cwd=folder.path,
            stdin=subprocess.DEVNULL,
            stdout=errors,
            stderr=errors,
            **processes.DETACHED,
        )


def _call_now(call: Callable[[], Ending], interrupts: Interrupts) -> Future[Ending]:
    future: Future[Ending] = Future()
    try:
        with interrupts.allowed():
            ending = call()
    except BaseException as error:
        future.set_exception(error)
    else:
        future.set_result(ending)
    return future


def _as_in_pool(pool: Any, task: Task) -> tuple[Task, bool]:
    """The task after the pool's initializer, and whether the pool would fork to run it."""
    if initializer := getattr(pool, "_initializer", None):
        task = partial(_initialized, partial(initializer, *pool._initargs), task)
    context = getattr(pool, "_mp_context", None)
    return task, context is not None and context.get_start_method() == "fork"


def _initialized(initialize: Callable[[], object], task: Task) -> Outcome:
    initialize()
    return task()
