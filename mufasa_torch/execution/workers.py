"""Where evaluations run, and what it means when one comes back without an outcome."""

import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import partial
from typing import Any

from tqdm import tqdm

from mufasa_torch.campaign.checks import is_number, whole_number
from mufasa_torch.execution.evaluation import evaluate_here, failure
from mufasa_torch.execution.interrupts import Interrupts
from mufasa_torch.execution.isolation import Task, death, evaluate_apart, is_alive
from mufasa_torch.execution.receipts import Outcome, Receipt


@dataclass
class Attempt:
    """An evaluation that has been handed to a worker.

    Attributes:
        apart: Whether it has a process of its own, which Ctrl-C does not reach.
        ended_at: When its future was done, by `time.monotonic`.
    """

    future: Future[Outcome | None]
    receipt: Receipt
    apart: bool
    ended_at: float = math.inf

    def __post_init__(self) -> None:
        self.future.add_done_callback(self._on_done)

    def _on_done(self, _: object) -> None:
        self.ended_at = time.monotonic()
        # A worker on another machine cannot reach the receipt.
        if outcome := self.returned():
            self.receipt.note_outcome(outcome)

    def error(self) -> BaseException | None:
        has_ended = self.future.done() and not self.future.cancelled()
        return self.future.exception() if has_ended else None

    def returned(self) -> Outcome | None:
        has_result = self.future.done() and not self.future.cancelled() and not self.error()
        return self.future.result() if has_result else None


class Workers:
    """The user's executor or the calling thread, for one call of `Campaign.run`.

    A process pool is useless once one of its workers has died. From then on each evaluation gets
    a process of its own, so that the next death costs no other run.
    """

    def __init__(
        self,
        executor: Executor | None,
        count: int | None,
        timeout: float | None,
        queue: str | None = None,
    ) -> None:
        if queue is not None:
            raise ValueError(f"There is no queue {queue!r}.")
        if executor is None and count not in (None, 1):
            raise ValueError("Several workers need an executor, such as a ThreadPoolExecutor.")
        if count is None:
            count = 1 if executor is None else getattr(executor, "_max_workers", None)
        if count is None:
            raise ValueError("This executor does not say how many workers it has: pass workers.")
        if timeout not in (None, math.inf) and not (is_number(timeout) and timeout > 0):
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        self.executor = executor
        self.count = whole_number(count, "workers", minimum=1)
        self.timeout = math.inf if timeout is None else float(timeout)
        self._is_broken = False
        # Threads that start and watch processes. The calling thread must not fork: a copy of one
        # that has run torch's OpenMP threads hangs when it tries to use them.
        self._watchers = ThreadPoolExecutor(self.count)

    @property
    def are_threads(self) -> bool:
        """Whether several evaluations share the campaign's process, which any of them can kill."""
        return isinstance(self.executor, ThreadPoolExecutor) and self.timeout == math.inf

    def close(self) -> None:
        """Wait for the evaluations whose receipts were discarded to be stopped."""
        self._watchers.shutdown()

    def submit(self, task: Task, receipt: Receipt, interrupts: Interrupts) -> Attempt:
        """Begin an evaluation. With neither an executor nor a timeout, finish it too."""
        apart = self._is_broken or self.timeout < math.inf
        executor, fork = self.executor, True
        if self._is_broken:
            task, fork = _as_in_pool(executor, task)
        if self._is_broken or (apart and executor is None):
            executor = self._watchers
        call: Callable[[], Outcome | None] = partial(evaluate_here, task, receipt)
        if apart:
            call = partial(evaluate_apart, task, receipt, self.timeout, fork)
        try:
            future = _call_now(call, interrupts) if executor is None else executor.submit(call)
        except BrokenProcessPool:
            self._is_broken = True
            tqdm.write("The process pool is broken. Each run now gets its own process.", sys.stderr)
            return self.submit(task, receipt, interrupts)
        if apart and isinstance(executor, ThreadPoolExecutor):
            # Keep still during the fork, which would copy any lock that this thread holds.
            _wait_until(lambda: receipt.pid() is not None or future.done(), seconds=1)
        return Attempt(future, receipt, apart)

    def raise_unless_died(self, attempt: Attempt) -> None:
        """Pass on an error that is not the run's, as when a function cannot be pickled."""
        error = attempt.error()
        if error and not self._is_death(error):
            raise error

    def outcome(self, attempt: Attempt) -> Outcome | None:
        """What an attempt has come to, or None if it is unfinished or was interrupted."""
        error, died = attempt.error(), None
        if isinstance(error, BrokenProcessPool):
            died = self._death_in_pool(attempt.receipt.pid())
        elif error and self._is_death(error):
            died = failure(error)
        return attempt.receipt.outcome() or attempt.returned() or died

    def _death_in_pool(self, pid: int | None) -> Outcome | None:
        """The failure of the evaluation in process `pid`, if that is what broke the pool."""
        if pid is None:
            return None
        # The pool fails all its futures at once, though an evaluation may yet finish.
        _wait_until(lambda: not is_alive(pid), seconds=5)
        worker = (getattr(self.executor, "_processes", None) or {}).get(pid)
        if worker is None:
            return None
        _wait_until(lambda: worker.exitcode is not None, seconds=1)
        return death(worker.exitcode)  # The pool ends the innocent with SIGTERM.

    def _is_death(self, error: BaseException) -> bool:
        if self.executor is None:
            return False
        is_dasks = type(error).__name__ == "KilledWorker"  # Dask need not be installed.
        return is_dasks or isinstance(error, BrokenProcessPool | SystemExit)


def _call_now(call: Callable[[], Outcome | None], interrupts: Interrupts) -> Future[Outcome | None]:
    future: Future[Outcome | None] = Future()
    try:
        with interrupts.allowed():
            outcome = call()
    except BaseException as error:
        future.set_exception(error)
    else:
        future.set_result(outcome)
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


def _wait_until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.002)
