from unittest.mock import patch

import numpy as np
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.exceptions import ModelFittingError
from botorch.models.transforms.input import Warp
from botorch.optim.fit import fit_gpytorch_mll_scipy, fit_gpytorch_mll_torch
from botorch.optim.utils import sample_all_priors
from gpytorch.priors import NormalPrior

from mufasa_torch import MultiFidelityLVGP, diagnose_sources
from mufasa_torch.models.fitting import multistart
from mufasa_torch.problems import WingWeight
from tests.models.helpers import (
    BOUNDS,
    assert_close,
    assert_same_posterior,
    at,
    data,
    fitted,
    inputs,
    log_posterior,
    mll_of,
    respond,
    rows,
)

TEST_X = at(inputs(200, seed=9), 0)


def error(model):
    """The target's root mean squared error, relative to its spread."""
    truth = respond(TEST_X)
    return ((model.posterior(TEST_X).mean - truth).square().mean().sqrt() / truth.std()).item()


def shared_kernel(model):
    return next(module for module in model.modules() if hasattr(module, "raw_lengthscale"))


@pytest.mark.parametrize("variant", ["robust", "paper"])
def test_cheap_sources_improve_the_target(variant):
    X, Y = data((6, 25, 15))
    alone = error(fitted(X[:6], Y[:6], variant=variant, bounds=BOUNDS))
    assert error(fitted(X, Y, variant=variant, bounds=BOUNDS)) < min(0.15, alone / 3)


def test_fit_is_repeatable_and_leaves_the_global_generators_alone():
    torch_state, numpy_state = torch.get_rng_state(), np.random.get_state()
    first, second = fitted(*data()), MultiFidelityLVGP(*data()).fit()
    assert first.hyperparameter_vector().equal(second.hyperparameter_vector())
    assert not first.training
    assert torch.get_rng_state().equal(torch_state)
    np.testing.assert_equal(np.random.get_state(), numpy_state)


@pytest.mark.parametrize("variant", ["robust", "paper"])
def test_a_replicate_is_fitted_alike_alone_and_in_a_batch(variant):
    X, Y = data(batch=(3,))
    Y = Y * Y.new_tensor([1.0, 1e6, -1e-3]).view(3, 1, 1)
    together = fitted(X, Y, variant=variant).posterior(TEST_X[:10])
    for index in range(3):
        alone = fitted(X[index], Y[index], variant=variant).posterior(TEST_X[:10])
        assert_close(together.mean[index], alone.mean, 1e-5)
        assert_close(together.variance[index], alone.variance, 1e-3)


def test_a_start_that_cannot_be_factorised_is_passed_over():
    options = {"variant": "paper", "kernel": "rbf", "nugget": 0.0}
    X, Y = data((8, 12))
    model = MultiFidelityLVGP(X, Y, **options)
    hopeless = model.hyperparameter_vector()
    model.structure.split(hopeless)["lengthscale"].fill_(6.0)
    with pytest.raises(ModelFittingError, match="nugget"):
        model.fit(hopeless, fresh_starts=0)
    assert error(model.fit(hopeless, fresh_starts=4)) < 0.5


def test_a_replicate_that_cannot_be_factorised_is_named():
    X, Y = data(batch=(3,))
    X[1, :, :2] = X[1, 0, :2].clone()
    with pytest.raises(ModelFittingError, match=r"replicates \[1\]"):
        fitted(X, Y, variant="paper", nugget=0.0)


def test_warm_start_keeps_a_good_fit_and_fresh_starts_escape_a_bad_one():
    X, Y = data((6, 14, 10))
    cold = fitted(X, Y)
    warm = MultiFidelityLVGP(X, Y).fit(cold, fresh_starts=0, max_iterations=1)
    assert log_posterior(warm) >= log_posterior(cold) - 1e-6

    bad = cold.hyperparameter_vector()
    cold.structure.split(bad)["lengthscale"].fill_(-5.0)
    cold.structure.split(bad)["distance"].fill_(1.5)
    assert log_posterior(MultiFidelityLVGP(X, Y).fit(bad)) > log_posterior(cold) - 1.0


def test_a_new_target_row_makes_a_fit_of_smooth_data_leap_to_a_shared_trend(monkeypatch):
    # A fresh start might find the trend by luck.
    monkeypatch.setattr(
        multistart, "_count_fresh_starts", lambda *_: torch.zeros(1, dtype=torch.long)
    )
    problem, rng = WingWeight(), np.random.default_rng(0)
    lower, upper = bounds = problem.bounds[:, :10]
    x = lower + (upper - lower) * torch.from_numpy(rng.random((100, 10)))
    X = at(x, np.repeat([3, 2, 1, 0], [55, 20, 15, 10]))
    Y = problem(X).unsqueeze(-1)
    local = MultiFidelityLVGP(X, Y, bounds=bounds).fit(fresh_starts=0)
    leapt = MultiFidelityLVGP(X, Y, bounds=bounds).fit(local)
    share = [
        model.structure.split(model.hyperparameter_vector())["shared_discrepancy"].exp()
        for model in (local, leapt)
    ]
    assert share[0] < 1 < share[1]
    assert log_posterior(leapt) > log_posterior(local) + 3


@pytest.mark.parametrize(
    ("variant", "sizes", "counts"),
    [("paper", (20, 230), {2}), ("robust", (10, 240), {2}), ("robust", (11, 240), {0, 1})],
)
def test_a_target_row_gets_two_fresh_starts_if_scarce_or_in_the_papers_model(
    variant, sizes, counts
):
    model = MultiFidelityLVGP(*(part.flip(0) for part in data(sizes)), variant=variant)
    with patch.object(multistart, "fresh_starts", wraps=multistart.fresh_starts) as draw:
        model.fit(model.hyperparameter_vector(), max_iterations=1)
    assert draw.call_args.args[2] in counts


@pytest.mark.parametrize(("factor", "offset"), [(-1, 0), (-3, 50), (1e3, 1e6)])
def test_a_source_in_other_units_or_of_opposite_sign_still_helps(factor, offset):
    X, Y = data((10, 30))
    Y[10:] = factor * Y[10:] + offset
    model = fitted(X, Y, bounds=BOUNDS)
    assert np.sign(factor) * diagnose_sources(model).correlation[1] > 0.9
    assert error(model) < error(fitted(X[:10], Y[:10], bounds=BOUNDS)) / 3


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (-1, 0), (3, 50), (-3, 50)])
def test_the_target_learns_both_scales_of_a_sum_from_a_cheap_source(factor, offset):
    X, Y = data((6, 30))
    Y[6:] = factor * Y[6:] + offset
    assert error(fitted(X, Y, bounds=BOUNDS)) < error(fitted(X[:6], Y[:6], bounds=BOUNDS)) / 3


def test_noise_vanishes_on_deterministic_data():
    X, Y = data((12, 25))
    model = fitted(X, Y)
    assert (diagnose_sources(model).noise_std < 2e-3 * Y.std()).all()
    assert (model.posterior(X).mean - Y).abs().max() < 2e-3 * Y.std()


def test_noise_is_recovered_for_the_source_that_has_it():
    X, Y = data((20, 70))
    Y[20:] += torch.from_numpy(np.random.default_rng(0).normal(0, 0.8, (70, 1)))
    quiet, noisy = diagnose_sources(fitted(X, Y)).noise_std.tolist()
    assert quiet < 0.08
    assert noisy == pytest.approx(0.8, rel=0.25)


def test_a_parameter_without_gradient_keeps_its_value():
    model = MultiFidelityLVGP(*data())
    kernel = shared_kernel(model)
    kernel.lengthscale = 0.25
    kernel.raw_lengthscale.requires_grad_(False)
    before = log_posterior(model)
    assert log_posterior(model.fit()) > before
    assert_close(kernel.lengthscale, [[0.25, 0.25]])


@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_stock_optimiser_does_no_better_than_the_fast_fit(batch):
    X, Y = data((5, 8), batch=batch)
    stock = MultiFidelityLVGP(X, Y, kernel="matern")
    before = log_posterior(stock)
    fit_gpytorch_mll(mll_of(stock), optimizer_kwargs={"options": {"maxiter": 15}})
    assert not stock.training
    assert (log_posterior(stock) > before + 1).all()
    assert (log_posterior(fitted(X, Y, kernel="matern")) > log_posterior(stock) - 0.05).all()


def test_the_stock_optimiser_finds_the_fast_fit_converged():
    model = fitted(*data((6, 10)), kernel="matern")
    before = log_posterior(model)
    fit_gpytorch_mll_scipy(mll_of(model).train(), options={"maxiter": 15})
    assert log_posterior(model) - before < 0.2


def test_every_prior_can_be_sampled_into_the_model():
    model = MultiFidelityLVGP(*data(batch=(2,)))
    before = model.structure.split(model.hyperparameter_vector())
    with torch.random.fork_rng():
        torch.manual_seed(0)
        sample_all_priors(model)
    after = model.structure.split(model.hyperparameter_vector())
    assert after["sign"].abs().eq(1).all()
    for name, block in model.structure.blocks.items():
        if block.prior and name != "sign":
            assert (after[name] != before[name]).all(), name


@pytest.mark.parametrize("name", ["extra_prior", "lengthscale_prior"])
def test_a_prior_of_the_users_is_never_ignored(name):
    model = MultiFidelityLVGP(*data((5, 8)))
    shared_kernel(model).register_prior(name, NormalPrior(-2.0, 0.01), "raw_lengthscale")
    model.fit(fresh_starts=0)
    assert_close(shared_kernel(model).raw_lengthscale, [[-2.0, -2.0]], 0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"max_iterations": 3},
        {"optimizer": fit_gpytorch_mll_torch, "optimizer_kwargs": {"step_limit": 3}},
    ],
)
def test_an_input_transform_that_learns_is_fitted(options):
    warp = Warp(3, indices=[0, 1], bounds=at(BOUNDS, [0, 2]))
    model = MultiFidelityLVGP(*data((5, 8)), input_transform=warp)
    fit_gpytorch_mll(mll_of(model), **options)
    assert (warp.concentration0 != 1).all()


def test_a_conditioned_model_refits_as_a_new_one_would():
    X, Y = data()
    more = rows(4, seed=5)
    options = {"bounds": BOUNDS, "outcome_transform": None, "variant": "paper"}
    model = fitted(X, (Y - 20) / 4, **options)
    grown = model.condition_on_observations(more, (respond(more) - 20) / 4)
    everything = torch.cat([X, more])
    new = MultiFidelityLVGP(everything, (respond(everything) - 20) / 4, **options)
    assert_same_posterior(grown.fit(model), new.fit(model), TEST_X[:5], 1e-6)
    assert not grown.hyperparameter_vector().equal(model.hyperparameter_vector())
