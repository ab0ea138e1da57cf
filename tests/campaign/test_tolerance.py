"""Ending a campaign once its answer is good enough."""

import math

import numpy as np
import pytest

from mufasa_torch import Campaign


def truth(x):
    return 40 * (np.sin(5 * x) + 0.5 * x)


FUNCTIONS = {"hf": truth, "lf": lambda x: 0.9 * truth(x) + 3 * x}
GRID = np.linspace(0, 1, 1001)


def campaign_for(goal):
    return Campaign({"x": (0, 1)}, {"hf": 10, "lf": 1}, "hf", goal)


def test_an_optimisation_ends_within_the_tolerance_and_stays_ended(capsys):
    campaign = campaign_for("minimize")
    rows = campaign.run(FUNCTIONS, 500, tolerance=0.5)
    assert "within the tolerance" in capsys.readouterr().err
    assert campaign.best()["y"] - truth(GRID).min() <= 0.5
    assert rows["cost"].sum() < 120 and campaign.pending.empty
    assert campaign.run(FUNCTIONS, 500, tolerance=0.5, progress=False).empty
    assert len(campaign.run(FUNCTIONS, 500, 1, progress=False)) == 1


def test_a_fit_ends_with_its_error_under_the_tolerance():
    campaign = campaign_for("fit")
    rows = campaign.run(FUNCTIONS, 500, 1000, tolerance=2, progress=False)
    errors = campaign.predict({"x": GRID})["mean"] - truth(GRID)
    assert np.sqrt(np.mean(errors**2)) < 2 and rows["cost"].sum() < 120


def test_ask_reports_the_gain_that_is_still_expected():
    campaign, gains = campaign_for("minimize"), []
    while (campaign.observations["source"] == "hf").sum() < 4:
        asked = campaign.ask()
        gains.append(asked.attrs["expected_gain"])
        campaign.tell(asked.assign(y=FUNCTIONS[asked["source"].item()](asked["x"])))
    assert math.isnan(gains[0]) and math.inf in gains
    assert campaign.expected_gain == gains[-1] < 1


@pytest.mark.parametrize("tolerance", [0, -1, math.nan, math.inf, "0.1", True])
def test_a_bad_tolerance_is_refused_before_any_run(tolerance):
    campaign = campaign_for("minimize")
    with pytest.raises(ValueError, match="tolerance must be a positive number"):
        campaign.run(FUNCTIONS, 100, tolerance=tolerance)
    assert campaign.observations.empty
