"""A step of each peer: a fit and the choice of a row. They minimise in every case."""

from collections.abc import Callable

import numpy as np
import torch
from botorch.acquisition import InverseCostWeightedUtility
from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Standardize
from botorch.optim import optimize_acqf_mixed
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from mufasa_torch.utils.rows import with_source
from support.paper_runs import Run


def botorch_fit(run: Run, iterations: int, last: MultiTaskGP | None = None) -> MultiTaskGP:
    """Fit in the unit cube, from the hyperparameters of the `last` model if there is one."""
    d = run.X.shape[-1] - 1
    lower, upper = run.setup.bounds
    X = torch.column_stack([(run.X[:, :d] - lower) / (upper - lower), run.X[:, d]])
    model = MultiTaskGP(X, -run.Y, d, output_tasks=[0], outcome_transform=Standardize(1))
    if last is not None:
        for parameter, fitted in zip(model.parameters(), last.parameters(), strict=True):
            parameter.data.copy_(fitted)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": iterations}})
    return model


def botorch_step(
    run: Run,
    fit_iterations: int,
    last: MultiTaskGP | None = None,
    search_iterations: int | None = None,
) -> Tensor:
    """`botorch_fit`, then multi-fidelity GIBBON."""
    model, d = botorch_fit(run, fit_iterations, last), run.X.shape[-1] - 1
    costs = run.X.new_tensor(list(run.setup.costs.values()))
    cost_model = GenericDeterministicModel(lambda rows: costs[rows[..., d:].long()])
    acqf = qMultiFidelityLowerBoundMaxValueEntropy(
        model,
        candidate_set=with_source(torch.rand(1000, d, dtype=costs.dtype), 0, d),
        cost_aware_utility=InverseCostWeightedUtility(cost_model),
        project=lambda rows: with_source(rows[..., :d], 0, d),
    )
    return optimize_acqf_mixed(
        acqf,
        costs.new_tensor([[0] * (d + 1), [1] * d + [len(costs) - 1]]),
        q=1,
        num_restarts=5,
        raw_samples=128,
        fixed_features_list=[{d: float(source)} for source in run.setup.costs],
        options={"maxiter": search_iterations} if search_iterations else None,
    )[0]


def nested(run: Run) -> Tensor:
    """As many rows of each source as `run` has, all at the head of one design, as MFSEGO needs."""
    *inputs, source = run.X.T
    design = torch.stack(inputs, dim=-1)[source == source.mode().values]
    sizes = {each: int((source == each).sum()) for each in run.setup.costs}
    return torch.cat([with_source(design[:n], each, len(inputs)) for each, n in sizes.items()])


def mfsego_step(run: Run) -> None:
    """One iteration of smt-optim's MFSEGO with its defaults, on `nested` rows."""
    from smt_optim import minimize

    def function(source: int) -> Callable[[np.ndarray], float]:
        return lambda x: run.setup.problem(torch.tensor([[*np.ravel(x), source]])).item()

    order = sorted(run.setup.costs, key=run.setup.costs.__getitem__)
    start = [run.X[run.X[:, -1] == source, :-1].numpy() for source in order]
    minimize(
        list(map(function, order)),
        run.setup.bounds.T.numpy(),
        method="mfsego",
        costs=sorted(run.setup.costs.values()),
        max_iter=1,
        driver_kwargs={"seed": run.seed, "results_dir": None, "xt_init": start},
        verbose=False,
    )
