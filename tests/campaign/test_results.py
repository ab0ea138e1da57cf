"""Tables that reach `tell` through pandas, from files as people keep them."""

import io
import itertools

import pandas as pd
import pytest

from mufasa_torch import Campaign


@pytest.fixture
def campaign():
    return Campaign({"x": (0, 10), "alloy": ["a", "mean"]}, {"big rig": 10, "FEM": 1}, "big rig")


def csv(text):
    return pd.read_csv(io.StringIO(text), keep_default_na=False, na_values=[""])


def told(campaign, *columns):
    runs = campaign.observations[["x", "source", "y", *columns]]
    return [["none" if pd.isna(cell) else cell for cell in row] for row in runs.to_numpy()]


@pytest.mark.parametrize("form", [csv, lambda text: csv(text).to_dict("records")])
def test_units_and_a_comment_mark_in_the_header(campaign, form):
    campaign.tell(form("# x (mm),Alloy,Source,y [K/W],cost (h),Noise (dB)\n1,a,FEM,2,40,35"))
    assert told(campaign, "cost", "cost (h)", "Noise (dB)") == [[1, "FEM", 2, 40, 40, 35]]
    assert "noise" not in campaign.observations
    campaign.add_pending(form("x [mm],alloy,source\n3,a,FEM"))
    assert campaign.pending["x"].tolist() == [3]


def test_columns_that_only_resemble_the_cost_stay_labels(campaign):
    campaign.tell(csv("x,alloy,source,y,Cost\n1,a,FEM,2,high"))
    assert told(campaign, "cost", "Cost") == [[1, "FEM", 2, 1, "high"]]
    pool = {"x": [1, 2], "cost (€)": [70, 90]}
    screen = Campaign(["x"], {"lab": 5}, "lab", candidates=pool)
    screen.tell(screen.ask().assign(y=1.0))
    assert screen.observations["cost"].tolist() == [5]


def test_two_columns_for_one_name_are_refused(campaign):
    with pytest.raises(ValueError, match="more than one column 'y'"):
        campaign.tell(csv("x,alloy,source,y (mean),y (std)\n1,a,FEM,2,3"))


def test_text_among_the_results(campaign):
    cells = ["0.8", "81%", "1.5D-01", "failed", "#DIV/0!", "n/a"]
    table = csv("x,alloy,source,y\n" + "".join(f"1,a,FEM,{cell}\n" for cell in cells))
    with pytest.warns(UserWarning) as caught:
        campaign.tell(table)
    assert str(caught[0].message).splitlines() == [
        "Row 4, column 'y': '#DIV/0!' counts as a failed run.",
        "Row 5, column 'y': 'n/a' counts as a failed run.",
    ]
    assert caught[0].filename == __file__
    runs = campaign.observations
    assert runs["y"].dropna().tolist() == [0.8, 0.81, 0.15]
    assert runs["failure_reason"][3:].tolist() == [f"the response was {y!r}" for y in cells[3:]]
    assert table["y"].tolist() == cells


@pytest.mark.parametrize("text", ["1,234", "", "12 mm"])
def test_text_that_is_neither_a_number_nor_a_failure_is_refused(campaign, text):
    with pytest.raises(
        ValueError, match=f"Row 0, column 'y': '{text}' is (ambiguous|not a number)"
    ):
        campaign.tell({"x": 1, "alloy": "a", "source": "FEM", "y": text})


def test_a_column_for_each_source(campaign):
    campaign.tell(csv("x,alloy,Big rig,FEM (mm),note\n1,a,0.9,0.8,both\n2,a,,failed,"))
    assert told(campaign, "note") == [
        [1, "big rig", 0.9, "both"],
        [1, "FEM", 0.8, "both"],
        [2, "FEM", "none", "none"],
    ]
    with pytest.raises(ValueError, match="Row 0 has no result in any of 'FEM'"):
        campaign.tell(csv("x,alloy,FEM\n1,a,"))
    with pytest.raises(ValueError, match="Row 0, column 'cost': belongs to one run"):
        campaign.tell(csv("x,alloy,FEM,big rig,cost (h)\n1,a,2,3,4"))


def test_a_row_of_totals_is_passed_over(campaign):
    with pytest.warns(UserWarning, match="Row 1: skipped, as 'Total' marks a summary"):
        campaign.tell(csv("x,alloy,source,y\n1.5,a,FEM,2\nTotal,,,2"))
    table = csv("alloy,x,source,y\nmean,3,FEM,4")
    table.loc["sum"] = table.sum(numeric_only=True)
    with pytest.warns(UserWarning, match=r"^Row sum: skipped, as 'sum' marks a summary\.$"):
        campaign.tell(table)
    assert told(campaign) == [[1.5, "FEM", 2], [3, "FEM", 4]]


def test_records_past_the_limit_are_not_read_to_their_end(campaign):
    taken = itertools.count()
    rows = ({"x": 1, "alloy": "a", "source": "FEM", "y": next(taken)} for _ in range(10**6))
    with pytest.raises(ValueError, match="Too many runs"):
        campaign.tell(rows)
    assert next(taken) < 250_200
