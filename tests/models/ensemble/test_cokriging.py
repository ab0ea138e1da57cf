import numpy as np
import pytest
import torch

from mufasa_torch import MultiFidelityLVGP
from mufasa_torch.models.ensemble.cokriging import CoKrigingDraws
from mufasa_torch.models.ensemble.target_rows import TargetRows
from tests.models.helpers import assert_close, at, brute_force, data, inputs, scrambled

GRID = at(torch.linspace(0.02, 0.98, 60, dtype=torch.float64).unsqueeze(-1), 0)


def draws_of(model, noise=0.0, learns_noise=True):
    joint = model.snapshot()
    rows = TargetRows.of(joint, model.train_X, torch.tensor(noise, dtype=torch.float64))
    return CoKrigingDraws(joint, rows, learns_noise)


def cheap(x):
    return torch.sin(8 * np.pi * x)


def on_top_of_cheap(target, count):
    """The draws of the mean on the grid, relative to the target's spread, and the truth."""
    x = torch.linspace(0, 1, 50, dtype=torch.float64)
    own = torch.tensor((np.arange(count) + np.random.default_rng(0).random(count)) / count)
    X = torch.cat([at(x.unsqueeze(-1), 1), at(own.unsqueeze(-1), 0)])
    model = MultiFidelityLVGP(X, torch.cat([cheap(x), target(own)]).unsqueeze(-1)).fit()
    truth = target(GRID[:, 0])
    return draws_of(model).predict(GRID)[0].T / truth.std(), truth / truth.std()


def test_a_view_is_the_posterior_on_the_cheap_rows():
    model, X = scrambled(*data()), at(inputs(5, seed=1), 1)
    view = model.snapshot().without(torch.arange(24) < 6)
    for pair in zip(view.moments(X), brute_force(model, X, keep=list(range(6, 24))), strict=True):
        assert_close(*pair)


@pytest.mark.parametrize("counts", [(6, 10, 8), (6,)], ids=["three sources", "alone"])
def test_predictions_at_the_rows_agree_with_leaving_them_out(counts):
    """With known noise `v`, `y - mean = v e / s^2` and `variance = v - v^2 / s^2`."""
    X, Y = data(counts)
    draws = draws_of(scrambled(X, Y), noise=0.5, learns_noise=False)
    (mean, variance), (error, spread) = draws.predict(X[:6]), draws.leave_one_out()
    assert (draws.noise == 0.5).all()
    assert_close(Y[:6] - mean, 0.5 * error / spread, 1e-5)
    assert_close(variance, 0.5 - 0.25 / spread, 1e-5)


@pytest.mark.parametrize(
    "target",
    [
        lambda x: 5e3 - 300 * cheap(x) + 200 * x,
        lambda x: (0.2 + 2 * x) * cheap(x),
        lambda x: cheap(x).square(),
    ],
    ids=["reversed, in other units", "varying scale", "nonlinear"],
)
def test_ten_rows_find_the_relation_to_four_waves(target):
    means, truth = on_top_of_cheap(target, 10)
    assert (means.mean(0) - truth).square().mean().sqrt() < 0.15


def test_two_rows_leave_the_sign_open():
    means, truth = on_top_of_cheap(cheap, 2)
    slopes = means @ truth / truth.square().sum()
    assert slopes.min() < 0.2
    assert slopes.median() > 0.6
