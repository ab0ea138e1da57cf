"""Problems with constraints or with two objectives.

Column 0 of an evaluation is the objective, which is minimised. The others are constraints, which
are met at or below zero, or else a second objective.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from numpy import ndarray
from scipy.optimize import minimize

from support.tasks import Task, table_task

VOLUME_SHARE = 0.9
MFSEGO_SLACK = 1e-4  # Its own tolerance, which the goal grants to every method.


@dataclass(frozen=True)
class Design(Task):
    """A task whose functions give a column for each outcome.

    With a `reference` point both columns are objectives, and the optimum is minus their
    hypervolume. A constraint counts as met up to `slack`.
    """

    reference: ndarray | None = None
    slack: float = 0.0

    @property
    def goal(self) -> float:
        return super().goal if self.reference is None else VOLUME_SHARE * self.optimum

    def campaign_goals(self) -> dict:
        others = self.names[1:]
        if self.reference is None:
            return {"outcome_constraints": [f"{name} <= 0" for name in others]}
        reference = dict(zip(self.names, self.reference.tolist(), strict=True))
        return {"response": self.names, "reference_point": reference}

    def best(self, Y: ndarray) -> float:
        """The least feasible objective, or minus the hypervolume."""
        Y = Y[np.isfinite(Y).all(-1)]
        if self.reference is None:
            return Y[(Y[:, 1:] <= self.slack).all(-1), 0].min(initial=np.inf)
        front = DominatedPartitioning(torch.tensor(-self.reference), torch.tensor(-Y))
        return -front.compute_hypervolume().item()


def table_design(folder: Path, name: str, target: str, columns: dict[str, tuple]) -> Design:
    """A table whose outcomes are `sign * (column - limit)`, for each column's sign and limit."""
    tasks = [
        table_task(folder, name, target, column, sign) for column, (sign, _) in columns.items()
    ]
    shift = np.array([sign * limit for sign, limit in columns.values()])
    rows = np.arange(len(tasks[0].pool))
    by_source = zip(*(task.functions for task in tasks), strict=True)
    values = [np.column_stack([f(rows) for f in functions]) - shift for functions in by_source]
    functions = [each.__getitem__ for each in values]
    design = Design(**vars(tasks[0]) | {"functions": functions, "outcomes": len(columns)})
    return replace(design, optimum=design.best(values[0]))


@cache
def constrained_tables(folder: Path) -> list[Design]:
    bracket = {"stress_MPa": (1, 0), "mass_kg": (1, 0.35), "deflection_mm": (1, 3)}
    return [
        table_design(folder, "battery", "DFN", {"energy_Wh_kg": (-1, 0), "peak_temp_C": (1, 36)}),
        table_design(folder, "bracket", "fem_fine", bracket),
    ]


@cache
def battery_front(folder: Path) -> list[Design]:
    """Energy against temperature, where both are better than their medians."""
    design = constrained_tables(folder)[0]
    values = design.functions[0](np.arange(len(design.pool)))
    design = replace(design, reference=np.nanmedian(values, axis=0))
    return [replace(design, optimum=design.best(values))]


@cache
def published_designs() -> list[Design]:
    """Constrained pairs that smt-optim ships, at a cost ratio of 10."""
    from smt_optim.benchmarks.registry import get_problem

    def on_unit_cube(bounds: ndarray, parts: list[Callable]) -> Callable[[ndarray], ndarray]:
        lower, width = bounds[:, 0], np.ptp(bounds, axis=1)
        return lambda X: np.array([[float(f(lower + x * width)) for f in parts] for x in X])

    designs = []
    for name in ("Branin1", "Sasena1", "Gano"):
        problem = get_problem(name)
        levels = zip(problem.objective, *problem.constraints, strict=True)
        functions = [on_unit_cube(problem.bounds, parts) for parts in levels][::-1]
        optimum, median = _optimum_and_median(functions[0], problem.num_dim)
        # The goal is within 1 % of the optimum's size, or of its depth if that is less.
        depth = min(abs(optimum), median - optimum)
        task = name, problem.num_dim, functions, [1, 0.1], optimum, depth, 30
        designs.append(Design(*task, outcomes=1 + problem.num_cstr, slack=MFSEGO_SLACK))
    return designs


def _optimum_and_median(function: Callable[[ndarray], ndarray], d: int) -> tuple[float, float]:
    X = np.random.default_rng(0).random((4096, d))
    Y = function(X)
    starts = X[np.where((Y[:, 1:] <= 0).all(-1), Y[:, 0], np.inf).argsort()[:16]]
    slack = {"type": "ineq", "fun": lambda x: -function(x[None])[0, 1:]}
    ends = [
        minimize(lambda x: function(x[None])[0, 0], start, bounds=[(0, 1)] * d, constraints=slack)
        for start in starts
    ]
    return min(end.fun for end in ends if end.success), np.median(Y[:, 0])


SETS = {
    "constrained-pools": lambda seed, folder: constrained_tables(folder),
    "constrained-pairs": lambda seed, folder: published_designs(),
    "front": lambda seed, folder: battery_front(folder),
}
