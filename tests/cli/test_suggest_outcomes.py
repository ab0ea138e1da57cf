import io
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from mufasa_torch.campaign.files import read_runs
from mufasa_torch.cli import app

STUDY = """
goal = "maximize"
response = "energy"
target = "rig"
outcome_constraints = ["temp <= 36"]
input_constraints = ["a + b == 1"]
[inputs]
a = { type = "range", low = 0, high = 1, step = 0.05 }
b = [0, 1]
[sources]
rig = 50
model = 1
old = { cost = 1, available = false }
"""
RUNS = """a,b,source,energy,Temp (C)
0.1,0.9,rig,1.0,31
0.5,0.5,rig,2.0,35
0.9,0.1,rig,3.0,41
0.3,0.7,old,1.4,
0.7,0.3,model,,37
0.8,0.2,model,2.6,39
0.2,0.8,rig,failed,
0.4,0.6,rig,,
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def suggest(study=STUDY, runs=RUNS):
    Path("study.toml").write_text(study)
    Path("runs.csv").write_text(runs)
    return CliRunner().invoke(app, ["suggest", "study.toml", "runs.csv", "-q", "2"])


def test_the_table_has_a_column_for_each_outcome_and_the_best_is_feasible():
    result = suggest()
    assert "6 done, 1 pending, 1 failed" in result.stderr
    assert "Best so far: energy = 2, temp = 35 by rig" in result.stderr
    asked = pd.read_csv(io.StringIO(result.stdout))
    assert list(asked) == ["a", "b", "source", "energy", "temp"]
    assert (asked["a"] + asked["b"]).tolist() == pytest.approx([1, 1])
    assert "old" not in set(asked["source"])
    assert read_runs("runs.csv", "study.toml")["failed"].tolist() == [False] * 6 + [True, False]


def test_the_report_says_that_nothing_is_feasible_or_lists_the_front():
    assert "no result of rig is feasible yet" in suggest(STUDY.replace("36", "20")).stderr
    both = STUDY.replace('"maximize"', '{ energy = "maximize", temp = "minimize" }')
    assert "front so far:\n  energy = 2, temp = 35 by rig" in suggest(both).stderr


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (STUDY.replace("temp <=", "heat <="), "'heat'"),
        (STUDY.replace("a + b", "a * b"), "study.toml: The constraint 'a * b == 1' is not linear"),
        (STUDY.replace("== 1", "== 3"), "study.toml: The input_constraints leave no point"),
        (STUDY + "reference_point = 1", "reference_point must come before [sources]"),
    ],
)
def test_a_mistake_in_the_study_is_named(study, message):
    result = suggest(study)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
