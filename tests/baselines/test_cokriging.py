import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime, minimize

from mufasa_torch.baselines import CoKriging
from mufasa_torch.baselines.kriging import KrigingLevel
from mufasa_torch.models.fitting import FitOptions
from mufasa_torch.models.structure import LIMITS
from mufasa_torch.problems import Borehole


def points(bounds, count=150):
    unit = torch.rand(count, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    return torch.lerp(bounds[0], bounds[1], unit)


@pytest.mark.parametrize("sizes", [(24, 14, 8), (12, 3, 2)])
def test_predictions_match_the_textbook_formulas(nested, reference, sizes):
    model = nested(sizes).fit()
    X = points(nested.bounds)
    mean, variance = model.predict(X)
    expected_mean, expected_variance = reference(model).predict(X.numpy())
    np.testing.assert_allclose(mean, expected_mean, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(variance, expected_variance, rtol=1e-3, atol=1e-6)
    assert model.predict(X.view(3, 50, 2))[1].equal(variance.view(3, 50))


@pytest.mark.parametrize("index", [0, 1, 2])
def test_loss_and_gradient_match_the_restricted_likelihood(nested, reference, index):
    model = nested()
    at = np.log([[0.3, 0.5], [0.15, 0.2]])
    value, gradient, curvature = model.levels[index].loss(torch.tensor(at))

    def loss(log_lengthscale):
        return reference(model).loss(index, np.exp(log_lengthscale))

    assert (value[0] - value[1]).item() == pytest.approx(loss(at[0]) - loss(at[1]), abs=1e-7)
    expected = [approx_fprime(each, loss, 1e-6) for each in at]
    np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=1e-4)
    assert (torch.linalg.eigvalsh(curvature) > 0).all()


def test_the_fit_is_as_good_as_a_search_from_a_grid_of_starts(nested, reference):
    exact = reference(nested().fit())
    for index, fitted in enumerate(exact.lengthscales):
        best = min(
            minimize(
                lambda at, index=index: exact.loss(index, np.exp(at)),
                np.log([a, b]),
                method="Nelder-Mead",
                bounds=[LIMITS["lengthscale"]] * 2,
                options={"xatol": 1e-2, "fatol": 1e-3},
            ).fun
            for a in (0.1, 0.4, 2)
            for b in (0.1, 0.4, 2)
        )
        assert exact.loss(index, fitted) <= best + 0.02


def test_a_refit_keeps_the_levels_whose_data_are_unchanged(nested):
    before = nested((24, 14, 8)).fit()
    after = nested((25, 14, 8)).fit(warm_start=before)
    kept = [new is old for new, old in zip(after.levels, before.levels, strict=True)]
    assert kept == [False, True, True]
    X = points(nested.bounds)
    cold = nested((25, 14, 8)).fit()
    torch.testing.assert_close(after.predict(X)[0], cold.predict(X)[0], atol=0.02, rtol=0)


def test_fresh_starts_rescue_a_warm_start_from_a_bad_optimum(nested):
    stuck = nested((23, 14, 8)).fit()
    stuck.levels[0].log_lengthscale = torch.full((2,), LIMITS["lengthscale"][0]).double()
    alone = nested().fit(warm_start=stuck, fresh_starts=0).levels[0].log_lengthscale
    mixed = nested().fit(warm_start=stuck).levels[0].log_lengthscale
    losses = nested().levels[0].loss(torch.stack([alone, mixed])).value
    assert losses[1] < losses[0] - 1
    torch.testing.assert_close(mixed, nested().fit().levels[0].log_lengthscale, atol=0.05, rtol=0)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_the_response_do_not_matter(nested, scale):
    X = points(nested.bounds)
    mean, variance = nested(scale=scale).fit().predict(X)
    expected = nested().fit().predict(X)
    torch.testing.assert_close((mean / scale, variance / scale**2), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("constant", [0.0, 3.0])
def test_constant_sources_are_predicted_as_constant(nested, constant):
    X = nested().train_X
    Y = torch.full_like(X[:, :1], constant)
    model = CoKriging(X, Y, hierarchy=[7, 3, 5], bounds=nested.bounds).fit()
    mean, variance = model.predict(points(nested.bounds))
    assert (mean - constant).abs().max() < 1e-9
    assert 0 < variance.min() <= variance.max() < 1e-12


def test_bad_input_is_named(nested):
    model = nested()
    X, Y, options = model.train_X, model.train_Y, {"hierarchy": [7, 3, 5], "bounds": nested.bounds}
    with pytest.raises(ValueError, match=r"nested design, but source 3 .* source 7, below it"):
        CoKriging(X[1:], Y[1:], **options)
    with pytest.raises(ValueError, match=r"name each observed source once.*\[3, 5, 7\]"):
        CoKriging(X, Y, hierarchy=[7, 5], bounds=nested.bounds)
    with pytest.raises(ValueError, match="one replicate"):
        CoKriging(X[None], Y[None], **options)
    with pytest.raises(ValueError, match="two points of each source; 5 has one"):
        nested((6, 4, 1))
    with pytest.raises(ValueError, match="`warm_start` must be fitted"):
        model.fit(warm_start=nested())
    with pytest.raises(RuntimeError, match="not been fitted"):
        model.predict(X[:, :-1])


def test_the_starts_find_a_smooth_optimum_beside_a_rough_one():
    """A cheap Borehole source on another, with the corners that a search for variance samples."""
    problem, rng = Borehole(), np.random.default_rng(0)
    unit = torch.tensor(np.vstack([rng.random((50, 8)), rng.integers(2, size=(80, 8))])).unique(
        dim=0
    )
    points = torch.lerp(*problem.input_bounds, unit)
    below, y = (problem.sources[name].function(points) for name in ("LF1", "LF2"))
    level = KrigingLevel(unit, y, below)

    def loss(at):
        value, gradient, _ = level.loss(torch.as_tensor(at)[None])
        return value.item(), gradient[0].numpy()

    limits = [LIMITS["lengthscale"]] * 8
    ends = [minimize(loss, np.full(8, at), jac=True, bounds=limits).fun for at in (-1.0, 0.5, 2.0)]
    assert max(ends) > min(ends) + 10
    assert loss(level.fitted(None, FitOptions()).log_lengthscale)[0] <= min(ends) + 0.1
