import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign

ROW = {"x": 0.5, "rate": 0.1, "n": 2, "alloy": "a", "source": "hf", "y": 1.0}


@pytest.fixture
def campaign():
    inputs = {
        "x": (0, 1),
        "rate": {"type": "log", "low": 1e-3, "high": 1},
        "n": {"type": "integer", "low": 1, "high": 5},
        "alloy": ["a", "b"],
    }
    return Campaign(inputs, {"lf": 1, "hf": 10}, "hf")


@pytest.mark.parametrize(
    "table",
    [
        ROW,
        [ROW],
        pd.Series(ROW),
        pd.DataFrame([ROW])[list(ROW)[::-1]],
        pd.DataFrame([ROW]).convert_dtypes(),
        {name: [value] for name, value in ROW.items()},
        [ROW | {"y": torch.tensor(1.0), "n": np.int8(2), "alloy": np.str_("a")}],
    ],
)
def test_forms_of_a_table(campaign, table):
    campaign.tell(table)
    assert campaign.observations.to_dict("records") == [ROW | {"cost": 10.0, "failed": False}]


def test_an_empty_table_adds_nothing(campaign):
    campaign.tell([])
    campaign.tell(pd.DataFrame())
    assert campaign.observations.empty
    assert list(campaign.observations) == [*ROW, "cost", "failed"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": "0.5"}, "'x'.*not a number"),
        ({"x": np.nan}, "'x'.*not a finite"),
        ({"rate": 0}, "'rate'.*not positive"),
        ({"n": 2.5}, "'n'.*whole"),
        ({"alloy": "c"}, "'alloy': 'c' is not one of 'a', 'b'"),
        ({"source": "rig"}, "'source': 'rig' is not one of"),
        ({"y": "high"}, "'y'.*not a number"),
        ({"cost": -1}, "'cost'.*0 or more"),
        ({"noise": np.inf}, "'noise'.*finite"),
    ],
)
def test_one_bad_row_changes_nothing(campaign, change, message):
    asked = campaign.ask()
    with pytest.raises(ValueError, match=f"Row 1, column {message}"):
        campaign.tell([asked.iloc[0].to_dict() | {"y": 2.0}, ROW | change])
    assert campaign.observations.empty
    assert_frame_equal(campaign.pending, asked)


def test_a_missing_response_is_not_taken_for_a_failure(campaign):
    without = {name: value for name, value in ROW.items() if name != "y"}
    with pytest.raises(ValueError, match="Row 1 has no 'y'"):
        campaign.tell([ROW, without])
    with pytest.raises(ValueError, match="no column 'y'"):
        campaign.tell(pd.DataFrame([without]))


def test_too_many_rows_are_refused(campaign):
    campaign.tell(ROW)
    with pytest.raises(ValueError, match="5,001, and the limit is 5,000"):
        campaign.tell(pd.DataFrame([ROW] * 5000))
    assert len(campaign.observations) == 1


def test_costs_failures_and_notes_are_kept(campaign):
    campaign.tell([ROW | {"cost": 7, "note": "rerun"}, ROW | {"y": -np.inf}, ROW | {"y": None}])
    told = campaign.observations
    assert told["cost"].tolist() == [7, 10, 10]
    assert told["failed"].tolist() == [False, True, True]
    assert told["y"].isna().tolist() == [False, True, True]
    assert told["note"][0] == "rerun"
    assert campaign.best()["y"] == 1.0


def test_a_row_outside_the_bounds_is_used_with_a_warning(campaign):
    with pytest.warns(UserWarning, match="Row 1, column 'x': 1.5 lies outside") as caught:
        campaign.tell([ROW, ROW | {"x": 1.5}])
    assert caught[0].filename == __file__
    assert campaign.observations["x"].tolist() == [0.5, 1.5]


def test_rounded_results_in_any_order_answer_the_pending_runs(campaign):
    asked = campaign.ask(4)
    campaign.tell(asked.iloc[[3, 0]].round({"x": 3}).assign(y=1.0))
    campaign.tell(ROW)
    assert_frame_equal(campaign.pending, asked.iloc[[1, 2]].reset_index(drop=True))


def test_a_result_of_another_source_or_category_answers_nothing(campaign):
    campaign.add_pending(ROW)
    campaign.tell([ROW | {"source": "lf"}, ROW | {"alloy": "b"}])
    assert len(campaign.pending) == 1


def test_withdrawal(campaign):
    asked = campaign.ask(3)
    with pytest.raises(ValueError, match="Row 1 is not pending"):
        campaign.withdraw([asked.iloc[0], ROW])
    campaign.withdraw(asked.iloc[[1]])
    assert_frame_equal(campaign.pending, asked.iloc[[0, 2]].reset_index(drop=True))
    campaign.withdraw()
    assert campaign.pending.empty


@pytest.mark.parametrize(("goal", "expected"), [("minimize", 1.0), ("maximize", 3.0)])
def test_the_best_is_an_observation_of_the_target(goal, expected):
    campaign = Campaign({"x": (0, 1)}, {"lf": 1, "hf": 10}, "hf", goal)
    with pytest.raises(ValueError, match="no observation yet"):
        campaign.best()
    campaign.tell({"x": [0.1, 0.2], "source": "lf", "y": [-9, 9]})
    with pytest.warns(UserWarning, match="provisional"):
        assert campaign.best()["y"] == (-9 if goal == "minimize" else 9)
    campaign.tell({"x": [0.3, 0.4, 0.5], "source": "hf", "y": [np.nan, 3, 1]})
    assert campaign.best()["y"] == expected


def test_the_best_lies_within_the_bounds():
    campaign = Campaign({"x": (0, 0.5)}, {"hf": 10}, "hf")
    with pytest.warns(UserWarning, match="outside the bounds"):
        campaign.tell({"x": [0.8, 0.9], "source": "hf", "y": [-5.0, -4.0]})
    with pytest.raises(ValueError, match="no observation within the bounds"):
        campaign.best()
    assert campaign.diagnostics().loc["hf", "correlation"] == pytest.approx(1)
    campaign.tell({"x": [0.1, 0.5], "source": "hf", "y": [2.0, 1.0]})
    assert campaign.best().name == 3
    assert "Best: 1 at x=0.5" in repr(campaign)


def test_the_repr_summarises_and_escapes():
    campaign = Campaign({"x": (0, 1), "<b>": ["a"]}, {"<rig>": 10, "lf": 1}, "<rig>")
    campaign.tell({"x": 0.25, "<b>": "a", "source": "<rig>", "y": 1.5})
    assert "Best: 1.5 at x=0.25" in repr(campaign)
    assert "&lt;rig&gt;" in campaign._repr_html_()
    assert "<rig>" not in campaign._repr_html_()
