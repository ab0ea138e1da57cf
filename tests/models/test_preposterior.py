import pytest
import torch

from mufasa_torch import preposterior_variance
from tests.models.helpers import (
    assert_close,
    at,
    brute_force,
    data,
    fitted,
    inputs,
    rows,
    scrambled,
)

X, Y = data()
TARGET_X = inputs(3, seed=1)


@pytest.mark.parametrize("q", [1, 3])
def test_is_a_refit_with_signs_discrepancies_and_noise(q):
    model = scrambled(X, Y, 0.01 * Y, noise="learned", target_source=1)
    new, pending = rows(4, q, seed=2), rows(2, seed=3)
    expected = [
        brute_force(model, at(TARGET_X, 1), sampled=torch.cat([pending, each]))[1].diagonal()
        for each in new
    ]
    assert_close(preposterior_variance(model, TARGET_X, new, pending), torch.stack(expected))


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
@pytest.mark.parametrize("sources", [[1], [0, 2]])
def test_gradcheck(kernel, sources):
    model = scrambled(X, Y, kernel=kernel)
    assert torch.autograd.gradcheck(
        lambda target_X, x: preposterior_variance(model, target_X, at(x, sources), rows(1)),
        (inputs(2, seed=1).requires_grad_(), inputs(2, len(sources), seed=2).requires_grad_()),
    )


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
@pytest.mark.parametrize("repeats", [1, 2])
def test_gradients_are_finite_at_observed_and_repeated_points(kernel, repeats):
    model = fitted(X, Y, variant="paper", kernel=kernel)
    target_X = torch.cat([X[:2, :2], TARGET_X]).requires_grad_()
    new = X.unsqueeze(1).repeat(1, repeats, 1).requires_grad_()
    variance = preposterior_variance(model, target_X, new)
    variance.sum().backward()
    assert new.grad.isfinite().all() and target_X.grad.isfinite().all()
    assert (variance >= 0).all()
    assert (variance <= model.target_model().posterior(target_X).variance.T * (1 + 1e-6)).all()


def test_sampling_the_target_itself_leaves_no_variance():
    model = scrambled(X, Y, noise="none")
    after = preposterior_variance(model, TARGET_X, at(TARGET_X, 0).unsqueeze(1))
    assert after.diagonal().max() < 1e-5 * after.max()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((rows(2), rows(2, 1)), "`target_X` must have shape"),
        ((inputs(0), rows(2, 1)), "`target_X` must have at least one row"),
        ((TARGET_X, inputs(2, 1)), "`X` must have shape"),
        ((TARGET_X, rows(2, 1), rows(1) * torch.nan), "`X_pending` holds a NaN"),
        ((TARGET_X, at(inputs(2, 1), 4)), "unknown source id 4"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        preposterior_variance(scrambled(X, Y), *arguments)
