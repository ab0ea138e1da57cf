"""A meter that keeps every run, and ends a search only at its budget."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from support.searches import Meter, SearchOver
from support.tasks import Task

MOST_RUNS = 200  # The default of `Campaign.run`.
ROUNDING = 1e-6  # A sum of costs may pass a budget by this much.


class Entry(NamedTuple):
    source: int
    value: ndarray
    spent: float  # With this run.

    def within(self, spend: float) -> bool:
        return self.spent <= spend + ROUNDING


class Logbook(Meter):
    """Evaluates a task's sources, and notes each value with what had been spent by then.

    A reading of the target is off by a normal error with the deviation `noise`. Its note is not.
    """

    def __init__(self, task: Task, noise: float = 0.0, seed: int = 0) -> None:
        super().__init__(task)
        self._noise, self._rng = noise, np.random.default_rng(seed)
        self.runs: list[Entry] = []
        self.advice: list[Entry] = []

    @property
    def left(self) -> float:
        return max(self.task.budget - self.spent, 0.0)

    def affords(self, source: int) -> bool:
        return self.task.costs[source] <= self.left + ROUNDING

    def __call__(self, source: int, x: ndarray | int) -> ndarray:
        if not self.affords(source):
            raise SearchOver
        self.runs.append(self._entry(source, x))
        self.spent = self.runs[-1].spent
        return self.runs[-1].value + (source == 0) * self._rng.normal(0, self._noise)

    def advise(self, x: ndarray | int) -> None:
        """Note where the method would run the target if it had to end now. It learns nothing."""
        self.advice.append(self._entry(0, x))

    def _entry(self, source: int, x: ndarray | int) -> Entry:
        value = np.ravel(self.task.functions[source](np.asarray(x)[None])).astype(float)
        return Entry(source, value, self.spent + self.task.costs[source])
