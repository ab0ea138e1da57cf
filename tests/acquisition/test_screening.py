import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.acquisition.screening import log_screening_rate

BAR = torch.zeros(1, 1, 1, dtype=torch.float64)


def rate(aims, mean, std, share, cost):
    mean, std, share = (torch.tensor([each], dtype=torch.float64) for each in (mean, std, share))
    log_cost = torch.tensor([math.log(cost)], dtype=torch.float64)
    return log_screening_rate(aims, mean, std, BAR, share, log_cost).exp().item()


def simulated(gain, news, cost):
    """The best ratio of gain to cost, over all bars on the news."""
    totals = np.cumsum(gain[np.argsort(-news)]) / len(gain)
    return (totals / (cost + np.arange(1, len(gain) + 1) / len(gain))).max()


@pytest.mark.parametrize(
    ("mean", "share", "cost"), [(-2, 0.9, 0.02), (-2, 0.3, 0.1), (0, 0.7, 0.1), (-1, 0.5, 0.4)]
)
def test_the_rate_is_that_of_simulated_screens(mean, share, cost):
    news, rest = np.random.default_rng(0).standard_normal((2, 400_000))
    target = mean + 2 * (math.sqrt(share) * news + math.sqrt(1 - share) * rest)
    expected = simulated(target.clip(0), news, cost)
    assert rate(Aims(1, "maximize"), [mean], [2], [share], cost) == pytest.approx(expected, 0.06)
    assert rate(Aims(1, "minimize"), [-mean], [2], [share], cost) == pytest.approx(expected, 0.06)


def test_news_of_a_constraint_alone_is_worth_a_screen():
    objective, news, rest = np.random.default_rng(0).standard_normal((3, 400_000))
    is_met = 1 - 0.9 * news + math.sqrt(0.19) * rest <= 0
    expected = simulated(objective.clip(0) * is_met, news, 0.05)
    aims = Aims(2, {0: "maximize"}, {1: (None, 0.0)})
    assert rate(aims, [0, 1], [1, 1], [0, 0.81], 0.05) == pytest.approx(expected, 0.06)


@pytest.mark.parametrize(
    ("share", "cost", "pays"), [(0, 0.01, False), (0.25, 0.5, False), (0.25, 0.05, True)]
)
def test_a_weak_source_beats_the_target_only_if_it_is_very_cheap(share, cost, pays):
    improvement = norm.pdf(1) - norm.cdf(-1)
    assert (rate(Aims(1, "maximize"), [-1], [1], [share], cost) > improvement) == pays
