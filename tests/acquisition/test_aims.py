import math

import pytest
import torch
from botorch.utils.multi_objective import Hypervolume, is_non_dominated
from scipy import stats

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.numerics.volumes import cells_beyond


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def normal(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def cells_of(front, reference=-1.0):
    counted = torch.ones_like(front[..., 0], dtype=torch.bool)
    return cells_beyond(front, counted, torch.full_like(front[..., 0, :], reference))


def improvement(gain, std):
    return gain * stats.norm.cdf(gain / std) + std * stats.norm.pdf(gain / std)


def test_one_objective_gains_its_expected_improvement_times_the_chance_of_each_limit():
    aims = Aims(3, "minimize", {1: (None, 36), 2: (1, 2)})
    value = aims.log_gain(tensor([4.5, 35, 2.2]), tensor([0.7, 2, 0.5]), cells_of(tensor([[-4]])))
    chance = stats.norm(35, 2).cdf(36) * (stats.norm(2.2, 0.5).cdf([1, 2]) @ [-1, 1])
    assert value.value.exp().item() == pytest.approx(improvement(-0.5, 0.7) * chance, rel=1e-12)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_certain_point_gains_the_hypervolume_that_it_adds(count):
    front, points = normal(8, count).abs(), normal(20, count, seed=1).abs()
    aims, volume = (
        Aims(count, dict.fromkeys(range(count), "maximize")),
        Hypervolume(-tensor([1] * count)),
    )

    def volume_of(rows):
        return volume.compute(rows[is_non_dominated(rows)])

    added = [volume_of(torch.cat([front, y[None]])) - volume_of(front) for y in points]
    gains = aims.log_gain(points, torch.full_like(points, 1e-9), cells_of(front)).value.exp()
    assert max(added) > 0.1
    torch.testing.assert_close(gains, tensor(added), atol=1e-6, rtol=1e-5)


def test_an_uncertain_point_gains_the_mean_of_what_its_draws_add():
    aims = Aims(3, {0: "maximize", 2: "minimize"}, {1: (0, None)})
    cells, mean, std = cells_of(normal(6, 2)), tensor([0.3, 0.2, -0.1]), tensor([0.8, 0.5, 1.2])
    draws = mean + std * normal(100_000, 3)
    lengths = aims.merits(draws)[:, None].minimum(cells[..., 1]) - cells[..., 0]
    expected = (lengths.clamp_min(0).prod(-1).sum(-1) * (draws[:, 1] >= 0)).mean().item()
    assert aims.log_gain(mean, std, cells).value.exp().item() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("goal", ["maximize", {0: "minimize", 1: "maximize"}])
def test_the_slopes_are_those_of_finite_differences(goal):
    aims = Aims(3, goal, {1: (-0.5, None), 2: (-1, 0.5)})
    cells = cells_of(normal(2, 5, len(aims.objectives)))
    mean, std = 2 * normal(4, 2, 3), normal(4, 2, 3, seed=1).abs() + 0.1
    arguments = mean.requires_grad_(), std.requires_grad_()
    assert torch.autograd.gradcheck(lambda *each: aims.attached_log_gain(*each, cells), arguments)


def test_nothing_is_to_gain_beyond_a_limit_on_the_objective():
    aims = Aims(1, "minimize", {0: (3.99, None)})
    cells = aims.cells(tensor([[-4]]), torch.tensor([True]), tensor([-9]))
    sure, vague = aims.log_gain(tensor([[3.992]] * 2), tensor([[1e-6], [5]]), cells).value.exp()
    assert sure.item() == pytest.approx(0.008)
    assert vague < sure


def test_a_hopeless_point_still_has_a_slope_towards_feasibility():
    aims, means = Aims(2, "maximize", {1: (0, 1)}), tensor([[1, 500], [1, -500]])
    value, by_mean, _ = aims.log_gain(means, torch.ones_like(means), cells_of(tensor([[0]])))
    assert value[0].item() == pytest.approx(stats.norm.logcdf(-499), rel=1e-5)
    assert by_mean[:, 1].tolist() == pytest.approx([-499, 500], rel=1e-4)


def test_replicates_with_fronts_of_different_sizes_fare_as_each_does_alone():
    aims = Aims(2, {0: "maximize", 1: "maximize"})
    fronts = tensor([[[0, 2], [1, 1], [2, 0]], [[0, 0], [1, 1], [-5, 9]]])
    mean, std = normal(5, 2, 2), torch.full((5, 2, 2), 0.02, dtype=torch.float64)
    together = aims.log_gain(mean, std, cells_of(fronts))
    for at, front in enumerate(fronts):
        alone = aims.log_gain(mean[:, at], std[:, at], cells_of(front))
        torch.testing.assert_close([part[:, at] for part in together], list(alone))


def test_a_run_is_worth_eq_17_for_the_objective_and_nothing_for_a_limit_that_is_safe():
    aims, cells = Aims(3, "maximize", {1: (None, 0), 2: (None, 0)}), cells_of(tensor([[1]]))
    worth = aims.log_worth(tensor([0.5, 0, -9]), tensor([2, 1, 1]), cells, tensor(0.75)).exp()
    before, after = improvement(-0.5, 2), improvement(-0.5, 1)
    # At its limit a constraint halves the gain, puts half of that at stake, and is half resolved.
    assert worth.tolist() == pytest.approx([(before - after) / 2, before / 8, 0], abs=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({3: "maximize"},), "among the model's 3 outcomes"),
        (({},), "at least one"),
        (("largest",), "`goal`"),
        (({0: "fit", 1: "minimize"},), 'must be "fit" for some'),
        (("fit", {1: (0, 1)}), "no `outcome_constraints`"),
        (("minimize", [(0, 1)]), "must be a mapping"),
        (("minimize", {1: (1, 1)}), "room between them"),
        (("minimize", {1: (None, None)}), "at most one"),
        (("minimize", {1: (math.nan, 1)}), "room between them"),
        (("minimize", None, {0: 1.0}), "has several"),
        (({0: "minimize", 1: "minimize"}, None, {0: math.inf}), "finite"),
    ],
)
def test_bad_aims_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Aims(3, *arguments)
