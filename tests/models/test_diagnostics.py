import numpy as np
import pytest
import torch

from mufasa_torch import diagnose_sources
from tests.models.helpers import COSTS, assert_close, at, brute_force, data, fitted, scrambled


def test_leave_one_out_figures_are_those_of_leaving_each_row_out():
    X, Y = data()
    Y[[1, 8]] += 15
    model = scrambled(X, Y, noise={0: 0.25, 1: 1.0, 2: "none"})
    errors, covered = torch.zeros(2, 24, dtype=torch.float64)
    for row in range(24):
        mean, variance = brute_force(model, X[[row]], keep=[i for i in range(24) if i != row])
        errors[row] = Y[row, 0] - mean[0]
        covered[row] = errors[row].abs() <= 1.96 * (variance + [0.25, 1, 0][int(X[row, 2])]).sqrt()
    report = diagnose_sources(model, COSTS)
    assert_close(report.loo_rmse, [e.square().mean().sqrt() for e in errors.split([6, 10, 8])])
    assert_close(report.loo_coverage, [part.mean() for part in covered.split([6, 10, 8])])
    assert 0 < covered.mean() < 1
    assert_close(report.noise_std, [0.5, 1.0, 0.0], 1e-6)
    assert report.count.tolist() == [6, 10, 8]
    assert report.spend.tolist() == [600, 100, 8]


def test_replicates_and_a_source_without_observations():
    report = diagnose_sources(scrambled(*data((4, 5), batch=(2,)), sources=[0, 1, 9]))
    assert report.sources == (0, 1, 9)
    assert report.count.tolist() == [[4, 5, 0]] * 2
    assert report.loo_rmse.isnan().tolist() == [[False, False, True]] * 2
    assert report.spend.isnan().all()
    assert_close(report.correlation[:, 0], [1.0, 1.0])


def test_correlation_is_that_of_draws_from_the_posterior():
    X, Y = data((3, 4, 3))
    model = scrambled(X, Y, noise={0: "none", 1: 4.0, 2: "none"})
    mean, covariance = brute_force(model, torch.cat([at(X[:, :2], source) for source in range(3)]))
    draws = np.random.default_rng(0).multivariate_normal(mean.numpy(), covariance.numpy(), 20_000)
    draws = draws.reshape(-1, 3, 10)
    draws -= draws.mean(-1, keepdims=True)
    K = (draws @ draws.swapaxes(1, 2)).mean(0) / 10 + np.diag([0, 4.0, 0])
    assert_close(diagnose_sources(model).correlation, K[0] / np.sqrt(K[0, 0] * K.diagonal()), 0.01)


@pytest.mark.parametrize("seed", range(3))
def test_an_unrelated_source_is_told_from_a_useful_one(seed):
    X, Y = data((12, 20, 20), seed=seed)
    Y[32:] = torch.from_numpy(np.random.default_rng(seed).normal(20, 4, (20, 1)))
    report = diagnose_sources(fitted(X, Y))
    assert report.correlation[1] > 0.9
    assert report.loo_rmse[2] > 5 * report.loo_rmse[1]
    assert report.correlation[2].abs() < 0.6
