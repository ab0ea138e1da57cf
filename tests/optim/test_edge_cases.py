import torch
from botorch.acquisition import qLogNoisyExpectedImprovement

from mufasa_torch import MultiFidelityLVGP, suggest

COSTS = {0: 10.0, 1: 2.0, 2: 1.0}
LINE = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
PLANE = LINE.repeat(1, 2)


def test_the_last_iteration_confirms_without_a_budget(plane):
    step = suggest(plane, PLANE, {0: 1e6, 1: 1.0, 2: 1.0}, remaining_iterations=1, seed=0)
    assert step.X[0, -1] == 0


def test_the_order_of_the_rows_does_not_decide_whether_there_is_a_step(plane, fitted):
    model = fitted(plane.train_X.flip(0), plane.train_Y.flip(0))
    for each in (plane, model):
        assert suggest(each, PLANE, COSTS, remaining_budget=5, seed=0).X[0, -1] != 0


def test_a_step_of_two_affordable_rows_is_made(plane):
    step = suggest(plane, PLANE, COSTS, q=2, remaining_budget=15, remaining_iterations=5, seed=0)
    assert len(step.X) == 2


def test_noisy_ei_as_first_stage_warns_of_nothing(plane):
    def build(target):
        return qLogNoisyExpectedImprovement(target, target.train_X)

    assert suggest(plane, PLANE, COSTS, "maximize", first_stage=build, seed=0).X.shape == (1, 3)


def test_a_constraint_that_only_a_corner_of_the_integers_meets(observe, fitted):
    model = fitted(*observe((5, 9), d=3, seed=0))
    options = {"integer_dims": [0, 1], "inequality_constraints": [([0, 1], [1, 1], 2)], "seed": 0}
    assert suggest(model, LINE.repeat(1, 3), COSTS, "fit", **options).X[0, :2].tolist() == [1, 1]


def test_the_shuffle_draws_among_the_modes_of_a_pool():
    x = torch.tensor([0.0, 0.2, 0.44, 0.74, 1.0], dtype=torch.float64)
    X, Y = torch.column_stack([x, 0 * x]), x.new_tensor([[0.0], [1.0], [-1.0], [0.5], [0.0]])
    model = MultiFidelityLVGP(X.expand(200, -1, -1), Y.expand(200, -1, -1), variant="paper")
    pool = torch.linspace(0, 1, 501, dtype=torch.float64).unsqueeze(-1)
    options = {"shuffle": True, "second_stage": "target", "candidates": pool, "seed": 0}
    step = suggest(model, None, {0: 1.0}, "fit", **options)
    assert torch.bucketize(step.target_X, x).unique().tolist() == [1, 2, 3, 4]


def test_the_target_is_sampled_where_it_is_affordable(line):
    def cost(rows):
        return 1 + 50 * (rows[..., :1] - 0.5).abs()

    step = suggest(line, LINE, cost, "fit", second_stage="target", remaining_budget=2, seed=0)
    assert cost(step.X) <= 2


def test_the_last_step_confirms_where_the_target_is_affordable(line):
    def cost(rows):
        return 1 + (rows[..., 1:] == 0) * (9 + 500 * (rows[..., :1] - 0.1).abs())

    step = suggest(line, LINE, cost, remaining_budget=20, remaining_iterations=1, seed=0)
    assert step.X[0, -1] == 0
