import math

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from scipy.stats import norm

from mufasa_torch import (
    Campaign,
    LogBenefitPerCost,
    LogIntegratedBenefitPerCost,
    LogLookaheadImprovement,
    MultiFidelityEnsemble,
    MultiFidelityLVGP,
    VarianceReductionPerCost,
    suggest,
)

LINE, COSTS = torch.tensor([[0.0], [1.0]], dtype=torch.float64), {0: 10.0, 1: 1.0}
GRID = torch.linspace(0.003, 0.997, 200, dtype=torch.float64).view(-1, 1, 1)


def at(x, source):
    return torch.cat([x, torch.full_like(x, source)], dim=-1)


def data(sources, seed=0):
    x = np.random.default_rng(seed).random(len(sources))
    X = torch.tensor(np.column_stack([x, sources]))
    return X, (7 * X[:, :1]).sin() + X[:, 1:] * 0.4 * (3 * X[:, :1]).cos()


@pytest.fixture(scope="module")
def plain():
    return MultiFidelityLVGP(*data([1] * 4 + [0] * 3), bounds=LINE, without="doubt").fit()


def improvement(gain, std):
    return gain * norm.cdf(gain / std) + std * norm.pdf(gain / std)


@torch.no_grad()
def moments(model, x):
    posterior = model.posterior(at(x, 0))
    return posterior.mean.flatten().numpy(), posterior.variance.sqrt().flatten().numpy()


def test_the_first_stage_is_the_improvement_once_the_best_predicted_point_is_run(plain):
    inputs = plain.train_X[:, None, :1]
    predicted = moments(plain, inputs)[0]
    best = at(inputs[predicted.argmin()], 0)
    ahead = plain.condition_on_observations(best, plain.posterior(best).mean)
    mean, std = moments(ahead, GRID)
    value = LogLookaheadImprovement(plain)(GRID).exp()
    np.testing.assert_allclose(value, improvement(predicted.min() - mean, std), atol=1e-5)


def test_the_target_earns_its_expected_improvement_for_its_cost(plain):
    mean, std = moments(plain, GRID)
    expected = improvement(plain.target_model().train_Y.min().item() - mean, std) / 10
    value = LogBenefitPerCost(plain, GRID[0], COSTS)(at(GRID, 0)).exp()
    np.testing.assert_allclose(value, expected, atol=1e-5)


def test_a_fit_earns_the_fall_in_variance_for_its_cost_and_its_step(plain):
    rows = at(GRID[::9], 1)
    price = 1 + 9 * 0.1 / (2 - 0.1)  # The budget buys the target a tenth of the steps.
    expected = VarianceReductionPerCost(plain, GRID[:, 0], {0: 10.0, 1: price})(rows)
    limits = {"remaining_budget": 50.0, "remaining_iterations": 50}
    value = LogIntegratedBenefitPerCost(plain, GRID[:, 0], COSTS, **limits)(rows)
    torch.testing.assert_close(value.exp(), expected)


def test_cheap_runs_overdraw_their_credit_and_the_targets_runs_repay_it():
    def overdraft(sources):
        model = MultiFidelityLVGP(*data(sources), bounds=LINE, sources=[0, 1]).eval()
        return LogBenefitPerCost(model, GRID[0], COSTS).prices.overdraft.item()

    price, trust = 0.1 + 0.02 * 0.9, 0.6**2
    assert overdraft([1] * 8) == 0
    assert overdraft([1] * 12) == pytest.approx(12 * price - 2.8 * trust)
    assert overdraft([1] * 12 + [0]) == pytest.approx(12 * price - 3.8 * trust)
    assert overdraft([1] * 60 + [0]) == pytest.approx(1 - trust)


@pytest.mark.filterwarnings("ignore:Optimization failed")
def test_botorchs_optimisers_find_the_row_of_suggest_and_spread_a_batch():
    torch.manual_seed(0)
    model = MultiFidelityEnsemble(*data([1] * 4), bounds=LINE, sources=[0, 1]).fit()
    effort = {"num_restarts": 2, "raw_samples": 64}
    x_star, _ = optimize_acqf(LogLookaheadImprovement(model), LINE, q=1, **effort)
    second, sources = LogBenefitPerCost(model, x_star, COSTS), [{1: 0.0}, {1: 1.0}]
    rows, _ = optimize_acqf_mixed(
        second, LINE.repeat(1, 2), 2, fixed_features_list=sources, **effort
    )
    torch.testing.assert_close(rows[:1], suggest(model, LINE, COSTS, seed=0).X, atol=0.02, rtol=0)
    assert (rows[0] - rows[1]).abs().max() > 0.01 and second.X_pending is None


def test_rows_without_a_batch_are_scored_under_each_replicate():
    X, Y = map(torch.stack, zip(*(data([1, 1, 1, 0, 0], seed) for seed in (0, 1)), strict=True))
    model = MultiFidelityEnsemble(X, Y, bounds=LINE).eval()
    for stage, rows in (
        (LogLookaheadImprovement(model), GRID[:4]),
        (LogBenefitPerCost(model, GRID[9], COSTS), at(GRID[:4], 1)),
    ):
        torch.testing.assert_close(stage(rows[:, None]), stage(rows[:, None].repeat(1, 2, 1, 1)))


def test_a_reference_point_that_no_run_beats_is_no_convergence():
    x = np.array([0.0, 0.1, 0.22, 0.5, 0.9, 1.0])
    goal, reference = dict.fromkeys("ab", "minimize"), dict.fromkeys("ab", 0.02)
    campaign = Campaign({"x": (0, 1)}, {"rig": 1}, "rig", goal, reference_point=reference)
    campaign.tell({"x": x, "source": "rig", "a": (x - 0.2) ** 2, "b": (x - 0.8) ** 2})
    rig = {"rig": lambda x: {"a": (x - 0.2) ** 2, "b": (x - 0.8) ** 2}}
    assert len(campaign.run(rig, 1, tolerance=0.01, progress=False)) == 1
    assert campaign.expected_gain == math.inf
