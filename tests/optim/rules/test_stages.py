"""Each stage's optimum against textbook formulas on a dense grid."""

from itertools import product

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    UpperConfidenceBound,
    qLogExpectedImprovement,
)
from botorch.models.deterministic import GenericDeterministicModel
from scipy.stats import norm

from mufasa_torch import Search, suggest

COSTS = {0: 10.0, 1: 2.0, 2: 1.0}
LINE = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
PLANE = LINE.repeat(1, 2)
TICKS = torch.linspace(0, 1, 101, dtype=torch.float64)
GRID = torch.cartesian_prod(TICKS, TICKS)
FINE = torch.linspace(0, 1, 1001, dtype=torch.float64).unsqueeze(-1)
OPTIMIZERS = ["batched", "optimize_acqf"]


def at(x, source):
    return torch.column_stack([x, x.new_full((len(x),), source)])


def moments(model, x):
    posterior = model.posterior(at(x, 0).unsqueeze(-2))
    return posterior.mean.flatten().numpy(), posterior.variance.flatten().sqrt().numpy()


def gain_over_best(model, mean, goal):
    observed = model.target_model().train_Y
    return mean - observed.max().item() if goal == "maximize" else observed.min().item() - mean


def improvement(gain, std):
    return gain * norm.cdf(gain / std) + std * norm.pdf(gain / std)


def first_stage_value(model, rule, goal, x):
    """The rule at `x`, counted from the incumbent where it has no natural zero."""
    mean, std = moments(model, x)
    gain, target = gain_over_best(model, mean, goal), model.target_model()
    nearest = target.train_Y.flatten()[torch.cdist(x, target.train_X).argmin(-1)].numpy()
    return {
        "mmse": std**2,
        "eigf": (mean - nearest) ** 2 + std**2,
        "ei": improvement(gain, std),
        "pi": norm.cdf(gain / std),
        "ucb": gain + 2 * std,
        "mean": gain,
    }[rule]


def variance_reduction(model, target_X, rows):
    """Eq. 16 for each of `rows`, averaged over `target_X`, from the joint posterior."""
    joint = torch.cat([rows.unsqueeze(1), at(target_X, 0).expand(len(rows), -1, -1)], dim=1)
    covariance = model.posterior(joint, observation_noise=True).distribution.covariance_matrix
    return (covariance[:, 0, 1:].square().mean(-1) / covariance[:, 0, 0]).numpy()


def assert_scores_are_grid_maxima(step, score, grid, sources=(0, 1, 2)):
    best = {source: score(at(grid, source)).max() for source in sources}
    assert {source: step.scores[source].item() for source in sources} == pytest.approx(
        best, rel=0.01
    )
    assert step.X[0, -1] == max(best, key=best.get)
    assert score(step.X).item() == pytest.approx(max(step.scores.values()).item(), rel=1e-5)


@pytest.mark.parametrize(
    ("rule", "goal", "optimizer"),
    [
        *product(["mmse"], ["fit"], OPTIMIZERS),
        *product(["ei", "pi", "ucb", "mean"], ["minimize", "maximize"], ["batched"]),
        ("ei", "minimize", "optimize_acqf"),
    ],
)
def test_first_stage_reaches_the_grid_maximum(plane, rule, goal, optimizer):
    options = {"first_stage": rule, "second_stage": "target", "search": Search(optimizer=optimizer)}
    step = suggest(plane, PLANE, COSTS, goal, seed=0, **options)
    best = first_stage_value(plane, rule, goal, GRID).max()
    assert first_stage_value(plane, rule, goal, step.target_X) >= best - 0.01 * abs(best)
    assert step.X.equal(at(step.target_X, 0))
    assert step.scores[1] == step.scores[2] == 0


def test_eigf_comes_near_a_maximum_that_lies_on_a_jump(line):
    step = suggest(line, LINE, COSTS, "fit", first_stage="eigf", second_stage="target", seed=0)
    best = first_stage_value(line, "eigf", "fit", FINE).max()
    assert first_stage_value(line, "eigf", "fit", step.target_X) >= 0.95 * best


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_second_stage_maximises_eq_20_for_each_source(plane, optimizer):
    search = Search(optimizer=optimizer)
    step = suggest(plane, PLANE, COSTS, "fit", second_stage="variance", search=search, seed=0)

    def score(rows):
        return variance_reduction(plane, step.target_X, rows) / COSTS[int(rows[0, -1])]

    assert_scores_are_grid_maxima(step, score, GRID)


@pytest.mark.parametrize("goal", ["minimize", "maximize"])
def test_second_stage_maximises_eq_19_for_each_source(plane, goal):
    step = suggest(plane, PLANE, COSTS, goal, second_stage="ei", seed=0)
    mean, std = moments(plane, step.target_X)
    gain = gain_over_best(plane, mean, goal)

    def score(rows):
        after = np.sqrt(std**2 - variance_reduction(plane, step.target_X, rows))
        return (improvement(gain, std) - improvement(gain, after)) / COSTS[int(rows[0, -1])]

    assert_scores_are_grid_maxima(step, score, torch.cat([GRID, step.target_X]))


def test_integrated_variance_is_maximised_over_points_that_cover_the_domain(line):
    search = Search(reference_points=32)
    step = suggest(line, LINE, COSTS, "fit", second_stage="integrated", search=search, seed=0)
    assert step.target_X.flatten().histc(4, 0, 1).tolist() == pytest.approx([8] * 4, abs=1)

    def score(rows):
        return variance_reduction(line, step.target_X, rows) / COSTS[int(rows[0, -1])]

    assert_scores_are_grid_maxima(step, score, FINE)


@pytest.mark.parametrize("wrap", [lambda cost: cost, GenericDeterministicModel])
def test_a_cost_that_varies_with_x_moves_the_optimum(line, wrap):
    def cost(rows):
        return (3 - rows[..., 1:]) * (0.1 + 20 * (rows[..., :1] - 0.4) ** 2)

    step = suggest(line, LINE, wrap(cost), "fit", second_stage="variance", seed=0)

    def score(rows):
        return variance_reduction(line, step.target_X, rows) / cost(rows).flatten().numpy()

    assert_scores_are_grid_maxima(step, score, FINE)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_both_stages_on_mixed_inputs(mixed, optimizer):
    bounds = LINE.new_tensor([[0, 0, 0], [1, 9, 6]])
    grid = torch.cartesian_prod(TICKS, LINE.new_tensor([0, 5, 9]), LINE.new_tensor(range(7)))
    options = {"integer_dims": [2], "search": Search(optimizer=optimizer), "seed": 0}
    step = suggest(mixed, bounds, COSTS, second_stage="variance", **options)
    for row in (step.X[0], step.target_X[0]):
        assert row[1].item() in (0, 5, 9) and row[2].item() in range(7)
    best = first_stage_value(mixed, "ei", "minimize", grid).max()
    assert first_stage_value(mixed, "ei", "minimize", step.target_X) >= 0.99 * best

    def score(rows):
        return variance_reduction(mixed, step.target_X, rows) / COSTS[int(rows[0, -1])]

    assert_scores_are_grid_maxima(step, score, torch.cat([grid, step.target_X]), sources=(0, 1))


def test_both_stages_under_a_linear_constraint_that_binds(plane):
    options = {"goal": "fit", "second_stage": "variance", "seed": 0}
    constraints = [(torch.tensor([0, 1]), LINE.new_tensor([-1, -2]), -0.8)]
    constraints += [(torch.tensor([0, 1]), LINE.new_tensor([1, 1]), 0.3)]

    def is_feasible(x):
        return (x[:, 0] + 2 * x[:, 1] <= 0.8 + 1e-8) & (x[:, 0] + x[:, 1] >= 0.3 - 1e-8)

    assert not is_feasible(suggest(plane, PLANE, COSTS, **options).target_X)
    step = suggest(plane, PLANE, COSTS, inequality_constraints=constraints, **options)
    assert is_feasible(step.X) and is_feasible(step.target_X)
    grid = GRID[is_feasible(GRID)]
    assert moments(plane, step.target_X)[1] >= 0.995 * moments(plane, grid)[1].max()

    def score(rows):
        return variance_reduction(plane, step.target_X, rows) / COSTS[int(rows[0, -1])]

    assert_scores_are_grid_maxima(step, score, grid)


def test_a_limited_source_makes_its_best_offer_within_its_box(line):
    options = {"goal": "fit", "second_stage": "variance", "sources": [1], "seed": 0}
    free = suggest(line, LINE, COSTS, **options)
    box = 0.3 * LINE + (0.0 if free.X[0, 0] > 0.5 else 0.7)
    step = suggest(line, LINE, COSTS, source_bounds={1: box}, **options)
    assert step.target_X.equal(free.target_X)
    assert box[0] <= step.X[0, 0] <= box[1]

    def score(rows):
        return variance_reduction(line, step.target_X, rows) / COSTS[1]

    assert_scores_are_grid_maxima(step, score, box[0] + 0.3 * FINE, sources=[1])


def test_both_stages_are_exact_on_a_pool(plane):
    pool = GRID[::7]
    step = suggest(plane, None, COSTS, candidates=pool, second_stage="variance", seed=0)
    assert step.target_X[0].equal(pool[first_stage_value(plane, "ei", "minimize", pool).argmax()])
    scores = np.stack(
        [variance_reduction(plane, step.target_X, at(pool, s)) / COSTS[s] for s in COSTS]
    )
    source, index = np.unravel_index(scores.argmax(), scores.shape)
    assert step.candidate_index.tolist() == [index]
    assert step.X[0].tolist() == [*pool[index].tolist(), source]


def test_a_pending_row_counts_as_observed_at_its_prediction(plane):
    options = {"goal": "fit", "second_stage": "variance", "seed": 0}
    pending = at(suggest(plane, PLANE, COSTS, **options).target_X, 0)
    step = suggest(plane, PLANE, COSTS, X_pending=pending, **options)
    believer = plane.condition_on_observations(pending, plane.posterior(pending).mean)
    assert moments(believer, step.target_X)[1] >= 0.995 * moments(believer, GRID)[1].max()

    def score(rows):
        return variance_reduction(believer, step.target_X, rows) / COSTS[int(rows[0, -1])]

    assert_scores_are_grid_maxima(step, score, GRID)


@pytest.mark.parametrize(
    ("rule", "build"),
    [
        ("ei", lambda target: LogExpectedImprovement(target, target.train_Y.max())),
        ("ucb", lambda target: UpperConfidenceBound(target, beta=4.0)),
        ("ei", lambda target: qLogExpectedImprovement(target, target.train_Y.max())),
    ],
    ids=["LogEI", "UCB", "qLogEI"],
)
@pytest.mark.parametrize("built", [True, False])
def test_a_botorch_acquisition_as_first_stage(plane, rule, build, built):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first_stage = build(plane.target_model()) if built else build
    step = suggest(
        plane, PLANE, COSTS, "maximize", first_stage=first_stage, second_stage="target", seed=0
    )
    best = first_stage_value(plane, rule, "maximize", GRID).max()
    assert first_stage_value(plane, rule, "maximize", step.target_X) >= 0.97 * best


def test_a_function_that_builds_the_first_stage_sees_pending_rows_and_has_gradients(plane):
    seen = []

    def build(target):
        seen.append((len(target.train_X), torch.is_grad_enabled()))
        return UpperConfidenceBound(target, beta=4.0)

    suggest(plane, PLANE, COSTS, "maximize", q=3, first_stage=build, second_stage="target", seed=0)
    assert seen == [(5, True), (6, True), (7, True)]
