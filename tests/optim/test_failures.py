"""Learning where runs fail, and filling the space while all results are equal."""

import pytest
import torch

from mufasa_torch import MultiFidelityLVGP, suggest
from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.optim.arguments import read_state

COSTS = {0: 10.0, 1: 1.0}
PLANE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def design(targets, cheap, seed=0):
    x = torch.quasirandom.SobolEngine(2, True, seed).draw(targets + cheap, dtype=torch.float64)
    return torch.column_stack([x, torch.arange(len(x)) >= targets])


def bowl(X):
    return (X[..., :2] - 0.8).square().sum(-1, keepdim=True)


def split(X, fails):
    """The model of the rows that work, and the others."""
    worked = X[~fails]
    model = MultiFidelityLVGP(worked, bowl(worked), sources=[0, 1], bounds=PLANE)
    return model.fit(fresh_starts=1), X[fails]


def is_safe(X, fails, rows):
    model, failed = split(X, fails)
    state = read_state([model], PLANE, COSTS, Aims(1, "minimize"), X_failed=failed)
    return state.is_safe(X.new_tensor(rows)).tolist()


def test_cheap_failures_warn_the_target():
    X = design(0, 24)
    assert is_safe(X, X[:, 0] > 0.7, [[0.9, 0.5, 0], [0.3, 0.5, 0]]) == [False, True]


def test_a_region_where_only_the_cheap_source_fails_stays_open_to_the_target():
    X = design(16, 24)
    fails = (X[:, 0] > 0.6) & (X[:, 2] == 1)
    assert is_safe(X, fails, [[0.9, 0.5, 0], [0.9, 0.5, 1]]) == [True, False]


def test_failures_at_random_close_no_region():
    X = design(10, 50)
    fails = torch.rand(60, generator=torch.Generator().manual_seed(0)) < 0.25
    assert all(is_safe(X, fails, (X[fails] + X.new_tensor([1e-3, 0, 0])).tolist()))


def test_many_rows_are_thinned_without_losing_the_edge():
    X = design(0, 400)
    worked, failed = X[X[:, 0] < 0.7], X[X[:, 0] >= 0.7]
    model = MultiFidelityLVGP(worked, bowl(worked), sources=[0, 1])
    state = read_state([model], PLANE, COSTS, Aims(1, "fit"), X_failed=failed)
    assert state.is_safe(X.new_tensor([[0.67, 0.5, 1], [0.72, 0.5, 1]])).tolist() == [True, False]


@pytest.mark.parametrize("goal", ["minimize", "fit"])
def test_a_step_keeps_out_of_the_region(goal):
    X = design(5, 20)
    model, failed = split(X, X[:, 0] > 0.6)
    step = suggest(model, PLANE, COSTS, goal, q=3, X_failed=failed, seed=0)
    assert step.X[:, 0].max() < 0.65 and step.target_X[:, 0].max() < 0.65


def test_an_optimum_at_the_edge_is_found_and_cheap_runs_take_the_risk():
    X = design(0, 6)
    while True:
        fails = X[:, :2].sum(-1) > 1.3
        # The best that works is 0.045, at (0.65, 0.65).
        if (bowl(X[~fails & (X[:, 2] == 0)]) < 0.05).any():
            break
        assert len(X) < 40
        model, failed = split(X, fails)
        step = suggest(model, PLANE, COSTS, X_failed=failed if len(failed) else None, seed=0)
        X = torch.cat([X, step.X])
    assert fails.any() and (X[fails, 2] == 1).all() and (X[:, 2] == 0).double().mean() < 0.2


def test_each_replicate_learns_from_its_own_failures():
    X = design(4, 20)
    order = [X[:, column].argsort() for column in (0, 1)]
    worked, failed = torch.stack([X[each] for each in order]).split([17, 7], dim=1)
    model = MultiFidelityLVGP(worked, bowl(worked), sources=[0, 1])
    state = read_state([model], PLANE, COSTS, Aims(1, "fit"), X_failed=failed)
    rows = X.new_tensor([[0.95, 0.3, 1], [0.3, 0.95, 1]]).unsqueeze(1).expand(-1, 2, -1)
    assert state.is_safe(rows).tolist() == [[False, True], [True, False]]


@pytest.mark.parametrize("goal", ["maximize", "fit"])
def test_equal_results_fill_the_space_mostly_with_the_cheap_source(goal):
    X = design(0, 4)
    model = MultiFidelityLVGP(X, 0 * X[:, :1], sources=[0, 1], bounds=PLANE).fit()
    step = suggest(model, PLANE, {0: 3.0, 1: 1.0}, goal, q=12, seed=0)
    assert (step.X[:, 2] == 0).sum() == 1 and step.expected_gain.isinf().all()
    tried = torch.cat([X, step.X])[:, :2]
    assert torch.cdist(design(0, 256, seed=1)[:, :2], tried).amin(-1).max() < 0.3
    assert all("equal" in reason for reason in step.reasons)


def test_equal_results_still_end_on_the_target():
    X = design(0, 4)
    model = MultiFidelityLVGP(X, 0 * X[:, :1], sources=[0, 1], bounds=PLANE).fit()
    assert suggest(model, PLANE, COSTS, remaining_budget=10.5, seed=0).X[0, 2] == 0
