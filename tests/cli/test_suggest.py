import io
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from mufasa_torch.campaign.files import read_campaign, read_runs
from mufasa_torch.cli import app

EXAMPLE = Path(__file__).parents[2] / "examples" / "heat_sink"
COLUMNS = ["height", "fins", "airflow", "metal", "source"]
# Too few results for a model, so the next runs come at once, from the start design.
UNTIDY = (
    "Trials\r\nNo;Source;Résumé;metal;AIRFLOW;fins;height;resistance\r\n1;cfd;;Copper;1,5;9;20;0,8"
)


@pytest.fixture(autouse=True)
def example(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def suggest(*options, status=0):
    result = CliRunner().invoke(app, ["suggest", "study.toml", "runs.csv", *options])
    assert result.exit_code == status, (result.stderr, result.exception)
    return result


def printed(result):
    exact = dict.fromkeys(COLUMNS[:3], float)
    return pd.read_csv(io.StringIO(result.stdout), converters=exact)


def pending():
    runs = read_runs("runs.csv", "study.toml")
    return runs[runs["resistance"].isna() & ~runs["failed"]][COLUMNS].to_numpy().tolist()


def test_the_example_gets_what_its_campaign_asks_for_and_a_report():
    result = suggest("--seed", "4")
    asked = read_campaign("study.toml", "runs.csv", seed=4).ask()
    assert list(printed(result).columns) == [*COLUMNS, "resistance"]
    pd.testing.assert_frame_equal(printed(result)[COLUMNS], asked, check_dtype=False, rtol=4e-3)
    assert Path("runs.csv").read_bytes() == (EXAMPLE / "runs.csv").read_bytes()
    for part in [
        "19 done, 1 pending, 1 failed",
        "resistance = 0.799 by wind tunnel, at height = 52.5, fins = 7",
        f"1. {asked['source'][0]}: ",
        "benefit per cost",
        "correlation",
    ]:
        assert part in result.stderr
    assert "Warning" not in result.stderr


@pytest.mark.parametrize("content", ["", ",".join([*COLUMNS, "resistance"]) + "\n"])
def test_an_empty_table_gets_a_start_design_that_goes_on_when_appended(content):
    Path("runs.csv").write_text(content)
    expected = []
    for _ in range(2):
        result = suggest("-q", "4")
        assert "start design" in result.stderr
        expected += printed(result)[COLUMNS].to_numpy().tolist()
        with Path("runs.csv").open("a") as file:
            file.write(result.stdout)
    assert pending() == expected
    assert len(set(map(tuple, expected))) == 8


def test_the_spelling_of_the_table_does_not_change_the_output_but_the_seed_does():
    Path("runs.csv").write_text(",".join(COLUMNS) + ",resistance\n20,9,1.5,copper,CFD,0.8\n")
    clean = suggest("-q", "3").stdout
    Path("runs.csv").write_bytes(UNTIDY.encode("utf-16"))
    assert suggest("-q", "3").stdout == clean
    assert suggest("-q", "3", "--seed", "1").stdout != clean


def test_rows_like_the_table_need_no_header():
    Path("runs.csv").write_bytes(UNTIDY.encode())
    expected = printed(suggest("-q", "3"))[COLUMNS].to_numpy().tolist()
    rows = suggest("-q", "3", "--like-table").stdout
    assert "." not in rows
    Path("runs.csv").write_bytes(f"{UNTIDY}\n{rows}".encode())
    assert pending() == expected


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_output_redirected_to_the_table_continues_it(monkeypatch, encoding):
    Path("runs.csv").write_bytes(UNTIDY.encode(encoding))
    expected = printed(suggest("-q", "3"))[COLUMNS].to_numpy().tolist()
    with Path("runs.csv").open("a") as file, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", file)
        app(["suggest", "study.toml", "runs.csv", "-q", "3"], standalone_mode=False)
    assert pending() == expected
    assert Path("runs.csv").read_bytes().decode(encoding).count("\r\n") == 6


@pytest.mark.parametrize(
    "content",
    [
        "height  fins  airflow  metal   source  resistance\n20  9  1.5  copper  CFD  0.8",
        "height,fins,airflow,metal,wind tunnel,CFD,handbook\n20,9,1.5,copper,,0.8,",
        "height,fins,airflow,metal,CFD\n20,9,1.5,copper,0.8",
    ],
    ids=["spaces", "wide", "wide with one source"],
)
def test_other_layouts_are_continued_too(content):
    Path("runs.csv").write_text(content)
    expected = printed(suggest("-q", "6"))[COLUMNS].to_numpy().tolist()
    rows = suggest("-q", "6", "--like-table").stdout
    Path("runs.csv").write_text(f"{content}\n{rows}")
    assert pending() == expected


def test_a_pool_is_used_up_and_its_labels_stay_text():
    Path("pool.csv").write_text('id,x\n=1+1,1\n"@a,b",2\n')
    Path("study.toml").write_text(
        'goal = "fit"\ntarget = "-lab"\ncandidates = "pool.csv"\ninputs = ["x"]\n'
        "sources = { -lab = 1 }"
    )
    Path("runs.csv").write_text("")
    result = suggest("-q", "3")
    header, *rows = result.stdout.splitlines()
    assert (header, sorted(rows)) == ("x,source,y,id", ["1,'-lab,,'=1+1", "2,'-lab,,\"'@a,b\""])
    assert "only 2 of the 3" in result.stderr
    Path("runs.csv").write_text(result.stdout)
    assert "Nothing is left" in suggest(status=2).stderr


def test_options_settle_a_number_and_limit_the_spend():
    Path("runs.csv").write_text(";".join(COLUMNS) + ";resistance;noise\n70;9;1,234;copper;CFD;1;0")
    assert "row 2, column 'airflow': '1,234' is ambiguous" in suggest(status=2).stderr
    result = suggest("--decimal", "comma", "--budget", "1", "-q", "2")
    assert set(printed(result)["source"]) == {"handbook"}
    assert "Warning: runs.csv, row 2, column 'height': 70 lies outside" in result.stderr
    assert "'noise' is taken for the variance" in result.stderr


def test_settings_are_printed_to_the_digits_that_matter_and_keep_the_constraints():
    study = Path("study.toml").read_text().partition("[inputs]")[0]
    study += """input_constraints = ["a + b + c == 1", "a <= 0.33333"]
        inputs = { a = [0, 1], b = [0, 1], c = [0, 1], heat = [300, 900] }
        sources = { "wind tunnel" = 1 }"""
    Path("study.toml").write_text(study)
    Path("runs.csv").write_text("")
    rows = pd.read_csv(io.StringIO(suggest("-q", "20").stdout), dtype=str)
    assert rows[["a", "b", "c", "heat"]].stack().str.len().max() <= 6
    numbers = rows[["a", "b", "c"]].astype(float)
    assert numbers.sum(axis=1).tolist() == pytest.approx([1] * 20, abs=1e-12)
    assert numbers["a"].max() <= 0.33333


def test_inputs_are_held_sources_named_and_runs_counted():
    Path("runs.csv").write_text("")
    held = ["--fix", "Height=31.41592", "--fix", "metal = Copper"]
    rows = printed(suggest("-q", "5", "--source", "cfd", *held, "--runs-left", "3"))
    assert (
        rows[["height", "metal", "source"]].to_numpy().tolist() == [[31.41592, "copper", "CFD"]] * 3
    )
    for option, value, message in [
        ("--fix", "width=3", "--fix takes NAME=VALUE for each of the inputs 'height'"),
        ("--fix", "height=tall", "--fix height: 'tall' is not a number"),
        ("--fix", "height=99", "outside its range"),
        ("--source", "FEM", "--source: 'FEM' is not one of"),
    ]:
        assert message in suggest(option, value, status=2).stderr


def test_a_bad_table_is_refused_without_a_traceback_or_torch():
    Path("runs.csv").write_text(",".join(COLUMNS) + ",resistance\n20,9,1,tin,CFD,1\n")
    script = (
        "import atexit, sys; from mufasa_torch.cli import app; "
        "atexit.register(lambda: print('torch' in sys.modules)); app()"
    )
    command = [sys.executable, "-c", script, "suggest", "study.toml", "runs.csv"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "False\n")
    assert result.stderr == (
        "Error: runs.csv, row 2, column 'metal': 'tin' is not one of 'aluminium', 'copper'\n"
    )
