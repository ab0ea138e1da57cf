"""Campaigns with outcome constraints, or with several objectives."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign

BOTH = {"energy": "maximize", "temp": "minimize"}


def cell(x):
    return {"energy": math.sin(2 * x) + x, "temp": 30 + 20 * x**2}


def model(x):
    return {"energy": 0.9 * cell(x)["energy"] + 0.1, "temp": cell(x)["temp"] - 2 * x}


def campaign(**options):
    if "goal" not in options:
        options = {"goal": "maximize", "response": "energy"} | options
        options.setdefault("outcome_constraints", ["temp <= 35"])
    return Campaign({"x": (0, 1)}, {"rig": 10, "model": 1}, "rig", **options)


def rows(*values, source="rig"):
    frame = pd.DataFrame(values, columns=["energy", "temp"])
    return frame.assign(x=np.linspace(0.1, 0.9, len(frame)), source=source)


def test_the_best_is_feasible_on_the_target():
    c = campaign()
    c.tell(rows((9, 20), source="model"))
    c.tell(rows((5, 35.01), (4, math.nan)))
    with pytest.raises(ValueError, match=r"no feasible observation yet.*'temp <= 35'"):
        c.best()
    assert c.pareto().empty
    c.tell(rows((1, 30), (2, 35), (math.nan, 30)))
    assert c.best().equals(c.observations.iloc[4])
    assert not c.observations["failed"].any()


def test_the_front_is_the_feasible_rows_that_no_other_dominates():
    c = campaign(goal=BOTH, outcome_constraints=["energy <= 8"])
    values = np.random.default_rng(0).integers(0, 11, (60, 2))
    c.tell(rows(*values))
    allowed = {at: (e, t) for at, (e, t) in enumerate(values) if e <= 8}
    expected = {
        at
        for at, (e, t) in allowed.items()
        if not any(f >= e and u <= t and (f, u) != (e, t) for f, u in allowed.values())
    }
    front = c.pareto()
    assert set(front.index) == expected
    assert_frame_equal(front, c.observations.loc[front.index])
    with pytest.raises(ValueError, match=r"pareto\(\)"):
        c.best()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"x": 0.5, "source": "rig", "temp": 3}, "Row 0 has no 'energy'"),
        (rows((1, 2), source="model").drop(columns="energy"), "Row 0 has no 'energy'"),
        ({"x": 0.5, "source": "rig", "energy": 1, "tmep": 3}, "no 'temp', only .*'tmep'"),
        ([{"x": 0, "source": "rig", "energy": 1, "temp": 3}, {"x": 1, "source": "rig"}], "Row 1"),
        (rows((1, 2), (3, "hot")), "Row 1, column 'temp'"),
    ],
)
def test_a_bad_result_is_refused_whole(table, message):
    c = campaign()
    with pytest.raises(ValueError, match=message):
        c.tell(table)
    assert c.observations.empty


def test_a_code_counts_as_missing_and_only_a_row_without_any_value_has_failed(tmp_path):
    c = campaign()
    c.tell({"x": 0.3, "source": "model", "energy": 1.0})
    with pytest.warns(UserWarning, match="Row 4, column 'temp': -999 .* as missing"):
        c.tell(rows((1, 31), (2, 32), (3, 34), (math.nan, math.nan), (9, -999), (1, math.inf)))
    assert c.observations["failed"].tolist() == [False] * 4 + [True, False, False]
    assert c.observations["temp"][5] == -999 and "-999" in c.observations["failure_reason"][5]
    assert c.best()["energy"] == 3
    energy, temp = (each.train_Y.flatten().tolist() for each in c.model.models)
    assert (energy, temp) == (pytest.approx([1, 1, 2, 3, 9, 1]), pytest.approx([31, 32, 34]))
    c.save(tmp_path / "c.json")
    assert_frame_equal(Campaign.load(tmp_path / "c.json").observations, c.observations)


@pytest.mark.parametrize("outcome", ["energy", "temp"])
def test_the_search_keeps_out_of_a_region_in_which_one_outcome_fails(outcome):
    c = campaign(outcome_constraints=["temp <= 60"])
    for source, function, count in (("model", model, 11), ("rig", cell, 4)):
        for x in np.linspace(0, 1, count):
            gap = {outcome: "failed"} if x > 0.55 else {}
            c.tell(function(x) | gap | {"x": x, "source": source})
    assert c.ask(2)["x"].between(0.4, 0.6).all()
    assert 0.4 < c.recommend()["x"] < 0.6


def test_rows_from_before_an_outcome_was_measured_close_no_region():
    c = campaign()
    c.tell([model(x) | {"x": x, "source": "model"} for x in np.linspace(0, 1, 8)])
    c.tell([cell(x) | {"x": x, "source": "rig", "temp": None} for x in (0.4, 0.45, 0.55, 0.6)])
    c.tell([cell(x) | {"x": x, "source": "rig"} for x in (0.1, 0.9)])
    assert 0.4 < c.ask(sources=["rig"])["x"][0] < 0.55


def test_a_target_that_never_gives_the_objective_is_given_up():
    c = campaign()
    with pytest.warns(RuntimeWarning, match="'rig' keeps failing: 2 .* no objective"):
        c.run({"rig": lambda x: cell(x) | {"energy": None}}, 100, max_failures=1, progress=False)
    assert len(c.observations) == 2


def test_a_run_finds_the_optimum_at_the_limit_with_the_help_of_a_biased_model():
    c = campaign()
    runs = c.run({"rig": cell, "model": model}, 70, 25, progress=False)
    assert 0.49 < c.best()["x"] <= 0.5
    assert set(runs["source"]) == {"rig", "model"}
    assert c.predict({"x": 0.45}, outcome="temp")["mean"][0] == pytest.approx(34.05, abs=0.1)


def test_a_small_feasible_region_is_sought_while_no_run_is_in_it():
    c = campaign(outcome_constraints=["temp <= 30.1"])
    c.tell([cell(x) | {"x": x, "source": "rig"} for x in (0.3, 0.5, 0.7, 0.9)])
    c.run({"rig": cell}, 30, progress=False)
    assert c.best()["temp"] <= 30.1


def test_a_source_may_lack_an_outcome_and_a_function_may_return_more():
    def rig(x):
        return cell(x) | {"cycles": np.int64(7), "field": np.ones(3)}

    c = campaign()
    runs = c.run(
        {"rig": rig, "model": lambda x: {"energy": model(x)["energy"]}}, 80, 20, progress=False
    )
    on_rig = runs["source"] == "rig"
    assert runs["temp"].notna().equals(on_rig)
    assert (runs.loc[on_rig, "cycles"] == 7).all()
    assert 0.47 < c.best()["x"] <= 0.5


@pytest.mark.parametrize("result", [{"energy": 1.0, "tmep": 3.0}, {"temp": 3.0}, 1.0])
def test_a_target_that_names_the_wrong_outcomes_stops_the_run_after_one_result(result):
    c = campaign()
    with pytest.raises(ValueError, match="The function of 'rig' returned no"):
        c.run({"rig": lambda x: result}, 100, progress=False)
    assert len(c.observations) == 1


def test_the_front_of_two_objectives_spreads_above_the_reference_point():
    c = campaign(goal=BOTH, reference_point={"energy": 1.0, "temp": 45})
    c.run({"rig": cell, "model": model}, 70, 25, progress=False)
    front = c.pareto().query("energy > 1 and temp < 45")
    assert len(front) >= 4
    assert front["x"].max() - front["x"].min() > 0.25


def test_a_fit_covers_every_outcome_whatever_its_units():
    def both(x):
        return {"line": 1e6 * x, "wave": 1e-3 * math.sin(9 * x)}

    c = campaign(goal="fit", response=["line", "wave"])
    c.run({"rig": both}, 120, progress=False)
    x = np.linspace(0, 1, 30)
    error = c.predict({"x": x}, outcome="wave")["mean"] - 1e-3 * np.sin(9 * x)
    assert error.abs().max() < 1e-4
    wave, line, first = (
        c.diagnostics(*name)["loo_rmse"]["rig"] for name in (["wave"], ["line"], [])
    )
    assert wave < 1e-3 and wave != line == first


def test_a_saved_campaign_keeps_its_goals_and_asks_the_same(tmp_path):
    c = campaign(goal=BOTH, outcome_constraints=["mass <= 2"], reference_point={"temp": 45})
    for q in (4, 2, 1, 1):
        c.save(tmp_path / "c.json")
        loaded = Campaign.load(tmp_path / "c.json")
        assert_frame_equal(loaded.observations, c.observations)
        if q == 1:
            c.diagnostics("temp")  # Looking changes nothing.
        asked = c.ask(q)
        assert_frame_equal(loaded.ask(q), asked, check_exact=True)
        told = [row | cell(row["x"]) | {"mass": 3 * row["x"]} for row in asked.to_dict("records")]
        told[0]["energy"] = math.nan if q == 2 else told[0]["energy"]
        c.tell(told)
    saved = json.loads((tmp_path / "c.json").read_text())
    assert (saved["goal"], saved["reference_point"]) == (BOTH, {"temp": 45})
    assert all(fit["ended_at"] for fit in saved["outcome_fits"].values())


def test_results_come_back_whole_from_a_process_of_their_own(tmp_path):
    c = campaign()
    c.run({"rig": cell}, 20, checkpoint=tmp_path / "c.json", timeout=60, progress=False)
    told = Campaign.load(tmp_path / "c.json").observations
    assert told[["energy", "temp"]].to_dict("records") == [cell(x) for x in told["x"]]
    assert len(told) == 2


def test_best_names_an_objective_that_the_target_has_not_given():
    campaign = Campaign({"x": (0, 1)}, {"rig": 1}, "rig", outcome_constraints=["temp <= 35"])
    campaign.tell({"x": 0.5, "source": "rig", "y": np.nan, "temp": 30})
    with pytest.raises(ValueError, match="no observation yet of 'y'"):
        campaign.best()
