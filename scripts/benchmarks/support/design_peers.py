"""What BoTorch and smt-optim need for the problems of `designs.py`."""

from collections.abc import Callable

import numpy as np
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import (
    LogConstrainedExpectedImprovement,
    LogProbabilityOfFeasibility,
)
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.models import SingleTaskGP
from numpy import ndarray
from torch import Tensor

from support.designs import Design
from support.tasks import Task


def design_acquisition(
    task: Design, model: SingleTaskGP, X: Tensor, Y: Tensor
) -> AcquisitionFunction:
    """qLogNEHVI, or constrained LogEI once a row is feasible. `Y` holds the negated values."""
    if task.reference is not None:
        reference = (-task.reference).tolist()
        return qLogNoisyExpectedHypervolumeImprovement(model, reference, X, prune_baseline=True)
    limits = dict.fromkeys(range(1, task.outcomes), (0.0, None))
    feasible = Y[(Y[:, 1:] >= 0).all(-1), 0]
    if len(feasible) == 0:
        return LogProbabilityOfFeasibility(model, limits)
    return LogConstrainedExpectedImprovement(model, feasible.max(), 0, limits)


def mfsego_constraints(task: Task, order: list[int]) -> list[dict]:
    """They are not metered: a run is paid for with its objective."""

    def constraint(source: int, column: int) -> Callable[[ndarray], float]:
        return lambda x: task.functions[source](np.ravel(x)[None])[0, column]

    return [
        {"fun": [constraint(source, column) for source in order], "upper": 0.0}
        for column in range(1, task.outcomes)
    ]
