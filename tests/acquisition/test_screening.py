import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.acquisition.screening import log_screening_benefit

BAR = torch.zeros(1, 1, 1, dtype=torch.float64)
NEWS = norm.ppf((np.arange(200_000) + 0.5) / 200_000)


def benefit(aims, mean, std, share):
    mean, std, share = (torch.tensor([each], dtype=torch.float64) for each in (mean, std, share))
    return log_screening_benefit(aims, mean, std, BAR, share).exp().item()


def improvement(mean, std):
    return mean * norm.cdf(mean / std) + std * norm.pdf(mean / std)


def added(after, before):
    """The gain of choosing, after the news, between this input and one as good as it was."""
    return np.maximum(after, before).mean() - before


@pytest.mark.parametrize(("mean", "share"), [(-4, 0.9), (-2, 0.3), (0, 0.7), (1, 0.01)])
def test_the_benefit_is_what_the_choice_adds(mean, share):
    after = improvement(mean + 2 * math.sqrt(share) * NEWS, 2 * math.sqrt(1 - share))
    expected = pytest.approx(added(after, improvement(mean, 2)), rel=0.04)
    assert benefit(Aims(1, "maximize"), [mean], [2], [share]) == expected
    assert benefit(Aims(1, "minimize"), [-mean], [2], [share]) == expected


def test_news_of_a_constraint_alone_is_worth_a_screen():
    chance = norm.cdf((0.9 * NEWS - 1) / math.sqrt(0.19))
    expected = improvement(0, 1) * added(chance, norm.cdf(-1))
    aims = Aims(2, {0: "maximize"}, {1: (None, 0.0)})
    assert benefit(aims, [0, 1], [1, 1], [0, 0.81]) == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(("share", "cost"), [(0.01, 0.1), (0.25, 0.5), (0.25, 0.2), (0.9, 0.5)])
def test_a_screen_beats_the_target_when_both_runs_together_gain_more_for_their_cost(share, cost):
    alone = improvement(-1, 1)
    after = improvement(-1 + math.sqrt(share) * NEWS[::-1], math.sqrt(1 - share))
    together = (after.cumsum() / (cost * len(after) + np.arange(1, len(after) + 1))).max()
    assert (benefit(Aims(1, "maximize"), [-1], [1], [share]) / cost > alone) == (together > alone)
