"""A user's acquisition functions as either stage."""

import pytest
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    InverseCostWeightedUtility,
    qMultiFidelityKnowledgeGradient,
)
from botorch.models import GenericDeterministicModel, MultiTaskGP

from mufasa_torch import Search, VarianceReductionPerCost, suggest
from tests.models.helpers import assert_close

# GPyTorch's IndexKernel raises this.
pytestmark = pytest.mark.filterwarnings("ignore:Sparse invariant checks")

PLANE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
COSTS = {0: 10.0, 1: 2.0, 2: 1.0}


class Nearness(AcquisitionFunction):
    """Highest at the inputs (0.3, 0.6) of source 1, where it is -1."""

    def __init__(self, model, target_X, costs, is_log=False):
        super().__init__(model)
        self._log = is_log

    def forward(self, X):
        return -1 - (X - X.new_tensor([0.3, 0.6, 1.0])).square().sum((-2, -1))


@pytest.mark.parametrize("unit", [1.0, 1e15])
def test_the_papers_second_stage_as_a_factory_is_the_named_one(replicates, unit):
    costs = {source: unit * cost for source, cost in COSTS.items()}
    named, built = (
        suggest(replicates[0], PLANE, costs, second_stage=stage, seed=0)
        for stage in ("variance", VarianceReductionPerCost)
    )
    assert built.target_X.equal(named.target_X)
    assert_close(built.X, named.X, 1e-4)
    for source in costs:
        assert_close(built.scores[source], named.scores[source], 1e-4)


@pytest.mark.parametrize("is_log", [False, True])
def test_a_second_stage_may_be_negative_and_is_not_charged_twice(plane, is_log):
    costs = {0: 1.0, 1: 1e9, 2: 1.0}
    step = suggest(plane, PLANE, costs, second_stage=lambda *a: Nearness(*a, is_log), seed=0)
    assert_close(step.X, [[0.3, 0.6, 1.0]], 0.01)
    assert_close(step.scores[1].log() if is_log else step.scores[1], [-1.0], 1e-3)
    within = suggest(plane, PLANE, costs, second_stage=Nearness, remaining_budget=5.0, seed=0)
    assert within.X[0, 2] != 1 and within.scores[1] == 0


@pytest.mark.parametrize("is_stock", [False, True])
def test_the_factory_gets_the_users_kind_of_model_believing_the_pending_rows(plane, is_stock):
    model, calls = MultiTaskGP(plane.train_X, plane.train_Y, -1) if is_stock else plane, []

    def factory(*arguments):
        calls.append(arguments)
        return VarianceReductionPerCost(*arguments)

    step = suggest(model, PLANE, COSTS, "fit", q=2, second_stage=factory, seed=0)
    (first, x_star, costs), (second, _, _) = calls
    assert first is model and costs is COSTS and x_star.equal(step.target_X[:1])
    assert type(second) is type(model)
    before, after = (each.posterior(step.X[:1]) for each in (first, second))
    assert_close(after.mean, before.mean, 1e-6)
    assert after.variance < 0.5 * before.variance


def test_a_one_shot_function_as_the_second_stage(line):
    def factory(model, target_X, costs):
        prices = target_X.new_tensor(list(costs.values()))
        cost = GenericDeterministicModel(lambda X: prices[X[..., 1:].long()])
        return qMultiFidelityKnowledgeGradient(
            model,
            num_fantasies=4,
            current_value=model.target_model().mean(target_X)[0],
            cost_aware_utility=InverseCostWeightedUtility(cost),
            project=lambda X: X * X.new_tensor([1, 0]),
        )

    options = {"search": Search(raw_samples=8, restarts=2, max_iterations=5), "seed": 0}
    costs = {0: 1e6, 1: 1.0}
    step = suggest(
        line, PLANE[:, :1], costs, "maximize", second_stage=factory, sources=[0, 1], **options
    )
    assert step.X[0, 1] == 1 and step.scores[1] > step.scores[0] > 0


def test_a_second_stage_that_is_no_factory_is_named(plane):
    built = VarianceReductionPerCost(plane, PLANE[:1], COSTS)
    with pytest.raises(TypeError, match="`second_stage` must build"):
        suggest(plane, PLANE, COSTS, second_stage=built)
    with pytest.raises(TypeError, match="`second_stage` must return an acquisition function"):
        suggest(plane, PLANE, COSTS, second_stage=lambda *_: None)
