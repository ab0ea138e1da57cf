"""What BoTorch expects of a model, and that no cache outlives what it was made from."""

import pickle
from copy import deepcopy

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

from mufasa_torch import MultiFidelityLVGP, preposterior_variance
from tests.models.helpers import (
    BOUNDS,
    assert_close,
    assert_same_posterior,
    at,
    brute_force,
    data,
    fitted,
    inputs,
    moments,
    respond,
    rows,
    scrambled,
)

X, Y = data()
TEST_X = rows(5, seed=1)


@pytest.fixture
def model():
    """A model whose cache is filled."""
    model = scrambled(X, Y)
    model.posterior(TEST_X)
    return model


def assert_fresh(model):
    for actual, expected in zip(moments(model, TEST_X), brute_force(model, TEST_X), strict=True):
        assert_close(actual, expected)


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def test_a_noise_tensor_is_in_transformed_units_as_in_botorch(model):
    noise = torch.linspace(0.1, 0.5, 5, dtype=torch.float64).unsqueeze(-1)
    added = moments(model, TEST_X, observation_noise=noise)[1] - moments(model, TEST_X)[1]
    assert_close(added, (noise[:, 0] * Y.var()).diag())


def test_posterior_transform(model):
    transform = ScalarizedPosteriorTransform(X.new_tensor([-2.0]), offset=1.0)
    for view, test_X in ((model, TEST_X), (model.target_model(), TEST_X[:, :2])):
        mean, covariance = moments(view, test_X, posterior_transform=transform)
        assert_close(mean, 1 - 2 * moments(view, test_X)[0])
        assert_close(covariance, 4 * moments(view, test_X)[1])


def test_conditioning_is_bayes_rule_and_leaves_the_original_alone(model):
    new = rows(3, seed=2)
    mean, K = moments(model, torch.cat([TEST_X, new]))
    gain = K[:5, 5:] @ moments(model, new, observation_noise=True)[1].inverse()
    grown = model.condition_on_observations(new, respond(new))
    assert_close(moments(grown, TEST_X)[0], mean[:5] + gain @ (respond(new)[:, 0] - mean[5:]))
    assert_close(moments(grown, TEST_X)[1], K[:5, :5] - gain @ K[5:, :5])
    assert grown.train_X.equal(torch.cat([X, new]))
    assert_close(grown.train_Y, torch.cat([Y, respond(new)]))
    assert_same_posterior(model, scrambled(X, Y), TEST_X)
    assert_fresh(grown.fit(max_iterations=2))


def test_conditioning_with_a_known_noise():
    options = {"bounds": BOUNDS, "outcome_transform": None, "variant": "paper"}
    Yvar = 0.01 * Y
    grown = scrambled(X[:20], Y[:20], Yvar[:20], **options).condition_on_observations(
        X[20:], Y[20:], noise=Yvar[20:]
    )
    assert_same_posterior(grown, scrambled(X, Y, Yvar, **options), TEST_X, observation_noise=True)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_fantasies_have_the_preposterior_variance(batch):
    model = scrambled(*data(batch=batch))
    new, target_X = rows(3, *batch, 2, seed=2), inputs(5, seed=3)
    fantasy = model.fantasize(new, sampler(4))
    assert fantasy.batch_shape == (4, 3, *batch)
    variance = fantasy.posterior(at(target_X, 0)).variance.squeeze(-1)
    assert_close(variance, preposterior_variance(model, target_X, new).expand(4, 3, *batch, 5))
    twice = fantasy.fantasize(new, sampler(2)).posterior(at(target_X, 0)).variance.squeeze(-1)
    assert_close(twice[0, 0], preposterior_variance(model, target_X, torch.cat([new, new], -2)))
    with pytest.raises(UnsupportedError, match="cannot be fitted"):
        fantasy.fit()


def test_fantasies_are_differentiable_in_their_rows(model):
    def mean(x):
        return model.fantasize(at(x, [1, 2]), sampler(2)).posterior(TEST_X).mean

    assert torch.autograd.gradcheck(mean, inputs(2, seed=2).requires_grad_(), fast_mode=True)


def test_batch_cross_validation():
    X, Y = data((4, 8))
    result = batch_cross_validation(
        MultiFidelityLVGP, ExactMarginalLogLikelihood, gen_loo_cv_folds(X, Y)
    )
    assert result.posterior.mean.shape == (12, 1, 1)
    assert_close(result.posterior.mean[0], fitted(X[1:], Y[1:]).posterior(X[:1]).mean, 1e-4)


@pytest.mark.parametrize("as_target", [False, True])
def test_state_dict_round_trip(model, as_target):
    other = scrambled(X, Y, seed=1, bounds=2 * BOUNDS)
    other.posterior(TEST_X)
    if as_target:
        other.target_model().load_state_dict(model.target_model().state_dict())
    else:
        other.load_state_dict(model.state_dict())
    assert_same_posterior(other, model, TEST_X, observation_noise=True)


def test_loading_the_state_of_other_data_keeps_this_models_data_and_noise():
    source = scrambled(X[:20], 3 * Y[:20], noise=0.2)
    model = scrambled(X, Y, torch.full_like(Y, 0.1), noise=0.2, seed=1)
    model.load_state_dict(source.state_dict())
    assert model.hyperparameter_vector().equal(source.hyperparameter_vector())
    assert model.train_X.equal(X)
    assert_close(model.train_Y, Y)
    added = moments(model, TEST_X, observation_noise=True)[1] - moments(model, TEST_X)[1]
    assert_close(added.diagonal(), [0.3] * 5, 1e-4)
    assert_fresh(model)


@pytest.mark.parametrize("clone", [deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_predicts_alike_and_is_independent(model, clone):
    other = clone(model)
    assert_same_posterior(other, model, TEST_X)
    assert_fresh(other.fit(max_iterations=2))
    assert not other.hyperparameter_vector().equal(model.hyperparameter_vector())
    assert_same_posterior(model, scrambled(X, Y), TEST_X)


def test_to_another_dtype_and_back(model):
    mean, _ = moments(model, TEST_X)
    single, _ = moments(model.to(torch.float32), TEST_X.float())
    assert single.dtype == model.train_X.dtype == torch.float32
    assert_close(single, mean, 1e-5)
    double, _ = moments(model.to(torch.float64), TEST_X)
    assert double.dtype == model.train_X.dtype == torch.float64
    assert_close(double, mean, 1e-5)
    assert_fresh(model.fit(max_iterations=2))


@pytest.mark.parametrize("training", [False, True])
def test_set_train_data(model, training):
    new_X, new_Y = data((3, 4, 5), seed=4)
    model.train(training)
    given = new_X if training else model.transform_inputs(new_X)
    model.set_train_data(given, model.outcome_transform.eval()(new_Y)[0][:, 0], strict=False)
    assert_close(model.train_X, new_X)
    assert_fresh(model)
    assert_close(model.train_Y, new_Y)
    assert_fresh(model.fit(max_iterations=2))
    assert_close(model.train_Y, new_Y)


def test_the_factor_is_kept_until_a_parameter_or_an_outcome_changes(model):
    assert model.snapshot() is model.snapshot()
    model.mean_module.constant = 2.0
    assert_fresh(model)
    model.train_targets[0] += 1.0
    assert_fresh(model)


def test_a_factor_cached_in_inference_mode_still_gives_gradients():
    model, test_X = scrambled(X, Y), TEST_X.clone().requires_grad_()
    with torch.inference_mode():
        model.posterior(TEST_X)
    for _ in range(2):
        model.posterior(test_X).variance.sum().backward()
    assert (test_X.grad[:, :2] != 0).all()


@pytest.mark.parametrize("bounds", [None, BOUNDS])
def test_the_users_own_transforms_match_the_defaults(bounds):
    own = fitted(
        X,
        Y,
        input_transform=Normalize(3, indices=[0, 1], bounds=bounds),
        outcome_transform=Standardize(1),
    )
    assert_same_posterior(own, fitted(X, Y, bounds=bounds), TEST_X, 1e-6)


def test_a_non_linear_outcome_transform():
    model = scrambled(X, Y, outcome_transform=Log())
    mean, covariance = moments(scrambled(X, Y.log(), outcome_transform=None), TEST_X)
    assert_close(model.posterior(TEST_X).mean[:, 0], (mean + covariance.diagonal() / 2).exp())
    assert_close(model.train_Y, Y)
    with pytest.raises(UnsupportedError, match="linear `outcome_transform`"):
        preposterior_variance(model, inputs(1), TEST_X)


def test_the_target_model_is_a_view_that_follows_the_fit(model):
    target, x = model.target_model(), inputs(40, seed=1)
    model.fit(max_iterations=2)
    assert_close(moments(target, x)[1], moments(model, at(x, 0))[1])
    assert_close(target.mean(x), moments(model, at(x, 0))[0])
    assert target.train_X.equal(X[:6, :2])
    assert_close(target.train_Y, Y[:6])
    fantasy = target.fantasize(x[:2], sampler(3)).posterior(x[2:]).variance[0, :, 0]
    assert_close(fantasy, preposterior_variance(model, x[2:], at(x[:2], 0)), 1e-6)


def test_samples_at_repeated_rows_have_the_posteriors_spread_in_any_units():
    posterior = fitted(X, 1e-9 * Y).posterior(TEST_X.repeat(2, 1))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert_close(posterior.rsample(torch.Size([2000])).std(0), posterior.variance.sqrt(), 0.1)


@pytest.mark.parametrize("noise", ["learned", "none", {0: 0.3, 1: "learned", 2: "none"}])
def test_the_likelihoods_noise_can_be_set(noise):
    model = scrambled(X, Y, noise=noise)
    model.posterior(TEST_X)
    for value in (0.05, X.new_tensor([0.1, 0.2, 0.3])):
        model.likelihood.noise = value
        added = moments(model, TEST_X, observation_noise=True)[1] - moments(model, TEST_X)[1]
        expected = (value * X.new_ones(3))[TEST_X[:, 2].long()] * Y.var()
        assert_close(added.diagonal(), expected)
        assert_fresh(model)
    for bad, message in ((-1.0, "must be finite and at least"), (X.new_ones(2), "each source")):
        with pytest.raises(ValueError, match=message):
            model.likelihood.noise = bad
