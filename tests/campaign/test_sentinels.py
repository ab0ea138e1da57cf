import numpy as np
import pytest

from mufasa_torch.campaign.sentinels import find_wild

CLEAN = [0.79, 1.13, 0.5, 2.1, 0.68, 1.7]


def wild(values):
    return [values[at] for at in find_wild(values, ["a"] * len(values))]


@pytest.mark.parametrize(
    "code",
    [
        *(-999, 999, 9999, -9999.0, -99, 999.9, 99999999, -999.25, 9.99e37, -32768, 2**31 - 1),
        *(1e6, 1e20, -1e30, float(np.float32(1e20)), float(np.finfo("f4").max), 1.7976931e308),
        *(3.7e19, -6.1e11),
    ],
)
def test_codes_and_diverged_runs_are_found(code):
    assert wild([*CLEAN, code]) == [code]
    assert wild([code, code, *CLEAN, code]) == [code] * 3
    assert find_wild([*CLEAN, 1.2, code], "aaaaaabb") == [7]


def test_several_kinds_do_not_hide_each_other():
    assert wild([-999, 1e20, *CLEAN, 4.2e33, 8.8e15]) == [-999, 1e20, 4.2e33, 8.8e15]


def test_a_code_needs_few_results_beside_it():
    assert wild([17.5, 308.1, -999]) == [-999]
    assert wild([0, 0, 9999]) == [9999]
    assert wild([2.1e5, 3.3e5, 2.8e5, -999]) == [-999]
    assert find_wild([*CLEAN, -999, -999], "aaaaaabb") == [6, 7]


@pytest.mark.parametrize(
    "values",
    [
        [],
        [-999],
        [870, 999, 1204, 640],
        [-1500, -999, -720.5],
        [1.2, 3.4, 2.2, 99.9],
        [10.0**power for power in range(12)],
        [2.1e4, 8e4, 3.3e5, 1e7],
        [0, 0, 0, 0, 0, 0.93],
        [0, 0, 0, 0, 0, 4.4e18],
        [1e-17, -2e-17, 4e-17, 3e-17, 2e-17, 1],
        [*CLEAN, -1000],
        [*CLEAN, 999.0001, 999999.97],
        [*CLEAN, -48213.7],
    ],
    ids=str,
)
def test_results_that_only_resemble_them_are_not(values):
    assert wild(values) == []


def test_a_source_may_be_in_other_units():
    assert find_wild([*CLEAN, 2.1e9, 3.5e9], "aaaaaabb") == []
    assert find_wild([*CLEAN, 2.1e9], "aaaaaab") == []


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.normal(size=n) * 10 ** rng.uniform(-9, 12),
        lambda rng, n: rng.standard_cauchy(n),
        lambda rng, n: 10 ** rng.uniform(0, 7, n),
        lambda rng, n: 10 ** rng.normal(3, 1.5, n),
        lambda rng, n: 1e4 * np.exp(-(rng.uniform(0, 20, n) ** 2)),
        lambda rng, n: -1 / (1e-6 + np.append(rng.uniform(size=n - 1), 1e-4) ** 2),
    ],
    ids=["normal", "cauchy", "seven decades", "lognormal", "narrow peak", "sharp well"],
)
def test_heavy_tails_and_sharp_optima_are_left_alone(draw):
    rng = np.random.default_rng(0)
    for n in [2, 3, 5, 8, 15, 40] * 30:
        assert find_wild(draw(rng, n).tolist(), (np.arange(n) % 3 == 0).tolist()) == []
