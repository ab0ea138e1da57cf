from itertools import product

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import LinearConstraint, minimize

from mufasa_torch.numerics.minimize import Evaluation, Schedule, descend
from mufasa_torch.numerics.polytope import Polytope


def with_equality(weights, total, upper, whole=False):
    weights = np.array(weights, dtype=float)
    bounds = np.stack([0 * weights, upper + 0 * weights])
    is_whole = np.broadcast_to(whole, weights.shape)
    return Polytope(bounds, np.stack([weights, -weights]), np.array([total, -total]), is_whole)


def onto_simplex(x):
    ordered = np.sort(x)[::-1]
    return np.maximum(x - ((ordered.cumsum() - 1) / np.arange(1, len(x) + 1)).max(), 0)


@pytest.mark.parametrize("k", [2, 5, 30])
def test_the_projection_onto_a_simplex_is_that_found_by_sorting(k):
    X = np.random.default_rng(k).normal(0.3, 0.5, (200, k))
    projected = with_equality([1] * k, 1, 1).project(X)
    np.testing.assert_allclose(projected, [onto_simplex(x) for x in X], atol=1e-11)
    assert projected.min() == 0


@pytest.mark.parametrize("k", [3, 8])
def test_a_simplex_is_filled_evenly_and_has_its_vertices(k):
    simplex = with_equality([1] * k, 1, 1)
    np.testing.assert_allclose(simplex.filling.sum(-1), 1, atol=1e-11)
    for column in simplex.filling.T:
        assert stats.kstest(column, stats.beta(1, k - 1).cdf).statistic < 0.09
    assert set(simplex.corners[simplex.corners.max(-1) == 1].argmax(-1)) == set(range(k))


@pytest.mark.parametrize(("weights", "total"), [([1, 1, 1], 20), ([7, 11, 13], 101)])
def test_whole_columns_stay_whole_under_an_equality(weights, total):
    lattice = {x for x in product(range(21), repeat=3) if np.dot(x, weights) == total}
    polytope = with_equality(weights, total, 20, whole=True)
    found = set(map(tuple, polytope.filling))
    assert not polytope.is_empty
    assert found <= lattice
    assert len(found) > len(lattice) / 2


@pytest.mark.parametrize(
    ("polytope", "is_empty"),
    [
        (with_equality([1, 1], 2.001, 1), True),
        (with_equality([0.1, 0.2], 0.3, 1), False),
        (with_equality([2, 4], 7, 9, whole=True), True),
        (with_equality([2, 4], 7, 9, whole=[True, False]), False),
        (with_equality([1e-9, 1e6], 1, np.array([1e9, 1e-6])), False),
    ],
)
def test_a_set_without_a_point_is_told_from_one_with_little_room(polytope, is_empty):
    assert polytope.is_empty == is_empty
    assert is_empty or polytope.contains(polytope.filling).sum() > 100


def test_the_descent_under_constraints_ends_where_slsqp_does():
    rng, b, k = np.random.default_rng(0), 20, 5
    centre, weights = rng.normal(0.3, 0.4, (b, k)), rng.uniform(1, 30, (b, k))
    matrix, limits = np.array([[1.0] * k, [-1.0] * k, [2, -1, 0, 0, 0]]), np.array([1, -1, 0.1])

    def objective(x, index):
        gap = x - centre[index]
        return (weights[index] * np.cosh(gap)).sum(-1), weights[index] * np.sinh(gap)

    def on_tensors(x, running):
        return Evaluation(*map(torch.from_numpy, objective(x.numpy(), running.on_host)))

    start = torch.full((b, k), 0.2, dtype=torch.float64)
    schedule = Schedule(max_iterations=60, tolerance=1e-10, max_step=0.5, first_step=0.1)
    constraints = torch.tensor(matrix).expand(b, -1, -1), torch.tensor(limits).expand(b, -1)
    found, _ = descend(on_tensors, start, 0 * start, 5 * start, schedule, constraints=constraints)
    for index, x in enumerate(found):
        expected = minimize(
            lambda x, index=index: objective(x, index)[0],
            start[0].numpy(),
            bounds=[(0, 1)] * k,
            constraints=[LinearConstraint(matrix[0], 1, 1), LinearConstraint(matrix[2], 0.1)],
            tol=1e-12,
        )
        np.testing.assert_allclose(x, expected.x, atol=1e-4)
