import pytest
import torch
from botorch.models import ModelListGP, MultiTaskGP
from botorch.models.transforms import Warp

from mufasa_torch import MultiFidelityLVGP, diagnose_sources, fit_outcomes, suggest
from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.acquisition.closed_form import LogVarianceReduction
from mufasa_torch.acquisition.combined import LogExpectedGain, LogWeightedReduction
from mufasa_torch.acquisition.posteriors import Posteriors
from mufasa_torch.models.ensemble.mixture import Mixture
from mufasa_torch.numerics.volumes import cells_beyond

BOUNDS = torch.tensor([[0.0, 0.0], [2.0, 1.0]], dtype=torch.float64)
COSTS = {0: 10.0, 1: 1.0, 2: 1.0}
LIMIT = {1: (None, 0.9)}
GOALS = ["minimize", {0: "minimize", 2: "maximize"}]


def data(*batch, targets=4, seed=0):
    """Source 1 is right on the first outcome alone, and source 2 on the second alone."""
    generator = torch.Generator().manual_seed(seed)
    source = torch.tensor([0] * targets + [1, 2] * 10, dtype=torch.float64).expand(*batch, -1)
    x = torch.rand(*source.shape, 2, generator=generator, dtype=torch.float64) * BOUNDS[1]
    a, b = x.unbind(-1)
    first = ((a - 1.5).square() + (b - 0.6).square()).where(source < 2, (9 * a + 5 * b).sin())
    second = (0.5 * a + b.square()).where(source != 1, (11 * b - 6 * a).cos())
    return torch.cat([x, source[..., None]], -1), torch.stack([first, second, a - b], -1)


@pytest.fixture(scope="module")
def model():
    return fit_outcomes(*data(targets=7), bounds=BOUNDS)


def test_each_outcome_has_its_own_latent_map_and_is_fitted_as_it_would_be_alone(model):
    first, second, _ = (diagnose_sources(each).correlation for each in model.models)
    assert first[1] > first[2].abs() + 0.2 and second[2] > second[1].abs() + 0.2
    X, Y = data(targets=7)
    alone = MultiFidelityLVGP(X, Y[:, [1]], bounds=BOUNDS).fit()
    torch.testing.assert_close(second, diagnose_sources(alone).correlation, atol=1e-3, rtol=0)


def test_a_limit_that_cannot_bind_leaves_the_step_of_one_outcome():
    X, Y = data(targets=2)
    both = fit_outcomes(X, Y[:, [0, 2]], bounds=BOUNDS)
    options = {"sources": [1, 2], "seed": 0}
    plain = suggest(both.models[0], BOUNDS, COSTS, **options)
    limited = suggest(both, BOUNDS, COSTS, outcome_constraints={1: (-1e3, None)}, **options)
    torch.testing.assert_close(limited.target_X, plain.target_X, atol=0.02, rtol=0)
    torch.testing.assert_close(limited.scores, plain.scores, atol=0, rtol=0.05)
    torch.testing.assert_close(limited.expected_gain, plain.expected_gain, atol=0, rtol=0.05)


def test_the_target_goes_to_the_constrained_optimum(model):
    step = suggest(model, BOUNDS, COSTS, outcome_constraints=LIMIT, sources=[0], seed=0)
    grid = torch.cartesian_prod(*(torch.linspace(0, end, 200) for end in (2, 1))).double()
    grid = grid[0.5 * grid[:, 0] + grid[:, 1].square() <= 0.9]
    optimum = grid[(grid - grid.new_tensor([1.5, 0.6])).square().sum(-1).argmin()]
    torch.testing.assert_close(step.X[0, :2], optimum, atol=0.1, rtol=0)


def test_a_source_earns_for_a_constraint_and_nothing_for_an_outcome_that_it_lacks():
    X, Y = data(targets=3)
    X, Y = X[:12], Y[:12, :2]
    Y[X[:, -1] == 2, 0] = torch.nan
    model = fit_outcomes(X, Y, bounds=BOUNDS)
    binding, idle = (
        suggest(model, BOUNDS, COSTS, outcome_constraints={1: (None, limit)}, seed=0).scores
        for limit in (0.9, 1e3)
    )
    assert binding[2] > 1e-3 * binding[0]
    assert idle[2] < 1e-9 * idle[0]


@pytest.mark.parametrize("goal", [*GOALS, "fit"])
def test_a_batch_of_replicates_steps_as_each_does_alone(goal):
    X, Y = data(2)
    Y[0, 1, 1] = Y[1, 5, 1] = torch.nan
    options = {"goal": goal, "outcome_constraints": None if goal == "fit" else LIMIT, "q": 2}
    batch = fit_outcomes(X, Y, bounds=BOUNDS)
    together = suggest(batch, BOUNDS, COSTS, seed=[3, 4], **options)
    alone = fit_outcomes(X[1], Y[1], bounds=BOUNDS)
    for own, shared in zip(alone.models, batch.models, strict=True):
        own.hyperparameters().write(shared.hyperparameter_vector()[1])
    step = suggest(alone, BOUNDS, COSTS, seed=4, **options)
    torch.testing.assert_close(together.X[1], step.X, atol=1e-3, rtol=0)


def test_the_units_of_the_outcomes_do_not_matter(model):
    X, Y = data(targets=7)
    unit = Y.new_tensor([1e-7, -1e6, 3])
    scaled = fit_outcomes(X, Y * unit, bounds=BOUNDS)
    expected = suggest(model, BOUNDS, COSTS, GOALS[1], outcome_constraints=LIMIT, seed=0)
    step = suggest(scaled, BOUNDS, COSTS, GOALS[1], outcome_constraints={1: (-9e5, None)}, seed=0)
    torch.testing.assert_close(step.X, expected.X, atol=0.02, rtol=0)


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")  # From GPyTorch's IndexKernel.
@pytest.mark.parametrize("kind", ["float32", "stock", "warped"])
def test_other_models_keep_to_an_equality_in_a_step(kind):
    X, Y = data()
    if kind == "stock":
        model = ModelListGP(*(MultiTaskGP(X, y[:, None], -1) for y in Y.T))
    elif kind == "warped":
        warp = Warp(3, [0, 1], bounds=X.new_tensor([[0, 0, 0], [2, 1, 2]])).requires_grad_(False)
        model = fit_outcomes(X, Y, input_transform=warp)
    else:
        model = fit_outcomes(X.float(), Y.float())
    options = {"outcome_constraints": LIMIT, "equality_constraints": [([0, 1], [1, 1], 1.5)]}
    step = suggest(model, BOUNDS, COSTS, seed=0, X_failed=X[:1] * 0, **options)
    assert step.X[0, :2].sum().item() == pytest.approx(1.5, abs=1e-6)


@pytest.mark.parametrize("goal", GOALS)
def test_the_closed_forms_have_the_values_and_gradients_of_autograd(model, goal, monkeypatch):
    monkeypatch.setattr(Mixture, "log_odds", torch.tensor(-0.5, dtype=torch.float64))
    aims = Aims(3, goal, LIMIT)
    posteriors = Posteriors.of(list(model.models), aims)
    assert len(posteriors.log_weights) == 2
    X, Y = data(seed=1)
    merits = aims.merits(Y[:6])
    cells = cells_beyond(merits, merits[:, 0] < 0, merits.amin(0))
    x = X[:9, :2].requires_grad_()
    value = posteriors.aims.attached_log_gain(*posteriors.moments(x), cells)
    value = (value + posteriors.log_weights[:, None]).logsumexp(0)
    score = LogExpectedGain(posteriors, torch.stack([cells, cells]))
    direct, gradient = score.with_gradient(x.detach()[:, None])
    torch.testing.assert_close(direct, value, rtol=1e-5, atol=1e-5)
    torch.testing.assert_close(
        gradient[:, 0], *torch.autograd.grad(value.sum(), x), rtol=1e-3, atol=1e-4
    )

    weights = X[:1, 0]
    parts = [LogVarianceReduction(each, X[:1, :2], weights) for each in posteriors.members[:3]]
    score = LogWeightedReduction(parts, Y[0].expand(len(parts[0].model.structure.sources), -1))
    rows = X[:9, None].clone().requires_grad_()
    expected = torch.autograd.grad(score(rows).sum(), rows)[0]
    torch.testing.assert_close(score.with_gradient(rows.detach())[1], expected)


def test_bad_models_and_stages_are_refused(model):
    X, Y = data(2)
    with pytest.raises(ValueError, match="Only the default rule"):
        suggest(model, BOUNDS, COSTS, second_stage="ei")
    with pytest.raises(ValueError, match="same columns, sources"):
        suggest(
            ModelListGP(model.models[0], MultiFidelityLVGP(X[0, :4], Y[0, :4, :1])), BOUNDS, COSTS
        )
    with pytest.raises(ValueError, match="`train_Y` must have shape"):
        fit_outcomes(X, Y[0])
    Y[0, 0, 1] = torch.nan
    with pytest.raises(ValueError, match=r"Outcome 1 .* equally many"):
        fit_outcomes(X, Y)
