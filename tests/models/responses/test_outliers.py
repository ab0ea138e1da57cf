import numpy as np
import pytest
import torch

from mufasa_torch.models.responses.outliers import find_outliers

x = torch.tensor(np.random.default_rng(1).random((50, 2)))
SOURCE = (torch.arange(50) >= 10).long()
WAVES = torch.sin(5 * x[:, 0]) + torch.cos(4 * x[:, 1]) + 0.3 * SOURCE * x[:, 0]


def found(y, x=x, source=SOURCE):
    return find_outliers(x, y, source).nonzero().flatten().tolist()


def with_values(y, values):
    y = y.clone()
    y[list(values)] = y.new_tensor(list(values.values()))
    return y


@pytest.mark.parametrize("row", [3, 30], ids=["target", "cheap"])
@pytest.mark.parametrize("value", [31.7, -31.7, 7.3e5])
def test_a_diverged_row_is_found_in_any_source_and_units(row, value):
    y = with_values(WAVES, {row: value})
    assert found(y) == found(1e-8 * y + 1e-3) == [row]


def test_outliers_do_not_hide_one_another():
    assert found(with_values(WAVES, {2: 812.0, 20: 4e3, 30: 5e3, 40: -700.0})) == [2, 20, 30, 40]


@pytest.mark.parametrize(
    "y",
    [
        WAVES,
        (6 * WAVES).exp(),
        5 - (4 * WAVES).exp(),
        -(-80 * (x - x[20]).square().sum(-1)).exp(),
        (WAVES - 1.5).relu(),
        WAVES + 30 * (x[:, 0] > 0.85),
        0 * WAVES,
    ],
    ids=["plain", "ten decades", "lower tail", "narrow well", "plateau", "cliff", "constant"],
)
def test_sound_responses_have_none(y):
    assert found(y) == []


@pytest.mark.parametrize(("neighbour", "expected"), [(-45.0, []), (0.4, [3])])
def test_a_run_next_to_a_suspect_settles_it(neighbour, expected):
    y = with_values(WAVES, {3: -60.0})
    assert found(y) == [3]
    more = torch.cat([y, y.new_tensor([neighbour])]), torch.cat([x, x[3:4] + 0.002])
    assert found(*more, torch.cat([SOURCE, SOURCE[:1]])) == expected


def test_a_cliff_in_another_source_clears_a_row_as_far_out():
    y = with_values(WAVES, {3: 30.0})
    assert found(y) == [3]
    assert found(y + 32 * (x[:, 0] > 0.85) * SOURCE) == []


def test_a_target_kept_near_its_optimum_may_still_be_as_large_as_another_source():
    y = with_values(WAVES, dict(enumerate(-1.5 + 1e-4 * np.arange(9))) | {9: 1.0})
    assert found(y) == []
    assert found(y[:10], x[:10], SOURCE[:10]) == [9]
