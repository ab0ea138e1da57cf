import copy
import pickle

import numpy as np
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.models import ModelListGP
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood

from mufasa_torch import (
    EIReductionPerCost,
    ModelAverage,
    MultiFidelityEnsemble,
    MultiFidelityLVGP,
    diagnose_sources,
)
from tests.models.helpers import assert_close

BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def rows(counts, seed=0):
    sources = np.repeat(range(len(counts)), counts)
    x = np.random.default_rng(seed).random((len(sources), 2))
    return torch.tensor(np.column_stack([x, sources]))


def log_rate(X):
    a, b, source = X.split(1, dim=-1)
    return 5 * (4 * a).sin() * (3 * b).cos() * b + 4 * a * b + source * (0.3 * b + 0.5)


def error(mean, truth):
    return ((mean - truth).square().mean().sqrt() / truth.std()).item()


X, NEW = rows([7, 43], seed=1), rows([200], seed=9)


@pytest.fixture(scope="module")
def model():
    return MultiFidelityEnsemble(X, log_rate(X).exp(), bounds=BOUNDS).fit()


def test_a_peak_that_only_the_cheap_source_shows_is_predicted_as_by_a_logarithm_by_hand(model):
    truth = log_rate(NEW).exp()
    assert truth.max() > 10 * model.target_model().train_Y.max()
    by_hand = MultiFidelityLVGP(X, log_rate(X), bounds=BOUNDS).fit().posterior(NEW).mean.exp()
    assert error(model.posterior(NEW).mean, truth) < max(1.5 * error(by_hand, truth), 0.02)
    assert_close(model.train_Y, log_rate(X).exp())


def test_a_useless_source_does_little_harm():
    def respond(X):
        a, b, source = X.split(1, dim=-1)
        return torch.where(source > 0, (23 * a * b).sin(), (4 * b).cos() * (1 + a))

    def miss(kind, X):
        return error(kind(X, respond(X), bounds=BOUNDS).fit().posterior(NEW).mean, respond(NEW))

    X = rows([10, 60])
    assert miss(MultiFidelityEnsemble, X) < 1.2 * miss(MultiFidelityEnsemble, X[:10])
    assert miss(MultiFidelityLVGP, X) > 1.5 * miss(MultiFidelityEnsemble, X)


def test_replicates_with_different_target_counts_and_warps_are_as_they_are_alone():
    X = torch.stack([rows([5, 15]), rows([2, 18], seed=1), rows([0, 20], seed=2)])
    Y = torch.stack([log_rate(X[0]).exp(), log_rate(X[1]), log_rate(X[2]).exp()])
    options = {"bounds": BOUNDS, "sources": [0, 1]}
    batch = MultiFidelityEnsemble(X, Y, **options).fit()
    assert (batch.warp_bend[:, 1] != 0).tolist() == [True, False, True]
    together = batch.posterior(NEW[:5])
    for at in range(3):
        alone = MultiFidelityEnsemble(X[at], Y[at], **options)
        alone.joint.hyperparameters().write(batch.hyperparameter_vector()[at])
        assert_close(together.mean[at], alone.posterior(NEW[:5]).mean, 1e-3)
        assert_close(together.variance[at], alone.posterior(NEW[:5]).variance, 1e-3)


def test_the_gradient_in_the_inputs_is_that_of_differences(model):
    def moments(x):
        posterior = model.target_model().posterior(x)
        return torch.cat([posterior.mean, posterior.variance]).log()

    assert torch.autograd.gradcheck(
        moments, NEW[:2, :2].clone().requires_grad_(), eps=1e-5, atol=1e-2, rtol=1e-2
    )


def test_botorchs_fit_copies_and_saved_states_give_the_same_model(model):
    other = MultiFidelityEnsemble(X, log_rate(X).exp(), bounds=BOUNDS)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(other.likelihood, other))
    loaded = MultiFidelityEnsemble(X, log_rate(X).exp(), bounds=BOUNDS, warp="none")
    loaded.load_state_dict(model.state_dict())
    for each in (other, loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(each.posterior(NEW[:5]).mean, model.posterior(NEW[:5]).mean, 1e-6)
    plain = model.unwarped()
    loaded.load_state_dict(plain.state_dict())
    assert_close(loaded.joint.posterior(NEW[:5]).mean, plain.posterior(NEW[:5]).mean, 1e-6)


def test_conditioning_holds_the_new_values_alone_and_in_a_list(model):
    known = model.posterior(NEW[:2])
    Y = known.mean + known.variance.sqrt()
    told = model.condition_on_observations(NEW[:2], Y).posterior(NEW[:2])
    assert ((told.mean - Y).abs() < 0.3 * known.variance.sqrt()).all()
    for kind in (model, MultiFidelityLVGP(X, log_rate(X), bounds=2 * BOUNDS).fit()):
        both = ModelListGP(kind, kind.subset_output([0]))
        told = both.condition_on_observations([NEW[:2]] * 2, Y.expand(-1, 2))
        alone = kind.condition_on_observations(NEW[:2], Y).posterior(NEW[:6]).mean
        assert_close(told.posterior(NEW[:6]).mean.view(6, 2), alone.expand(-1, 2), 1e-6)


def test_botorchs_acquisition_functions_and_ours_have_gradients_on_it(model):
    target, x = model.target_model(), NEW[:6, None, :2].clone().requires_grad_()
    cheap = torch.cat([x, torch.ones_like(x[..., :1])], dim=-1)
    values = (
        qLogNoisyExpectedImprovement(target, target.train_X)(x),
        qKnowledgeGradient(target, num_fantasies=2)(x.view(2, 3, 2)),
        draw_matheron_paths(target, sample_shape=torch.Size([2]))(x[:, 0]),
        EIReductionPerCost(model, NEW[7:8, :2], {0: 9.0, 1: 1.0}).log_benefit(cheap),
    )
    for value in values:
        (gradient,) = torch.autograd.grad(value.sum(), x)
        assert gradient.isfinite().all() and gradient.any()


def test_what_takes_a_plain_model_answers_in_the_outcomes_units(model):
    assert_close(ModelAverage(model, draws=1).posterior(X[:7]).mean, log_rate(X[:7]).exp(), 0.05)
    noisy = MultiFidelityEnsemble(X, log_rate(X).exp(), warp="log", noise=0.01).fit()
    assert_close(noisy.joint.known_variance, 0.01 * (log_rate(X).min() - log_rate(X)).exp() ** 2)
    assert diagnose_sources(model).correlation[1] > 0.95


def test_bad_warps_are_named():
    with pytest.raises(ValueError, match=r"`warp` must be .*'ln'"):
        MultiFidelityEnsemble(X, log_rate(X), warp="ln")
    with pytest.raises(ValueError, match="has no logarithm"):
        MultiFidelityEnsemble(X, log_rate(X), warp="log")
