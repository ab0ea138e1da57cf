"""The state of one replicate while it runs."""

import math
from typing import Any

import torch
from torch import Tensor

from mufasa_torch.studies.seeds import Stream, derive_seed
from mufasa_torch.studies.study_setup import StudySetup


class Replicate:
    """A replicate's data, spending and history, from a start of `n x (d+1)` and `n x m`."""

    def __init__(self, setup: StudySetup, index: int, seed: int, X: Tensor, Y: Tensor) -> None:
        self.setup, self.index, self.seed, self.X, self.Y = setup, index, seed, X, Y
        self.costs, self.is_measured = setup.charge(X)
        self.start_cost = tidy(sum(self.costs.tolist()))
        self.iteration = 0
        self.cost = 0.0
        self.warm_start: Any = None
        self.exhausted = False
        self.samples = [self._row(source=None)]

    @property
    def remaining_budget(self) -> float:
        return tidy((self.setup.config.stop.cost or math.inf) - self.cost)

    @property
    def step_seed(self) -> int:
        return derive_seed(self.seed, Stream.STEP, self.iteration)

    @property
    def progress(self) -> float:
        """The share used of whichever limit is nearer."""
        stop = self.setup.config.stop
        return max(self.iteration / max(stop.iterations, 1), self.cost / (stop.cost or math.inf))

    @property
    def stopped(self) -> bool:
        """Whether a stop rule holds. The sample that reaches the cost limit may overshoot it."""
        stop = self.setup.config.stop
        return (
            self.exhausted
            or self.iteration >= stop.iterations
            or self.remaining_budget <= 0
            or (stop.at_optimum and self.setup.at_optimum(self.samples[-1]["best"]))
        )

    def observe(self, X: Tensor, Y: Tensor) -> None:
        """Add the `k x (d+1)` samples of one iteration, and their `k x m` responses."""
        self.iteration += 1
        self.X, self.Y = torch.cat([self.X, X]), torch.cat([self.Y, Y])
        sources = [int(source) for source in X[:, -1].tolist()]
        costs, is_measured = self.setup.charge(X)
        self.costs = torch.cat([self.costs, costs])
        self.is_measured = torch.cat([self.is_measured, is_measured])
        self.cost = tidy(self.cost + sum(costs.tolist()))
        for source, x, y in zip(sources, X, Y, strict=True):
            values = [None if math.isnan(value) else value for value in y.tolist()]
            names = ["response", *self.setup.outcomes[1:]]
            sample = self.setup.describe(x) | dict(zip(names, values, strict=True))
            self.samples.append(self._row(self.setup.names[source]) | sample)

    def _row(self, source: str | None) -> dict[str, Any]:
        return {
            "iteration": self.iteration,
            "source": source,
            "cost": self.cost,
            "best": self.setup.scoring.best(self.Y[self.setup.structure.is_target(self.X)]),
            "rrmse": None,
        }


def tidy(cost: float) -> float:
    """Drop the rounding error of a sum, so that ten costs of 0.1 reach a limit of 1."""
    return float(f"{cost:.12g}")
