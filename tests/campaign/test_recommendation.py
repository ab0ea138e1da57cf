import numpy as np
import pandas as pd
import pytest

from mufasa_torch import Campaign

BOX = {"a": (0, 1), "b": (0, 1)}
GRID = pd.DataFrame(np.mgrid[0:1:21j, 0:1:21j].reshape(2, -1).T, columns=["a", "b"])


def bowl(t):
    return 2 * (t["a"] - 0.6) ** 2 + 2 * (t["b"] - 0.35) ** 2


def table(count=20, noise=0.0):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((count, 2)), columns=["a", "b"])
    return rows.assign(source="rig", y=bowl(rows) + noise * rng.standard_normal(count))


@pytest.mark.parametrize(("goal", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_is_the_optimum_of_the_predictions_and_not_the_luckiest_reading(goal, sign):
    campaign, rows = Campaign(BOX, {"rig": 1}, "rig", goal), table(40, noise=0.1)
    campaign.tell(rows.assign(y=sign * rows["y"]))
    found = campaign.recommend()
    assert list(found.index) == ["a", "b", "mean", "std"]
    there = campaign.predict(found.to_frame().T)[["mean", "std"]].iloc[0]
    assert found[["mean", "std"]].tolist() == pytest.approx(there.tolist())
    assert sign * found["mean"] <= (sign * campaign.predict(GRID)["mean"]).min()
    assert bowl(found) < 0.02
    assert abs(sign * found["mean"] - bowl(found)) < 2 * found["std"] < 0.15


def test_it_keeps_to_categories_steps_and_constraints_on_the_inputs():
    inputs = BOX | {"c": {"type": "range", "low": 0, "high": 1, "step": 0.25}, "kind": ["p", "q"]}
    campaign = Campaign(inputs, {"rig": 1}, "rig", input_constraints=["a + b == 1"])
    rows = table(30).assign(b=lambda t: 1 - t["a"], c=np.arange(30) % 5 / 4, kind=["p", "q"] * 15)
    campaign.tell(rows.assign(y=bowl(rows) + (rows["c"] - 0.7) ** 2 + (rows["kind"] == "p")))
    found = campaign.recommend()
    assert found[["c", "kind"]].tolist() == [0.75, "q"]
    assert found["a"] == pytest.approx(0.625, abs=0.02)
    assert found["a"] + found["b"] == pytest.approx(1, abs=1e-8)


def test_it_is_probably_feasible():
    campaign = Campaign(BOX, {"rig": 1}, "rig", outcome_constraints=["load <= 0.8"])
    campaign.tell(table().assign(load=lambda t: 2 * t["a"]))
    found = campaign.recommend()
    assert found[["a", "b"]].tolist() == pytest.approx([0.4, 0.35], abs=0.02)
    assert found["chance_feasible"] >= 0.9


def test_it_keeps_out_of_a_region_where_runs_fail():
    campaign, rows = Campaign(BOX, {"rig": 1}, "rig"), table(40)
    campaign.tell(rows.assign(y=rows["y"].mask(rows["a"] > 0.45)))
    assert 0.3 < campaign.recommend()["a"] <= 0.45


def test_in_a_pool_it_is_a_candidate_with_its_labels():
    pool = GRID.assign(id=[f"c{at}" for at in GRID.index])
    campaign = Campaign(["a", "b"], {"rig": 1}, "rig", candidates=pool)
    campaign.tell(pool[::17].assign(source="rig", y=bowl))
    assert campaign.recommend()["id"] == pool["id"][bowl(pool).idxmin()]


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ("fit", "no optimum to recommend"),
        ({"y": "minimize", "z": "maximize"}, r"see pareto\(\)"),
        ("minimize", "no model until the target"),
    ],
)
def test_it_says_why_there_is_none(goal, message):
    with pytest.raises(ValueError, match=message):
        Campaign(BOX, {"rig": 1}, "rig", goal).recommend()
