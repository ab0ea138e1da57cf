import pytest
import torch

from mufasa_torch import ModelAverage
from tests.models.helpers import (
    BOUNDS,
    assert_close,
    assert_same_posterior,
    at,
    data,
    fitted,
    inputs,
    moments,
    respond,
    rows,
    scrambled,
)

TEST_X = rows(6, seed=1)


@pytest.fixture(scope="module")
def model():
    return fitted(*data())


def test_has_the_moments_of_the_mixture_of_its_members(model):
    average = ModelAverage(model, draws=3)
    weights = average.weights.flatten()
    means, covariances = map(
        torch.stack, zip(*(moments(member, TEST_X) for member in average._members()), strict=True)
    )
    mean = weights @ means
    second = torch.einsum("k,kij->ij", weights, covariances + means[:, :, None] * means[:, None])
    assert weights.sum().item() == pytest.approx(1.0)
    assert_close(moments(average, TEST_X)[0], mean)
    assert_close(moments(average, TEST_X)[1], second - mean.outer(mean))
    noisy = average.posterior(TEST_X, observation_noise=True)
    assert (noisy.variance > average.posterior(TEST_X).variance).all()


def test_the_seed_alone_decides_the_draws_and_the_model_is_left_alone(model):
    state, vector = torch.get_rng_state(), model.hyperparameter_vector()
    first, same, other = (
        ModelAverage(model, draws=2, seed=seed).posterior(TEST_X).mean for seed in (0, 0, 1)
    )
    assert first.equal(same) and not first.equal(other)
    assert torch.get_rng_state().equal(state)
    assert model.hyperparameter_vector().equal(vector)


def test_does_not_follow_later_changes_of_the_model():
    model = fitted(*data())
    average = ModelAverage(model, draws=1)
    before = average.posterior(TEST_X).mean
    model.load_state_dict(scrambled(*data(seed=1)).state_dict())
    assert average.posterior(TEST_X).mean.equal(before)


def test_intervals_hold_unseen_values_of_the_target():
    model = fitted(*data((4, 10, 6), batch=(6,)), bounds=BOUNDS)
    test_X = at(inputs(100, seed=7), 0)

    def coverage(posterior):
        return ((posterior.mean - respond(test_X)).square() < 3.84 * posterior.variance).double()

    averaged = coverage(ModelAverage(model).posterior(test_X)).mean()
    assert averaged > 0.85
    assert averaged >= coverage(model.posterior(test_X)).mean()


def test_bad_arguments_are_named(model):
    with pytest.raises(ValueError, match="`draws` must be at least 1"):
        ModelAverage(model, draws=0)
    with pytest.raises(ValueError, match="source column included"):
        ModelAverage(model, draws=1).posterior(inputs(2))


def test_a_replicate_is_averaged_alike_alone_and_in_a_batch():
    X, Y = data(batch=(2,))
    together = ModelAverage(fitted(X, Y), draws=2).posterior(rows(6, seed=1))
    alone = ModelAverage(fitted(X[1], Y[1]), draws=2).posterior(rows(6, seed=1))
    assert_close(together.mean[1], alone.mean, 1e-3)
    assert_close(together.variance[1], alone.variance, 1e-2)


def test_the_state_dict_carries_the_draws_and_the_transforms(model):
    average = ModelAverage(model, draws=2, seed=0)
    other = ModelAverage(fitted(*data(), bounds=2 * BOUNDS), draws=2, seed=1)
    assert not other.posterior(TEST_X).mean.allclose(average.posterior(TEST_X).mean)
    other.load_state_dict(average.state_dict())
    assert_same_posterior(other, average, TEST_X)


def test_follows_to_and_leaves_the_model_alone(model):
    average = ModelAverage(model, draws=2)
    mean = average.posterior(TEST_X).mean
    single = average.to(torch.float32).posterior(TEST_X.float()).mean
    assert single.dtype == torch.float32 and model.train_X.dtype == torch.float64
    assert_close(single, mean, 1e-4)
