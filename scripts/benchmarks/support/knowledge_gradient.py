"""BoTorch's loop from its tutorial "Multi-fidelity BO with discrete fidelities using KG".

As there, it starts from 16 random points at random fidelities, which are spread from 0.5 to 1,
buys batches of four, and ends with a run of the target where the posterior mean is best. Unlike
there, the costs are the task's own, the loop goes on until the budget ends, failed runs are left
out, and a pool gives the nearest design that the source has not run.
"""

from dataclasses import dataclass

import numpy as np
import torch
from botorch.acquisition import (
    FixedFeatureAcquisitionFunction,
    InverseCostWeightedUtility,
    PosteriorMean,
    qMultiFidelityKnowledgeGradient,
)
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.model import Model
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy import ndarray
from torch import Tensor

from support.logbook import MOST_RUNS, ROUNDING, Logbook

START_SIZE, BATCH_SIZE = 16, 4


@dataclass(frozen=True)
class Effort:
    """How hard the knowledge gradient is optimised.

    Attributes:
        inner_search: Options for the search of the mean, which starts each fantasy's point.
        open_batches: How many batches may use any source. Later ones have only the target, so
            that a limit on CPU time leaves no budget unspent.
    """

    fantasies: int
    restarts: int
    raw_samples: int
    iterations: int
    inner_search: dict[str, int]
    open_batches: int


EFFORTS = {
    "lean": Effort(16, 2, 32, 10, {"num_inner_restarts": 2, "raw_inner_samples": 128}, 4),
    "medium": Effort(32, 2, 64, 50, {"num_inner_restarts": 5, "raw_inner_samples": 512}, 12),
    "tutorial": Effort(128, 5, 128, 200, {}, MOST_RUNS),
}


def best_mean(model: SingleTaskMultiFidelityGP, d: int) -> tuple[Tensor, Tensor]:
    """Where the target's posterior mean is highest (`1 x d`), and its value there."""
    mean = FixedFeatureAcquisitionFunction(PosteriorMean(model), d + 1, [d], [1])
    options = {"batch_limit": 10, "maxiter": 200}
    return optimize_acqf(mean, _cube(d), q=1, num_restarts=10, raw_samples=1024, options=options)


def knowledge_gradient(
    model: SingleTaskMultiFidelityGP, value: Tensor, cost_model: Model, effort: Effort
) -> qMultiFidelityKnowledgeGradient:
    """The gain over `value` at the target, per cost. The last column is the fidelity."""
    d = model.train_inputs[0].shape[-1] - 1
    return qMultiFidelityKnowledgeGradient(
        model,
        num_fantasies=effort.fantasies,
        current_value=value,
        cost_aware_utility=InverseCostWeightedUtility(cost_model),
        project=lambda rows: project_to_target_fidelity(rows, {d: 1.0}, d + 1),
    )


def next_batch(
    model: SingleTaskMultiFidelityGP, value: Tensor, costs: dict[float, float], effort: Effort
) -> Tensor:
    """`BATCH_SIZE x (d + 1)` rows, at the fidelities that have `costs`."""
    d = model.train_inputs[0].shape[-1] - 1
    levels, prices = torch.tensor([*costs.items()], dtype=torch.double).T
    cost_model = GenericDeterministicModel(
        lambda rows: prices[(rows[..., d:] - levels).abs().argmin(-1, keepdim=True)]
    )
    acqf = knowledge_gradient(model, value, cost_model, effort)
    return optimize_acqf_mixed(
        acqf,
        _cube(d + 1),
        q=BATCH_SIZE,
        num_restarts=effort.restarts,
        raw_samples=effort.raw_samples,
        fixed_features_list=[{d: fidelity} for fidelity in costs],
        options={"batch_limit": 5, "maxiter": effort.iterations} | effort.inner_search,
    )[0]


def with_knowledge_gradient(logbook: Logbook, seed: int, effort: Effort) -> None:
    task, pool, d = logbook.task, logbook.task.pool, logbook.task.d
    if task.outcomes > 1:
        raise ValueError("BoTorch's multi-fidelity loop takes one outcome.")
    torch.manual_seed(seed)
    rng, count = np.random.default_rng(seed), len(task.costs)
    fidelities = np.linspace(1, 0.5, count)[np.argsort(np.argsort(np.negative(task.costs)))]
    rows, values, tried = [], [], [[] for _ in task.costs]

    def nearest(source: int, x: ndarray) -> ndarray | int:
        if pool is None:
            return x
        distances = np.square(pool - x).sum(-1)
        distances[tried[source]] = np.inf
        return int(distances.argmin())

    def leaves_last_run(source: int) -> bool:
        fits = task.costs[source] + 1 <= logbook.left + ROUNDING
        return fits and len(logbook.runs) + 1 < MOST_RUNS

    def run(source: int, x: ndarray) -> None:
        if leaves_last_run(source):
            tried[source].append(at := nearest(source, x))
            if np.isfinite(value := logbook(source, at)).all():
                rows.append([*(x if pool is None else pool[at]), fidelities[source]])
                values.append(-value)

    start = rng.random((START_SIZE, d)) if pool is None else rng.choice(pool, START_SIZE, False)
    for x in start:
        run(int(rng.integers(count)), x)
    for batch in range(MOST_RUNS):
        X, Y = torch.tensor(np.array(rows)), torch.tensor(np.array(values))
        model = SingleTaskMultiFidelityGP(X, Y, data_fidelities=[d])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        best, value = best_mean(model, d)
        logbook.advise(advice := nearest(0, best[0].numpy()))
        sources = filter(leaves_last_run, range(count if batch < effort.open_batches else 1))
        costs = {float(fidelities[source]): task.costs[source] for source in sources}
        if not costs:
            break
        for row in next_batch(model, value, costs, effort).detach().numpy():
            run(int(np.abs(fidelities - row[d]).argmin()), row[:d])
    logbook(0, advice)


def _cube(d: int) -> Tensor:
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.double)
