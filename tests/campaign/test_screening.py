"""A wild response stays in the record, is named, and acts as a failed run."""

import itertools
import math
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign
from mufasa_torch.campaign.files import FileWarning, read_campaign, read_runs

EXAMPLE = Path(__file__).parents[2] / "examples" / "heat_sink"


def new_campaign():
    return Campaign({"x": (0, 1)}, {"fine": 10, "coarse": 1}, "fine")


def rows(*responses):
    x = [at / len(responses) for at in range(len(responses))]
    return pd.DataFrame({"x": x, "source": "fine", "y": responses})


@pytest.mark.parametrize("code", ["-999", "1e20"])
def test_a_sentinel_in_a_file_gets_the_suggestion_of_a_failure(tmp_path, code):
    study, path = EXAMPLE / "study.toml", tmp_path / "runs.csv"
    path.write_text(
        (EXAMPLE / "runs.csv").read_text().replace("failed", code).replace("did not converge", "B")
    )
    with pytest.warns(FileWarning, match=r"runs\.csv, row 16, column 'resistance': .* as failed"):
        assert read_runs(path, study).loc[16, "resistance"] == float(code)
    with pytest.warns(FileWarning, match=r"runs\.csv, row 16, column 'resistance'") as caught:
        campaign = read_campaign(study, path)
    assert len(caught) == 1
    assert campaign.observations.loc[14, ["resistance", "failed"]].tolist() == [float(code), True]
    assert_frame_equal(campaign.ask(), read_campaign(study, EXAMPLE / "runs.csv").ask())


def test_it_is_named_once_and_is_never_the_best(tmp_path):
    campaign = new_campaign()
    with pytest.warns(UserWarning, match="^Row 12, column 'y': -999 is far") as caught:
        campaign.tell(rows(0.8, 0.5, -999, 0.7).set_axis([10, 11, 12, 13]))
    assert caught[0].filename == __file__
    campaign.tell(rows(0.9))
    assert campaign.best()["y"] == 0.5
    assert campaign.model.train_Y.flatten().tolist() == [0.8, 0.5, 0.7, 0.9]
    assert campaign.observations["failure_reason"][2].startswith("the response was -999, which")
    campaign.save(tmp_path / "saved.json")
    assert_frame_equal(Campaign.load(tmp_path / "saved.json").observations, campaign.observations)
    campaign.retract([2])
    campaign.save(tmp_path / "saved.json")
    assert not Campaign.load(tmp_path / "saved.json").observations["failed"].any()


def test_later_results_can_expose_a_value_or_clear_it():
    campaign = new_campaign()
    campaign.tell(rows(9999))
    with pytest.warns(UserWarning, match="^Observation 0, column 'y': 9999 is far"):
        campaign.tell(rows(310, 520))
    assert campaign.observations["failed"].tolist() == [True, False, False]
    campaign.tell(rows(8140))
    assert not campaign.observations["failed"].any()


def test_run_names_a_sentinel_and_keeps_it_from_the_model():
    calls = itertools.count()

    def solver(x):
        return 1e20 if next(calls) == 3 else math.sin(5 * x)

    campaign = new_campaign()
    with pytest.warns(UserWarning, match=r"^Observation 3, column 'y': 1e\+20 is far") as caught:
        told = campaign.run({"fine": solver, "coarse": solver}, max_iterations=8, progress=False)
    assert [warning.filename for warning in caught] == [__file__]
    assert told.loc[told["failed"], "y"].to_dict() == {3: 1e20}
    assert campaign.model.train_Y.max() <= 1


def test_run_gives_up_a_source_that_returns_nothing_else():
    campaign = new_campaign()
    campaign.tell(rows(0.8, 0.5, 0.7).assign(source="coarse"))
    with pytest.warns(UserWarning), pytest.warns(RuntimeWarning, match="'fine' keeps failing: 3"):
        told = campaign.run({"fine": lambda x: -999}, max_failures=3, progress=False)
    assert told["y"].tolist() == [-999] * 3
