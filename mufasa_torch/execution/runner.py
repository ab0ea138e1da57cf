"""The loop behind `Campaign.run`: ask, evaluate, record, save."""

import inspect
import math
import sys
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tqdm import tqdm

from mufasa_torch.campaign.planner import Planner
from mufasa_torch.campaign.record import Run, misnaming, read_values
from mufasa_torch.campaign.screening import news_of_wild
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.campaign.start import Allowance
from mufasa_torch.execution.evaluation import Function, evaluate
from mufasa_torch.execution.interrupts import Interrupts
from mufasa_torch.execution.progress import Progress
from mufasa_torch.execution.receipts import Outcome, Receipt
from mufasa_torch.execution.workers import Attempt, Workers
from mufasa_torch.optim.stopping import is_confirmed

MAX_ATTEMPTS = 2
# Ctrl-C reaches a solver's process too, and the campaign may notice it this much later.
SIGNAL_DELAY_SECONDS = 1.0


def functions_by_id(functions: Mapping[str, Function], spec: Spec) -> dict[int, Function]:
    """Check the functions before any budget is spent on calls that cannot work."""
    if not isinstance(functions, Mapping) or not functions:
        raise ValueError("functions must map the name of at least one source to its function.")
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"The function of {name!r} is not callable: {function!r}.")
        try:
            inspect.signature(function, follow_wrapped=False).bind(
                **dict.fromkeys(spec.input_names)
            )
        except ValueError:
            pass  # Compiled functions may have no signature to check.
        except TypeError as error:
            raise TypeError(
                f"The function of {name!r} must take the inputs {spec.input_names} as keyword "
                f"arguments: {error}."
            ) from None
    by_id = sorted((spec.source_id(name), function) for name, function in functions.items())
    return {source: function for source, function in by_id if spec.sources[source].available}


@dataclass
class Runner:
    """One call of `Campaign.run`, whose docstring explains these fields."""

    planner: Planner
    functions: dict[int, Function]
    budget: float
    max_iterations: int
    max_failures: int
    workers: Workers
    progress: bool
    tolerance: float | None = None

    def __post_init__(self) -> None:
        self.ledger = self.planner.ledger
        self.left_over = self.ledger.having("pending")
        self.started: list[Run] = []  # All that this call has to pay for.
        self.in_flight: dict[Run, Attempt] = {}
        self.failures_in_a_row: Counter[int] = Counter()
        self.last_failure: dict[int, str | None] = {}
        self.screened = self.ledger.runs
        self.misnaming = ""
        self.interrupts = Interrupts()

    def run(self, save: Callable[[], None], receipts: Path) -> None:
        spec = self.ledger.spec
        if spec.target_id not in self.functions and not self.ledger.has_worked(spec.target_id):
            raise ValueError(
                f"The target, {spec.target!r}, has neither a function nor an observation, so "
                "there is nothing to guide the other sources."
            )
        self.save, self.receipts = save, receipts
        # Workers may have outlived an earlier call, and finished since the campaign was loaded.
        self.started += self.ledger.collect(receipts)
        self.save()  # Learn of a bad path before an evaluation of hours, not after.
        self.bar = Progress(self.ledger, self.budget, shown=self.progress)
        with self.interrupts, closing(self.bar), closing(self.workers):
            try:
                while self._start_next() or self.in_flight:
                    self._record_finished()
                    self._report_wild()
                    if self.misnaming:  # Every further run would be paid for in vain.
                        raise ValueError(self.misnaming)
            except BaseException as error:
                self._wind_down(interrupted=not isinstance(error, Exception))
                raise
            self.bar.stop(self._why_stopped())
        self._report_failing_sources()

    def _start_next(self) -> bool:
        """Start one evaluation. Failing that, wait for one of those in flight to finish."""
        with self.interrupts.allowed():
            run = self._choose() if len(self.in_flight) < self.workers.count else None
        if run is None:
            self._wait()
            return False
        earlier = Receipt(self.receipts / run.ticket) if run.ticket else None
        outcome = earlier.outcome() if earlier else None
        if outcome or run.attempts >= MAX_ATTEMPTS:
            self.started.append(run)
            self._finish(run, outcome or Outcome(math.nan, "the run was interrupted twice"))
            self.save()
        else:
            if earlier:
                earlier.discard()
            self._start(run)
        return True

    def _start(self, run: Run) -> None:
        task = partial(evaluate, self.functions[run.source], self.ledger.space.named(run.point))
        receipt = Receipt(self.receipts / uuid.uuid4().hex)
        receipt.issue()
        run = self.ledger.amend(run, attempts=run.attempts + 1, ticket=receipt.path.name)
        try:
            self.save()
            self.in_flight[run] = self.workers.submit(task, receipt, self.interrupts)
        except Exception:
            self.ledger.amend(run, attempts=run.attempts - 1, ticket=None)
            raise
        self.started.append(run)

    def _choose(self) -> Run | None:
        sources = tuple(source for source in self.functions if not self._keeps_failing(source))
        left = Allowance(sources, self.budget, self.max_iterations).after(self.started)
        # The other sources only serve to learn about the target, so they stop with it.
        if self._keeps_failing(self.ledger.spec.target_id):
            return None
        self.left_over = [run for run in self.left_over if run in self.ledger.runs]
        for run in self.left_over:
            if run.source in sources and run.cost <= left.budget and left.iterations >= 1:
                if not self._must_wait(run):
                    return run
                left = left.after([run])
        if left.iterations < 1 or self._is_confirmed(left):
            return None
        runs = self.planner.ask(1, left, extend_design=False, tolerance=self.tolerance)
        return runs[0] if runs else None

    def _must_wait(self, run: Run) -> bool:
        """Last attempts take turns on threads, so that a fatal point takes no other with it."""
        is_last = run.attempts == MAX_ATTEMPTS - 1
        has_rival = any(other.attempts == MAX_ATTEMPTS for other in self.in_flight)
        return self.workers.are_threads and is_last and has_rival

    def _is_confirmed(self, left: Allowance) -> bool:
        if not self.started:
            return False
        spec, last = self.ledger.spec, self.started[-1]
        return is_confirmed(spec.goal, last.source == spec.target_id, left.budget, last.cost)

    def _wait(self) -> None:
        futures = [attempt.future for attempt in self.in_flight.values()]
        with self.interrupts.allowed():
            while futures and not self._ended():
                wait(futures, 0.2, FIRST_COMPLETED)  # Ctrl-C cannot end a wait on Windows.

    def _ended(self) -> list[Run]:
        return [run for run, attempt in self.in_flight.items() if attempt.future.done()]

    def _record_finished(self) -> None:
        ended = self._ended()
        self.interrupts.raise_waiting()  # It may be why they have ended.
        for run in ended:
            self.workers.raise_unless_died(self.in_flight[run])
        receipts = [self._settle(run) for run in ended]
        if receipts:
            self.save()
        for receipt in receipts:
            receipt.discard()

    def _settle(self, run: Run, doubt_from: float = math.inf) -> Receipt:
        """Record an attempt's outcome, or leave its run pending. Return the spent receipt.

        Args:
            doubt_from: A failure after this time may be the work of a signal, and not the point's.
        """
        attempt = self.in_flight[run]
        outcome, outcomes = self.workers.outcome(attempt), self.ledger.spec.outcomes
        failed = outcome is not None and not read_values(outcomes, outcome.response)
        if outcome is None or (failed and not attempt.apart and attempt.ended_at > doubt_from):
            attempts = run.attempts - (attempt.receipt.pid() is None)  # It may never have begun.
            self.left_over.append(self.ledger.amend(run, attempts=attempts, ticket=None))
            self.started = [other for other in self.started if other is not run]
            attempt.receipt.discard()
        else:
            self._finish(run, outcome)
            self._count_failures(self.ledger.runs[-1])
        del self.in_flight[run]
        return attempt.receipt

    def _count_failures(self, run: Run) -> None:
        """A run of the target is in vain without an objective, whatever else it gives."""
        spec = self.ledger.spec
        needed = spec.goals.objectives if run.source == spec.target_id else spec.outcomes
        failed = all(run.value(at) is None for at in range(len(needed)))
        self.failures_in_a_row[run.source] = failed * (self.failures_in_a_row[run.source] + 1)
        if failed:
            self.last_failure[run.source] = run.failure_reason or "it gave no objective"

    def _finish(self, run: Run, outcome: Outcome) -> None:
        known, is_new = self.ledger.known_outcomes(), not self.ledger.has_worked(run.source)
        self.misnaming = self.misnaming or misnaming(self.ledger.spec, run, outcome, known, is_new)
        self.ledger.finish(run, outcome)
        self.bar.advance(run.cost)

    def _wind_down(self, *, interrupted: bool) -> None:
        """Keep what has finished and what is about to. The rest stays pending."""
        doubt_from = time.monotonic() - SIGNAL_DELAY_SECONDS if interrupted else math.inf
        try:
            running = sum(
                not (attempt.future.cancel() or attempt.future.done())
                for attempt in self.in_flight.values()
            )
            if running and self.workers.executor is not None:
                tqdm.write(
                    f"Stopping once {running} running evaluations have finished. "
                    "Press Ctrl-C to leave them pending instead.",
                    file=sys.stderr,
                )
                while True:
                    for run in self._ended():
                        self._settle(run, doubt_from)
                    if not self.in_flight:
                        break
                    with suppress(OSError):  # The last save reports it, with all that is at stake.
                        self.save()
                    self._wait()
        finally:
            for run in list(self.in_flight):
                self._settle(run, doubt_from)
            self.save()

    def _keeps_failing(self, source: int) -> bool:
        patience = self.max_failures * (2 if self.ledger.has_worked(source) else 1)
        return self.failures_in_a_row[source] >= patience

    def _report_wild(self) -> None:
        before, self.screened = self.screened, self.ledger.runs
        if news := news_of_wild(self.ledger.spec, self.ledger.space, before, self.screened):
            warnings.warn(news, stacklevel=4)

    def _report_failing_sources(self) -> None:
        for source, count in self.failures_in_a_row.items():
            dropped = self._keeps_failing(source)
            if dropped or (count > 1 and not self.ledger.has_worked(source)):
                warnings.warn(
                    f"Source {self.ledger.spec.sources[source].name!r} keeps failing: {count} "
                    f"times in a row{', so this run gave up on it' if dropped else ''}. "
                    f"The last failure: {self.last_failure[source]}",
                    RuntimeWarning,
                    stacklevel=4,
                )

    def _why_stopped(self) -> str:
        target = self.ledger.spec.target_id
        if len(self.started) >= self.max_iterations:
            return "max_iterations"
        if self.tolerance is not None and self.planner.is_settled:
            return "within the tolerance"
        if self._keeps_failing(target):
            return "the target keeps failing"
        if not self.ledger.has_worked(target):
            return "no result of the target within the budget"
        return "nothing useful within the budget"
