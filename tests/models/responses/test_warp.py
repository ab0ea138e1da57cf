import numpy as np
import pytest
import torch

from mufasa_torch.models.responses.warp import Warp, learn_warps, logarithms
from tests.models.helpers import assert_close

x = torch.tensor(np.random.default_rng(0).random((50, 2)))
SOURCE = (torch.arange(50) >= 10).long()
WAVES = torch.sin(5 * x[:, 0]) + torch.cos(4 * x[:, 1])


def straightness(warps, y, source):
    """The correlation of a source's warped responses with the waves."""
    rows = source == SOURCE
    return abs(np.corrcoef(warps.at(source)(y[rows]), WAVES[rows])[0, 1])


@pytest.mark.parametrize("bend", [0.0, 0.3, -0.2])
def test_a_warp_has_its_inverse_and_its_slope(bend):
    warp = Warp(*x.new_tensor([1.0, bend]))
    z = warp(WAVES)
    assert_close(warp.inverse(z), WAVES)
    assert_close(warp.slope(WAVES), (warp(WAVES + 1e-7) - z) / 1e-7, 1e-6)


def test_the_pole_at_zero_gives_the_logarithm():
    warp, y = Warp(*x.new_tensor([4.0, 0.25])), WAVES.exp()
    assert_close(warp(y), 4 + 4 * (y / 4).log())
    assert warp(x.new_tensor([0.0, -1.0])).isneginf().all()


@pytest.mark.parametrize("offset", [0.0, 10.0])
def test_a_plain_response_is_left_alone(offset):
    assert not learn_warps(x, WAVES + offset, SOURCE, 2).bend.any()


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (-1e-6, 0), (1, -500), (-3, 7)])
def test_a_tail_is_drawn_in_on_either_side_and_in_any_units(factor, offset):
    y = factor * (2 * WAVES).exp() + offset
    warps = learn_warps(x, y, SOURCE, 2)
    assert min(straightness(warps, y, source) for source in (0, 1)) > 0.99


def test_each_source_has_its_own():
    y = torch.where(SOURCE == 1, (2 * WAVES).exp(), WAVES)
    warps = learn_warps(x, y, SOURCE, 2)
    assert warps.bend[0] == 0
    assert straightness(warps, y, 1) > 0.99


@pytest.mark.parametrize("target_rows", [0, 1, 3])
def test_a_source_with_few_rows_follows_the_others(target_rows):
    rows = slice(10 - target_rows, None)
    warps = learn_warps(x[rows], (2 * WAVES[rows]).exp(), SOURCE[rows], 2)
    assert warps.bend[0] == warps.bend[1] > 0


def test_no_value_is_rounded_into_a_pole():
    y = 10 ** (20 * WAVES)
    assert learn_warps(x, y, SOURCE, 2).at(SOURCE)(y).isfinite().all()
    assert straightness(logarithms(y, 2), y, 1) == pytest.approx(1)


def test_a_follower_never_reaches_the_pole():
    y = (2 * WAVES).exp() - 100 * (SOURCE == 0)
    assert learn_warps(x[8:], y[8:], SOURCE[8:], 2).at(SOURCE[8:])(y[8:]).isfinite().all()


@pytest.mark.parametrize("y", [0 * WAVES + 3, (WAVES - 1).relu()], ids=["constant", "plateau"])
def test_equal_responses_earn_no_pole(y):
    assert not learn_warps(x, y, SOURCE, 2).bend.any()
