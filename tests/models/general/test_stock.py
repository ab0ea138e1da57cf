"""The snapshot of a stock model against that model's own posterior, and `suggest` on it."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound
from botorch.exceptions import UnsupportedError
from botorch.models import MultiTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.outcome import StratifiedStandardize
from gpytorch.kernels import LinearKernel, MaternKernel
from gpytorch.means import LinearMean

from mufasa_torch import LatentKernel, Search, VarianceReductionPerCost, suggest
from mufasa_torch.acquisition.closed_form import LogImprovement, LogVariance, LogVarianceReduction
from mufasa_torch.models.general.stock import StockView
from mufasa_torch.models.target_model import TargetModel
from tests.models.helpers import BOUNDS, assert_close, assert_same_posterior, data, inputs, moments

# GPyTorch's IndexKernel raises this.
pytestmark = pytest.mark.filterwarnings("ignore:Sparse invariant checks")

X, Y = data()
TASKS, FIDELITIES = (0, 1, 2), (1.0, 0.6, 0.1)
QUICK = Search(raw_samples=8, restarts=2, max_iterations=2, reference_points=16)
SCALING = {"d": 3, "indices": [0, 1], "bounds": BOUNDS}


def relabelled(X, ids):
    return torch.cat([X[..., :2], X.new_tensor(ids)[X[..., 2:].long()]], dim=-1)


def tasks(**options):
    return MultiTaskGP(X, Y, -1, input_transform=Normalize(**SCALING), **options), TASKS, {}


def fidelities(dtype=torch.float64):
    # This transform scales the fidelity as well.
    rows, scaling = relabelled(X, FIDELITIES).to(dtype), Normalize(3)
    model = SingleTaskMultiFidelityGP(
        rows, Y.to(dtype), data_fidelities=[2], input_transform=scaling
    )
    return model, FIDELITIES, {}


def not_stationary():
    inner = MaternKernel(active_dims=[0, 1]) + LinearKernel(active_dims=[0, 1])
    model = SingleTaskGP(
        X,
        Y,
        covar_module=inner * LatentKernel(3, active_dims=[2]),
        mean_module=LinearMean(3),
        input_transform=Normalize(**SCALING),
    )
    return model, TASKS, {"target_source": 0}


KINDS = {
    "tasks": tasks,
    "known noise": lambda: tasks(train_Yvar=0.01 + 0.02 * X[:, 2:]),
    "stratified": lambda: tasks(outcome_transform=StratifiedStandardize(2, torch.arange(3))),
    "fidelities": fidelities,
    "not stationary": not_stationary,
}


@pytest.fixture(scope="module", params=KINDS)
def stock(request):
    """A model, its source ids with the target first, and what `suggest` must be told of it."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return KINDS[request.param]()


def view_of(model, ids, options):
    return StockView.of(model, ids, None, options.get("target_source"))


def rows_of(ids, *shape, seed):
    source = torch.arange(torch.Size(shape).numel()).view(*shape, 1) % 3
    return relabelled(torch.cat([inputs(*shape, seed=seed), source], dim=-1), ids)


def test_the_snapshot_is_the_models_own_posterior(stock):
    model, ids, _ = stock
    snapshot, test_X = view_of(*stock).snapshot(), rows_of(ids, 4, 5, seed=1)
    for noise in (False, True):
        assert_same_posterior(snapshot, model, test_X, observation_noise=noise)
    assert_close(snapshot.mean(test_X), moments(model, test_X)[0])
    assert_close(snapshot.outcomes(), Y[:, 0])
    assert_close(snapshot.best(maximize=True), Y[:6].max())


def test_believing_rows_is_bayes_rule(stock):
    model, ids, _ = stock
    test_X, new = rows_of(ids, 5, seed=1), rows_of(ids, 3, seed=2)
    mean, K = moments(model, torch.cat([test_X, new]))
    gain = K[:5, 5:] @ moments(model, new, observation_noise=True)[1].inverse()
    believed = view_of(*stock).snapshot().believe(new)
    assert_close(moments(believed, test_X)[0], mean[:5])
    assert_close(moments(believed, test_X)[1], K[:5, :5] - gain @ K[5:, :5])
    assert_close(believed.outcomes()[-3:], mean[5:])


@pytest.mark.parametrize("name", ["variance", "improvement", "reduction"])
def test_the_searches_scores_and_gradients_are_those_of_the_models_posterior(stock, name):
    model, ids, options = stock
    view, x = view_of(*stock), inputs(7, 1, seed=3)
    snapshot, target = view.snapshot(), TargetModel(view)
    log_scale = snapshot.scale[view.structure.sources.reference].log()
    if name == "reduction":
        x, target_X = rows_of(ids, 7, 1, seed=3), inputs(2, seed=4)
        score = LogVarianceReduction(snapshot, target_X)
        acqf = VarianceReductionPerCost(model, target_X, dict.fromkeys(ids, 1.0), **options)
        expected = acqf(x.requires_grad_()).log()
    elif name == "variance":
        score = LogVariance(snapshot)
        expected = target.posterior(x.requires_grad_()).variance.flatten().log() - 2 * log_scale
    else:
        score = LogImprovement(snapshot, maximize=False)
        acqf = LogExpectedImprovement(target, Y[:6].min(), maximize=False)
        expected = acqf(x.requires_grad_()) - log_scale
    value, gradient = score.with_gradient(x.detach())
    assert_close(value, expected.detach(), 1e-7)
    assert_close(gradient[..., :2], torch.autograd.grad(expected.sum(), x)[0][..., :2], 1e-6)


def test_the_second_stage_finds_the_best_row_of_a_grid(stock):
    model, ids, options = stock
    costs = dict(zip(ids, (10.0, 2.0, 1.0), strict=True))
    step = suggest(model, BOUNDS, costs, second_stage="variance", seed=0, **options)
    acqf = VarianceReductionPerCost(model, step.target_X, costs, **options)
    assert_close(step.scores[step.X[0, 2].item()], acqf(step.X).detach(), 1e-6)
    assert acqf(step.X) >= 0.999 * acqf(rows_of(ids, 600, 1, seed=5)).max()


@pytest.mark.parametrize(
    "rule",
    [
        {"goal": "minimize"},
        {"goal": "fit", "first_stage": "mepe"},
        {"goal": "maximize", "first_stage": lambda target: UpperConfidenceBound(target, 2.0)},
    ],
    ids=["default", "mepe", "factory"],
)
def test_a_step_of_two_distinct_rows_leaves_the_model_alone(stock, rule):
    model, ids, options = stock
    before = moments(model, rows_of(ids, 3, seed=1))
    costs = dict(zip(ids, (10.0, 2.0, 1.0), strict=True))
    step = suggest(model, BOUNDS, costs, q=2, search=QUICK, seed=0, **rule, **options)
    assert set(step.X[:, 2].tolist()) <= set(ids) == set(step.scores)
    assert not step.X[0].equal(step.X[1])
    assert all(map(torch.equal, before, moments(model, rows_of(ids, 3, seed=1))))
    assert all(parameter.requires_grad for parameter in model.mean_module.parameters())


@pytest.mark.filterwarnings("ignore:The model inputs are of type torch.float32")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_only_listed_fidelities_are_proposed(dtype):
    model, _, _ = fidelities(dtype)
    pending = relabelled(X[-1:], FIDELITIES).to(dtype)
    step = suggest(model, BOUNDS, {1.0: 1e6, 0.8: 1.0, 0.1: 1e6}, "fit", X_pending=pending, seed=0)
    assert step.X[0, 2] == step.X.new_tensor(0.8)
    assert len(step.scores) == 4 and step.scores[0.1] > 0

    def cost(rows):
        return 1 + rows[..., 2:]

    assert suggest(model, BOUNDS, cost, "fit", sources=[0.5], seed=0).X[0, 2] == 0.5
    with pytest.raises(ValueError, match="List the fidelity values"):
        suggest(model, BOUNDS, cost, "fit")


def test_a_batch_of_models_with_the_fidelity_first():
    X, Y = data(batch=(2,))
    X, scaling = relabelled(X, FIDELITIES).roll(1, -1), Normalize(3, indices=[1, 2], bounds=BOUNDS)
    model = SingleTaskMultiFidelityGP(X, Y, data_fidelities=[0], input_transform=scaling)
    test_X = rows_of(FIDELITIES, 3, 2, 4, seed=1).roll(1, -1)
    assert_same_posterior(view_of(model, FIDELITIES, {}).snapshot(), model, test_X)
    step = suggest(model, BOUNDS, {1.0: 1e6, 0.6: 1.0}, "fit", search=QUICK, seed=0)
    assert step.X[:, 0, 0].tolist() == [0.6, 0.6]


def test_a_model_that_cannot_serve_is_named():
    costs, scaling = {0: 1.0}, {"input_transform": Normalize(3)}
    with pytest.raises(UnsupportedError, match="Pass `target_source`"):
        suggest(SingleTaskGP(X, Y, **scaling), BOUNDS, costs)
    with pytest.raises(UnsupportedError, match="one GP of one outcome"):
        suggest(SingleTaskGP(X, Y.repeat(1, 2), **scaling), BOUNDS, costs, target_source=0)
    with pytest.raises(ValueError, match="no observation of the target source, 5"):
        suggest(tasks()[0], BOUNDS, costs, target_source=5)
    with pytest.raises(ValueError, match="`source_feature` is 3"):
        suggest(tasks()[0], BOUNDS, costs, source_feature=3)
