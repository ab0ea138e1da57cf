"""A user's kernel on the inputs."""

import math

import numpy as np
import pytest
import torch
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import Kernel, LinearKernel, MaternKernel, PeriodicKernel, RBFKernel

from mufasa_torch import (
    ModelAverage,
    MultiFidelityLVGP,
    diagnose_sources,
    preposterior_variance,
    suggest,
)
from mufasa_torch.models.general.loss import AutogradLoss
from tests.models.helpers import (
    BOUNDS,
    Tanimoto,
    assert_close,
    at,
    brute_force,
    data,
    inputs,
    log_posterior,
    moments,
    rows,
    scrambled,
)

X, Y = data()
TEST_X = rows(5, seed=1)


class OneAtATime(Kernel):
    """An RBF kernel whose parameter cannot take a batch dimension, though it raises no error."""

    def __init__(self):
        super().__init__()
        self.log_rate = torch.nn.Parameter(torch.zeros(1))

    def forward(self, x1, x2, diag=False, **params):
        distance = self.covar_dist(x1, x2, diag=diag, square_dist=True)
        return (-self.log_rate.mean().exp() * distance).exp()


def test_it_stands_in_the_product_with_the_latent_kernel():
    kernel = LinearKernel(active_dims=[1]) + RBFKernel(active_dims=[0])
    options = {"variant": "paper", "source_feature": 0, "bounds": BOUNDS, "covar_module": kernel}
    model = scrambled(X.roll(1, -1), Y, **options)
    scaled, source = (X[:, :2] - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0]), X[:, 2].long()
    latent = (-torch.cdist(*[model.latent_positions()[source]] * 2).square()).exp()
    K = model.covar_module(model.transform_inputs(X.roll(1, -1))).to_dense().detach()
    expected = (kernel(scaled).to_dense() * latent).detach()
    assert_close(K / K[0, 0], expected / expected[0, 0])


@pytest.mark.parametrize("make", [MaternKernel, PeriodicKernel, LinearKernel, OneAtATime])
def test_the_posterior_is_the_textbooks(make):
    model = scrambled(X, Y, covar_module=make())
    for pair in zip(moments(model, TEST_X), brute_force(model, TEST_X), strict=True):
        assert_close(*pair)
    new, target_X = rows(3, 2, seed=2), inputs(4, seed=3)
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([2]), seed=0))
    variance = fantasy.posterior(at(target_X, 0)).variance[0, ..., 0]
    assert_close(variance, preposterior_variance(model, target_X, new))


def test_a_periodic_kernel_finds_the_period_and_extrapolates():
    def respond(X):
        wave = (2 * math.pi * X[:, :1] / 0.25).sin()
        return wave.exp() + 0.3 * X[:, 1:] * wave

    x = torch.from_numpy(np.random.default_rng(0).uniform(0, 0.6, (24, 1)))
    X, bounds = at(x, [0] * 6 + [1] * 18), x.new_tensor([[0], [1]])
    kernel = PeriodicKernel().initialize(period_length=0.3)
    models = [
        MultiFidelityLVGP(X, respond(X), bounds=bounds, covar_module=each).fit()
        for each in (kernel, None)
    ]
    beyond = at(torch.linspace(0.7, 1, 30, dtype=torch.float64).unsqueeze(-1), 0)
    periodic, stock = ((m.posterior(beyond).mean - respond(beyond)).abs().mean() for m in models)
    assert kernel.period_length.item() == pytest.approx(0.25, rel=0.01)
    assert periodic < 0.05 < 0.3 < stock


def test_a_tanimoto_kernel_finds_the_best_of_a_pool_of_fingerprints():
    rng = np.random.default_rng(0)
    fragments = rng.random((12, 2048)) < 0.01
    has = np.unique(rng.random((200, 12)) < 0.4, axis=0)
    pool = torch.from_numpy(has @ fragments).double()
    pool[:, 0] = 1.0
    value = torch.from_numpy(has @ rng.normal(size=12))
    cheap = 0.8 * value + 1 + 0.2 * torch.from_numpy(has @ rng.normal(size=12))
    seen = torch.from_numpy(rng.permutation(len(pool))[:55])
    X = at(pool[seen], [0] * 5 + [1] * 50)
    Y = torch.cat([value[seen[:5]], cheap[seen[5:]]]).unsqueeze(-1)

    model = MultiFidelityLVGP(X, Y, covar_module=Tanimoto()).fit(fresh_starts=2)
    assert model.train_inputs[0].equal(X)
    assert torch.stack([model.target_model().mean(pool), value]).corrcoef()[0, 1] > 0.9
    step = suggest(model, None, {0: 10, 1: 1}, "maximize", candidates=pool, sources=[0], seed=0)
    assert value[step.candidate_index] >= value.topk(5).values[-1]


@pytest.mark.parametrize(("make", "at_once"), [(RBFKernel, True), (OneAtATime, False)])
def test_the_starts_share_one_call_only_where_the_kernel_allows(make, at_once):
    model = MultiFidelityLVGP(X, Y, covar_module=make())
    parameters = model.hyperparameters()
    loss = AutogradLoss(model, parameters, model.dense_data().flatten())
    vectors = parameters.read() + X.new_tensor([[0.0], [0.3], [-0.2]])
    together = loss(vectors, torch.zeros(3, dtype=torch.long)).value
    assert loss._broadcasts is at_once
    for vector, value in zip(vectors, together, strict=True):
        parameters.write(vector)
        assert_close(-value, log_posterior(model).detach())


def test_each_replicate_gets_its_own_copy_and_is_fitted_as_alone():
    X, Y = data((5, 8), batch=(2,))
    options = {"fresh_starts": 2, "max_iterations": 8}
    kernel = MaternKernel(ard_num_dims=2, active_dims=[0, 1])
    together = MultiFidelityLVGP(X, Y, covar_module=kernel).fit(**options)
    alone = MultiFidelityLVGP(X[1], Y[1], covar_module=kernel).fit(**options)
    assert_close(together.hyperparameter_vector()[1], alone.hyperparameter_vector(), 1e-5)
    steps = [
        suggest(model, BOUNDS, {0: 10, 1: 1}, seed=seed)
        for model, seed in ((together, [0, 1]), (alone, 1))
    ]
    assert_close(steps[0].X[1], steps[1].X, 1e-3)


def test_constraints_and_frozen_parameters_hold_and_a_warm_start_carries_over():
    def build():
        kernel = get_covar_module_with_dim_scaled_prior(2) * PeriodicKernel()
        kernel.kernels[1].raw_period_length.requires_grad_(False)
        return MultiFidelityLVGP(*data((5, 8)), covar_module=kernel), kernel

    (cold, kernel), (warm, _) = build(), build()
    cold.fit(fresh_starts=2, max_iterations=20)
    assert kernel.kernels[1].raw_period_length == 0 and kernel.kernels[1].raw_lengthscale != 0
    assert (kernel.kernels[0].lengthscale >= 0.025).all()
    warm.fit(cold, fresh_starts=0, max_iterations=1)
    assert log_posterior(warm) >= log_posterior(cold) - 1e-6


def test_single_precision_diagnostics_and_the_average():
    X, Y = data((6, 10))
    model = MultiFidelityLVGP(X.float(), Y.float(), covar_module=MaternKernel(ard_num_dims=2))
    model.fit(fresh_starts=1, max_iterations=30)
    assert diagnose_sources(model).correlation[1] > 0.8
    test_X = at(inputs(20, seed=1), 0).float()
    average = ModelAverage(model, draws=4)
    one, averaged = model.posterior(test_X), average.posterior(test_X)
    assert averaged.mean.dtype == one.mean.dtype == torch.float32
    assert average.draws[:, -4:].std(0).min() > 0.01
    assert ((averaged.mean - one.mean).abs() < 2 * averaged.variance.sqrt()).all()
    assert not averaged.mean.equal(one.mean)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"covar_module": "matern"}, TypeError, "must be a GPyTorch kernel"),
        ({"covar_module": RBFKernel(), "kernel": "rbf"}, ValueError, "only one of the two"),
        ({"covar_module": RBFKernel(ard_num_dims=3)}, ValueError, "no source column"),
        ({"covar_module": RBFKernel(active_dims=[2])}, ValueError, "no source column"),
        ({"covar_module": RBFKernel(batch_shape=torch.Size([2]))}, ValueError, "batch shape"),
    ],
)
def test_a_bad_kernel_is_named(options, error, message):
    with pytest.raises(error, match=message):
        MultiFidelityLVGP(X, Y, **options)
