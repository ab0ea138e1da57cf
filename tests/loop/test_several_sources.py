"""Neither the cheapest source nor the one with most rows decides alone."""

import math

import pytest
import torch

from mufasa_torch import MuFASa, MultiFidelityEnsemble, MultiFidelityLVGP, suggest
from mufasa_torch.models import diagnose_sources
from mufasa_torch.utils.checks import DataError

CUBE = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
COSTS = {0: 400.0, 1: 30.0, 2: 1.0}


def rows(counts, seed=0):
    x = torch.rand(sum(counts), 3, generator=torch.Generator().manual_seed(seed)).double()
    return torch.column_stack([x, torch.arange(3).repeat_interleave(torch.tensor(counts))])


def blind(X):
    """Source 1 is faithful, and source 2 is a little off and ignores the last input."""
    shape = torch.sin((3 + 0.6 * (X[..., 3] == 2)) * X[..., 0]) * (1 + X[..., 1])
    return (shape + (X[..., 3] < 2) * 4 * (X[..., 2] - 0.3) ** 2 + 0.1 * X[..., 3]).unsqueeze(-1)


def test_a_blind_formula_with_most_rows_does_not_hide_an_input():
    X = rows([4, 10, 56])
    X[:4, 2] = 0.3
    loop = MuFASa(CUBE, COSTS, "maximize", seed=0)
    loop.tell(X, blind(X))
    _, faithful, formula = diagnose_sources(loop.model).correlation
    assert faithful > max(formula, 0.95)
    unseen = X.new_tensor([[0.5, 0.5, 0.95, 0]])
    assert loop.model.posterior(unseen).mean.item() == pytest.approx(blind(unseen).item(), abs=0.4)


def test_a_source_that_is_exact_in_its_own_inputs_leaves_the_others_unknown():
    X = rows([6, 30, 0])
    X[:6, 2] = 0.3
    Y = torch.sin(3 * X[:, :1]) * (1 + X[:, 1:2])
    model = MultiFidelityEnsemble(X, Y, bounds=CUBE, source_inputs={1: [0, 1]}).fit()
    tried, untried = model.posterior(X.new_tensor([[0.5, 0.5, 0.3, 0], [0.5, 0.5, 1, 0]])).variance
    assert tried.sqrt() < 0.03 * Y.std() and untried.sqrt() > 0.25 * Y.std()


def test_replicates_that_differ_in_what_is_ignored_still_share_a_model():
    X = torch.stack([rows([4, 10, 30], seed) for seed in (0, 1)])
    Y = blind(X)
    Y[1, :, 0] += X[1, :, 2]
    loop = MuFASa(CUBE, COSTS, "maximize", seed=[0, 1])
    loop.tell(X, Y)
    assert len(set(map(loop.engine.batch_key, loop.replicates))) == 2
    assert loop.model.batch_shape == (2,) and not loop.model.structure.lacked


@pytest.mark.parametrize(("costs", "ratio"), [({1: 4, 2: 1}, 2), ({1: 1, 2: 1e6}, math.exp(-2))])
def test_the_dearer_source_starts_out_nearer_to_the_target(costs, ratio):
    X = rows([2, 2, 2])
    _, first, second = MultiFidelityLVGP(X, blind(X), costs=costs).latent_positions().norm(dim=-1)
    assert (second / first).item() == pytest.approx(ratio)


def test_the_data_overrule_the_costs():
    X = rows([10, 15, 15])
    model = MultiFidelityLVGP(X, blind(X), costs={1: 1.0, 2: 100.0}).fit()
    _, faithful, formula = diagnose_sources(model).correlation
    assert faithful > max(formula, 0.95)


@pytest.mark.parametrize("costs", [{1: 1.0}, {1: 1.0, 2: -1.0}, [1.0, 2.0]])
def test_bad_costs_are_refused(costs):
    X = rows([2, 2, 2])
    with pytest.raises(DataError, match="`costs`"):
        MultiFidelityLVGP(X, blind(X), costs=costs)


@pytest.mark.parametrize("noise", ["none", 1e-4])
def test_the_other_source_checks_the_best_point_once_before_the_target(noise):
    X = rows([0, 8, 20])
    Y = (X[:, :3] - 0.4).square().sum(-1, keepdim=True)
    X[-1, :3], Y[-1] = 0.4, 0.0
    costs = {0: 100.0, 1: 5.0, 2: 1.0}
    model = MultiFidelityLVGP(X, Y, bounds=CUBE, sources=costs, costs=costs, noise=noise).fit()
    step = suggest(model, CUBE, costs, "minimize", q=2, seed=0)
    assert step.X[0].tolist() == [0.4, 0.4, 0.4, 1]
    assert step.target_X[0].tolist() == [0.4, 0.4, 0.4]
    assert not step.X[1].equal(step.X[0])
