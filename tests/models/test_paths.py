"""Pathwise draws against the moments that they should have."""

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

from tests.models.helpers import assert_close, data, inputs, moments, rows, scrambled, with_category

X, Y = data()
MANY = torch.Size([1500])


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        yield


def test_prior_paths_have_the_kernels_covariance():
    model = scrambled(*with_category(X, Y), cat_dims=[0], outcome_transform=None)
    test_X = with_category(rows(6, seed=1), Y[:6])[0]
    draws = draw_kernel_feature_paths(model, MANY, num_features=256)(test_X)
    prior = model.forward(model.transform_inputs(test_X))
    assert_close(draws.T.cov(), prior.covariance_matrix, 0.12)
    assert ((draws.mean(0) - prior.mean).abs() < 0.1 * prior.stddev).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"covar_module": ScaleKernel(RBFKernel(active_dims=[1])) + MaternKernel(nu=1.5)}],
)
def test_the_targets_paths_have_its_posterior(options):
    target, x = scrambled(X, Y, **options).target_model(), inputs(6, seed=1)
    draws, (mean, covariance) = draw_matheron_paths(target, MANY)(x), moments(target, x)
    assert ((draws.mean(0) - mean).abs() < 0.1 * covariance.diagonal().sqrt()).all()
    assert_close(draws.T.cov(), covariance, 0.15)


def test_each_replicates_paths_pass_through_its_own_data():
    X, Y = data(batch=(2,))
    target = scrambled(X, Y, noise="none").target_model()
    assert_close(
        draw_matheron_paths(target, torch.Size([3]))(X[:, :6, :2]),
        Y[:, :6, 0].expand(3, 2, 6),
        1e-3,
    )


def test_a_kernel_without_features_is_named():
    doubled = MaternKernel()
    doubled.forward = lambda *args, **params: 2 * MaternKernel.forward(doubled, *args, **params)
    for kernel, message in (
        (PeriodicKernel(), "none for a PeriodicKernel"),
        (doubled, "its own `forward`"),
        (RBFKernel() * MaternKernel(), "a product of two"),
    ):
        with pytest.raises(UnsupportedError, match=message):
            draw_matheron_paths(scrambled(X, Y, covar_module=kernel).target_model(), MANY[:0])
