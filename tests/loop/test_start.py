import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign
from mufasa_torch.loop.problem import Allowance
from mufasa_torch.loop.start import StartDesign
from mufasa_torch.optim import NoCandidateError


def box(d, costs, **options):
    sources = {f"s{i}": cost for i, cost in enumerate(costs)}
    return Campaign({f"x{i}": (0, 1) for i in range(d)}, sources, "s0", **options)


def design(campaign, budget=np.inf, iterations=np.inf):
    problem, own = campaign._planner._loop.engine.problem, campaign._planner._replicate()
    allowance = Allowance(problem.sources, budget, iterations)
    return StartDesign(problem, own.runs, own.pending, 0, allowance)


def tell_at_random(campaign, d, counts):
    sources = np.repeat([f"s{i}" for i in range(len(counts))], counts)
    points = np.random.default_rng(0).random((len(sources), d))
    campaign.tell(pd.DataFrame(points).add_prefix("x").assign(source=sources, y=points.sum(1)))


@pytest.mark.parametrize(
    ("d", "counts", "enough"),
    [
        (1, [2, 5, 5], True),
        (8, [4, 40], True),
        (14, [3, 3], True),
        (2, [3, 6, 0], True),
        (2, [0, 40], True),
        (8, [1, 40], True),
        (8, [0, 3], False),
        (8, [3, 0], False),
    ],
)
def test_a_users_own_small_design_is_enough(d, counts, enough):
    campaign = box(d, [1000, 10, 1][: len(counts)])
    tell_at_random(campaign, d, counts)
    assert design(campaign).is_enough() == enough


@pytest.mark.parametrize("d", [1, 3, 10])
@pytest.mark.parametrize("costs", [[100], [100, 60], [100, 10, 0.1]])
@pytest.mark.parametrize(("budget", "iterations"), [(400, 200), (1000, 200), (1e5, 12)])
def test_the_design_leaves_most_for_adaptive_steps(d, costs, budget, iterations):
    campaign = box(d, costs)
    planned = design(campaign, budget, iterations).next_rows(1000, extend=False)
    spent = 0.0
    for done, expected in enumerate(planned):
        assert not design(campaign, budget - spent, iterations - done).is_enough()
        asked = campaign.ask(
            remaining_budget=budget - spent, remaining_iterations=iterations - done
        )
        assert asked.iloc[0, :d].tolist() == expected[:d].tolist()
        campaign.tell(asked.assign(y=1.0))
        spent += costs[int(expected[-1])]
    assert design(campaign, budget - spent, iterations - len(planned)).is_enough()
    assert spent <= 0.4 * budget
    assert len(planned) <= iterations / 3


def test_the_design_fills_each_kind_of_input_evenly():
    inputs = {
        "x": (2, 10),
        "rate": {"type": "log", "low": 1e-4, "high": 1},
        "n": {"type": "integer", "low": 1, "high": 4},
        "alloy": list("abcd"),
    }
    asked = Campaign(inputs, {"hf": 1}, "hf").ask(16)
    assert np.histogram(asked["x"], 16, (2, 10))[0].tolist() == [1] * 16
    assert np.histogram(np.log10(asked["rate"]), 4, (-4, 0))[0].tolist() == [4] * 4
    assert asked["n"].value_counts().to_dict() == dict.fromkeys([1, 2, 3, 4], 4)
    assert asked["alloy"].value_counts().to_dict() == dict.fromkeys("abcd", 4)
    assert asked["n"].dtype == np.int64


def test_the_seed_decides_the_design():
    assert_frame_equal(box(2, [9, 1], seed=1).ask(5), box(2, [9, 1], seed=1).ask(5))
    assert not box(2, [9, 1], seed=1).ask(5).equals(box(2, [9, 1], seed=2).ask(5))


def test_a_failed_run_of_the_target_is_replaced_by_a_new_one():
    campaign = box(1, [1])
    asked = campaign.ask(4)
    campaign.tell(asked.assign(y=[1, np.nan, 2, 3]))
    assert not design(campaign).is_enough()
    assert campaign.ask()["x0"][0] not in asked["x0"].tolist()


def test_a_batch_stays_within_the_budget_and_a_sources_bounds():
    sources = {"hf": lambda x: 10 + x, "lf": {"cost": 1, "bounds": {"x": (0.2, 0.3)}}}
    asked = Campaign({"x": (0, 1)}, sources, "hf").ask(50, remaining_budget=30)
    cheap = asked["source"] == "lf"
    assert 29 < cheap.sum() + (10 + asked["x"][~cheap]).sum() <= 30
    assert asked["x"][cheap].between(0.2, 0.3).all()


def test_a_small_discrete_space_is_used_up_without_repeats():
    inputs = {"n": {"type": "integer", "low": 1, "high": 3}, "c": ["a", "b"]}
    campaign = Campaign(inputs, {"hf": 10, "lf": 1}, "hf")
    asked = campaign.ask(20)
    assert len(asked) == len(asked.drop_duplicates()) == 12
    with pytest.raises(NoCandidateError, match="Nothing is left"):
        campaign.ask()


@pytest.mark.parametrize("goal", ["minimize", "fit"])
@pytest.mark.parametrize(
    "limit", [{"budget": 1000}, {"budget": 1004}, {"budget": 1008}, {"max_iterations": 7}]
)
def test_the_cheap_sources_leave_the_target_its_first_run(goal, limit):
    campaign = Campaign({"a": (0, 1), "b": (0, 1)}, {"lf": 1, "hf": 1000}, "hf", goal)
    functions = dict.fromkeys(["hf", "lf"], lambda a, b: (a - 0.3) ** 2 + b)
    assert "hf" in set(campaign.run(functions, **limit, progress=False)["source"])


@pytest.mark.parametrize("limit", [{"remaining_budget": 105}, {"remaining_iterations": 6}])
def test_so_does_a_batch_that_extends_the_design(limit):
    campaign = Campaign({"a": (0, 1)}, {"hf": 100, "lf": 1}, "hf")
    assert campaign.ask(12, **limit)["source"].value_counts().to_dict() == {"lf": 5, "hf": 1}


@pytest.mark.parametrize(("batches", "target_runs"), [([6], 0), ([4, 4], 0), ([7], 1), ([20], 1)])
def test_only_a_batch_larger_than_the_design_includes_the_target(batches, target_runs):
    campaign = box(2, [1000, 1])
    asked = pd.concat([campaign.ask(q) for q in batches])
    assert (asked["source"] == "s0").sum() == target_runs


def test_many_cheap_sources_share_the_survey_among_the_cheapest():
    costs = [10 * (cells / 64) ** 2 for cells in (64, 8, 12, 16, 20, 24, 28, 32, 40, 48, 56)]
    assert design(box(2, costs), 60, 24).sizes == dict.fromkeys([1, 2, 3], 2)
