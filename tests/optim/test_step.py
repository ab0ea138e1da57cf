"""What a step promises, whichever rule chooses it."""

import random

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement

from mufasa_torch import Search, suggest
from mufasa_torch.optim import NoCandidateError

COSTS = {0: 10.0, 1: 2.0, 2: 1.0}
LINE = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
PLANE = LINE.repeat(1, 2)
GOALS = ["minimize", "fit"]
RULES = {
    "default optimisation": {"goal": "minimize"},
    "default fit": {"goal": "fit"},
    "shuffle": {"goal": "fit", "first_stage": "mmse", "shuffle": True, "second_stage": "variance"},
    "mepe": {"goal": "fit", "first_stage": "mepe"},
    "eq 19": {"goal": "maximize", "first_stage": "ei", "second_stage": "ei"},
}
every_rule = pytest.mark.parametrize("rule", RULES.values(), ids=RULES)


def as_set(rows):
    return set(map(tuple, rows.tolist()))


@every_rule
def test_a_batch_of_rows_is_new_within_bounds_and_explained(plane, rule):
    pending = LINE.new_tensor([[0, 0, 2], [1, 1, 2], [0, 1, 1]])
    step = suggest(plane, PLANE, COSTS, q=3, X_pending=pending, seed=0, **rule)
    assert step.X.shape == (3, 3) and not step.X.requires_grad
    assert ((step.X[:, :2] >= 0) & (step.X[:, :2] <= 1)).all()
    assert torch.pdist(torch.cat([plane.train_X, pending, step.X])).min() > 1e-4
    scores = torch.stack([step.scores[source] for source in COSTS])
    assert scores.argmax(0).tolist() == step.X[:, -1].tolist()
    assert len(step.reasons) == 3 and all(step.reasons)
    assert step.candidate_index is None


@pytest.mark.parametrize("goal", GOALS)
def test_q_rows_are_those_of_single_steps_with_the_earlier_ones_pending(plane, goal):
    together = suggest(plane, PLANE, COSTS, goal, q=2, seed=3).X
    assert suggest(plane, PLANE, COSTS, goal, seed=3).X.equal(together[:1])
    assert suggest(plane, PLANE, COSTS, goal, X_pending=together[:1], seed=3).X.equal(together[1:])


@pytest.mark.parametrize("goal", GOALS)
def test_a_failed_row_and_its_surroundings_are_avoided(plane, goal):
    options = {"goal": goal, "sources": [1], "seed": 0}
    failed = suggest(plane, PLANE, COSTS, **options).X
    assert (suggest(plane, PLANE, COSTS, X_failed=failed, **options).X - failed).norm() > 0.03


@every_rule
def test_a_pool_is_used_up_without_a_repeat(line, rule):
    pool = torch.cat([line.train_X[[0, 3], :1], LINE.new_tensor([[0.5], [0.5]])])
    pending, failed = LINE.new_tensor([[0.5, 1]]), LINE.new_tensor([[0.5, 2]])
    every_row = {(x, source) for x in pool.flatten().tolist() for source in COSTS}
    left = every_row - as_set(torch.cat([line.train_X, pending, failed]))
    options = {"candidates": pool, "X_pending": pending, "X_failed": failed, "seed": 0, **rule}
    step = suggest(line, None, COSTS, q=len(left), **options)
    assert as_set(step.X) == left
    assert pool[step.candidate_index].equal(step.X[:, :1])
    with pytest.raises(NoCandidateError, match=f"after {len(left)} rows"):
        suggest(line, None, COSTS, q=len(left) + 1, **options)


def test_bounds_and_constraints_narrow_a_pool_but_keep_its_indices(plane):
    pool = LINE.new_tensor([[0.9, 0.1], [0.1, 0.1], [0.4, 0.6], [0.2, 0.8], [0.3, 0.9]])
    equality = [([0, 1], [1, 1], 1), ([0, 1], [-1, -1], -1)]
    options = {"candidates": pool, "inequality_constraints": equality, "sources": [1], "seed": 0}
    step = suggest(plane, LINE.new_tensor([[0, 0], [0.5, 1]]), COSTS, "fit", q=2, **options)
    assert sorted(step.candidate_index.tolist()) == [2, 3]


def test_only_a_source_with_known_noise_is_repeated(observe, fitted):
    X, Y = observe((3, 3), d=1, seed=0)
    X[3:, 0] = X[:3, 0]
    model = fitted(X, Y, noise={0: "learned", 1: 0.01})
    with pytest.warns(UserWarning, match="target is the cheapest source") as caught:
        step = suggest(model, None, {0: 1.0, 1: 100.0}, "fit", q=4, candidates=X[:3, :1], seed=0)
    assert as_set(step.X) <= as_set(X[3:]) and caught[0].filename == __file__


def test_the_last_free_cell_of_a_discrete_domain_is_found(observe, fitted):
    X, Y = observe((4, 4), d=2, seed=0)
    X[:, :2] = (29 * X[:, :2]).round()
    cells = torch.cartesian_prod(*[LINE.new_tensor(range(30))] * 2, LINE.new_tensor([1]))
    is_free = (cells == cells.new_tensor([17, 4, 1])).all(-1)
    options = {"integer_dims": [0, 1], "sources": [1], "X_failed": cells[~is_free], "seed": 0}
    assert suggest(fitted(X, Y), 29 * PLANE, COSTS, "fit", **options).X.equal(cells[is_free])


@pytest.mark.parametrize("goal", GOALS)
def test_bounds_on_discrete_columns_need_not_be_values_that_they_take(mixed, goal):
    for low, high, code in ((1, 7, 5), (-3, 4, 0), (6, 20, 9)):
        bounds = LINE.new_tensor([[0, low, 1.5], [1, high, 3.5]])
        step = suggest(mixed, bounds, COSTS, goal, integer_dims=[-1], seed=0)
        assert step.X[0, 1] == code and step.X[0, 2].item() in (2, 3)


@pytest.mark.parametrize("goal", GOALS)
def test_a_column_with_equal_bounds_is_fixed(plane, goal):
    bounds = LINE.new_tensor([[0, 0.25], [1, 0.25]])
    assert suggest(plane, bounds, COSTS, goal, q=2, seed=0).X[:, 1].tolist() == [0.25, 0.25]


def test_a_constraint_holds_after_its_integer_is_rounded(mixed):
    bounds, constraint = LINE.new_tensor([[0, 0, 0], [1, 9, 6]]), ([0, 2], [-1, -1], -3)
    options = {"integer_dims": [2], "inequality_constraints": [constraint], "seed": 0}
    x, _, integer, _ = suggest(mixed, bounds, COSTS, sources=[1], **options).X[0]
    assert x + integer <= 3 + 1e-8 and integer == integer.round()


def test_a_constraint_adds_the_coefficients_of_a_column_named_twice(plane):
    options = {"inequality_constraints": [([0, -2], [1, 1], 1.8)], "sources": [1], "seed": 0}
    step = suggest(plane, PLANE, COSTS, "fit", search=Search(reference_points=32), **options)
    assert step.X[0, 0] >= 0.9 - 1e-8
    assert 0.9 <= step.target_X[:, 0].min() < 0.92


@pytest.mark.parametrize("goal", GOALS)
def test_each_source_stays_within_its_own_box(plane, goal):
    boxes = {0: 0.2 * PLANE + 0.4, 1: 0.3 * PLANE, 2: 0.3 * PLANE + 0.7}
    for source, box in boxes.items():
        step = suggest(plane, PLANE, COSTS, goal, sources=[source], source_bounds=boxes, seed=0)
        assert step.X[0, -1] == source
        assert ((step.X[0, :2] >= box[0]) & (step.X[0, :2] <= box[1])).all()


@pytest.mark.parametrize(
    "options", [{"goal": "fit", "second_stage": "target"}, {"goal": "minimize", "sources": [1]}]
)
def test_the_location_of_interest_is_one_that_a_limited_target_can_sample(plane, options):
    step = suggest(plane, PLANE, COSTS, source_bounds={0: 0.1 * PLANE + 0.45}, seed=0, **options)
    assert (step.target_X - 0.5).abs().max() <= 0.05 + 1e-12


@every_rule
def test_a_seed_repeats_the_step_and_leaves_global_state_alone(plane, rule):
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        return generators, random.getstate(), torch.is_grad_enabled(), torch.get_num_threads()

    rule = {**rule, "sources": [1]}
    before, vector = state(), plane.hyperparameter_vector()
    first = suggest(plane, PLANE, COSTS, seed=5, **rule)
    assert state() == before and plane.hyperparameter_vector().equal(vector)
    with torch.random.fork_rng():
        torch.manual_seed(99)
        assert suggest(plane, PLANE, COSTS, seed=5, **rule).X.equal(first.X)


def test_a_seed_governs_a_monte_carlo_first_stage(plane):
    def step():
        return suggest(
            plane, PLANE, COSTS, first_stage=lambda m: qLogExpectedImprovement(m, 1.0), seed=0
        )

    before = torch.get_rng_state()
    first = step()
    assert torch.get_rng_state().equal(before)
    with torch.random.fork_rng():
        torch.manual_seed(99)
        assert step().target_X.equal(first.target_X)


def test_without_a_seed_the_global_generator_decides(line):
    def reference_points(seed):
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            return suggest(line, LINE, COSTS, "fit", second_stage="integrated").target_X

    assert reference_points(0).equal(reference_points(0))
    assert not reference_points(0).equal(reference_points(1))


@every_rule
def test_a_replicate_takes_the_same_step_alone_and_in_a_batch(replicates, rule):
    batch, alone = replicates
    seeds, budgets = [11, 4, 7], LINE.new_tensor([100, 15, 40])
    options = {"remaining_iterations": 9, **rule}
    step = suggest(batch, PLANE, COSTS, seed=seeds, remaining_budget=budgets, **options)
    for i, model in enumerate(alone):
        own = suggest(model, PLANE, COSTS, seed=seeds[i], remaining_budget=budgets[i], **options)
        torch.testing.assert_close(own.X, step.X[i], atol=1e-5, rtol=0)
        torch.testing.assert_close(own.target_X, step.target_X[i], atol=1e-5, rtol=0)
        assert own.reasons == step.reasons[i]


def test_several_batch_dimensions_with_pending_rows_of_their_own(observe, fitted):
    X, Y = (part.expand(2, 3, -1, -1) for part in observe((3, 4), d=1, seed=0))
    pool = torch.linspace(0.1, 0.9, 7, dtype=torch.float64).unsqueeze(-1)
    rows = torch.column_stack([pool, torch.ones(7)])
    pending = torch.stack([rows[torch.arange(7) != i] for i in range(6)]).view(2, 3, 6, 2)
    options = {"candidates": pool, "X_pending": pending, "sources": [1], "seed": 0}
    step = suggest(fitted(X, Y), None, COSTS, **options)
    assert step.candidate_index.tolist() == [[[0], [1], [2]], [[3], [4], [5]]]
    assert step.scores[1].shape == np.shape(step.reasons) == (2, 3, 1)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_gradient_mode_does_not_matter(plane, mode):
    with mode():
        step = suggest(plane, PLANE.clone(), COSTS, seed=0)
    assert step.X.equal(suggest(plane, PLANE, COSTS, seed=0).X)
