import io
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import mufasa_torch
from mufasa_torch.campaign.files import read_campaign
from mufasa_torch.cli import app

STUDY = 'goal = "minimize"\ntarget = "rig"\ninputs = { x = [0, 10] }\nsources = { rig = 5 }\n'
FILES = {
    "study.toml": STUDY,
    "runs.csv": "Trials\nx,source,y\n7,rig,\n1,rig,4.5\n5,rig,0.5\n9,rig,6\n",
    "points.csv": "Name;X (mm)\n=first;2,5\nsecond;12\n",
}
PREDICT = ["predict", *FILES]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


def mufasa(*arguments, status=0):
    result = CliRunner().invoke(app, list(arguments))
    assert result.exit_code == status, (result.stderr, result.exception)
    return result


def test_the_version():
    assert mufasa("--version").stdout == f"mufasa {mufasa_torch.__version__}\n"


def test_predictions_are_the_campaigns_beside_the_points_own_columns():
    result = mufasa(*PREDICT, "--interval", "0.8")
    found = pd.read_csv(io.StringIO(result.stdout))
    expected = read_campaign("study.toml", "runs.csv").predict({"x": [2.5, 12]}, interval=0.8)
    pd.testing.assert_frame_equal(found[expected.columns], expected)
    assert found[["x", "Name"]].to_numpy().tolist() == [[2.5, "'=first"], [12, "second"]]
    assert "points.csv, row 3, column 'x': 12 lies outside the bounds" in result.stderr


def test_several_outcomes_name_their_columns_and_replace_old_ones():
    Path("study.toml").write_text('outcome_constraints = ["g <= 1"]\n' + STUDY)
    Path("runs.csv").write_text("x,source,y,g\n1,rig,4,0.1\n5,rig,2,0.9\n")
    Path("points.csv").write_text("x,g mean\n5,old\n")
    assert "'g mean', which the new" in mufasa(*PREDICT, "--out", "new.csv").stderr
    found = pd.read_csv("new.csv").iloc[0]
    assert found[["y mean", "g mean"]].tolist() == pytest.approx([2, 0.9], rel=0.25)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("points.csv", "x\n1\n2 mm\n", "points.csv, row 3, column 'x': '2 mm' is not a number"),
        ("points.csv", "z\n1\n", "'x'"),
        ("points.csv", "x\n", "points.csv: has no points"),
        ("points.csv", "", "points.csv: has no points"),
        ("runs.csv", "", "no model until the target, 'rig'"),
    ],
)
def test_mistakes_are_named(name, text, cause):
    Path(name).write_text(text)
    Path("points.csv").write_text(text if name == "points.csv" else "x\n1\n")
    result = mufasa(*PREDICT, status=2)
    assert cause in result.stderr and not result.stdout


@pytest.mark.parametrize("out", [*FILES, "pool.csv", "missing/new.csv", "."])
def test_no_input_is_overwritten(out):
    Path("pool.csv").write_text("x\n1\n5\n9\n")
    Path("study.toml").write_text('candidates = "pool.csv"\n' + STUDY)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert out in mufasa(*PREDICT, "--out", out, status=2).stderr
    assert out in mufasa("report", "study.toml", "runs.csv", "--out", out, status=2).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_predictions_are_not_appended_to_the_runs():
    command = [sys.executable, "-c", "from mufasa_torch.cli import app; app()", *PREDICT]
    with Path("runs.csv").open("ab") as runs:
        assert subprocess.run(command, stdout=runs, stderr=subprocess.DEVNULL).returncode == 2
    assert Path("runs.csv").read_text() == FILES["runs.csv"]


def test_a_report_numbers_the_rows_as_the_file_does():
    Path("runs.csv").write_text("Trials\nx,source,y\n7,rig,\n\n1,rig,failed\n")
    assert "report.html" in mufasa("report", "study.toml", "runs.csv").stdout
    assert "1 run failed: row 5." in Path("report.html").read_text("utf-8")
