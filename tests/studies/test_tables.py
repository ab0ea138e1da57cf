import numpy as np
import pytest

from mufasa_torch.studies import tables
from mufasa_torch.studies.config import load_config
from mufasa_torch.studies.folder import Record
from mufasa_torch.studies.study_setup import StudySetup


def record(replicate, *rows):
    keys = ("iteration", "source", "cost", "best", "rrmse")
    samples = [dict(zip(keys, row, strict=True)) for row in [(0, None, 0, 9.0, 0.9), *rows]]
    return Record("m", replicate, 0, 2010, samples, [])


def test_the_summary_of_known_histories():
    # Sasena's optimum is 6.782, so 6.91 is within 2 % and 6.92 is not. A quarter budget is 1750.
    setup = StudySetup(*load_config("sasena_bo"))
    records = [
        record(0, (1, "HF", 1000, 6.91, 0.5), (2, "HF", 2000, 6.8, 0.1)),
        record(1, (1, "LF1", 1, 9.0, 0.7), (2, "LF1", 1002, 6.8, None), (2, "HF", 1002, 6.8, 0.2)),
        record(2, (1, "HF", 1000, 6.92, None), (2, "HF", 2000, 6.92, 0.3)),
    ]
    replicates = tables.replicate_table(records, setup)
    assert replicates["cost_to_optimum"].tolist() == [1000, 1002, np.inf]
    assert replicates["rrmse_quarter"].tolist() == [0.5, 0.2, 0.9]

    summary = tables.summary_table(replicates)
    expected = {
        "rrmse_median": 0.2,
        "rrmse_q25": 0.15,
        "cost_to_optimum_q25": 1001,
        "cost_to_optimum_median": 1002,
        "cost_to_optimum_q75": np.inf,
        "total_cost_to_optimum_median": 3012,
        "total_cost_to_optimum_mean": np.inf,
        "reached": 2 / 3,
        "samples_HF": 5 / 3,
        "samples_LF1": 2 / 3,
        "samples_LF2": 0,
    }
    assert summary.loc[0, list(expected)].to_dict() == pytest.approx(expected)
    assert "1002 [1001, never]" in tables.format_summary(summary)

    history = tables.history_table(tables.sample_table(records, setup))
    assert history.query("replicate == 1")["source"].tolist()[1:] == ["LF1", "HF"]
