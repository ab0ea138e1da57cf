import numpy as np
import pytest
import torch
from scipy.stats import norm

from mufasa_torch import MultiFidelityLVGP
from mufasa_torch.baselines import biased_sources, suggest_mfca
from mufasa_torch.optim import NoCandidateError

BOUNDS = torch.tensor([[0.0], [10.0]], dtype=torch.float64)
COSTS = {0: 10.0, 1: 1.0, 2: 1.0}


def data(seed):
    """A target, a close source that lies below it, and a source unrelated to it."""
    rng = np.random.default_rng(seed)
    x = np.concatenate([10 * (np.arange(n) + rng.random(n)) / n for n in (4, 6, 6)])
    source = np.repeat([0, 1, 2], [4, 6, 6])
    y = np.choose(source, [np.sin(x) - x / 8, np.sin(x) - x / 9 - 0.3, np.cos(x + 0.3) + x / 8 - 1])
    return torch.tensor(np.column_stack([x, source])), torch.tensor(y[:, None])


def fitted(X, Y, **options):
    return MultiFidelityLVGP(X, Y, variant="paper", bounds=BOUNDS, **options).fit()


@pytest.fixture(scope="module")
def model():
    return fitted(*data(0))


@pytest.fixture(scope="module")
def batch():
    return fitted(*map(torch.stack, zip(*map(data, range(3)), strict=True)))


def algorithm_b(model, rows, costs, goal):
    """The acquisition function as printed, from the model's public posterior."""
    posterior = model.posterior(rows.unsqueeze(-2))
    sign = 1 if goal == "maximize" else -1
    mean = sign * posterior.mean.detach().numpy().ravel()
    std = posterior.variance.detach().numpy().ravel() ** 0.5
    best = (sign * model.train_Y[model.train_X[:, -1] == 0]).max().item()
    source = rows[:, -1].long().numpy()
    benefit = np.where(source == 0, mean - best, std * norm.pdf((best - mean) / std))
    return benefit / np.array([costs[each] for each in source])


@pytest.mark.parametrize("goal", ["minimize", "maximize"])
def test_the_row_maximises_algorithm_b(model, goal):
    grid = torch.cartesian_prod(torch.linspace(0, 10, 1001), torch.arange(3.0)).double()
    chosen = set()
    for cost in (1e-2, 1.0, 1e3):
        costs = COSTS | {0: cost}
        row = suggest_mfca(model, BOUNDS, costs, goal, seed=0)
        assert row.shape == (1, 2)
        best = algorithm_b(model, grid, costs, goal).max()
        assert algorithm_b(model, row, costs, goal)[0] >= 0.999 * best > 0
        chosen.add(row[0, -1].item() == 0)
    assert chosen == {True, False}


def test_a_replicate_steps_alike_in_a_batch_and_alone(batch):
    rows = suggest_mfca(batch, BOUNDS, COSTS, seed=[5, 6, 7])
    alone = [suggest_mfca(fitted(*data(i)), BOUNDS, COSTS, seed=5 + i) for i in range(3)]
    torch.testing.assert_close(rows, torch.stack(alone), atol=1e-3, rtol=0)


def test_a_pool_is_used_up_without_a_repeat():
    X, Y = data(0)
    pool = X[[0, 4, 10], :1]  # One point of each source.
    for _ in range(6):
        model = fitted(X, Y)
        row = suggest_mfca(model, None, COSTS, candidates=pool, seed=0)
        X, Y = torch.cat([X, row]), torch.cat([Y, model.posterior(row).mean.detach()])
    assert len(X.unique(dim=0)) == len(X)
    assert torch.isin(X[-6:, 0], pool).all()
    with pytest.raises(NoCandidateError):
        suggest_mfca(fitted(X, Y), None, COSTS, candidates=pool, seed=0)


def test_an_optimum_that_is_already_observed_is_not_proposed_again():
    x = torch.tensor([0.0, 2.0, 7.0, 10.0], dtype=torch.float64)
    X = torch.cartesian_prod(x, x.new_tensor([0, 1]))
    model = fitted(X, X[:, :1] + 0.1 * X[:, 1:])
    costs = {0: 1e-6, 1: 1.0}
    assert suggest_mfca(model, BOUNDS, costs, seed=0)[0, 1] == 1
    assert 1e-3 < suggest_mfca(model, BOUNDS, costs, sources=[0], seed=0)[0, 0] < 0.5


def test_only_the_unrelated_source_is_biased(model):
    distance = model.latent_positions().norm(dim=-1)
    assert biased_sources(model).tolist() == [False, False, True]
    assert biased_sources(model, 0.999).equal(distance.square() > -np.log(0.999))


def test_each_replicate_keeps_to_its_own_sources(batch):
    rows = suggest_mfca(batch, BOUNDS, COSTS, sources=torch.eye(3, dtype=torch.bool), seed=0)
    assert rows[:, 0, 1].tolist() == [0, 1, 2]
    with pytest.raises(NoCandidateError) as error:
        suggest_mfca(batch, BOUNDS, COSTS, sources=torch.ones(3, 3).tril(-1) > 0, seed=0)
    assert error.value.replicates == [0]


def test_the_source_column_and_ids_are_free(model):
    X, Y = data(0)
    moved = fitted(
        torch.column_stack([4 + 2 * X[:, 1], X[:, 0]]), Y, source_feature=0, target_source=4
    )
    with torch.device("meta"):
        row = suggest_mfca(moved, BOUNDS, {4: 10.0, 6: 1.0, 8: 1.0}, seed=0)
    x, source = suggest_mfca(model, BOUNDS, COSTS, seed=0)[0].tolist()
    assert row[0].tolist() == pytest.approx([4 + 2 * source, x], abs=1e-2)


def test_bad_input_is_named(model):
    with pytest.raises(ValueError, match="`goal` must be one of"):
        suggest_mfca(model, BOUNDS, COSTS, "fit")
    with pytest.raises(ValueError, match=r"missing the cost of sources \[2\]"):
        suggest_mfca(model, BOUNDS, {0: 1.0, 1: 1.0})
    with pytest.raises(ValueError, match="must hold booleans"):
        suggest_mfca(model, BOUNDS, COSTS, sources=torch.tensor([0, 1]))
    with pytest.raises(ValueError, match="`min_correlation`"):
        biased_sources(model, 1.5)
