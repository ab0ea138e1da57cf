import numpy as np
import pytest
import torch

from mufasa_torch import MultiFidelityEnsemble, MultiFidelityLVGP
from mufasa_torch.models.responses.warp import Warp
from tests.models.helpers import assert_close, at, data, inputs, respond

TEST_X = at(inputs(40, seed=1), 0)


def skewed(X):
    return (0.3 * (respond(X) - 20)).exp()


@pytest.fixture(scope="module")
def model():
    X, _ = data((4, 12))
    return MultiFidelityEnsemble(X, skewed(X), warp="log").fit()


def test_moments_quantiles_and_chances_are_those_of_samples_from_the_mixture(model):
    marginals, rng = model.mixture().marginals(TEST_X[:3]), np.random.default_rng(0)
    member = rng.choice(marginals.weight.shape[-1], 400_000, p=marginals.weight[0].numpy())
    normal = torch.tensor(rng.standard_normal((3, len(member))))
    z = marginals.mean[:, member] + marginals.variance[:, member].sqrt() * normal
    samples, (mean, variance) = marginals.warp.inverse(z), marginals.moments()
    assert_close(mean, samples.mean(-1), 0.02)
    assert_close(variance.sqrt(), samples.std(-1), 0.03)
    below = samples.unsqueeze(-1) < marginals.quantiles([0.025, 0.5, 0.975]).unsqueeze(-2)
    assert_close(below.double().mean(-2), [[0.025, 0.5, 0.975]] * 3, 0.004)
    lower, upper = samples[0].quantile(samples.new_tensor([0.2, 0.7])).tolist()
    between = ((samples > lower) & (samples < upper)).double().mean(-1)
    assert_close(marginals.log_chance(lower, upper).exp(), between, 0.005)


def test_the_moments_of_many_rows_are_those_of_each_row_alone(model):
    X, mixture = torch.cat([at(inputs(300, seed=2), source) for source in (0, 1)]), model.mixture()
    together = torch.stack(mixture.marginals(X).moments())
    assert_close(together, torch.stack(mixture.marginals(X.unsqueeze(-2)).moments())[..., 0])


def test_the_posterior_has_those_moments_whatever_other_rows_it_is_asked_for(model):
    X = torch.cat([TEST_X[:4], at(inputs(2, seed=2), 1)])
    posterior, (mean, variance) = model.posterior(X), model.mixture().marginals(X).moments()
    covariance = posterior.distribution.covariance_matrix
    assert_close(posterior.mean[:, 0], mean)
    assert_close(covariance.diagonal(), variance)
    assert torch.linalg.eigvalsh(covariance).min() > 0
    assert_close(model.posterior(X[2:5]).distribution.covariance_matrix, covariance[2:5, 2:5])


def test_leaving_one_out_is_conditioning_on_the_rest_by_hand(model):
    joint, left_out = model.joint, model.mixture().leave_one_out()
    for row in (1, 9):
        rest = torch.arange(16) != row
        other = MultiFidelityLVGP(joint.train_X, joint.train_Y)
        other.load_state_dict(joint.state_dict())
        other.set_train_data(joint.train_X[rest], joint.train_targets[rest], strict=False)
        posterior = other.eval().posterior(joint.train_X[[row]], observation_noise=True)
        widening = 1 + 3 / 4 if row < 4 else 1
        assert left_out.mean[row, 0].item() == pytest.approx(posterior.mean.item(), rel=1e-4)
        variance = widening * posterior.variance.item()
        assert left_out.variance[row, 0].item() == pytest.approx(variance, rel=1e-4)


@pytest.mark.parametrize("bend", [0.5, -0.5, 0.0])
def test_a_warp_goes_on_as_a_line_beyond_its_reach(bend):
    warp = Warp(*torch.tensor([1.0, bend, 0.7], dtype=torch.float64))
    z = torch.linspace(-4, 6, 41, dtype=torch.float64).requires_grad_()
    y = warp.inverse(z)
    assert_close(warp(y), z)
    assert_close(1 / warp.slope(y), *torch.autograd.grad(y.sum(), z))
    assert_close(warp.slope(y)[-1 if bend > 0 else 0], np.exp(-0.7) if bend else 1.0)
