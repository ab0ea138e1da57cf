"""The loop behind `Campaign.run`: ask, evaluate, record, save."""

import inspect
import math
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from mufasa_torch.campaign.ledger import Run
from mufasa_torch.campaign.planner import Planner
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.campaign.start import Allowance

Function = Callable[..., float]
Outcome = tuple[float, str | None]

BUDGET_BAR = "{l_bar}{bar}| {n:.6g}/{total:.6g} [{elapsed}{postfix}]"
PLAIN_BAR = "{desc}: {n:.6g} [{elapsed}{postfix}]"


def evaluate(function: Function, inputs: dict[str, Any]) -> Outcome:
    """The response, or NaN and the reason. This may run in another process."""
    try:
        value: Any = function(**inputs)
        if value is None:
            return math.nan, "the function returned None"
        return float(value.item() if hasattr(value, "item") else value), None
    except Exception as error:
        return math.nan, f"{type(error).__name__}: {error}"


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
    return dict(sorted((spec.source_id(name), function) for name, function in functions.items()))


@dataclass
class Runner:
    """One call of `Campaign.run`, whose docstring explains these fields."""

    planner: Planner
    functions: dict[int, Function]
    budget: float
    max_iterations: int
    max_failures: int
    executor: Executor | None
    workers: int
    save: Callable[[], None]
    progress: bool

    def __post_init__(self) -> None:
        self.ledger = self.planner.ledger
        self.left_over = self.ledger.having("pending")
        self.started: list[Run] = []
        self.in_flight: dict[Future[Outcome], Run] = {}
        self.failures_in_a_row: Counter[int] = Counter()
        self.last_failure: dict[int, str | None] = {}

    def run(self) -> None:
        spec = self.ledger.spec
        if spec.target_id not in self.functions and not self._has_worked(spec.target_id):
            raise ValueError(
                f"The target, {spec.target!r}, has neither a function nor an observation, so "
                "there is nothing to guide the other sources."
            )
        self.save()  # Learn of a bad path before an evaluation of hours, not after.
        with tqdm(
            total=self.budget if math.isfinite(self.budget) else None,
            disable=not self.progress,
            desc="cost",
            bar_format=BUDGET_BAR if 0 < self.budget < math.inf else PLAIN_BAR,
        ) as self.bar:
            try:
                while self._start_next() or self.in_flight:
                    self._record_finished()
            except BaseException as error:
                self._wind_down(interrupted=not isinstance(error, Exception))
                raise
            self.bar.set_postfix(self._summary() | {"stopped": self._why_stopped()})
        self._report_failing_sources()

    def _start_next(self) -> bool:
        """Start one evaluation. Failing that, wait for one of those in flight to finish."""
        run = self._choose() if len(self.in_flight) < self.workers else None
        if run is None:
            wait(self.in_flight, return_when=FIRST_COMPLETED)
            return False
        self.started.append(run)
        arguments = self.functions[run.source], self.ledger.space.named(run.point)
        if self.executor is not None:
            self.in_flight[self.executor.submit(evaluate, *arguments)] = run
        else:
            future: Future[Outcome] = Future()
            self.in_flight[future] = run
            future.set_result(evaluate(*arguments))
        return True

    def _choose(self) -> Run | None:
        target = self.ledger.spec.target_id
        sources = tuple(source for source in self.functions if not self._keeps_failing(source))
        left = Allowance(sources, self.budget, self.max_iterations).after(self.started)
        # The other sources only serve to learn about the target, so they stop with it.
        if left.iterations < 1 or self._keeps_failing(target):
            return None
        for run in self.left_over:
            if run.source in sources and run.cost <= left.budget:
                self.left_over.remove(run)
                return run
        if self._is_confirmed(left):
            return None
        runs = self.planner.ask(1, left, extend_design=False)
        return runs[0] if runs else None

    def _is_confirmed(self, left: Allowance) -> bool:
        """Whether an optimisation has just made the last target run that it can afford.

        Cheap runs after it could move the predicted optimum, with no way left to confirm that.
        """
        spec = self.ledger.spec
        if spec.goal == "fit" or not self.started:
            return False
        last = self.started[-1]
        return last.source == spec.target_id and left.budget < last.cost

    def _record_finished(self) -> None:
        finished = [future for future in self.in_flight if future.done()]
        for future in finished:
            self._record(future, *future.result())
        if finished:
            self.save()

    def _record(self, future: Future[Outcome], response: float, reason: str | None) -> None:
        run = self.in_flight[future]
        self.ledger.finish(run, response, reason)
        del self.in_flight[future]
        if math.isfinite(response):
            self.failures_in_a_row[run.source] = 0
        else:
            self.failures_in_a_row[run.source] += 1
            self.last_failure[run.source] = self.ledger.runs[-1].failure_reason
        self.bar.set_postfix(self._summary(), refresh=False)
        # Rounding must not carry the bar past its end, of which it would warn.
        self.bar.update(min(run.cost, (self.budget - self.bar.n) * (1 - 1e-12)))

    def _wind_down(self, *, interrupted: bool) -> None:
        """Keep what has finished and what is about to. The rest stays pending."""
        try:
            for future in list(self.in_flight):
                if future.cancel():
                    del self.in_flight[future]
            self._salvage(interrupted)
            if self.in_flight:
                tqdm.write(
                    f"Stopping once {len(self.in_flight)} running evaluations have finished. "
                    "Press Ctrl-C to leave them pending instead.",
                    file=sys.stderr,
                )
            while self.in_flight:
                self.save()
                wait(self.in_flight, return_when=FIRST_COMPLETED)
                self._salvage(interrupted)
        finally:
            self.save()

    def _salvage(self, interrupted: bool) -> None:
        for future in [future for future in self.in_flight if future.done()]:
            has_outcome = not future.cancelled() and future.exception() is None
            # Ctrl-C reaches a solver's process too, and that failure says nothing of the point.
            if has_outcome and (math.isfinite(future.result()[0]) or not interrupted):
                self._record(future, *future.result())
            else:
                del self.in_flight[future]

    def _has_worked(self, source: int) -> bool:
        return any(run.source == source for run in self.ledger.having("done"))

    def _keeps_failing(self, source: int) -> bool:
        patience = self.max_failures * (2 if self._has_worked(source) else 1)
        return self.failures_in_a_row[source] >= patience

    def _report_failing_sources(self) -> None:
        for source, count in self.failures_in_a_row.items():
            dropped = self._keeps_failing(source)
            if dropped or (count > 1 and not self._has_worked(source)):
                warnings.warn(
                    f"Source {self.ledger.spec.sources[source].name!r} keeps failing: {count} "
                    f"times in a row{', so this run gave up on it' if dropped else ''}. "
                    f"The last failure: {self.last_failure[source]}",
                    RuntimeWarning,
                    stacklevel=4,
                )

    def _why_stopped(self) -> str:
        target = self.ledger.spec.target_id
        if len(self.started) == self.max_iterations:
            return "max_iterations"
        if self._keeps_failing(target):
            return "the target keeps failing"
        if not self._has_worked(target):
            return "no result of the target within the budget"
        return "nothing useful within the budget"

    def _summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"runs": len(self.started) - len(self.in_flight)}
        if self.ledger.spec.goal != "fit" and (best := self.ledger.best()):
            summary["best"] = f"{best.response:.6g}"
        if failed := self.ledger.having("failed"):
            summary["failed"] = len(failed)
        return summary
