import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from mufasa_torch import Campaign
from mufasa_torch.campaign.files import read_runs
from mufasa_torch.cli import app

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="its solver is a shell script")

STUDY = r"""
goal = "fit"
target = "fine"

[inputs]
x = [0, 1]
z = [0, 1]

[sources.fine]
cost = 10
command = ["sh", "solve.sh"]
templates = ["solve.sh"]
results = { y = { file = "out.dat", pattern = 'Y = (\S+)' } }

[sources.handbook]
cost = 1
"""
SOLVER = """
cp ../../runs.csv seen.csv
{% if run_id == 2 %}
echo 'no mesh, "sorry"' >&2; exit 1
{% endif %}
echo Y = {{ x * x }} > out.dat
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Another test writes the page, which takes seconds.
    monkeypatch.setattr(Campaign, "report", lambda self, path, **_: path)
    Path("part").mkdir()
    Path("part/solve.sh").write_text(SOLVER)
    Path("part/study.toml").write_text(STUDY)
    return Path("part/study.toml")


def launch(*options, status=0):
    result = CliRunner().invoke(app, ["launch", "part/study.toml", "--dir", "d", *options])
    assert result.exit_code == status, result.output or result.exception
    return result.output


def test_the_budget_counts_over_all_calls_and_the_table_is_always_current(study):
    assert "report.html" in launch("--budget", "20")
    before = Path("d/runs.csv").read_text()
    launch("--budget", "20")
    assert Path("d/runs.csv").read_text() == before
    launch("--budget", "30")
    runs = read_runs("d/runs.csv", study)
    assert runs["failed"].tolist() == [False, True, False] and runs["cost"].sum() == 30
    assert runs["y"].dropna().tolist() == [x * x for x in runs["x"][~runs["failed"]]]
    table = pd.read_csv("d/runs.csv", index_col="id")
    assert table["failure_reason"][2].endswith('no mesh, "sorry"')
    seen = read_runs("d/campaign.runs/0003/seen.csv", study)
    assert seen["y"].notna().tolist() == [True, False, False] and seen["failed"].sum() == 1


def test_earlier_runs_are_taken_in_free_and_no_version_of_the_table_is_lost():
    Path("d").mkdir()
    Path("d/runs.csv").write_text(earlier := "x;z;source;y\n0,5;0,5;fine;0,25\n0,1;0,5;fine;0,01\n")
    assert "kept as runs.kept-1.csv" in launch("--budget", "10")
    assert Path("d/runs.kept-1.csv").read_text() == earlier
    assert len(pd.read_csv("d/runs.csv")) == 3
    assert "Warning" not in launch("--budget", "10")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("x = [0, 1]", "x = [0, 2]"),
        ("z = [0, 1]", ""),
        ("z = [0, 1]", "z = [0, 1]\nw = [1, 2]"),
        ("fine", "cfd"),
    ],
)
def test_a_resume_follows_an_edited_study_and_keeps_every_run(old, new, study):
    launch("--max-runs", "1")
    first = pd.read_csv("d/runs.csv")["y"][0]
    study.write_text(STUDY.replace("cost = 10", "cost = 4").replace(old, new))
    launch("--max-runs", "3")
    runs = pd.read_csv("d/runs.csv")
    assert runs["cost"].tolist() == [10, 4, 4] and runs["y"][0] == first


def test_a_dry_run_fills_in_a_folder_and_runs_nothing():
    said = launch("--dry-run")
    assert "Y = 0.25" in Path("d/dry-run/fine/solve.sh").read_text()
    assert "only in inputs.json: 'z'" in said and "handbook: is not run" in said
    assert {path.name for path in Path("d").rglob("*.*")} == {"solve.sh", "inputs.json"}
    Path("d/dry-run/fine/out.dat").write_text("Y = 1.D1")
    assert "results found there: {'y': 10.0}" in launch("--dry-run")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"sh"', '"no-such-solver"', "Source 'fine': The program 'no-such-solver' is not on"),
        (r"(\S+)", r"\S+", "Source 'fine': The pattern of 'y'"),
        ("x = [0", "w = [0", "unknown name 'x'"),
        (
            "command =",
            "# command =",
            "Source 'fine': it has 'templates', 'results', but no command",
        ),
    ],
)
def test_a_bad_study_is_refused_and_leaves_nothing(old, new, message, study):
    study.write_text(STUDY.replace(old, new))
    said = launch("--budget", "20", status=2)
    assert said.startswith("Error: part/study.toml: ") and message in said
    assert not Path("d").exists()


def test_a_target_that_never_works_is_a_failure_of_the_command():
    Path("part/solve.sh").write_text("exit 9")
    assert "keeps failing" in launch("--budget", "99", "--max-failures", "1", status=1)
    assert "Give --budget" in launch(status=2)
