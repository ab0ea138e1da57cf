import pickle

import numpy as np
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.exceptions import UnsupportedError
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from mufasa_torch import MultiFidelityLVGP
from mufasa_torch.models import ModelAverage, diagnose_sources, preposterior_variance

pytestmark = pytest.mark.usefixtures("small_summaries")


def at(x, source):
    return torch.cat([x, torch.full_like(x[:, :1], source)], dim=-1)


def uniform(count, seed):
    return torch.from_numpy(np.random.default_rng(seed).random((count, 3)))


def truth(x):
    return torch.sin(7 * x[:, 0] + 4 * x[:, 1]) + torch.cos(6 * x[:, 2] - 3 * x[:, 0])


def table(count=1200, noise=0.0):
    """Cheap rows, with 12 of the target in their midst."""
    x = uniform(count + 12, 0)
    source = torch.ones(len(x), dtype=torch.float64).index_fill(0, torch.arange(100, 112), 0)
    errors = torch.from_numpy(np.random.default_rng(1).normal(0, noise, len(x)))
    y = truth(x) + source * (0.3 + 0.2 * x[:, 1] + errors)
    return torch.column_stack([x, source]), y.unsqueeze(-1)


def fitted(noise=0.0, /, **options):
    model = MultiFidelityLVGP(*table(noise=noise), **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@torch.no_grad()
def brute_force(model, X, Y, noise, test):
    """The mean and variance under the model's GPyTorch prior, by NumPy's solver."""
    origin, unit = model.outcome_transform.means.item(), model.outcome_transform.stdvs.item()
    prior = model.forward(model.transform_inputs(torch.cat([X, test])))
    mean, K = origin + unit * prior.mean.numpy(), unit**2 * prior.covariance_matrix.numpy()
    n = len(X)
    weights = np.linalg.solve(K[:n, :n] + np.diag(noise), K[:n, n:]).T
    variance = np.diag(K[n:, n:] - weights @ K[:n, n:])
    return mean[n:] + weights @ (Y[:, 0].numpy() - mean[:n]), variance


def noise_of(model, X):
    return model.snapshot().noise[X[:, -1].long()].numpy()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_a_model_is_exact_up_to_the_threshold_and_in_a_batch():
    assert MultiFidelityLVGP(*table(200)).summary is None
    assert len(MultiFidelityLVGP(*table(201)).eval().summary.kept) == 213
    X, Y = table(300)
    assert MultiFidelityLVGP(X[None], Y[None]).eval().train_X.equal(X[None])
    with pytest.raises(UnsupportedError, match="cannot take 20,012 rows"):
        MultiFidelityLVGP(*(each[None] for each in table(20_000)))


def test_the_rows_that_matter_to_a_search_are_kept_as_they_were_given():
    (X, Y), model = table(noise=0.3), fitted(0.3)
    cheap = (X[:, -1] == 1).nonzero()[:, 0]
    nearest = cheap[torch.cdist(X[100:112, :3], X[cheap, :3]).argmin(-1)]
    ranked = cheap[Y[cheap, 0].argsort()]
    wanted = torch.cat([torch.arange(100, 112), nearest, ranked[:10], ranked[-10:], cheap[-10:]])
    kept = model.summary.kept
    assert len(kept) < 300 and model.train_X.equal(X[kept]) and (kept.diff() > 0).all()
    torch.testing.assert_close(model.train_Y[torch.searchsorted(kept, wanted)], Y[wanted])
    assert (model.train_Y - Y[kept]).abs().max() > 0.1


def test_results_without_noise_are_never_altered():
    model = fitted()
    torch.testing.assert_close(model.train_Y, table()[1][model.summary.kept])


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_the_mean_is_far_nearer_that_of_all_rows_than_a_random_subset_is(noise):
    (X, Y), model, test = table(noise=noise), fitted(noise), at(uniform(200, 2), 0)
    exact, _ = brute_force(model, X, Y, noise_of(model, X), test)
    n = len(model.train_X)
    subset, _ = brute_force(model, X[:n], Y[:n], noise_of(model, X[:n]), test)
    mean = model.posterior(test).mean[:, 0].numpy()
    assert rms(mean - exact) < 0.6 * rms(subset - exact)


def test_pooled_rows_tell_most_of_what_their_cells_do_and_no_more():
    X, Y = table(noise=0.3)
    model, test = fitted(0.3, noise={0: "none", 1: 0.09}), at(uniform(200, 2), 1)
    assert (1 / model.summary.share).sum().item() == pytest.approx(len(X))
    _, exact = brute_force(model, X, Y, noise_of(model, X), test)
    variance = model.posterior(test).variance[:, 0].numpy()
    _, unpooled = brute_force(
        model, model.train_X, model.train_Y, noise_of(model, model.train_X), test
    )
    assert 1 < np.median(variance / exact) < 0.5 * np.median(unpooled / exact)

    # One more row lowers the variance where it would under all rows, from a higher level.
    row, test = at(uniform(1, 3), 0), at(test[:, :3], 0)
    more = torch.cat([X, row])
    _, before = brute_force(model, X, Y, noise_of(model, X), test)
    _, after = brute_force(model, more, more[:, :1], noise_of(model, more), test)
    variance = model.posterior(test).variance[:, 0]
    fall = (variance - preposterior_variance(model, test[:, :3], row)).numpy()
    assert np.corrcoef(fall, before - after)[0, 1] > 0.9
    assert 1 < fall.sum() / (before - after).sum() < 2


@pytest.mark.parametrize("own_kernel", [False, True])
def test_every_path_is_the_exact_gp_of_the_summary(own_kernel):
    kernel = {"covar_module": MaternKernel(ard_num_dims=3)} if own_kernel else {}
    model = MultiFidelityLVGP(*table(noise=0.3), without=["detail"], **kernel)
    model.fit(fresh_starts=1, max_iterations=15)
    X, share, test = model.train_X, model.summary.share.numpy(), at(uniform(4, 2), 0)
    assert share.min() < 0.2
    noise = noise_of(model, X) * share
    mean, variance = brute_force(model, X, model.train_Y, noise, test)
    posterior = model.posterior(test)
    np.testing.assert_allclose(posterior.mean[:, 0], mean, rtol=1e-4)
    np.testing.assert_allclose(posterior.variance[:, 0], variance, rtol=1e-4)
    called = model(model.transform_inputs(test)).mean.detach()
    torch.testing.assert_close(
        model.outcome_transform.untransform(called[:, None])[0], posterior.mean
    )

    row = at(test[:1, :3] + 0.01, 1)
    more = torch.cat([X, row])
    _, after = brute_force(model, more, more[:, :1], [*noise, *noise_of(model, row)], test[:1])
    assert preposterior_variance(model, test[:1, :3], row).item() == pytest.approx(
        after[0], rel=1e-4
    )


def test_rows_that_are_conditioned_on_outlast_a_refit():
    model, row = fitted(0.3), at(uniform(1, 3), 0)
    value = truth(row).unsqueeze(-1) + 0.05
    conditioned = model.condition_on_observations(row, value).fit(model)
    assert conditioned.train_X[-1].equal(row[0])
    torch.testing.assert_close(conditioned.posterior(row).mean, value, atol=1e-3, rtol=0)
    fantasy = model.fantasize(row, SobolQMCNormalSampler(torch.Size([3]), seed=0))
    before = fantasy.posterior(row).mean
    torch.testing.assert_close(fantasy.train().eval().posterior(row).mean, before)
    assert len(model.train_X) == len(model.summary.kept)


def test_a_saved_model_predicts_alike():
    model, test = fitted(0.3), at(uniform(5, 2), 0)
    loaded = MultiFidelityLVGP(*table(noise=0.3)).eval()
    loaded.load_state_dict(model.state_dict())
    expected = model.posterior(test).mean
    for each in (loaded, pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(each.posterior(test).mean, expected)
    single = model.float().train().posterior(test.float()).mean
    torch.testing.assert_close(single, expected.float(), atol=0.05, rtol=0)


def test_data_that_are_set_replace_the_summary():
    model = fitted(0.3)
    model.set_train_data(model.train_inputs[0][:50], model.train_targets[:50], strict=False)
    assert model.summary is None and len(model.train().eval().snapshot().factor) == 50


def test_botorchs_optimiser_and_the_average_take_a_summary():
    model, x = MultiFidelityLVGP(*table()), uniform(100, 2)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 5}})
    assert len(model.train_X) == len(model.summary.kept) > len(model.summary.fitted)
    average = ModelAverage(model.fit(), draws=1)
    assert rms(average.posterior(at(x, 0)).mean[:, 0].numpy() - truth(x).numpy()) < 0.05


def test_diagnostics_count_all_rows_and_test_on_those_left_out():
    report = diagnose_sources(fitted(0.3), {0: 10.0, 1: 1.0})
    assert report.count.tolist() == [12, 1200] and report.spend.tolist() == [120, 1200]
    assert report.loo_rmse[1].item() == pytest.approx(0.3, rel=0.25)


def test_a_small_source_and_a_rare_category_lose_nothing():
    X, Y = table()
    level = (torch.arange(len(X)) % 40 == 0).double()
    X[:15, -1] = 2
    X, Y = torch.column_stack([level, X]), Y + level[:, None] * (2 + X[:, :1])
    model = MultiFidelityLVGP(X, Y, cat_dims=[0]).fit()
    assert model.summary.is_as_given[:15].all()
    rare = X[level == 1]
    assert (model.posterior(rare).mean - Y[level == 1]).abs().max() < 0.1
