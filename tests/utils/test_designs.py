import math

import numpy as np
import pytest
from scipy.stats import qmc

from mufasa_torch.studies.space_filling import allocate, fill, interleave
from mufasa_torch.utils.designs import box_design, pool_design


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("design", ["sobol", "lhs"])
def test_each_input_is_stratified(design):
    strata = np.sort((box_design(design, 16, 3, rng()) * 16).astype(int), axis=0)
    assert (strata == np.arange(16)[:, None]).all()


def test_the_latin_hypercube_is_optimised():
    plain = [qmc.discrepancy(qmc.LatinHypercube(3, rng=seed).random(12)) for seed in range(30)]
    assert qmc.discrepancy(box_design("lhs", 12, 3, rng())) < min(plain)


@pytest.mark.parametrize("design", ["sobol", "lhs", "random", "farthest"])
@pytest.mark.parametrize("size", [0, 1, 7])
def test_designs_have_distinct_points_at_any_size(design, size):
    assert len(set(pool_design(design, size, rng(1).random((7, 2)), rng()))) == size
    assert len(np.unique(box_design(design, size, 2, rng()), axis=0)) == size


def test_farthest_points_against_brute_force():
    pool = rng(1).random((40, 3))
    chosen = pool_design("farthest", 4, pool, rng())
    for k in range(1, 4):
        gaps = [min(math.dist(point, pool[i]) for i in chosen[:k]) for point in pool]
        assert chosen[k] == np.argmax(gaps)


@pytest.mark.parametrize(
    ("costs", "budget", "iterations", "expected"),
    [
        ([100, 10, 10, 10], 600, 20, [4, 5, 6, 5]),
        ([1000, 10, 10, 10, 10], 8000, 150, [7, 25, 25, 25, 25]),
        ([10, 1], 100, 1000, [5, 50]),  # Iterations to spare: equal spending.
        ([10, 1], 1000, 8, [8, 0]),  # Budget to spare: only the target.
        ([10, 1], math.inf, 8, [4, 4]),
        ([10, 1], 7, 20, [0, 7]),
        ([10, 1], 7, 0, [0, 0]),
    ],
)
def test_allocation(costs, budget, iterations, expected):
    room = dict.fromkeys(range(len(costs)), math.inf)
    assert allocate(dict(enumerate(costs)), budget, iterations, room) == dict(enumerate(expected))


def test_allocation_uses_both_limits_and_spreads_the_target():
    costs = {0: 1000, 1: 100, 2: 10, 3: 1}
    schedule = interleave(allocate(costs, 20000, 150, dict.fromkeys(costs, math.inf)))
    spent = np.cumsum([costs[source] for source in schedule])
    assert 140 <= len(schedule) <= 150  # Rounding a dear count up takes from the cheap ones.
    assert 19900 <= spent[-1] <= 20000
    assert np.abs(spent - np.linspace(0, 20000, len(spent))).max() < 1000


def test_filling_beats_fresh_sobol_points():
    start = {0: rng(1).random((5, 6)), 1: rng(2).random((10, 6))}
    pool, schedule = box_design("sobol", 1024, 6, rng()), np.array([0, 1, 1, 1] * 10)
    chosen = pool[fill(pool, start, schedule)]
    for source, points in start.items():
        added = chosen[schedule == source]
        rivals = [box_design("sobol", len(added), 6, rng(seed)) for seed in range(10)]
        ours, *theirs = (qmc.discrepancy(np.vstack([points, new])) for new in [added, *rivals])
        assert ours < min(theirs)


def test_filling_a_small_pool_repeats_nothing():
    pool = rng().random((6, 2))
    assert sorted(fill(pool, {0: pool[:2]}, [0] * 4)) == [2, 3, 4, 5]
