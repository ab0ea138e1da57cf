import pytest
import torch

from mufasa_torch import LogBenefitPerCost, LogLookaheadImprovement, suggest
from mufasa_torch.optim import NoCandidateError

COSTS = {0: 10.0, 1: 2.0, 2: 1.0}
LINE = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
PLANE = LINE.repeat(1, 2)


def spend(model, costs, budget, iterations, **options):
    """The rows proposed one by one, each left pending, until the confirmation or the end."""
    rows = model.train_X[:0]
    for left in range(iterations, 0, -1):
        limits = {"remaining_budget": budget, "remaining_iterations": left}
        try:
            step = suggest(model, LINE, costs, X_pending=rows, seed=0, **limits, **options)
        except NoCandidateError:
            break
        rows, budget = torch.cat([rows, step.X]), budget - costs[int(step.X[0, -1])]
        if "confirm" in step.reasons[0]:
            break
    return rows, budget


@pytest.mark.parametrize("goal", ["minimize", "fit"])
@pytest.mark.parametrize("second_stage", [None, "variance"])
def test_a_run_never_exceeds_its_budget(line, goal, second_stage):
    rows, left = spend(line, COSTS, 13.5, 15, goal=goal, second_stage=second_stage)
    assert len(rows) > 0 and 0 <= left < COSTS[0]


@pytest.mark.parametrize("goal", ["minimize", "fit"])
def test_a_source_beyond_the_budget_makes_no_offer(plane, goal):
    step = suggest(plane, PLANE, {0: 2.0, 1: 1.9, 2: 2.0}, goal, remaining_budget=1.95, seed=0)
    assert step.X[0, -1] == 1 and step.scores[0] == step.scores[2] == 0


def test_the_rows_of_one_step_share_the_budget_and_the_iterations(line):
    options = {"goal": "fit", "q": 3, "sources": [1], "seed": 0}
    assert len(suggest(line, LINE, COSTS, remaining_budget=6, **options).X) == 3
    for limit in ({"remaining_budget": 5.9}, {"remaining_iterations": 2}):
        with pytest.raises(NoCandidateError, match="after 2 rows"):
            suggest(line, LINE, COSTS, **limit, **options)


def test_a_cost_that_varies_with_x_stays_within_the_budget(line):
    def cost(rows):
        return 1 + 50 * (rows[..., :1] - 0.5).abs()

    assert cost(suggest(line, LINE, cost, "fit", remaining_budget=2, seed=0).X) <= 2


def test_a_cost_equal_to_the_budget_is_affordable_in_float32(observe, fitted):
    model = fitted(*(part.float() for part in observe((3, 4), d=1, seed=0)))
    step = suggest(model, LINE, {0: 1.0, 1: 0.1}, "fit", remaining_budget=0.1, seed=0)
    assert step.X[0, -1] == 1


def test_the_error_lists_the_replicates_that_can_afford_nothing(replicates):
    budgets = torch.tensor([0.5, 5.0, 0.0])
    with pytest.raises(NoCandidateError) as caught:
        suggest(replicates[0], PLANE, COSTS, "fit", remaining_budget=budgets, seed=0)
    assert caught.value.replicates == [0, 2]


@pytest.mark.parametrize("goal", ["minimize", "maximize"])
def test_the_last_step_is_the_targets_where_it_is_expected_to_gain_most(line, goal):
    costs = {0: 1e6, 1: 1.0, 2: 1.0}
    step = suggest(line, LINE, costs, goal, remaining_budget=5e6, remaining_iterations=1, seed=0)
    assert step.X[0, -1] == 0 and "confirm" in step.reasons[0]
    grid = torch.linspace(0, 1, 1001, dtype=torch.float64).view(-1, 1, 1)
    stage = LogBenefitPerCost(line, grid[0], costs, goal)
    most = stage(torch.cat([grid, 0 * grid], dim=-1)).max()
    assert stage(step.X) >= most - 1e-2


@pytest.mark.parametrize(("budget", "iterations"), [(12.5, 20), (19.0, 3)])
def test_an_optimisation_keeps_enough_to_end_on_the_target(line, budget, iterations):
    rows, left = spend(line, COSTS, budget, iterations, goal="minimize")
    assert rows[-1, -1] == 0 and left >= 0


def test_with_few_steps_and_a_large_budget_a_fit_turns_to_the_target(plane):
    costs = {0: 1000.0, 1: 1.0, 2: 1.0}
    assert suggest(plane, PLANE, costs, "fit", seed=0).X[0, -1] != 0
    limits = {"remaining_budget": 1e5, "remaining_iterations": 2}
    assert suggest(plane, PLANE, costs, "fit", seed=0, **limits).X[0, -1] == 0


def test_a_pools_runner_up_gets_a_cheap_look_before_the_target_is_paid_for(observe, fitted):
    X, Y = observe((3, 24), d=8, seed=1)
    costs = {0: 100.0, 1: 1.0}
    pool = torch.cat([X[3:, :-1], observe((30,), d=8, seed=2)[0][:, :-1]])
    model = fitted(X, Y)
    steps = suggest(model, None, costs, candidates=pool, q=8, seed=0)
    first = LogLookaheadImprovement(model)(pool.unsqueeze(-2)).argmax()
    is_cheap = steps.X[:, -1] == 1
    assert (steps.X[is_cheap, :-1] != pool[first]).any(-1).sum() > 1
    assert steps.X[:, :-1].equal(steps.target_X)
