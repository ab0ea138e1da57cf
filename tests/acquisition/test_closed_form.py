"""The closed-form scores and their gradients against autograd through GPyTorch's kernels."""

import pytest
import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.models.transforms import Normalize

from mufasa_torch.acquisition.closed_form import LogImprovement, LogVariance, LogVarianceReduction
from mufasa_torch.utils.rows import without_source
from tests.models.helpers import assert_close, at, data, inputs, rows, scrambled, with_category

X, Y = data((5, 6, 4))
CASES = {
    "matern": ((X, Y), {}),
    "rbf": ((X, Y), {"kernel": "rbf"}),
    "paper": ((X, Y), {"variant": "paper", "nugget": 1e-4}),
    "reversed target": ((X, Y), {"target_source": 2}),
    "known noise": ((X, Y), {"noise": 0.1}),
    "category": (with_category(X, Y), {"cat_dims": [0]}),
    "own transform": ((X, Y), {"input_transform": Normalize(3, indices=[0, 1])}),
}


@pytest.fixture(params=CASES)
def model(request):
    tensors, options = CASES[request.param]
    return scrambled(*tensors, **options)


def like_data(model, X):
    return with_category(X, X[:, :1])[0] if model.structure.categories else X


def joint(model, X):
    """The posterior mean and covariance of the rows `X`, in the outcome's units."""
    n, transform = len(model.train_X), model.outcome_transform
    prior = model.forward(model.transform_inputs(torch.cat([model.train_X, X])))
    K, noise = prior.covariance_matrix, model.likelihood.noise_covar(shape=(n,)).to_dense()
    weights = torch.linalg.solve(K[:n, :n] + noise, K[:n, n:])
    mean = prior.mean[n:] + (model.train_targets - prior.mean[:n]) @ weights
    unit = transform.stdvs.item()
    return transform.means.item() + unit * mean, unit**2 * (K[n:, n:] - K[n:, :n] @ weights)


def check(score, expected, X):
    """Both ways to the gradient, and the values with and without one."""
    X = X.clone().requires_grad_()
    value, weights = expected(X), torch.arange(1.0, len(X) + 1)
    (gradient,) = torch.autograd.grad(value.sum(), X)
    assert_close(score(X.detach().unsqueeze(-2)), value.detach())
    (weighted,) = torch.autograd.grad((weights * score(X.unsqueeze(-2))).sum(), X)
    assert_close(weighted, weights.unsqueeze(-1) * gradient, 1e-6)
    if score.has_direct_gradient:
        direct = score.with_gradient(X.detach().unsqueeze(-2))
        assert_close(direct[0], value.detach())
        assert_close(direct[1].squeeze(-2), gradient, 1e-6)


def target_scale(model):
    return model.snapshot().scale[model.target_source].abs()


def test_log_variance(model):
    def expected(x):
        variance = joint(model, at(x, model.target_source))[1].diagonal()
        return (variance / target_scale(model) ** 2).log()

    check(LogVariance(model.snapshot()), expected, like_data(model, inputs(7, seed=5)))


@pytest.mark.parametrize("maximize", [True, False])
def test_log_improvement(model, maximize):
    sign = 1 if maximize else -1

    def expected(x):
        mean, covariance = joint(model, at(x, model.target_source))
        gain = sign * mean - (sign * model.target_model().train_Y).max()
        std = covariance.diagonal().sqrt()
        return _log_ei_helper(gain / std) + (std / target_scale(model)).log()

    check(
        LogImprovement(model.snapshot(), maximize), expected, like_data(model, inputs(40, seed=5))
    )


@pytest.mark.parametrize("count", [1, 4])
def test_log_variance_reduction(model, count):
    target_X = like_data(model, inputs(count, seed=6))

    def expected(X):
        _, covariance = joint(model, torch.cat([at(target_X, model.target_source), X]))
        noise = model.likelihood.noise[X[:, -1].long()] * model.outcome_transform.stdvs.item() ** 2
        own = covariance.diagonal()[count:] + noise
        return (covariance[:count, count:].square().mean(0) / own).log()

    score = LogVarianceReduction(model.snapshot(), target_X)
    check(score, expected, like_data(model, rows(9, seed=5)))


def test_the_source_column_may_come_first():
    last, first = scrambled(X, Y), scrambled(X.roll(1, -1), Y, source_feature=0)
    candidates, target_X = rows(5, 1, seed=5), inputs(2, seed=6)
    value, gradient = LogVarianceReduction(last.snapshot(), target_X).with_gradient(candidates)
    moved = LogVarianceReduction(first.snapshot(), target_X).with_gradient(candidates.roll(1, -1))
    assert_close(moved[0], value)
    assert_close(moved[1], gradient.roll(1, -1))
    x = without_source(candidates, 2)
    assert_close(*(LogVariance(each.snapshot()).with_gradient(x)[1] for each in (first, last)))


def test_replicates_and_chunks_change_nothing(monkeypatch):
    monkeypatch.setattr("mufasa_torch.numerics.device._CHUNK_ENTRIES", {"cpu": 1})
    batch_X, batch_Y = data((5, 6, 4), batch=(2, 3))
    batch, candidates, target_X = scrambled(batch_X, batch_Y), rows(70, 2, 3, 1), inputs(2, 3, 4)
    together = LogVarianceReduction(batch.snapshot(), target_X).with_gradient(candidates)
    monkeypatch.undo()

    alone = scrambled(batch_X[1, 2], batch_Y[1, 2])
    alone._parts.write(batch.hyperparameter_vector()[1, 2])
    score = LogVarianceReduction(alone.snapshot(), target_X[1, 2])
    for part, expected in zip(together, score.with_gradient(candidates[:, 1, 2]), strict=True):
        assert_close(part[:, 1, 2], expected)


def test_scores_stay_finite_on_the_data_and_far_from_it():
    snapshot = scrambled(X, Y, variant="paper", nugget=0.0).snapshot()
    candidates = torch.cat([X, at(1e6 * inputs(2), 1)]).unsqueeze(-2)
    results = [*LogVarianceReduction(snapshot, inputs(1, seed=6)).with_gradient(candidates)]
    for score in (LogVariance(snapshot), LogImprovement(snapshot, True)):
        results += score.with_gradient(without_source(candidates, 2))
    assert all(result.isfinite().all() for result in results)
