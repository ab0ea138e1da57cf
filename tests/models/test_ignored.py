import pytest
import torch

from mufasa_torch.models.ignored import ignored_inputs


@pytest.fixture
def X():
    X = torch.rand(60, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    X[:, 3] = (3 * X[:, 3]).floor()
    return X


def formula(X):
    return torch.sin(3 * X[:, 0]) * X[:, 1]


def test_a_number_and_a_category_that_a_formula_ignores_are_found(X):
    assert ignored_inputs(X, formula(X), [3]) == {2, 3}
    assert ignored_inputs(X, formula(X) + 0.3 * (X[:, 3] == 1), [3]) == {2}


def test_a_weak_input_is_not_ignored(X):
    assert 2 not in ignored_inputs(X, formula(X) + 0.02 * X[:, 2], [3])


def test_an_input_that_was_held_is_not_ignored(X):
    X[:, 2] = 0.4
    assert ignored_inputs(X, formula(X), [3]) == {3}


def test_few_rows_and_equal_values_show_nothing(X):
    assert not ignored_inputs(X[:20], formula(X[:20]), [3])
    assert not ignored_inputs(X, 0 * formula(X), [3])
