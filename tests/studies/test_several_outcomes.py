import numpy as np
import pandas as pd
import pytest
import torch

from mufasa_torch.loop.runs import Runs
from mufasa_torch.studies import StudyError, run_study

PROBLEM = """
import torch
from mufasa_torch.problems import MultiFidelityProblem, Source

def fine(X):
    return torch.stack([(X - 0.8).square().sum(-1) + 1, X[:, 0]], dim=-1)

def rough(X):
    return fine(X) * X.new_tensor([0.9, torch.nan])

problem = MultiFidelityProblem(
    {"a": (0, 1), "b": (0, 1)},
    {"fine": Source(fine, 5), "rough": Source(rough, 1)},
    outcomes=["loss", "mass"],
)
"""
X = np.linspace(0, 1, 21)
ENERGY, TEMP = np.sin(2 * X) + X, 30 + 20 * X**2


@pytest.fixture
def config(tmp_path):
    rig = pd.DataFrame({"x": X, "source": "rig", "energy": ENERGY, "temp": TEMP})
    model = rig.assign(source="model", temp=TEMP - X)
    model.loc[::2, ["energy", "temp"]] = np.nan
    pd.concat([rig, model]).to_csv(tmp_path / "cells.csv", index=False)
    return {
        "table": {"file": str(tmp_path / "cells.csv"), "inputs": ["x"], "target": "rig"},
        "costs": {"rig": 5, "model": 1},
        "goal": {"energy": "maximize"},
        "outcome_constraints": ["temp <= 35.5"],
        "replicates": 2,
        "start": {"sizes": {"rig": 2, "model": 3}},
        "stop": {"iterations": 3},
    }


def test_a_table_with_gaps_is_replayed_to_its_best_feasible_row(config, tmp_path):
    config |= {"tolerance": 0.0, "stop": {"iterations": 14, "at_optimum": True}}
    history, summary = run_study(config, tmp_path / "out", progress=False)
    assert summary["reached"].item() == 1
    assert history.groupby("replicate")["best"].last().tolist() == pytest.approx([ENERGY[10]] * 2)
    on_rig = history.query("source == 'rig'")
    np.testing.assert_allclose(on_rig["temp"], 30 + 20 * on_rig["x"] ** 2)


def test_the_best_of_several_objectives_is_their_hypervolume(config):
    config |= {"goal": {"energy": "maximize", "temp": "minimize"}, "outcome_constraints": None}
    config |= {"reference_point": {"energy": 0, "temp": 60}, "start": {"sizes": 21}}
    history, _ = run_study(config | {"stop": {"iterations": 0}}, progress=False)
    volume = np.diff(ENERGY, prepend=0) @ (60 - TEMP)
    assert history["best"].tolist() == pytest.approx([volume] * 2)


def test_a_fit_is_scored_on_all_its_outcomes(config):
    config |= {"goal": {"energy": "fit", "temp": "fit"}, "outcome_constraints": None}
    config["costs"]["model"] = 50
    with pytest.warns(UserWarning, match="target is the cheapest"):
        errors = run_study(config, progress=False).history.groupby("replicate")["rrmse"]
    assert (errors.last() < errors.first()).all()


def test_a_problem_keeps_its_input_constraints_and_a_source_may_lack_an_outcome(tmp_path):
    (tmp_path / "mixture.py").write_text(PROBLEM)
    (tmp_path / "mixture.toml").write_text("""
        problem = "mixture:problem"
        goal = "minimize"
        outcome_constraints = ["mass <= 0.3"]
        input_constraints = ["a + b == 1"]
        replicates = 2
        start.sizes = 3
        stop = { iterations = 6, cost = 20 }
    """)
    history, summary = run_study(tmp_path / "mixture.toml", progress=False)
    steps = history.query("iteration > 0")
    np.testing.assert_allclose(steps["a"] + steps["b"], 1)
    assert 1.26 <= summary["best_median"].item() < 1.29


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcome_constraints": ["heat <= 3"]}, "'heat'"),
        ({"outcome_constraints": ["temp ** 2 <= 3"]}, "not linear"),
        ({"input_constraints": ["z <= 3"]}, "not an input"),
        ({"input_constraints": ["x >= 3"]}, "leave no point"),
        ({"goal": {"energy": "most"}}, "should be 'fit', 'minimize', 'maximize' or 'threshold'"),
        ({"methods": ["mfca"]}, "serves one outcome"),
    ],
)
def test_a_bad_config_is_refused_before_anything_is_written(config, change, message, tmp_path):
    with pytest.raises(StudyError, match=message):
        run_study(config | change, tmp_path / "out", progress=False)
    assert not (tmp_path / "out").exists()


def test_a_row_is_a_setback_where_it_lacks_what_its_source_gives_elsewhere():
    rows = torch.tensor([[0, 0], [1, 0], [2, 1], [3, 1], [4, 2]])
    values = torch.tensor([[1, 1], [1, np.nan], [1, np.nan], [2, np.nan], [np.nan, np.nan]])
    runs = Runs.screened(rows.double(), values, values, torch.ones(5), rows[:, :1] / 4, target=0)
    assert rows[runs.is_setback, 0].tolist() == [1, 4]
