"""Domains with nonlinear constraints and listed values."""

import math

import numpy as np
import pytest
import torch

from mufasa_torch import MultiFidelityLVGP
from mufasa_torch.optim.domains import read_domain
from mufasa_torch.optim.search import Domain, Search, maximize
from mufasa_torch.utils.checks import DataError, ShapeError

SIZES = [0.1, 0.15, 0.4, 0.9]


def cube(k, dtype=torch.float64):
    return torch.tensor([[0.0] * k, [1.0] * k], dtype=dtype)


def in_ball(radius, middle=0.0):
    return lambda X: radius**2 - (X - middle).square().sum(-1)


def generators(count=1):
    return [np.random.default_rng(seed) for seed in range(count)]


def best(score, domain, replicates=1, **options):
    shape, search = torch.Size([replicates]), Search(**options)
    X, values = maximize(
        lambda X: score(X[..., 0, :]), domain, shape, generators(replicates), search
    )
    values, at = values.max(0)
    return X[at, torch.arange(replicates)], values


@pytest.mark.parametrize(("radius", "k"), [(0.5, 2), (0.01, 3), (0.3, 8)])
def test_samples_fill_a_ball_evenly_however_small_it_is(radius, k):
    domain = Domain(cube(k), nonlinear=[in_ball(radius, 0.5)])
    X = domain.sample(512, generators(), blur=False)[:, 0]
    assert domain.holds(X).all()
    # The share of the ball's volume that lies nearer its middle is uniform.
    share = ((X - 0.5).norm(dim=-1) / radius) ** k
    assert share.mean().item() == pytest.approx(0.5, abs=0.1)


def test_a_row_outside_is_snapped_to_the_nearest_point():
    domain = Domain(cube(2), nonlinear=[in_ball(0.5)]).with_source(3, 1)
    snapped = domain.snap(torch.tensor([[0.6, 3, 0.8], [0.1, 3, 0.2]], dtype=torch.float64))
    assert snapped.flatten().tolist() == pytest.approx([0.3, 3, 0.4, 0.1, 3, 0.2], abs=1e-6)
    assert domain.holds(snapped).all()


@pytest.mark.parametrize(
    ("optimizer", "dtype"),
    [("batched", torch.float64), ("batched", torch.float32), ("optimize_acqf", torch.float64)],
)
def test_the_search_follows_a_curved_face_to_the_optimum(optimizer, dtype):
    weights = torch.tensor([1.0, 2.0, 3.0, 4.0, 5.0], dtype=dtype)
    domain = Domain(cube(5, dtype), nonlinear=[in_ball(0.8)])
    X, values = best(lambda X: X @ weights, domain, 2, optimizer=optimizer, restarts=2)
    assert values.tolist() == pytest.approx([0.8 * math.sqrt(55)] * 2, abs=3e-3)
    assert domain.holds(X).all()


def test_listed_values_an_equality_and_a_curve_together():
    ones = torch.ones(2, dtype=torch.float64)
    equality = [(torch.tensor([1, 2]), ones, 1.0), (torch.tensor([1, 2]), -ones, -1.0)]
    curve = [lambda X: 0.2 - X[..., 0] * X[..., 1]]
    domain = Domain(cube(3), constraints=equality, nonlinear=curve, levels={0: SIZES})
    drawn = domain.sample(256, generators(), blur=True)
    assert domain.holds(drawn).all() and drawn[..., 0].unique().tolist() == SIZES
    # For each size the best is at min(1, 0.2 / size): 1.1, 1.15, 0.9 and 1.12.
    X, _ = best(lambda X: X[..., 0] + X[..., 1], domain)
    assert X[0].tolist() == pytest.approx([0.15, 1.0, 0.0], abs=1e-6)


def test_the_search_ends_on_the_best_listed_value():
    domain = Domain(cube(2), levels={1: SIZES})
    X, _ = best(lambda X: -50 * (X - 0.3).square().sum(-1), domain)
    assert X[0].tolist() == pytest.approx([0.3, 0.4], abs=0.01)
    assert not domain.holds(torch.full((2,), 0.3, dtype=torch.float64))


@pytest.fixture(scope="module")
def model():
    X = torch.tensor([[0.1, 0.2, 0], [0.7, 0.4, 0], [0.3, 0.9, 1]], dtype=torch.float64)
    return MultiFidelityLVGP(X, X[:, :1], bounds=cube(2))


@pytest.mark.parametrize(
    "function", [lambda x: 0.3 - x[0] * x[1], lambda x: 0.3 - x.prod() if x[0] else x[0] + 1]
)
def test_botorchs_functions_of_one_row_sift_a_small_grid(model, function):
    domain = read_domain(model, cube(2), None, (), (), [(function, True)], {0: SIZES, -1: [1, 0.5]})
    assert domain.candidates.tolist() == [[0.1, 0.5], [0.1, 1], [0.15, 0.5], [0.15, 1], [0.4, 0.5]]


@pytest.mark.parametrize(
    ("nonlinear", "listed", "error", "message"),
    [
        ([lambda x: x.sum() - 3], None, DataError, "No point was found"),
        ([lambda x: x], None, ShapeError, "to a tensor of one"),
        ([(torch.sum, False)], None, DataError, "function of one row"),
        (None, {2: [1]}, DataError, "no numeric input"),
        (None, {0: [2, 3]}, DataError, "leaves no value"),
    ],
)
def test_bad_arguments_are_named(model, nonlinear, listed, error, message):
    with pytest.raises(error, match=message):
        read_domain(model, cube(2), None, (), (), nonlinear, listed)
