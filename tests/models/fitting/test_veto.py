import torch

from mufasa_torch import MultiFidelityLVGP


def draw(count, source, seed):
    x = torch.rand(count, 4, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return torch.column_stack([x, torch.full((count,), source)])


def truth(X):
    return (3 * X[..., :1] ** 2 + X[..., 1:2]).exp() / 10


def observe(cheap, targets=10):
    X = torch.cat([draw(targets, 0, seed=0), draw(50 - targets, 1, seed=1)])
    return X, torch.where(X[:, -1:] == 0, truth(X), cheap(X))


def unrelated(X):
    return 1 + (25 * X[..., 2:3] * X[..., 3:4]).sin()


def error(model):
    X = draw(200, 0, seed=2)
    return (model.posterior(X).mean - truth(X)).square().mean().sqrt()


def test_an_unrelated_source_leaves_the_target_as_good_as_alone():
    X, Y = observe(unrelated)
    model, alone = MultiFidelityLVGP(X, Y).fit(), MultiFidelityLVGP(X[:10], Y[:10]).fit()
    assert model.source_correlation()[0, 1].abs() < 1e-6
    assert error(model) < 1.15 * error(alone)


def test_a_vetoed_source_is_still_interpolated():
    X, Y = observe(unrelated)
    assert (MultiFidelityLVGP(X, Y).fit().posterior(X).mean - Y)[10:].abs().max() < 0.05


def test_a_useful_source_is_fitted_as_without_the_veto():
    X, Y = observe(lambda X: 0.9 * truth(X) + 0.1 * X[..., 2:3])
    kept, plain = (MultiFidelityLVGP(X, Y, without=parts).fit() for parts in ([], ["veto"]))
    assert kept.hyperparameter_vector().equal(plain.hyperparameter_vector())


def test_replicates_with_different_target_counts_are_judged_as_they_are_alone():
    cases = [observe(unrelated), observe(truth, targets=6), observe(unrelated, targets=14)]
    batch = MultiFidelityLVGP(*(torch.stack(parts) for parts in zip(*cases, strict=True))).fit()
    assert (batch.source_correlation()[:, 0, 1].abs() < 1e-6).tolist() == [True, False, True]
    X = draw(5, 0, seed=3)
    alone = MultiFidelityLVGP(*cases[0]).fit().posterior(X).mean
    torch.testing.assert_close(batch.posterior(X).mean[0], alone, rtol=1e-4, atol=1e-4)
