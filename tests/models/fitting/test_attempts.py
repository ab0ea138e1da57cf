"""BoTorch's keywords of `fit_gpytorch_mll`."""

import warnings

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.exceptions import ModelFittingError, OptimizationWarning

from mufasa_torch import MultiFidelityLVGP
from tests.models.helpers import data, fitted, log_posterior, mll_of

X, Y = data((5, 8))


def test_a_first_attempt_that_succeeds_is_the_plain_fit():
    model = MultiFidelityLVGP(X, Y)
    assert not fit_gpytorch_mll(mll_of(model), max_attempts=3).training
    assert model.hyperparameter_vector().equal(fitted(X, Y).hyperparameter_vector())


def test_the_best_of_all_attempts_is_kept():
    def build():
        return MultiFidelityLVGP(X, Y, variant="paper")

    options = {"fresh_starts": 4, "max_iterations": 1}
    each = [log_posterior(build().fit(seed=seed, **options)) for seed in range(5)]
    model = build()
    fit_gpytorch_mll(mll_of(model), max_attempts=5, pick_best_of_all_attempts=True, **options)
    assert log_posterior(model) == max(each) > max(each[0], each[-1])


def warning_optimizer(starts, failures):
    def optimizer(mll, **_):
        starts.append(mll.model.hyperparameter_vector())
        mll.model.mean_module.constant = float(len(starts))
        if len(starts) <= failures:
            warnings.warn("no luck", OptimizationWarning, stacklevel=1)

    return optimizer


def test_a_warning_fails_an_attempt_unless_the_handler_accepts_it():
    model, starts = MultiFidelityLVGP(X, Y), []
    with torch.random.fork_rng(), pytest.warns(OptimizationWarning, match="no luck"):
        torch.manual_seed(0)
        optimizer = warning_optimizer(starts, failures=2)
        fit_gpytorch_mll(mll_of(model), optimizer=optimizer, warning_handler=lambda _: False)
    assert model.mean_module.constant == 3 and not starts[1].equal(starts[0])
    optimizer = warning_optimizer([], failures=2)
    fit_gpytorch_mll(mll_of(model), optimizer=optimizer, warning_handler=lambda _: True)
    assert model.mean_module.constant == 1


def test_when_all_attempts_fail_the_model_is_as_it_was():
    model, starts = MultiFidelityLVGP(X, Y), []
    optimizer = warning_optimizer(starts, failures=9)
    with pytest.raises(ModelFittingError, match="All attempts"), pytest.warns(OptimizationWarning):
        fit_gpytorch_mll(
            mll_of(model), optimizer=optimizer, max_attempts=2, warning_handler=lambda _: False
        )
    assert len(starts) == 2 and model.hyperparameter_vector().equal(starts[0])
    with pytest.raises(ValueError, match="`max_attempts` must be at least 1"):
        fit_gpytorch_mll(mll_of(model), max_attempts=0)
