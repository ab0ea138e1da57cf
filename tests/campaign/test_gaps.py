"""Outcomes that have failed, are pending or were not measured, and results that answer a plan."""

import math

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign


@pytest.fixture
def lab():
    return Campaign({"x": (0, 1)}, {"rig": 10, "sim": 1}, "rig", outcome_constraints=["mass <= 3"])


def row(x, y, mass, source="rig", **more):
    return {"x": x, "source": source, "y": y, "mass": mass} | more


def gaps(campaign):
    return [(run.status, run.gap(0), run.gap(1)) for run in campaign._ledger.runs]


def setbacks(campaign):
    return sorted(run.point[0] for run in campaign._ledger.setbacks())


ROWS = [
    row(0.0, 1.0, 2.0),
    row(0.1, 1.0, math.nan),
    row(0.2, None, 2.0),
    row(0.3, 1.0, "failed"),
    row(0.4, "pending", 2.0),
    row(0.5, math.nan, None),
    row(0.6, "TBD", None),
    row(0.7, "not measured", None),
    row(0.8, 1.0, math.inf),
    row(0.9, 1.0, "failed", "sim"),
]


@pytest.mark.parametrize("order", [1, -1])
def test_only_a_failure_is_a_setback_whatever_the_order(lab, order):
    lab.tell(ROWS[::order])
    assert gaps(lab)[::order] == [
        ("done", None, None),
        ("done", None, "not measured"),
        ("done", "not measured", None),
        ("done", None, "failed"),
        ("done", "pending", None),
        ("failed", "failed", "failed"),
        ("pending", "pending", "pending"),
        ("done", "not measured", "not measured"),
        ("done", None, "failed"),
        ("done", None, "failed"),
    ]
    assert setbacks(lab) == [0.3, 0.5, 0.8]
    assert sorted(run.point[0] for run in lab._ledger.waiting()) == [0.4, 0.6]
    lab.tell(row(1.0, 1.0, 2.0, "sim"))
    assert setbacks(lab) == [0.3, 0.5, 0.8, 0.9]


def test_gaps_survive_a_file_and_the_table_of_observations(lab, tmp_path):
    lab.tell([each for each in ROWS if each["x"] != 0.6])
    lab.save(tmp_path / "c.json")
    again = Campaign(**lab._spec.arguments())
    again.tell(lab.observations)
    for other in (again, Campaign.load(tmp_path / "c.json")):
        assert gaps(other) == gaps(lab)
        assert_frame_equal(other.observations, lab.observations)


@pytest.mark.parametrize(("first", "then"), [("pending", None), ("pending", 1.0), (None, 1.0)])
def test_a_late_outcome_completes_its_run_which_is_paid_once(lab, first, then):
    lab.tell(row(0.5, 1.0, first, cost=7))
    lab.tell(row(0.5, then, 2.5))
    assert lab.observations[["y", "mass", "cost"]].to_numpy().tolist() == [[1.0, 2.5, 7]]
    assert not lab._ledger.waiting()


def test_withdrawing_a_late_outcome_keeps_the_others(lab):
    lab.tell(row(0.5, 1.0, "pending"))
    lab.withdraw()
    assert gaps(lab) == [("done", None, "not measured")]


def test_a_column_can_mark_a_placeholder(lab):
    lab.tell([row(0.1, 0.0, 0.0, **{"Failed?": "yes"}), row(0.2, 1.0, 1.0, **{"Failed?": "no"})])
    with pytest.warns(UserWarning, match="Row 0, column 'Status': the run counts as failed"):
        lab.tell(row(0.3, 0.0, 0.0, Status="Crashed"))
    with pytest.warns(UserWarning, match="column 'converged': 'False' may mark a failed run"):
        lab.tell(row(0.4, 0.0, 0.0, converged=False))
    assert lab.observations["failed"].tolist() == [True, False, True, False]


@pytest.fixture
def oven():
    return Campaign({"celsius": (20, 80), "share": (0, 1)}, {"lab": 1}, "lab")


def test_settings_rounded_to_what_the_oven_takes_answer_their_plans(oven):
    asked = oven.ask(4)
    oven.tell(asked.round({"celsius": 0, "share": 2}).assign(y=1.0).drop(columns="source"))
    assert oven.pending.empty


def test_an_id_matches_settings_however_far_they_are(oven):
    oven.add_pending({"celsius": [30, 60], "share": 0.5, "Run no.": [1, 2]})
    oven.tell({"celsius": 31, "share": 0.9, "Run no.": "2", "y": 1.0})
    assert oven.pending["celsius"].tolist() == [30]
    assert oven.observations["celsius"].tolist() == [31]


@pytest.mark.parametrize(("celsius", "share"), [(49.0, 0.33), (70.0, 0.3)])
def test_a_row_that_only_resembles_a_plan_is_said_to(oven, celsius, share):
    oven.add_pending({"celsius": 47.3, "share": 0.3})
    with pytest.warns(
        UserWarning, match="Row 0 .* celsius = 47.3 and share = 0.3, which stays pending"
    ):
        oven.tell({"celsius": celsius, "share": share, "y": 1.0})
    assert (len(oven.pending), len(oven.observations)) == (1, 1)


def test_the_closest_row_gets_the_plan(oven):
    oven.add_pending({"celsius": 47.3, "share": 0.3})
    oven.tell(pd.DataFrame({"celsius": [47, 47.3], "share": 0.3, "y": [1.0, 2.0]}))
    assert [run.id for run in oven._ledger.runs] == [2, 1]


def test_a_told_header_gives_units_and_owns_up_to_a_guess(oven):
    with pytest.warns(UserWarning, match=r"'y \(std dev\)' is read as 'y'"):
        oven.tell({"Celsius / °C": 30, "share": 0.5, "y (std dev)": 1.0, "cost (h)": "1:30:00"})
    assert oven._spec.units == {"celsius": "°C", "cost": "h"}
    assert oven.observations["cost"].tolist() == [1.5]
