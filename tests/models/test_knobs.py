"""Knobs and lacked inputs in the models, and in `suggest`."""

import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import qMultiFidelityKnowledgeGradient
from botorch.acquisition.utils import project_to_target_fidelity
from botorch.fit import fit_gpytorch_mll
from botorch.models.cost import AffineFidelityCostModel
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.kernels import RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from mufasa_torch import MultiFidelityEnsemble, MultiFidelityLVGP, suggest
from mufasa_torch.acquisition.closed_form import LogVarianceReduction
from mufasa_torch.models.costs import LearnedCosts, read_costs
from mufasa_torch.models.dense.loss import Loss
from mufasa_torch.utils.checks import DataError

CUBE = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)


def uniform(*shape, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).random(shape))


def response(X):
    """Two inputs, and a knob whose error vanishes at 1."""
    error = (1 - X[..., 2]) ** 2 * (0.8 + 0.5 * X[..., 1])
    return (torch.sin(5 * X[..., 0]) + (X[..., 1] - 0.3) ** 2 - error).unsqueeze(-1)


@pytest.fixture(scope="module")
def alone():
    """One source with no source column, and no row at the target setting."""
    X = uniform(40, 3)
    return MultiFidelityLVGP(X, response(X), target_fidelities={2: 1.0}, bounds=CUBE).fit()


@pytest.fixture(scope="module")
def mixed():
    """A target with a knob from 2 to 10, beside a source that takes the first input alone."""
    X = torch.cat([uniform(24, 3), torch.arange(24.0).unsqueeze(-1) % 2], dim=-1)
    X[:8:2, 2] = 1.0
    Y = response(X).where(X[:, 3:] == 0, torch.sin(5 * X[:, :1]))
    X[:, 2] = 2 + 8 * X[:, 2]
    bounds = CUBE.new_tensor([[0, 0, 2], [1, 1, 10]])
    options = {"target_fidelities": {2: 10.0}, "source_inputs": {1: [0]}, "bounds": bounds}
    return MultiFidelityLVGP(X, Y, noise=1e-3, **options).fit(), bounds


def test_rows_at_other_settings_predict_the_target_and_the_curve_ends_there(alone):
    x = uniform(50, 2, seed=1)
    full, near = (torch.cat([x, x.new_full((50, 1), t)], dim=-1) for t in (1.0, 0.999))
    mean = alone.target_model().posterior(x).mean
    assert (mean - response(full)).square().mean().sqrt() < 0.03
    assert torch.allclose(alone.posterior(full).mean, mean)
    assert (alone.posterior(near).mean - mean).abs().max() < 0.005
    distance = alone.latent_curve(torch.linspace(0, 1, 5), 2).norm(dim=-1)
    assert distance[-1] == 0 and (distance.diff() < 0).all()


def test_botorch_fits_fantasizes_and_samples_it(alone):
    X = uniform(12, 3)
    model = MultiFidelityEnsemble(X, response(X), target_fidelities={-1: 1.0})
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    for each in (model, alone):
        acqf = qMultiFidelityKnowledgeGradient(
            each, 2, project=lambda rows: project_to_target_fidelity(rows, {2: 1.0}, 3)
        )
        rows = uniform(2, 3, 3).requires_grad_()
        acqf(rows).sum().backward()
        assert rows.grad[:, 0].abs().min() > 0
    torch.manual_seed(0)
    target, x = alone.target_model(), uniform(5, 2, seed=2)
    draws = draw_matheron_paths(target, sample_shape=torch.Size([32]))(x)
    assert torch.allclose(draws.mean(0), target.posterior(x).mean[:, 0], atol=0.05)


def test_the_closed_forms_agree_with_gpytorch_and_autograd(mixed):
    model = pickle.loads(pickle.dumps(mixed[0]))
    assert model.uses_fast_path
    X = model.train_X[:6] + model.train_X.new_tensor([0.03, 0.02, -0.4, 0])
    ours, unit = model.posterior(X).mean[:, 0], model.outcome_map()
    assert torch.allclose(ours, unit[0] + unit[1] * model(model.transform_inputs(X)).mean)

    score, rows = LogVarianceReduction(model.snapshot(), X[:1, :3]), X.unsqueeze(-2)
    gradient = score.with_gradient(rows)[1][:, 0, :3]
    steps = 1e-6 * torch.eye(4, dtype=X.dtype)[:3]
    slopes = torch.stack([(score(rows + h) - score(rows - h)) / 2e-6 for h in steps], dim=-1)
    assert torch.allclose(gradient, slopes, rtol=1e-3, atol=1e-4)

    mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
    loss = Loss(model.structure, model.dense_data().flatten())
    value = loss(model.hyperparameter_vector()[None], torch.zeros(1, dtype=torch.long), 0)[0]
    assert torch.allclose(value, -24 * mll(model(*model.train_inputs), model.train_targets))


@pytest.mark.parametrize("kernel", [None, RBFKernel(ard_num_dims=2)])
def test_what_a_source_lacks_makes_no_difference(mixed, kernel):
    model, bounds = mixed
    X = model.train_X.clone()
    X[1::2, 1:3] = bounds[0, 1:]
    options = {"target_fidelities": {2: 10.0}, "source_inputs": {1: [0]}, "bounds": bounds}
    first, second = (
        MultiFidelityLVGP(rows, model.train_Y, covar_module=kernel, **options)
        for rows in (X, model.train_X)
    )
    assert torch.allclose(first.posterior(X).mean, second.posterior(model.train_X).mean)
    assert torch.allclose(first.posterior(X).variance, second.posterior(model.train_X).variance)


def test_the_second_stage_turns_the_knob_down_as_far_as_that_saves(alone):
    def setting(fixed_cost):
        costs = AffineFidelityCostModel({-1: 1.0}, fixed_cost=fixed_cost)
        step = suggest(alone, CUBE, costs, "fit", seed=0)
        assert step.X.shape == (1, 3)
        return step.X[0, 2].item()

    assert setting(1000.0) == 1.0
    X = uniform(4, 3) * CUBE.new_tensor([1, 1, 0.2])
    opening = MultiFidelityEnsemble(X, response(X), target_fidelities={2: 1.0}, bounds=CUBE).fit()
    assert suggest(opening, CUBE, {0: 1.0}, "fit", seed=0).X[0, 2] < 0.5
    assert suggest(opening, CUBE, {0: 1.0}, remaining_budget=1.0, seed=0).X[0, 2] == 1.0


def test_a_pool_has_no_knobs_and_each_source_turns_only_its_own(mixed):
    model, bounds = mixed
    pool, costs = uniform(30, 2, seed=3), {0: 1.0, 1: 0.05}
    step = suggest(model, bounds, costs, q=3, candidates=pool, integer_dims=[2], seed=0)
    assert pool[step.candidate_index].equal(step.X[:, :2]) and not (step.X[:, 2] % 1).any()
    assert suggest(model, bounds, costs, sources=[1], seed=0).X[0, 2] == 10


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"target_fidelities": {2: 1.5}, "bounds": CUBE}, "within its bounds, 0 to 1"),
        ({"target_fidelities": {3: 1.0}, "source_feature": 3}, "no numeric input"),
        ({"source_inputs": {1: []}}, "source 1 no input"),
        ({"source_inputs": {0: [1]}}, "target must take every input"),
        ({"source_inputs": {2: [1]}}, "unknown source 2"),
    ],
)
def test_bad_knobs_and_inputs_are_refused(mixed, options, cause):
    with pytest.raises(DataError, match=cause):
        MultiFidelityLVGP(mixed[0].train_X, mixed[0].train_Y, **options)


def test_costs_are_learned_over_inputs_and_settings_from_a_wrong_guess(mixed):
    model, bounds = mixed
    declared, X = read_costs({0: 5.0, 1: 0.1}, model.structure), model.train_X
    assert torch.allclose(declared(X), (X[:, 2] / 2).where(X[:, 3] == 0, 0.1))

    def truth(rows):
        return 3 * 100 ** rows[:, 0] * rows[:, 2] ** 2

    box = CUBE.new_tensor([[0, 0, 0, 0], [1, 1, 1, 1]])
    learned = LearnedCosts(declared, model.structure, box, X[::2], truth(X[::2]))
    new = torch.cat([torch.lerp(*bounds, uniform(50, 3, seed=4)), X.new_zeros(50, 1)], dim=-1)
    assert (learned(new) / truth(new)).log().abs().max() < 0.15
    assert learned(X[1::2]).eq(0.1).all()  # That source has told none.


def test_the_ensemble_learns_from_the_target_what_the_cheap_source_lacks():
    X = torch.cat([uniform(50, 2), (torch.arange(50.0) >= 10).unsqueeze(-1)], dim=-1)
    Y = torch.sin(9 * X[:, :1]) + 2 * X[:, 1:2] * (1 - X[:, 2:])
    model = MultiFidelityEnsemble(X, Y, source_inputs={1: [0]}, warp="none").fit()
    x = uniform(40, 2, seed=1)
    members = model.mixture().marginals(model.target_model().with_source(x)).mean
    errors = members - (torch.sin(9 * x[:, :1]) + 2 * x[:, 1:])
    assert errors[:, 0].std() < 0.1 and errors[:, 2:].mean(-1).std() < 0.1
