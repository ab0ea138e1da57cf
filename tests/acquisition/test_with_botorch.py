"""Our acquisition functions under BoTorch's optimisers, and BoTorch's on our model."""

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    ProbabilityOfImprovement,
    UpperConfidenceBound,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qMultiFidelityKnowledgeGradient,
    qMultiFidelityLowerBoundMaxValueEntropy,
)
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.models import GenericDeterministicModel, ModelListGP
from botorch.optim import (
    optimize_acqf,
    optimize_acqf_discrete,
    optimize_acqf_mixed,
    optimize_acqf_mixed_alternating,
)
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

from mufasa_torch import (
    EIReductionPerCost,
    ExpectedImprovementForGlobalFit,
    ExpectedPredictionError,
    MeanSquaredError,
    MultiFidelityLVGP,
    VarianceReductionPerCost,
)
from tests.models.helpers import assert_close, at, data, fitted

X, Y = data((5, 8, 6))
LOWER, UPPER = X[:, :2].aminmax(dim=0)
# BoTorch's optimisers are tuned to the unit cube.
X = torch.cat([(X[:, :2] - LOWER) / (UPPER - LOWER), X[:, 2:]], dim=-1)
UNIT = X.new_tensor([[0, 0], [1, 1]])
WITH_SOURCE = at(UNIT, [0, 2])
SOURCES = [{2: source} for source in range(3)]
COSTS = {0: 10.0, 1: 1.0, 2: 0.5}
GRID = torch.cartesian_prod(*[torch.linspace(0, 1, 21, dtype=torch.float64)] * 2)
POOL = torch.cat([at(GRID, source) for source in range(3)])
EFFORT = {"num_restarts": 4, "raw_samples": 128}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def model():
    return fitted(X, Y, variant="paper", kernel="rbf", noise=1e-2)


@pytest.fixture(params=[VarianceReductionPerCost, EIReductionPerCost])
def acqf(request, model):
    target = model.target_model()
    scores = LogExpectedImprovement(target, target.train_Y.max())(GRID.unsqueeze(1))
    # These units of cost bring the values above the absolute tolerances of L-BFGS-B.
    unit = 1e-8 if request.param is EIReductionPerCost else 1e-3
    costs = {source: unit * cost for source, cost in COSTS.items()}
    return request.param(model, GRID[scores.argmax(), None], costs)


def best_on(acqf, points):
    with torch.no_grad():
        return acqf(points.unsqueeze(1)).max()


def test_both_stages_by_hand():
    model = MultiFidelityLVGP(X[:13], Y[:13])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert model.posterior(X[:13]).mean.shape == (13, 1)
    assert model.latent_positions().shape == model.source_correlation().shape == (2, 2)

    hf = model.target_model()
    x_star, _ = optimize_acqf(LogExpectedImprovement(hf, Y[:5].max()), UNIT, q=1, **EFFORT)
    acqf = VarianceReductionPerCost(model, target_X=x_star, costs={0: 1000.0, 1: 10.0})
    w, value = optimize_acqf_mixed(
        acqf, at(UNIT, [0, 1]), q=1, fixed_features_list=[{2: 0}, {2: 1}], **EFFORT
    )
    assert w[0, 2] == 1
    assert value >= 0.99 * best_on(acqf, POOL[POOL[:, 2] < 2])


@pytest.mark.parametrize(
    "build",
    [
        MeanSquaredError,
        lambda target: UpperConfidenceBound(target, beta=4.0),
        lambda target: ProbabilityOfImprovement(target, target.train_Y.max() + 2),
        lambda target: qLogExpectedImprovement(target, target.train_Y.max()),
        lambda target: qLogNoisyExpectedImprovement(target, target.train_X),
    ],
    ids=["MMSE", "UCB", "PI", "qLogEI", "qLogNEI"],
)
def test_first_stage_rules_under_optimize_acqf(model, build):
    acqf = build(model.target_model())
    _, value = optimize_acqf(acqf, UNIT, q=1, **EFFORT)
    with torch.no_grad():
        assert value >= acqf(GRID.unsqueeze(1)).quantile(0.98)


@pytest.mark.parametrize("rule", [ExpectedPredictionError, ExpectedImprovementForGlobalFit])
def test_rules_that_jump_between_observations_under_optimize_acqf(model, rule):
    acqf = rule(model.target_model())
    _, value = optimize_acqf(acqf, UNIT, q=1, retry_on_optimization_warning=False, **EFFORT)
    assert value >= acqf(GRID.unsqueeze(1)).quantile(0.98)


def test_optimize_acqf_with_a_fixed_source(acqf):
    w, value = optimize_acqf(acqf, WITH_SOURCE, q=1, fixed_features={2: 1}, **EFFORT)
    assert w[0, 2] == 1
    assert value >= 0.99 * best_on(acqf, at(GRID, 1))


def test_optimize_acqf_mixed_with_three_points_and_pending_ones(acqf):
    pending = POOL[acqf(POOL.unsqueeze(1)).argmax(), None]
    acqf.set_X_pending(pending)
    w, _ = optimize_acqf_mixed(acqf, WITH_SOURCE, q=3, fixed_features_list=SOURCES, **EFFORT)
    assert w.shape == (3, 3)
    assert acqf.X_pending.equal(pending)
    for index in range(3):
        acqf.set_X_pending(torch.cat([pending, w[:index]]))
        assert acqf(w[index, None]) >= 0.95 * best_on(acqf, POOL)


@pytest.mark.filterwarnings("ignore:Unknown solver options. tol")  # BoTorch's, from SciPy 1.18 on.
def test_optimize_acqf_mixed_alternating(acqf):
    # At values far above one, L-BFGS-B asks for a gradient that is smaller than its rounding.
    costs = {source: cost * best_on(acqf, POOL).item() for source, cost in acqf.costs.table.items()}
    acqf = type(acqf)(acqf.model, acqf.preposterior.rows[:, :2], costs)
    w, value = optimize_acqf_mixed_alternating(
        acqf, WITH_SOURCE, discrete_dims={2: [0, 1, 2]}, **EFFORT
    )
    assert w[0, 2].item() in COSTS
    assert value >= 0.95 * best_on(acqf, POOL)


def test_optimize_acqf_discrete(acqf):
    w, _ = optimize_acqf_discrete(acqf, q=2, choices=POOL)
    assert_close(acqf(w[:1])[0], best_on(acqf, POOL))
    acqf.set_X_pending(w[:1])
    assert_close(acqf(w[1:])[0], best_on(acqf, POOL))


def multi_fidelity_options():
    cost = GenericDeterministicModel(lambda X: 1 + 9.0 * (X[..., 2:] == 0))
    return {
        "project": lambda X: project_to_target_fidelity(X, {2: 0.0}, d=3),
        "cost_aware_utility": InverseCostWeightedUtility(cost),
    }


def test_multi_fidelity_knowledge_gradient(model):
    best, current = optimize_acqf(PosteriorMean(model.target_model()), UNIT, q=1, **EFFORT)
    acqf = qMultiFidelityKnowledgeGradient(
        model, num_fantasies=8, current_value=current, **multi_fidelity_options()
    )
    w, value = optimize_acqf(
        acqf,
        WITH_SOURCE,
        q=1,
        num_restarts=2,
        fixed_features={2: 1},
        options={"maxiter": 25},
        batch_initial_conditions=at(torch.cat([GRID[[90, 300], None], best.expand(2, 8, 2)], 1), 1),
    )
    assert w[0, 2] == 1 and value > 0


def test_multi_fidelity_gibbon(model):
    acqf = qMultiFidelityLowerBoundMaxValueEntropy(model, GRID, **multi_fidelity_options())
    w, value = optimize_acqf_mixed(acqf, WITH_SOURCE, q=1, fixed_features_list=SOURCES, **EFFORT)
    assert w[0, 2] != 0
    assert value >= 0.9 * best_on(acqf, POOL) > 0


def test_a_list_of_two_target_models_with_an_outcome_constraint(model):
    limit = fitted(X, X[:, :1] - 0.5 + 0.05 * X[:, 2:], variant="paper", kernel="rbf", noise=1e-4)
    both = ModelListGP(model.target_model(), limit.target_model())
    assert_close(both.posterior(GRID[:9]).mean[:, 1], limit.target_model().mean(GRID[:9]))

    def optimum(sign):
        acqf = qLogNoisyExpectedImprovement(
            both,
            model.target_model().train_X,
            sampler=SobolQMCNormalSampler(torch.Size([64]), seed=0),
            objective=GenericMCObjective(lambda samples, X: samples[..., 0]),
            constraints=[lambda samples: sign * samples[..., 1]],
        )
        return optimize_acqf(acqf, UNIT, q=1, **EFFORT)[0][0, 0]

    assert optimum(1) < 0.55
    assert optimum(-1) > 0.45
