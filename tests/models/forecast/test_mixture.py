import numpy as np
import pytest
import torch

from mufasa_torch import MultiFidelityLVGP
from mufasa_torch.models.forecast import Forecast
from mufasa_torch.models.responses.warp import Warp
from tests.models.helpers import assert_close, at, data, inputs, respond

TEST_X = at(inputs(40, seed=1), 0)


def skewed(X):
    return (0.3 * (respond(X) - 20)).exp()


def forecast_of(counts, response):
    X, _ = data(counts)
    warps = [Warp(*X.new_tensor([1.0, bend])) for bend in (0.0, 1.0)]
    return Forecast([(MultiFidelityLVGP(X, warp(response(X))).fit(), warp) for warp in warps])


def test_moments_and_quantiles_are_those_of_samples_from_the_mixture():
    forecast, X = forecast_of((3, 12), skewed), TEST_X[:3]
    rng, samples = np.random.default_rng(0), []
    for weight, unwarp, (mean, variance, _) in forecast._predictions(X):
        draws = rng.integers(len(mean), size=round(400_000 * weight.item()))
        normal = torch.tensor(rng.standard_normal((len(draws), 3)))
        samples.append(unwarp(mean[draws] + variance[draws].sqrt() * normal))
    samples, prediction = torch.cat(samples), forecast.predict(X)
    assert_close(prediction.mean, samples.mean(0), 0.02)
    assert_close(prediction.std, samples.std(0), 0.03)
    below = (samples.unsqueeze(1) < forecast.quantiles(X, [0.025, 0.5, 0.975])).double().mean(0)
    assert_close(below, [[0.025] * 3, [0.5] * 3, [0.975] * 3], 0.004)


@pytest.mark.parametrize(("response", "bend"), [(skewed, 1.0), (lambda X: respond(X) - 13, 0.0)])
def test_the_weight_goes_to_the_warp_that_predicts_the_target(response, bend):
    forecast, truth = forecast_of((14, 30), response), response(TEST_X)[:, 0]
    is_right = torch.stack([entry.unwarp.warp.bend == bend for entry in forecast._entries])
    assert forecast.weights[is_right].sum() > 0.9
    assert (forecast.predict(TEST_X).mean - truth).square().mean().sqrt() < 0.05 * truth.std()
