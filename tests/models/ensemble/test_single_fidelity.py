import pytest
import torch
from torch.distributions import MultivariateNormal

from mufasa_torch import MultiFidelityLVGP
from mufasa_torch.models.ensemble.mixture import Mixture
from mufasa_torch.models.ensemble.single_fidelity import log_evidence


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


def faithful(X):
    return 0.9 * truth(X) + 0.1 * X[..., 2:3]


def error(model):
    X = draw(200, 0, seed=2)
    return (model.posterior(X).mean - truth(X)).square().mean().sqrt()


def test_the_evidence_is_the_density_of_the_target_given_the_other_sources():
    X, Y = observe(faithful)
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))
    model = MultiFidelityLVGP(X[order], Y[order], noise=1e-3, outcome_transform=None).fit()
    prior = model.forward(model.transform_inputs(X))
    mean, covariance = prior.mean, prior.covariance_matrix
    covariance = covariance + model.snapshot().noise[X[:, -1].long()].diag()
    both = MultivariateNormal(mean, covariance).log_prob(Y[:, 0])
    cheap = MultivariateNormal(mean[10:], covariance[10:, 10:]).log_prob(Y[10:, 0])
    torch.testing.assert_close(
        log_evidence(model.snapshot(), Mixture(model).rows), both - cheap, rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("targets", [6, 10])
def test_it_is_as_good_as_the_target_alone(targets):
    X, Y = observe(unrelated, targets)
    single = Mixture(MultiFidelityLVGP(X, Y).fit()).single
    assert error(single) < 1.15 * error(MultiFidelityLVGP(X[:targets], Y[:targets]).fit())


def test_it_learns_nothing_from_a_cheap_row():
    single = Mixture(MultiFidelityLVGP(*observe(faithful)).fit()).single
    X = draw(3, 0, seed=3)
    believing = single.believe(draw(3, 1, seed=3))
    torch.testing.assert_close(believing.posterior(X).variance, single.posterior(X).variance)


def test_the_odds_follow_the_source_and_not_the_units():
    def log_odds(cheap, unit=1.0):
        X, Y = observe(cheap, targets=6)
        return Mixture(MultiFidelityLVGP(X, unit * Y + 3 * unit).fit()).log_odds.item()

    assert log_odds(faithful) < -3 and log_odds(unrelated) > 1
    assert log_odds(unrelated, unit=1e6) == pytest.approx(log_odds(unrelated), abs=0.05)


def test_replicates_with_different_target_counts_are_judged_as_they_are_alone():
    cases = [observe(unrelated, 6), observe(faithful, 2), observe(unrelated, 14)]
    batch = MultiFidelityLVGP(*(torch.stack(parts) for parts in zip(*cases, strict=True))).fit()
    together, alone = Mixture(batch), Mixture(MultiFidelityLVGP(*cases[0]).fit())
    assert together.log_odds[1] == -torch.inf
    torch.testing.assert_close(together.log_odds[0], alone.log_odds, rtol=1e-4, atol=1e-4)
    X = draw(5, 0, seed=3)
    torch.testing.assert_close(
        together.single.mean(X)[0], alone.single.mean(X), rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize(
    "options", [{"without": "doubt"}, {"without": "veto"}, {"variant": "paper"}]
)
def test_it_can_be_left_out(options):
    assert Mixture(MultiFidelityLVGP(*observe(unrelated), **options)).single is None
