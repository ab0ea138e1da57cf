import pytest
import torch
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.utils.multi_objective.box_decompositions import NondominatedPartitioning

from mufasa_torch import (
    EIReductionPerCost,
    FeasibleImprovementReductionPerCost,
    LogFeasibleImprovement,
    fit_outcomes,
)

COSTS = {0: 1e-2, 1: 1e-3}
X = torch.tensor(
    [[0.05, 0], [0.4, 0], [0.95, 0], [0.2, 1], [0.6, 1], [0.8, 1]], dtype=torch.float64
)
Y = torch.stack([(4 * X[:, 0]).sin() + X[:, 0], (3 * X[:, 0]).cos()], -1) + 0.1 * X[:, 1:]
GRID = torch.linspace(0, 1, 101, dtype=torch.float64).view(-1, 1, 1)
BOUNDS = GRID[[0, -1], 0]


@pytest.fixture(scope="module")
def model():
    return fit_outcomes(X, Y)


def targets(model):
    return ModelListGP(*(each.target_model() for each in model.models))


def test_one_objective_gives_the_constrained_improvement_of_botorch(model):
    limits = {1: (0.5, None)}
    expected = LogConstrainedExpectedImprovement(targets(model), Y[0, 0], 0, limits)
    acqf = LogFeasibleImprovement(model, "maximize", limits)
    torch.testing.assert_close(acqf(GRID), expected(GRID), rtol=1e-5, atol=1e-5)


def test_two_objectives_give_the_hypervolume_improvement_of_botorch(model):
    front = NondominatedPartitioning(Y.new_tensor([0, -1]), Y[:3])
    expected = ExpectedHypervolumeImprovement(targets(model), [0, -1], front)
    acqf = LogFeasibleImprovement(model, {0: "maximize", 1: "maximize"}, ref_point={0: 0, 1: -1})
    torch.testing.assert_close(acqf(GRID).exp(), expected(GRID), rtol=1e-5, atol=1e-7)


def test_a_limit_that_cannot_bind_leaves_eq_19(model):
    target_X, rows = GRID[[30, 55], 0], torch.stack([X[2:4] * 0.7, X[3:5] * 0.9]).round(decimals=1)
    rows[..., 1] = rows[..., 1].round()
    acqf = FeasibleImprovementReductionPerCost(model, target_X, COSTS, "maximize", {1: (-99, None)})
    plain = EIReductionPerCost(model.models[0], target_X, COSTS)
    for each in (acqf, plain):
        each.set_X_pending(X.new_tensor([[0.33, 1]]))
    torch.testing.assert_close(acqf(rows), plain(rows), rtol=1e-6, atol=1e-9)


def test_both_stages_reach_their_maxima_under_botorchs_optimisers(model):
    aims, effort = ("maximize", {1: (0.5, None)}), {"q": 1, "num_restarts": 4, "raw_samples": 64}
    first = LogFeasibleImprovement(model, *aims)
    x_star, value = optimize_acqf(first, BOUNDS, **effort)
    assert value >= first(GRID).max() - 1e-6

    second = FeasibleImprovementReductionPerCost(model, x_star, COSTS, *aims)
    sources = [{1: 0.0}, {1: 1.0}]
    _, value = optimize_acqf_mixed(
        second, BOUNDS.repeat(1, 2), fixed_features_list=sources, **effort
    )
    rows = torch.cartesian_prod(GRID.flatten(), BOUNDS.flatten()).unsqueeze(-2)
    assert value >= 0.99 * second(rows).max() > 0
