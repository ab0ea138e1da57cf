"""The loop behind `Campaign.run`: ask, evaluate, record, save."""

import math
import sys
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial

from tqdm import tqdm

from mufasa_torch.campaign.curves import bad_curve
from mufasa_torch.campaign.planner import Planner
from mufasa_torch.campaign.record import Run, misnaming, read_values
from mufasa_torch.campaign.request import Request
from mufasa_torch.campaign.screening import news_of_wild
from mufasa_torch.execution.command import Solver
from mufasa_torch.execution.evaluation import Function
from mufasa_torch.execution.folders import Folders, RunFolder
from mufasa_torch.execution.interrupts import Interrupts
from mufasa_torch.execution.jobs import Job, discard
from mufasa_torch.execution.outcome import Ending, Outcome
from mufasa_torch.execution.processes import wait_until
from mufasa_torch.execution.progress import Progress, farewell
from mufasa_torch.execution.sources import Health, bad_amount, evaluators
from mufasa_torch.execution.sources import functions_by_id as functions_by_id
from mufasa_torch.execution.workers import Attempt, Call, Workers
from mufasa_torch.optim.stopping import is_confirmed
from mufasa_torch.utils.atomic import patiently

# A run that was under way at so many of the campaign's deaths may have caused them. From then on
# it has a process of its own, where its own crash can be told from a kill.
SUSPECT_ATTEMPTS = 2
MAX_KILLS = 3  # Of one run's solver alone, with SIGKILL, which is how it runs out of memory.
MAX_INTERRUPTIONS = 5  # Of one run in one call, after which its source is left alone.
DESIGN_SHARE = 0.3  # Of the budget and of the runs, beyond which workers rather wait for results.
# Ctrl-C reaches a solver's process too, and the campaign may notice it this much later.
SIGNAL_DELAY_SECONDS = 1.0


@dataclass
class Runner:
    """One call of `Campaign.run`, whose docstring explains these fields.

    Attributes:
        paid: The runs of earlier calls that count against this one's limits.
    """

    planner: Planner
    functions: dict[int, Function]
    budget: float
    max_iterations: float
    max_failures: int
    workers: Workers
    progress: bool
    tolerance: float | None = None
    paid: Sequence[Run] = ()

    def __post_init__(self) -> None:
        self.ledger = self.planner.ledger
        self.evaluators = evaluators(self.functions, self.ledger, self.workers.is_queued)
        self.started = {run.id: run for run in self.paid}  # All that this call has to pay for.
        self.in_flight: dict[Run, Attempt] = {}
        self.health = Health(self.ledger, self.max_failures)
        self.interruptions: Counter[tuple[int, bool]] = Counter()
        self.screened = self.ledger.runs
        self.fault = ""  # Why every further run would be paid for in vain.
        self.interrupts = Interrupts()

    def check(self, *, lasting: bool) -> None:
        spec = self.ledger.spec
        if spec.target_id not in self.functions and not self.ledger.has_worked(spec.target_id):
            raise ValueError(
                f"The target, {spec.target!r}, has neither a function nor an observation, so "
                "there is nothing to guide the other sources."
            )
        self.workers.check(self.evaluators.values(), lasting=lasting)

    def run(self, save: Callable[[], None], folders: Folders) -> None:
        self.check(lasting=folders.checkpoint is not None)
        self.save, self.folders = save, folders
        self.save()  # Learn of a bad path before an evaluation of hours, not after.
        self.bar = Progress(self.ledger, self.budget, self.paid, shown=self.progress)
        with self.interrupts, closing(self.bar), closing(self.workers):
            try:
                self._take_over()
                while self._start_next() or self.in_flight:
                    self._record_finished()
            except BaseException as error:
                self._wind_down(interrupted=not isinstance(error, Exception))
                raise
            self.bar.stop(self.why_stopped())
        self.health.warn()

    def _take_over(self) -> None:
        """Follow the runs that an earlier call began, which may have finished or may still run."""
        for run in self.ledger.having("pending"):
            if not run.ticket:
                continue
            folder = self.folders.of(run.id, run.ticket)
            if outcome := self.folders.outcome(run.id, run.ticket):
                self._finish(run, outcome)
                self.save()
            elif patiently(folder.was_created, self.folders.root.parent):
                resume = partial(Job.resume, folder, self.workers.slurm)
                self.in_flight[run] = patiently(resume, folder.records)
                self.started[run.id] = run
        self._record_finished()
        if self.in_flight and self.progress:
            tqdm.write(f"Still under way: {self._jobs_under_way()}", sys.stderr)

    def _start_next(self) -> bool:
        """Start one evaluation. Failing that, wait for one of those in flight to finish."""
        with self.interrupts.allowed():
            run = self._choose() if len(self.in_flight) < self.workers.count else None
            if run is None:
                self._wait()
                return False
        # The ticket is saved first: whenever this process is killed, the next finds the attempt.
        ticket, is_suspect = uuid.uuid4().hex, run.attempts >= SUSPECT_ATTEMPTS
        run = self.ledger.amend(run, attempts=run.attempts + 1, ticket=ticket)
        self.save()
        self.in_flight[run] = self.workers.submit(
            self.evaluators[run.source],
            self.ledger.arguments(run),
            run.id,
            self.folders.prepare(run.id, ticket),
            self.interrupts,
            isolate=is_suspect,
        )
        self.started[run.id] = run
        self.bar.show(len(self.in_flight))
        return True

    def _choose(self) -> Run | None:
        # The other sources only serve to learn about the target, so they stop with it.
        if self.health.is_given_up(self.ledger.spec.target_id):
            return None
        left = self._allowance()
        for run in self.ledger.having("pending"):
            can_run = run.source in left.sources and run not in self.in_flight
            if (
                can_run
                and left.iterations >= 1
                and self.planner.expected_costs([run])[0] <= left.budget
            ):
                return run
        if left.iterations < 1 or left.budget <= 0 or self._is_confirmed(left):
            return None
        extend = self._may_fill_round(left)
        runs = self.planner.ask(1, left, extend_design=extend, tolerance=self.tolerance)
        return runs[0] if runs else None

    def _may_fill_round(self, left: Request) -> bool:
        """Whether the start design may grow, so that no worker is idle during its last round."""
        is_early = (
            left.budget >= (1 - DESIGN_SHARE) * self.budget
            and left.iterations >= (1 - DESIGN_SHARE) * self.max_iterations
        )
        return is_early and len(self.started) % self.workers.count > 0

    def _allowance(self) -> Request:
        """What is left, if the runs under way cost what the finished ones lead one to expect."""
        sources = tuple(each for each in self.evaluators if not self.health.is_given_up(each))
        # One that fails tells no cost, and is booked as declared. So none counts as less than that.
        runs = list(self.in_flight)
        pairs = zip(runs, self.planner.expected_costs(runs), strict=True)
        overrun = math.fsum(max(expected - run.cost, 0.0) for run, expected in pairs)
        limits = Request(sources, self.budget - overrun, self.max_iterations)
        return limits.after([run.cost for run in self.started.values()])

    def _is_confirmed(self, left: Request) -> bool:
        if not self.started:
            return False
        spec, last = self.ledger.spec, next(reversed(self.started.values()))
        can_afford = partial(self.planner.can_afford_target, left.budget)
        return is_confirmed(spec.goal, last.is_target(spec), can_afford)

    def _wait(self) -> None:
        while self.in_flight and not self._ended():
            self.workers.wait(self.in_flight.values())

    def _ended(self) -> list[Run]:
        return [run for run, attempt in self.in_flight.items() if attempt.has_ended()]

    def _record_finished(self) -> None:
        ended = self._ended()
        self.interrupts.raise_waiting()  # It may be why they have ended.
        for run in ended:
            self.workers.raise_unless_died(self.in_flight[run])
        for run in ended:
            self._settle(run)
        if ended:
            self.save()
            self.bar.show(len(self.in_flight))
        before, self.screened = self.screened, self.ledger.runs
        if news := news_of_wild(self.ledger.spec, self.ledger.space, before, self.screened):
            warnings.warn(news, stacklevel=4)
        if self.fault:
            raise ValueError(self.fault)

    def _settle(self, run: Run, doubt_from: float = math.inf) -> None:
        """Record an attempt's outcome, or leave its run pending.

        Args:
            doubt_from: A failure after this time may be the work of a signal, and not the point's.
        """
        attempt = self.in_flight[run]
        ending: Ending | None = self.workers.ending(attempt)
        if ending and ending.fault:
            ending = self._after_fault(run, attempt.folder, ending)
        if ending is None:
            del self.started[run.id]
        elif ending.outcome is None or self._is_in_doubt(attempt, ending.outcome, doubt_from):
            self._after_interruption(run, attempt, ending.interruption)
        else:
            outcome = ending.outcome
            if run.attempts > SUSPECT_ATTEMPTS and isinstance(attempt, Call) and outcome.reason:
                reason = f"the run was interrupted twice, and then failed: {outcome.reason}"
                outcome = outcome._replace(reason=reason)
            self._finish(run, outcome)
        del self.in_flight[run]

    def _is_in_doubt(self, attempt: Attempt, outcome: Outcome, doubt_from: float) -> bool:
        if isinstance(attempt, Job) or attempt.apart or attempt.ended_at <= doubt_from:
            return False
        return not read_values(self.ledger.spec.outcomes, outcome.response)

    def _after_interruption(self, run: Run, attempt: Attempt, cause: str | None) -> None:
        is_ours = isinstance(attempt, Call) or attempt.is_ours
        self.interruptions[run.id, cause == "SIGKILL"] += is_ours
        if self.interruptions[run.id, True] >= MAX_KILLS:
            reason = f"the solver got SIGKILL {MAX_KILLS} times, as when it runs out of memory"
            self._finish(run, Outcome(math.nan, reason))
            return
        if self.interruptions[run.id, False] >= MAX_INTERRUPTIONS:
            why = f"run {run.id} was interrupted {MAX_INTERRUPTIONS} times, last by {cause}"
            self.health.give_up(run.source, why)
        may_have_killed_us = not is_ours and attempt.folder.pid() is not None
        self.ledger.amend(run, attempts=run.attempts - (not may_have_killed_us), ticket=None)
        del self.started[run.id]
        discard(attempt.folder)

    def _after_fault(self, run: Run, folder: RunFolder, ending: Ending) -> Ending | None:
        """What becomes of a run that its keeper could not start or read; None if it is to wait.

        A result that waits is read again by the next call, so a mended pattern costs no solve.
        """
        name, solver = self.ledger.spec.sources[run.source].name, self.evaluators.get(run.source)
        if ending.outcome is None:
            self.fault = self.fault or f"Source {name!r}, in {folder.path}: {ending.fault}"
            return Ending(interruption=ending.fault)
        if not isinstance(solver, Solver):
            return None
        read = partial(solver.reader.read, folder.path, ending.outcome.seconds)
        ending = patiently(read, folder.records)
        if not ending.fault:
            return ending
        job, was_reported = folder.read("job") or {}, folder.read("reported") is not None
        if job.get("digest") != solver.digest(self.ledger.arguments(run), run.id) and was_reported:
            return Ending(interruption="a change of its command")
        if self.health.has_run(run.source) or (was_reported and not self.fault):
            return ending
        for other, attempt in self.in_flight.items():
            if other.source == run.source:
                attempt.folder.write("reported")
        self.fault = self.fault or (
            f"The first result of {name!r} cannot be read, in {folder.path}: {ending.fault}\n"
            "Look there, and resume. If you change the results, the run is read again; if the "
            "command or a template, it is solved again; if nothing, it is recorded as it is."
        )
        return None

    def _finish(self, run: Run, outcome: Outcome) -> None:
        spec, known = self.ledger.spec, self.ledger.known_outcomes()
        self.fault = (
            self.fault
            or misnaming(spec, run, outcome, known, not self.ledger.has_worked(run.source))
            or bad_amount(spec, run, outcome)
            or bad_curve(spec, run, outcome)
        )
        self.ledger.finish(run, outcome)
        self.started[run.id] = finished = self.ledger.runs[-1]
        self.health.note(finished)
        self.bar.advance(finished.cost)

    def _wind_down(self, *, interrupted: bool) -> None:
        """Keep what has finished and what is about to. The rest stays pending."""
        doubt_from = time.monotonic() - SIGNAL_DELAY_SECONDS if interrupted else math.inf
        calls = {run: each for run, each in self.in_flight.items() if isinstance(each, Call)}
        try:
            running = sum(not (call.future.cancel() or call.has_ended()) for call in calls.values())
            if running and self.workers.executor is not None:
                tqdm.write(
                    f"Stopping once {running} running evaluations have finished. "
                    "Press Ctrl-C to leave them pending instead.",
                    file=sys.stderr,
                )
                while True:
                    for run in self._ended():
                        self._settle(run, doubt_from)
                    if calls.keys().isdisjoint(self.in_flight):
                        break
                    with suppress(OSError):  # The last save reports it, with all that is at stake.
                        self.save()
                    with self.interrupts.allowed():
                        self._wait()
        finally:
            for run, attempt in list(self.in_flight.items()):
                with suppress(OSError):  # A job whose folder is away keeps its ticket.
                    if isinstance(attempt, Job) and not self.workers.lasting:
                        attempt.stop()
                        wait_until(attempt.has_ended, seconds=10)
                    if isinstance(attempt, Call) or attempt.has_ended():
                        self._settle(run, doubt_from)
            if self.in_flight:
                tqdm.write(farewell(self._jobs_under_way(), self.folders.root), sys.stderr)
            self.save()

    def _jobs_under_way(self) -> str:
        names = self.ledger.spec.source_names
        return "".join(
            f"\n  run {run.id} ({names[run.source]}), {job.whereabouts()}, in {job.folder.path}"
            for run, job in self.in_flight.items()
            if isinstance(job, Job)
        )

    def why_stopped(self) -> str:
        target = self.ledger.spec.target_id
        if len(self.started) >= self.max_iterations:
            return "max_iterations"
        if self.tolerance is not None and self.planner.is_settled:
            return "within the tolerance"
        if self.health.is_given_up(target):
            return "the target keeps failing"
        if not self.ledger.has_target_result():
            return "no result of the target within the budget"
        return "budget spent, or no useful run left"
