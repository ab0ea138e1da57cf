"""What `predict` and `recommend` give on skewed, noisy, sparse and spoiled data."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign


def waves(t):
    return np.sin(5 * t["a"]) + np.cos(4 * t["b"])


def points(count, seed):
    return pd.DataFrame(np.random.default_rng(seed).random((count, 2)), columns=["a", "b"])


def rows(fine, coarse, counts=(10, 30)):
    target, cheap = points(counts[0], 1), points(counts[1], 2)
    tables = target.assign(source="fine", y=fine), cheap.assign(source="coarse", y=coarse)
    return pd.concat(tables, ignore_index=True)


def told(table, **options):
    campaign = Campaign({"a": (0, 1), "b": (0, 1)}, {"fine": 10, "coarse": 1}, "fine", **options)
    campaign.tell(table)
    return campaign


def error(campaign, truth):
    return np.sqrt(np.mean((campaign.predict(NEW)["mean"] - truth(NEW)) ** 2)) / truth(NEW).std()


def decades(t):
    return np.exp(3 * waves(t))


NEW = points(100, 3)
PLAIN = rows(waves, lambda t: 0.8 * waves(t) + 0.3 * np.sin(3 * t["a"]))
SKEWED = rows(decades, lambda t: 1.3 * decades(t))


def test_a_response_over_five_decades_is_predicted_in_its_own_units():
    campaign = told(SKEWED)
    predicted = campaign.predict(NEW, interval=0.95)
    assert np.median(np.abs(np.log(predicted["mean"] / decades(NEW)))) < 0.05
    assert decades(NEW).between(predicted["lower"], predicted["upper"]).mean() > 0.85
    assert (predicted["lower"] > 0).all()
    assert campaign.model.train_Y.flatten().tolist() == pytest.approx(SKEWED["y"].tolist())
    assert error(told(SKEWED, warp="none"), decades) > 2 * error(campaign, decades)


@pytest.mark.parametrize("warp", ["auto", "log"])
def test_the_search_of_a_skewed_response_is_that_of_its_logarithm(tmp_path, warp):
    told(SKEWED, goal="maximize", warp=warp).save(tmp_path / "saved.json")
    campaign = Campaign.load(tmp_path / "saved.json")
    logged = told(SKEWED.assign(y=np.log(SKEWED["y"])), goal="maximize", warp="none")
    assert_frame_equal(campaign.ask(), logged.ask(), atol=0.01)
    best = campaign.best()["y"]
    assert campaign.expected_gain == pytest.approx(best * logged.expected_gain, rel=0.05)


def test_a_limit_on_a_warped_outcome_keeps_its_meaning():
    table = SKEWED.assign(load=SKEWED["y"], y=-waves(SKEWED))
    asked = told(table, outcome_constraints=["load <= 20"]).ask(sources=["fine"])
    assert decades(asked).item() == pytest.approx(20, rel=0.3)


def test_bad_warps_and_intervals_are_named():
    with pytest.raises(ValueError, match="warp must be one of 'auto', 'log', 'none', not 'ln'"):
        told(PLAIN, warp="ln")
    with pytest.raises(ValueError, match="warp names 'z'; the outcomes are 'y'"):
        told(PLAIN, warp={"z": "log"})
    with pytest.raises(ValueError, match=f"Observation {PLAIN['y'].argmin()} has .* no logarithm"):
        told(PLAIN, warp="log").ask()
    with pytest.raises(ValueError, match="interval must be a number between 0 and 1, not 95"):
        told(PLAIN).predict(NEW, interval=95)


def test_a_useless_source_does_little_harm():
    table = rows(waves, lambda t: np.sin(40 * t["a"] + 25 * t["b"]), counts=(20, 50))
    assert error(told(table), waves) < 1.3 * error(told(table[:20]), waves)


def test_two_target_rows_give_wide_intervals():
    def fine(t):
        return -2 * waves(t) + 3 * t["a"]

    predicted = told(rows(fine, waves, counts=(2, 30))).predict(NEW)
    assert ((predicted["mean"] - fine(NEW)).abs() < 1.96 * predicted["std"]).mean() > 0.8


def test_more_cheap_rows_do_no_harm_after_a_fit_to_a_few():
    table = rows(waves, lambda t: 0.8 * waves(t) + 0.3 * t["a"], counts=(9, 420))
    campaign = told(table[:69])
    campaign.ask()
    few = error(campaign, waves)
    campaign.tell(table[69:])
    assert error(campaign, waves) < min(few, 1e-3)


@pytest.mark.parametrize("row", [4, 25], ids=["target", "cheap"])
def test_a_diverged_row_is_named_kept_and_without_effect(row):
    with pytest.warns(UserWarning, match=f"^Row {row}, column 'y': 412.7 is far"):
        campaign = told(PLAIN.assign(y=PLAIN["y"].mask(PLAIN.index == row, 412.7)))
    observations = campaign.observations
    assert observations.loc[observations["failed"], "y"].to_dict() == {row: 412.7}
    assert_frame_equal(campaign.predict(NEW), told(PLAIN.drop(row)).predict(NEW))
    campaign.ask()
    assert "suspect" not in campaign.explain()["reason"].item()


@pytest.mark.parametrize("is_true", [True, False])
def test_the_next_run_settles_a_result_that_is_too_good(is_true):
    with pytest.warns(UserWarning, match="^Row 4"):
        campaign = told(PLAIN.assign(y=PLAIN["y"].mask(PLAIN.index == 4, -83.1)))
    asked = campaign.ask(2)
    assert campaign.explain()["reason"].str.contains("suspect").tolist() == [True, False]
    assert asked["source"][0] == "fine"
    assert 0 < (asked.loc[0, ["a", "b"]] - PLAIN.loc[4, ["a", "b"]]).abs().max() < 0.002
    campaign.tell(asked[:1].assign(y=-79.0 if is_true else waves))
    assert campaign.observations["failed"].any() != is_true
    assert (campaign.best()["y"] == -83.1) == is_true
    campaign.ask()
    assert "suspect" not in campaign.explain()["reason"].item()


@pytest.mark.parametrize(("second", "is_repeated"), [(0.9, True), (0.5, False)])
def test_a_target_is_repeated_once_its_repeats_differ(second, is_repeated):
    campaign = Campaign({"x": {"type": "integer", "low": 0, "high": 4}}, {"rig": 1}, "rig")
    y = [2.0, 0.6, 0.5, 1.2, 3.0, second]
    campaign.tell({"x": [0, 1, 2, 3, 4, 2], "source": "rig", "y": y})
    added = campaign.run({"rig": lambda x: y[x]}, max_iterations=1, progress=False)
    assert added["x"].isin([1, 2]).tolist() == [True] * is_repeated
