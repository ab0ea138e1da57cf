import numpy as np
import pytest

from mufasa_torch.models.sensitivity import first_order_indices, sobol_indices
from mufasa_torch.utils.designs import sobol_points

# In closed form, for a = 7 and b = 0.1.
FIRST_ORDER, TOTAL = [0.3139, 0.4424, 0.0], [0.5576, 0.4424, 0.2437]


def ishigami(unit):
    x, y, z = (np.pi * (2 * unit - 1)).T
    return np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)


def halves(size, d):
    return np.hsplit(sobol_points(size, 2 * d, np.random.default_rng(0)), 2)


@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_ishigami_has_its_known_indices(offset):
    alone, total = sobol_indices(lambda X: offset + ishigami(X), *halves(8192, 3))
    assert alone == pytest.approx(FIRST_ORDER, abs=0.01)
    assert total == pytest.approx(TOTAL, abs=0.01)


def test_given_points_alone_yield_the_first_order():
    X = halves(8192, 3)[0]
    assert first_order_indices(X, ishigami(X)) == pytest.approx(FIRST_ORDER, abs=0.015)


def test_dependent_inputs_share_their_part_and_categories_have_no_order():
    rng = np.random.default_rng(0)
    x, level = rng.random(2000), rng.integers(100, size=2000)
    X = np.column_stack([x, 1 - x, level])
    assert first_order_indices(X, x, [2]) == pytest.approx([1, 1, 0], abs=0.02)
    assert first_order_indices(X, level % 2 * 1.0, [2]) == pytest.approx([0, 0, 1], abs=0.02)


def test_one_input_has_it_all_and_a_constant_has_nothing_to_share():
    assert np.ravel(sobol_indices(lambda X: X[:, 0], *halves(256, 1))) == pytest.approx(1, abs=0.02)
    assert not np.any(sobol_indices(lambda X: 0 * X[:, 0] + 3, *halves(16, 2)))
