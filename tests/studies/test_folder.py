"""Resuming a folder: one that version 0.1.0 wrote, and one whose problem has been edited."""

import csv
import json
import os
import shutil
import sys
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest

from mufasa_torch.studies import StudyError, folder, run_study
from mufasa_torch.studies.config import load_config
from mufasa_torch.studies.revision import DEFAULTS_REVISION, uses_defaults

STORED = Path(__file__).with_name("folder_v1")
CONFIG = json.loads((STORED / "study.json").read_text())["runs"][0]["config"]
OWN = {
    "problem": "beam:problem",
    "goal": "minimize",
    "methods": ["space-filling"],
    "replicates": 1,
    "start": {"sizes": 2},
    "stop": {"iterations": 1},
}
BEAM = """
from mufasa_torch.problems import MultiFidelityProblem, Source
from parts.loads import dead_load

OFFSET = 0

def fine(X):
    from parts import wind
    return X[:, 0] + dead_load() + wind.LOAD + OFFSET

problem = MultiFidelityProblem({"x": (0, 1)}, {"fine": Source(fine, 1)})

if __name__ == "__main__":
    replicates = 1
"""


def run(config, out=None, **options):
    return run_study(config, out, **{"progress": False, "figures": False} | options)


def contents(path):
    return {file.relative_to(path): file.read_bytes() for file in path.rglob("*.*")}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def test_a_folder_of_format_1_opens_whole(stored, capsys):
    history, summary = run(CONFIG, stored, progress=True)
    assert "results of mufasa are from other defaults" in capsys.readouterr().out
    pd.testing.assert_frame_equal(history, pd.read_csv(STORED / "history.csv"))
    assert summary["method"].tolist() == ["mufasa-m", "mufasa"]
    for name in ("history", "summary", "replicates", "latent"):
        tables = (pd.read_csv(path / f"{name}.csv") for path in (stored, STORED))
        pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert contents(stored / "methods") == contents(STORED / "methods")


def test_results_of_earlier_defaults_are_never_extended(stored):
    run(CONFIG, stored)
    before = contents(stored)
    with pytest.raises(StudyError, match=r"'mufasa' from revision 1 .* Choose another --out, or"):
        run(CONFIG, stored, replicates=2)
    assert contents(stored) == before

    _, summary = run(CONFIG, stored, replicates=2, methods=["mufasa-m"])
    assert summary[["method", "replicates"]].to_numpy().tolist() == [["mufasa-m", 2], ["mufasa", 1]]
    shutil.rmtree(stored / "methods" / "mufasa")
    run(CONFIG, stored, methods=["mufasa"])
    method = json.loads((stored / "methods" / "mufasa" / "method.json").read_text())
    assert method["defaults_revision"] == DEFAULTS_REVISION


def test_the_next_revision_is_noticed_too(tmp_path, monkeypatch):
    config = CONFIG | {"methods": ["space-filling"]}
    run(config, tmp_path)
    assert run(config, tmp_path, replicates=2).summary["replicates"].item() == 2
    monkeypatch.setattr(folder, "DEFAULTS_REVISION", DEFAULTS_REVISION + 1)
    with pytest.raises(StudyError, match=f"from revision {DEFAULTS_REVISION} "):
        run(config, tmp_path, replicates=3)


@pytest.mark.parametrize(
    ("variation", "expected"),
    [
        ({"base": "mufasa"}, True),
        ({"base": "space-filling"}, True),
        ({"base": "mufasa", "model": {"variant": "paper"}}, True),
        ({"base": "mufasa", "suggest": {"first_stage": "mmse", "second_stage": "variance"}}, True),
        ({"base": "sfgp", "model": {"variant": "robust"}}, True),
        ({"base": "sfgp", "model": {"kernel": "matern"}}, False),
        *(({"base": name}, False) for name in ("mufasa-beta", "mf-lvgp-hf", "cokriging")),
    ],
)
def test_which_methods_rest_on_the_defaults(variation, expected):
    config, _ = load_config(CONFIG | {"goal": "fit", "custom": {"m": variation}}, methods=["m"])
    assert uses_defaults(config.method("m")) is expected


@pytest.fixture
def edit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("parts").mkdir()
    Path("beam.py").write_text(BEAM)
    Path("parts/loads.py").write_text("from .units import KN\ndead_load = lambda: 0 * KN\n")
    Path("parts/units.py").write_text("KN = 1000\n")
    Path("parts/wind.py").write_text("LOAD = 0\n")

    def edit(name, old, new):
        assert old in Path(name).read_text()
        Path(name).write_text(Path(name).read_text().replace(old, new))

    yield edit
    for name in [name for name in sys.modules if name.partition(".")[0] in ("beam", "parts")]:
        del sys.modules[name]


def offset(**options):
    row = run(OWN, **options).history.iloc[-1]
    return round(row["response"] - row["x"])


def test_each_study_runs_the_code_as_it_is_now(edit):
    assert offset() == 0
    edit("beam.py", "OFFSET = 0", "OFFSET = 1")
    assert offset() == 1
    edit("parts/loads.py", "0 * KN", "1 * KN")
    assert offset() == 1001
    edit("parts/wind.py", "0", "20")
    assert offset() == 1021


def test_two_problems_do_not_share_a_helper_by_its_name(edit, monkeypatch):
    assert offset() == 0
    Path("other/parts").mkdir(parents=True)
    monkeypatch.chdir("other")
    Path("parts/__init__.py").write_text("")
    Path("parts/loads.py").write_text("dead_load = lambda: 7")
    Path("parts/wind.py").write_text("LOAD = 0")
    Path("beam.py").write_text(BEAM)
    del sys.modules["beam"]
    assert offset() == 7
    monkeypatch.chdir("..")
    del sys.modules["beam"]
    assert offset() == 0


def test_a_module_that_the_caller_has_set_up_is_kept_until_it_is_edited(edit, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.chdir("parts")  # So that only `sys.path` leads to it.
    import_module("beam").OFFSET = 5
    assert offset() == 5
    edit("units.py", "1000", "2000")
    assert offset() == 0


def test_a_folder_notices_that_its_code_has_changed(edit):
    edit("beam.py", "+ OFFSET", "+ OFFSET / 0")
    with pytest.raises(ZeroDivisionError):
        run(OWN, "out")
    edit("beam.py", "OFFSET / 0", "OFFSET")
    run(OWN, "out")
    edit("beam.py", "OFFSET = 0", "OFFSET  =  (0)  # in mm")
    edit("beam.py", "replicates = 1", "replicates = 2")
    run(OWN, "out", replicates=2)

    edit("parts/units.py", "1000", "1001")
    before = contents(Path("out"))
    with pytest.raises(
        StudyError, match=r"other code \(the problem has changed in: parts\.units\)"
    ):
        run(OWN, "out")
    assert contents(Path("out")) == before

    Path("out/code.json").unlink()
    os.utime("out/methods/space-filling/0000.json", (0, 0))
    with pytest.warns(UserWarning, match="newer than results in out, which has no record"):
        run(OWN, "out")
    assert run(OWN, "out", replicates=3).summary["replicates"].item() == 3


def test_no_table_of_a_study_holds_a_formula(tmp_path):
    rows = [(f"-x{x}", x, by, x * x, 1) for by in ("=cmd()", "@fem") for x in range(5)]
    pd.DataFrame(rows, columns=["id", "+w", "source", "y", "c"]).to_csv(tmp_path / "t.csv")
    table = {"file": str(tmp_path / "t.csv"), "inputs": ["+w"], "target": "=cmd()"}
    config = OWN | {"problem": None, "table": table | {"cost": "c", "label": "id"}}
    history, _ = run(config | {"stop": {"iterations": 4}, "rrmse": True}, tmp_path / "out")
    assert set(history["source"].dropna()) == {"=cmd()", "@fem"}
    cells = {
        file.stem: {cell for row in csv.reader(file.read_text().splitlines()) for cell in row}
        for file in (tmp_path / "out").glob("*.csv")
    }
    assert {"'=cmd()", "'@fem"} <= cells["history"] & cells["latent"] and "'+w" in cells["history"]
    for cell in set().union(*cells.values()):
        assert not cell.startswith(("=", "+", "@", "-x"))
