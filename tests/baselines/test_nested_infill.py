import numpy as np
import pytest
import torch

from mufasa_torch.baselines import CoKriging, suggest_cokriging
from mufasa_torch.optim import NoCandidateError

COSTS = {7: 1.0, 3: 2.0, 5: 10.0}


def test_the_point_has_the_largest_variance_of_the_target(nested, reference):
    model = nested().fit()
    rows = suggest_cokriging(model, nested.bounds, COSTS, seed=0)
    grid = torch.cartesian_prod(*(torch.linspace(*side, 31).double() for side in nested.bounds.T))
    variance = reference(model).predict(torch.cat([rows[:1, :-1], grid]).numpy())[1]
    assert variance[0] >= 0.999 * variance[1:].max()


def test_the_level_removes_most_variance_for_the_cost_of_all_levels_up_to_it(nested, reference):
    model = nested().fit()
    exact, chosen = reference(model), set()
    for ratio in np.geomspace(1e-3, 1e3, 9):
        for costs in ([1, ratio, ratio], [1, 1, ratio], [1, ratio, 1e4]):
            rows = suggest_cokriging(
                model, nested.bounds, dict(zip((7, 3, 5), costs, strict=True)), seed=0
            )
            left = [exact.predict(rows[:1, :-1].numpy(), level)[1][0] for level in range(-1, 3)]
            level = np.argmax((left[0] - np.array(left[1:])) / np.cumsum(costs))
            assert rows[:, -1].tolist() == [7, 3, 5][: level + 1]
            assert (rows[:, :-1] == rows[0, :-1]).all()
            chosen.add(level)
    assert chosen == {0, 1, 2}


def test_a_level_observed_at_the_point_is_not_sampled_again(nested):
    point = nested().train_X[20, :-1]  # Of the lowest level alone.
    near = torch.stack([point + 1e-6, point + 2e-6])
    rows = suggest_cokriging(nested().fit(), near, {7: 1.0, 3: 1e3, 5: 1e-3}, seed=0)
    assert rows.tolist() == [[*point.tolist(), 3], [*point.tolist(), 5]]


def test_a_point_of_the_target_is_never_proposed(nested):
    model = nested().fit()
    with pytest.raises(NoCandidateError):
        suggest_cokriging(model, model.train_X[0, :-1].expand(2, -1), COSTS, seed=0)


def test_a_loop_stays_nested_and_learns_the_target(nested):
    X = nested((40, 40, 40)).train_X[-40:]
    truth = nested((40, 40, 40)).train_Y[-40:, 0]
    model, extra, errors = nested((8, 4, 2)).fit(), X[:0], []
    for step in range(45):
        errors.append((model.predict(X[:, :-1])[0] - truth).square().mean().sqrt())
        extra = torch.cat([extra, suggest_cokriging(model, nested.bounds, COSTS, seed=step)])
        model = nested((8, 4, 2), extra).fit(warm_start=model)
    assert len(model.train_X.unique(dim=0)) == len(model.train_X)
    assert errors[-1] < errors[0] / 3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_device_dtype_and_the_global_generator_are_respected(nested, dtype):
    X, Y, bounds = (part.to(dtype) for part in (nested().train_X, nested().train_Y, nested.bounds))
    state = torch.get_rng_state()
    with torch.device("meta"):
        model = CoKriging(X, Y, hierarchy=[7, 3, 5], bounds=bounds).fit()
        rows = suggest_cokriging(model, bounds, COSTS, seed=3)
        mean, _ = model.predict(rows[:, :-1])
    assert rows.dtype == mean.dtype == dtype
    assert rows.equal(suggest_cokriging(model, bounds, COSTS, seed=3))
    assert torch.get_rng_state().equal(state)
