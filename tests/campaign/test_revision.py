"""A campaign that is changed half way keeps every run."""

import pytest
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign

INPUTS = {"x": (0, 1), "alloy": ["steel", "brass", "tin"]}


@pytest.fixture
def old():
    campaign = Campaign(INPUTS, {"rig": 10, "sim": 1}, "rig", units={"x": "mm", "y": "N"})
    runs = {"x": [0.1, 0.5, 0.9] * 2, "alloy": ["steel", "brass", "tin"] * 2, "mass": range(6)}
    campaign.tell(runs | {"source": ["rig"] * 3 + ["sim"] * 3, "y": [3, 1, 2, 3.5, 1.5, None]})
    campaign.add_pending({"x": 0.3, "alloy": "brass", "source": "sim"})
    return campaign


def test_wider_bounds_a_new_level_and_a_new_cost_leave_the_runs_as_they_are(old):
    inputs = {"alloy": ["zinc", "tin", "brass", "steel"], "x": (0, 5)}
    new = old.revise(inputs=inputs, sources={"fem": 3, "sim": 2, "rig": 99})
    assert_frame_equal(new.observations, old.observations, check_like=True)
    assert [run.id for run in new._ledger.runs] == [run.id for run in old._ledger.runs]
    assert new._ledger.having("pending")[0].cost == 2
    assert new._spec.units == {"x": "mm", "y": "N"}
    assert old._spec.inputs[0].high == 1


def test_a_dropped_level_and_source_inform_the_model_and_are_never_asked_for(old, tmp_path):
    with pytest.warns(UserWarning, match="1 pending run that can no longer be asked for"):
        new = old.revise(inputs=INPUTS | {"alloy": ["steel", "tin"]}, sources={"rig": 10})
    new.save(tmp_path / "c.json")
    new = Campaign.load(tmp_path / "c.json")
    assert_frame_equal(new.observations, old.observations)
    assert len(new._ledger.observed(0)) == 5
    assert new.best()["alloy"] == "tin"
    new.tell({"x": [0.3, 0.7], "alloy": "brass", "source": "rig", "y": [0.9, 0.8]})
    asked = new.ask(2)
    assert set(asked["source"]) == {"rig"}
    assert "brass" not in {*asked["alloy"], new.recommend()["alloy"]}
    assert new.revise(inputs=INPUTS).best()["y"] == 0.8


def test_a_new_input_comes_from_a_column_or_its_default(old):
    more = {
        "mass": {"low": 0, "high": 9, "default": 7},
        "gas": {"values": ["Ar", "N"], "default": "N"},
    }
    new = old.revise(inputs=INPUTS | more)
    assert new.observations["mass"].tolist() == list(range(6))
    assert new.pending[["mass", "gas"]].to_numpy().tolist() == [[7, "N"]]


def test_runs_without_a_value_of_a_new_input_become_sources_of_their_own(old):
    old.withdraw()
    with pytest.warns(UserWarning, match="no value of 'speed'.* 'default'"):
        new = old.revise(inputs=INPUTS | {"speed": (1, 3)})
    assert set(new.observations["source"]) == {"rig (before speed)", "sim (before speed)"}
    assert new.observations["cost"].sum() == old.observations["cost"].sum()
    assert set(new.ask(2)["source"]) <= {"rig", "sim"}


def test_a_dropped_input_or_outcome_stays_in_the_table_and_can_come_back(old):
    with pytest.warns(UserWarning, match="differ in 'alloy', which is no input now"):
        new = old.revise(inputs={"x": (0, 1)}, response="life")
    assert new.observations["life"].isna().all()
    assert new.observations["failed"].tolist() == old.observations["failed"].tolist()
    assert len(new.ask(2)) == 2
    new.withdraw()
    back = new.revise(inputs=INPUTS, response="y")
    assert_frame_equal(back.observations, old.observations, check_like=True)


def test_a_new_outcome_comes_from_a_column_or_was_not_measured(old):
    new = old.revise(outcome_constraints=["mass <= 0.5"])
    assert new.best()["y"] == 3
    other = old.revise(goal={"y": "minimize", "life": "maximize"})
    assert [run.point[0] for run in other._ledger.setbacks()] == [0.9]


def test_runs_find_their_candidates_in_a_new_pool():
    old = Campaign(sources={"lab": 1}, target="lab", candidates={"x": [1.0, 2.0]})
    old.tell({"x": [1.0, 2.0], "y": [1.0, 2.0]})
    new = old.revise(candidates={"x": [3.0, 2.0, 1.0]})
    assert new.ask(3)["x"].tolist() == [3.0]


def test_runs_that_cannot_have_the_new_inputs_are_named(old):
    with pytest.raises(ValueError, match=r"do not fit the new inputs.* not a whole number"):
        old.revise(inputs=INPUTS | {"x": {"type": "integer", "low": 0, "high": 3}})
