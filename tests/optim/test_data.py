"""Labels, units, dtypes and devices do not change a step, and odd data do not break it."""

import copy
from functools import cache

import pytest
import torch
from botorch.acquisition import UpperConfidenceBound

from mufasa_torch import Search, suggest

COSTS = {0: 10.0, 1: 2.0, 2: 1.0}
PLANE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
CONSTRAINT = [([0, 1], [-1.0, -2.0], -1.2)]
OPTIONS = {
    "optimise": {"goal": "minimize", "q": 2, "remaining_budget": 45, "remaining_iterations": 5},
    "fit": {"goal": "fit"},
    "shuffle": {"goal": "fit", "shuffle": True},
    "mepe": {"goal": "fit", "first_stage": "mepe"},
    "pool": {"candidates": torch.cartesian_prod(*[PLANE.new_tensor([0.1, 0.5, 0.9])] * 2)},
    "constraint": {
        "inequality_constraints": CONSTRAINT,
        "sources": [1],
        "search": Search(raw_samples=16, restarts=1),
    },
    "integers": {"integer_dims": [1], "X_failed": PLANE.new_tensor([[0.5, 1, 1]])},
    "optimize_acqf": {"search": Search(optimizer="optimize_acqf", restarts=2), "sources": [1]},
}
both_goals = pytest.mark.parametrize("goal", ["minimize", "fit"])


@pytest.fixture(scope="module")
def plain_rows(plane):
    """The rows proposed in float64 on the CPU, by the name of their options."""
    return cache(lambda name: suggest(plane, PLANE, COSTS, seed=0, **OPTIONS[name]).X)


@pytest.fixture(scope="module")
def rescaled(plane, fitted):
    return {unit: fitted(plane.train_X, unit * plane.train_Y) for unit in (1e-9, 1e9)}


def assert_same_rows(actual, expected):
    torch.testing.assert_close(actual.double().cpu(), expected, atol=0.02, rtol=0)


def is_in_the_square(rows):
    return ((rows[:, :2] >= 0) & (rows[:, :2] <= 1)).all()


@pytest.mark.parametrize(
    ("name", "column"), [("optimise", 0), ("fit", 1), ("pool", 0), ("constraint", 1)]
)
def test_any_source_ids_in_any_column(plane, fitted, name, column):
    def relabel(rows):
        ids = rows.new_tensor([3, 7, 20])[rows[:, 2].long()]
        return torch.column_stack([rows[:, :column], ids, rows[:, column:2]])

    model = fitted(relabel(plane.train_X), plane.train_Y, source_feature=column, target_source=3)
    options = {**OPTIONS[name], "sources": None, "seed": 0}
    pending = PLANE.new_tensor([[0.3, 0.3, 1]])
    step = suggest(model, PLANE, {3: 10, 7: 2, 20: 1}, X_pending=relabel(pending), **options)
    assert list(step.scores) == [3, 7, 20]
    assert_same_rows(step.X, relabel(suggest(plane, PLANE, COSTS, X_pending=pending, **options).X))


def test_a_target_that_is_not_the_lowest_id_beside_a_category(mixed, fitted):
    X = torch.column_stack([20 - 17 * mixed.train_X[:, 3], mixed.train_X[:, :3]])
    model = fitted(X, mixed.train_Y, source_feature=0, target_source=20, cat_dims=[2])
    bounds = PLANE.new_tensor([[0, 0, 0], [1, 9, 6]])
    options = {"integer_dims": [2], "second_stage": "target", "seed": 0}
    source, _, category, integer = suggest(model, bounds, {3: 1, 20: 9}, **options).X[0].tolist()
    assert source == 20 and category in (0, 5, 9) and integer in range(7)


@pytest.mark.parametrize(
    ("options", "power"),
    [
        ({"goal": "minimize"}, None),
        ({"goal": "fit", "second_stage": "integrated"}, 2),
        ({"goal": "fit", "first_stage": "mepe", "second_stage": "variance"}, 2),
        ({"goal": "maximize", "first_stage": "ucb", "second_stage": "ei"}, 1),
    ],
)
def test_the_units_of_the_outcome_change_only_the_scores(plane, rescaled, options, power):
    expected = suggest(plane, PLANE, COSTS, seed=0, **options)
    for unit, model in rescaled.items():
        step = suggest(model, PLANE, COSTS, seed=0, **options)
        assert_same_rows(step.X, expected.X)
        for source in COSTS if power else ():
            score = step.scores[source] / unit**power
            assert score == pytest.approx(expected.scores[source], rel=0.02)


def test_a_users_first_stage_is_climbed_in_any_units(plane, fitted):
    def location(model):
        rule = UpperConfidenceBound(model.target_model(), beta=4.0)
        return suggest(model, PLANE, COSTS, "maximize", first_stage=rule, seed=0).target_X

    expected = location(plane)
    for unit in (1e-4, 1e9):
        assert_same_rows(location(fitted(plane.train_X, unit * plane.train_Y)), expected)


@both_goals
def test_the_units_of_the_inputs_do_not_matter(plane, fitted, goal):
    scale, shift = PLANE.new_tensor([1e-6, 1e6, 1]), PLANE.new_tensor([0, -3e6, 0])
    model = fitted(plane.train_X * scale + shift, plane.train_Y)
    step = suggest(model, PLANE * scale[:2] + shift[:2], COSTS, goal, seed=0)
    assert_same_rows((step.X - shift) / scale, suggest(plane, PLANE, COSTS, goal, seed=0).X)


@pytest.mark.parametrize("name", OPTIONS)
def test_float32(plane, plain_rows, name):
    step = suggest(copy.deepcopy(plane).float(), PLANE.float(), COSTS, seed=0, **OPTIONS[name])
    assert step.X.dtype == step.target_X.dtype == torch.float32
    assert_same_rows(step.X, plain_rows(name))


@both_goals
@pytest.mark.parametrize("variant", ["robust", "paper"])
@pytest.mark.parametrize("kind", ["constant", "one source", "one row each", "duplicates"])
def test_odd_data_give_a_valid_step(observe, fitted, kind, variant, goal):
    X, Y = observe({"one source": (6,), "one row each": (1, 1)}.get(kind, (4, 5)), d=2, seed=0)
    if kind == "constant":
        Y = torch.full_like(Y, 3.0)
    if kind == "duplicates":
        X, Y = X.repeat(2, 1), Y.repeat(2, 1)
    step = suggest(fitted(X, Y, variant=variant, bounds=PLANE), PLANE, COSTS, goal, seed=0)
    assert is_in_the_square(step.X) and set(step.X[:, -1].tolist()) <= set(X[:, -1].tolist())
    assert torch.cdist(step.X, X).min() > 1e-4
    assert all(score.isfinite().all() for score in step.scores.values())


@both_goals
def test_each_fantasy_gets_the_step_of_its_own_data(plane, goal):
    X, Y = plane.train_X.new_tensor([[0.3, 0.6, 0]]), plane.train_Y.new_tensor([[[-4.0]], [[4.0]]])
    options = {"X_pending": X.new_tensor([[0.8, 0.1, 1]]), "seed": 0}
    fantasies = plane.condition_on_observations(X, Y)
    separate = plane.condition_on_observations(X.repeat(2, 1, 1), Y)
    together, apart = (
        suggest(model, PLANE, COSTS, goal, **options).X for model in (fantasies, separate)
    )
    assert together.shape == (2, 1, 3)
    assert_same_rows(together, apart)


@both_goals
def test_a_source_with_no_observation_yet_can_be_proposed(observe, fitted, goal):
    model = fitted(*observe((5,), d=2, seed=0), sources=[0, 1])
    assert suggest(model, PLANE, {0: 1e6, 1: 1.0}, goal, sources=[1], seed=0).X[0, -1] == 1


@pytest.mark.parametrize("name", OPTIONS)
def test_nothing_is_made_on_the_default_device(plane, plain_rows, name):
    with torch.device("meta"):
        step = suggest(plane, PLANE, COSTS, seed=0, **OPTIONS[name])
    assert step.X.equal(plain_rows(name))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", OPTIONS)
def test_cuda(plane, plain_rows, name):
    step = suggest(copy.deepcopy(plane).cuda(), PLANE.cuda(), COSTS, seed=0, **OPTIONS[name])
    assert step.X.is_cuda and step.target_X.is_cuda
    assert_same_rows(step.X, plain_rows(name))
