import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign

X = np.linspace(0, 1, 8)
Y = (X - 0.3) ** 2
TYPO = {"x": 0.45, "source": "hf", "y": 0.225}
MEANT = TYPO | {"y": 0.0225}


def told(*rows):
    campaign = Campaign({"x": (0, 1)}, {"hf": 10}, "hf")
    campaign.tell({"x": X, "source": "hf", "y": Y})
    campaign.tell(list(rows))
    return campaign


def test_a_corrected_result_leaves_no_trace_in_the_model_or_the_choices():
    campaign, clean = told(TYPO), told(MEANT)
    campaign.predict({"x": [0.4]})
    campaign.withdraw(campaign.ask())
    campaign.retract(8)
    campaign.tell(MEANT)
    assert_frame_equal(campaign.observations, clean.observations)
    assert_frame_equal(campaign.predict({"x": [0.4]}), clean.predict({"x": [0.4]}))
    assert_frame_equal(campaign.ask(), clean.ask())


@pytest.mark.parametrize("rows", [[8, 1], np.array([1, 8, 8]), range(1, 9, 7)])
def test_rows_are_those_of_the_observations_failed_ones_too(rows):
    campaign = Campaign({"x": (0, 1)}, {"hf": 10}, "hf")
    campaign.add_pending({"x": 0.2, "source": "hf"})
    campaign.tell({"x": [*X, 0.5], "source": "hf", "y": [*Y, np.nan]})
    campaign.retract(rows)
    assert campaign.observations["x"].tolist() == np.delete(X, 1).tolist()
    assert campaign.pending["x"].tolist() == [0.2]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([0, 8], "no row 8: observations has 8 rows"),
        ([0, -1], "at least 0, not -1"),
        (Y > 0.1, "whole number"),
        (1.0, "whole number"),
        ("12", "not '12'"),
        (told().observations, "row numbers"),
    ],
)
def test_one_bad_row_retracts_nothing(rows, message):
    campaign = told()
    with pytest.raises(ValueError, match=message):
        campaign.retract(rows)
    assert len(campaign.observations) == 8


def test_a_retracted_result_is_not_missed_when_saving(tmp_path):
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    campaign = told(MEANT)
    campaign.save(first)
    campaign.retract(campaign.observations.query("x == 0.45").index)
    campaign.save(second)
    Campaign.load(second).run({"hf": lambda x: x}, 0, checkpoint=first, progress=False)
    assert Campaign.load(first).observations["x"].tolist() == X.tolist()


def test_an_old_retraction_does_not_excuse_the_loss_of_an_equal_result(tmp_path):
    campaign = told(MEANT)
    campaign.retract(8)
    campaign.save(tmp_path / "c.json")
    stale = Campaign.load(tmp_path / "c.json")
    campaign.tell(MEANT)
    campaign.save(tmp_path / "c.json")
    with pytest.warns(UserWarning, match="held 1 result that"):
        stale.save(tmp_path / "c.json")
