"""The sources of one call of `Campaign.run`: their checks before it, and their record during it."""

import inspect
import math
import warnings
from collections import Counter
from collections.abc import Mapping

import numpy as np

from mufasa_torch.campaign.checks import listed
from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.execution.command import Command, Solver
from mufasa_torch.execution.evaluation import Function
from mufasa_torch.execution.outcome import Outcome
from mufasa_torch.execution.workers import Evaluator


def example_run(ledger: Ledger, source: int) -> Run:
    """A run in the middle of a source's domain, which is not in the ledger."""
    space = ledger.space
    point = space.from_unit(np.full(len(space.inputs), 0.5), ledger.spec.sources[source])
    return Run(tuple(map(float, point)), source, cost=0.0)


def functions_by_id(functions: Mapping[str, Function], spec: Spec) -> dict[int, Function]:
    """The functions of the sources that can be run."""
    if not isinstance(functions, Mapping) or not functions:
        raise ValueError("functions must map the name of at least one source to its function.")
    for name, function in functions.items():
        if not callable(function) and not isinstance(function, Command):
            raise TypeError(f"The function of {name!r} is not callable: {function!r}.")
    by_id = sorted((spec.source_id(name), function) for name, function in functions.items())
    return {source: function for source, function in by_id if spec.sources[source].available}


def evaluators(
    functions: Mapping[int, Function], ledger: Ledger, is_queued: bool
) -> dict[int, Evaluator]:
    """Check the functions and commands before any budget is spent on calls that cannot work."""
    spec = ledger.spec
    checked: dict[int, Evaluator] = {}
    for source, function in functions.items():
        name, example = spec.sources[source].name, ledger.arguments(example_run(ledger, source))
        if isinstance(function, Command):
            is_target = source == spec.target_id
            checked[source] = Solver.checked(
                function, name, example, spec.outcomes, is_target=is_target, is_queued=is_queued
            )
            continue
        try:
            inspect.signature(function, follow_wrapped=False).bind(**example)
        except ValueError:
            pass  # Compiled functions may have no signature to check.
        except TypeError as error:
            raise TypeError(
                f"The function of {name!r} must take the inputs {[*example]} as keyword "
                f"arguments: {error}."
            ) from None
        checked[source] = function
    return checked


def bad_amount(spec: Spec, run: Run, outcome: Outcome) -> str:
    """The error in a cost or a noise that a run has returned; empty if there is none."""
    told = outcome.response if isinstance(outcome.response, Mapping) else {}
    source = spec.sources[run.source].name
    noises = told.get("noise")
    if not isinstance(noises, Mapping):
        noises = {spec.response: noises}
    elif unknown := [name for name in noises if name not in spec.outcomes]:
        return (
            f"Source {source!r} returned a noise of {listed(unknown)} in run {run.id}, but the "
            f"outcomes are {listed(spec.outcomes)}. The result is recorded without it."
        )
    for key, value in (("cost", told.get("cost")), *(("noise", each) for each in noises.values())):
        if isinstance(value, bool) or not isinstance(value, int | float):
            if value is not None:
                message = f"Source {source!r} returned a {key} that is not one number, so it is "
                warnings.warn(message + f"not used: {value!r}.", stacklevel=2)
        elif value < 0 or math.isinf(value):
            return (
                f"Source {source!r} returned the {key} {value:g} in run {run.id}: a {key} must be "
                "finite, and not negative. The result is recorded without it."
            )
    return ""


class Health:
    """Which sources are worth going on with.

    Attributes:
        given_up: For each source that is left alone though it has not failed, the reason.
    """

    def __init__(self, ledger: Ledger, max_failures: int) -> None:
        self.ledger, self.max_failures = ledger, max_failures
        self.failures_in_a_row: Counter[int] = Counter()
        self.last_failure: dict[int, str | None] = {}
        self.given_up: dict[int, str] = {}

    def note(self, run: Run) -> None:
        """A run of the target is in vain without an objective, whatever else it gives."""
        spec = self.ledger.spec
        needed = spec.goals.objectives if run.source == spec.target_id else spec.outcomes
        failed = all(run.value(at) is None for at in range(len(needed)))
        self.failures_in_a_row[run.source] = failed * (self.failures_in_a_row[run.source] + 1)
        if failed:
            self.last_failure[run.source] = run.failure_reason or "it gave no objective"

    def give_up(self, source: int, reason: str) -> None:
        self.given_up[source] = reason

    def is_given_up(self, source: int) -> bool:
        return source in self.given_up or self._keeps_failing(source)

    def has_run(self, source: int) -> bool:
        """Whether the campaign itself has had a result from a source, and not only been told."""
        return any(run.source == source and run.attempts for run in self.ledger.having("done"))

    def warn(self) -> None:
        names = self.ledger.spec.source_names
        for source, reason in self.given_up.items():
            warnings.warn(
                f"Source {names[source]!r} was given up for now: {reason}. That run stays pending.",
                RuntimeWarning,
                stacklevel=4,
            )
        for source, count in self.failures_in_a_row.items():
            dropped = self._keeps_failing(source)
            if dropped or (count > 1 and not self.ledger.has_worked(source)):
                warnings.warn(
                    f"Source {names[source]!r} keeps failing: {count} "
                    f"times in a row{', so this run gave up on it' if dropped else ''}. "
                    f"The last failure: {self.last_failure[source]}",
                    RuntimeWarning,
                    stacklevel=4,
                )

    def _keeps_failing(self, source: int) -> bool:
        patience = self.max_failures * (2 if self.ledger.has_worked(source) else 1)
        return self.failures_in_a_row[source] >= patience
