import numpy as np
import pytest
import torch

from mufasa_torch.models.forecast.particles import draw_posterior


def test_draws_follow_a_conjugate_posterior():
    like = torch.zeros((), dtype=torch.float64)
    draws = draw_posterior(
        lambda u: -0.5 * (u[:, 0] - 2).square() / 0.25, (2000, 3), np.random.default_rng(0), like
    )
    assert draws.mean(0).tolist() == pytest.approx([1.6, 0, 0], abs=0.1)
    assert draws.var(0).tolist() == pytest.approx([0.2, 1, 1], rel=0.15)
