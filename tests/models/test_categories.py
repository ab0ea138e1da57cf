"""Categories with many levels and few rows."""

import math

import numpy as np
import torch

from mufasa_torch import LatentKernel, MultiFidelityLVGP
from tests.models.helpers import assert_close, at


def test_a_separation_sets_all_levels_equally_far_apart():
    kernel = LatentKernel(5, separated=True).double()
    kernel.initialize(log_distance=-20.0, log_separation=math.log(0.7))
    assert_close(kernel.correlation.detach(), np.where(np.eye(5), 1, math.exp(-0.49)), 1e-6)


def test_unrelated_levels_are_not_overfitted():
    rng = np.random.default_rng(0)
    codes = rng.integers(12, size=(260, 3))
    effects = rng.standard_normal((3, 12))
    y = torch.tensor(effects[range(3), codes].sum(-1) + 0.3 * rng.standard_normal(260))
    X, levels = at(torch.tensor(codes).double(), 0), dict.fromkeys(range(3), range(12))

    def error_and_coverage(**options):
        model = MultiFidelityLVGP(
            X[:60], y[:60, None], cat_dims=list(levels), cat_levels=levels, **options
        )
        posterior = model.fit().posterior(X[60:], observation_noise=True)
        miss = (posterior.mean[:, 0] - y[60:]).abs()
        return miss.mean(), (miss < 1.96 * posterior.variance[:, 0].sqrt()).double().mean()

    (error, coverage), free = error_and_coverage(), error_and_coverage(without=["separation"])
    assert error < free[0]
    assert coverage > 0.85 > free[1]


def test_a_state_saved_without_a_separation_predicts_as_it_did_and_can_be_refitted():
    rng = np.random.default_rng(0)
    x, codes = rng.random(24), np.arange(24) % 4
    X = at(torch.tensor(np.column_stack([x, codes])), 0)
    Y = torch.tensor(np.sin(5 * x) + np.cos(codes) * x).unsqueeze(-1)
    saved = MultiFidelityLVGP(X[:16], Y[:16], cat_dims=[1], without=["separation"]).fit()
    model, state = MultiFidelityLVGP(X[:16], Y[:16], cat_dims=[1]), saved.state_dict()
    model.load_state_dict(state)
    assert state.keys() == saved.state_dict().keys() != model.state_dict().keys()
    assert_close(model.posterior(X[16:]).mean, saved.posterior(X[16:]).mean)
    assert_close(model.posterior(X[16:]).variance, saved.posterior(X[16:]).variance)
    assert (model.fit(warm_start=model).posterior(X[16:]).mean - Y[16:]).abs().mean() < 0.2
