import math
from pathlib import Path

import pytest

from mufasa_torch.campaign.files import FileError, FileWarning, read_campaign, read_runs, read_study
from mufasa_torch.campaign.limits import MAX_RUNS
from mufasa_torch.campaign.specs import Input, Source

STUDY = """\
goal = "Maximize"
target = "Prüfstand"
seed = 3

[inputs]
rate = { type = "log", low = 0.01, high = 10 }
passes = { type = "integer", low = 1, high = 9 }

[sources]
"Prüfstand" = 50
model = { cost = 1, bounds = { passes = [1, 4] } }
"""
POOL_STUDY = """\
goal = "minimize"
target = "lab"
candidates = "pool.csv"
inputs = ["mass", "family"]
sources = { lab = 10, model = 1 }
"""
POOL = "Screening set\nid;Mass;family\n007;1,5;acid\nC#N;2,5;base\n=twin;2,5;base\n"
HEADER = "rate,passes,source,y"


@pytest.fixture(autouse=True)
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(name, text, encoding="utf-8"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_bytes(text.encode(encoding))
        return name

    write("study.toml", STUDY)
    return write


def test_a_study_file():
    study = read_study("study.toml")
    assert study.spec.inputs == (Input("rate", "log", 0.01, 10), Input("passes", "integer", 1, 9))
    assert study.spec.sources == (Source("Prüfstand", 50), Source("model", 1, {"passes": (1, 4)}))
    assert (study.spec.goal, study.spec.response, study.seed) == ("maximize", "y", 3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_study_file_as_editors_save_it(write, encoding, line_end):
    other = write("other.toml", STUDY.replace("\n", line_end).replace(" =", "\xa0="), encoding)
    assert read_study(other).spec == read_study("study.toml").spec


def test_a_study_file_in_a_code_page_is_read_with_a_warning(write):
    with pytest.warns(FileWarning, match="Windows-1252"):
        assert read_study(write("other.toml", STUDY, "cp1252")).spec.target == "Prüfstand"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STUDY.replace('"Maximize"', "maximize"), r"not valid TOML.*line 1.*'goal = maximize'"),
        (STUDY.replace("seed", "sead"), "unknown key 'sead'"),
        (STUDY.replace("seed = 3", "seed = -1"), "seed must be a whole number"),
        (STUDY.replace("low = 0.01", "low = 0"), "Input 'rate': a log range must be positive"),
        (STUDY.partition("\n")[2] + 'goal = "fit"', "no key 'goal'.*before the first"),
        ("candidates = 1\n" + STUDY, "candidates must be the path of a table"),
        ("#" * 1_000_001, "larger than the limit of 1 MB"),
    ],
    ids=range(7),
)
def test_mistakes_in_a_study_file(write, text, message):
    with pytest.raises(FileError, match=rf"^bad\.toml: .*{message}"):
        read_study(write("bad.toml", text))


def test_a_pool_lies_beside_its_study_and_describes_the_inputs(write):
    write("folder/pool.csv", POOL)
    study = read_study(write("folder/study.toml", POOL_STUDY))
    assert study.spec.inputs == (
        Input("mass", "range", 1.5, 2.5),
        Input("family", "categories", 0, 1, ("acid", "base")),
    )
    assert study.candidates["id"].to_dict() == {3: "007", 4: "C#N", 5: "=twin"}


def test_categories_of_a_pool_that_differ_only_in_case_are_pointed_out(write):
    write("pool.csv", POOL + "x;3;Acid\n")
    with pytest.warns(FileWarning, match="'acid', 'Acid' count as different categories"):
        read_study(write("study.toml", POOL_STUDY))


@pytest.mark.parametrize(
    ("pool", "inputs", "message"),
    [
        (POOL + "x;heavy;acid", '["mass"]', "row 6, column 'mass': 'heavy' is not a number"),
        (POOL, "{ mass = [1, 2] }", "row 4, column 'mass': 2.5 is a candidate outside"),
        ("mass,family\n", '["mass"]', "is empty"),
    ],
)
def test_mistakes_in_a_pool_name_its_file(write, pool, inputs, message):
    write("pool.csv", pool)
    with pytest.raises(FileError, match=rf"^pool\.csv.*{message}"):
        read_study(write("study.toml", POOL_STUDY.replace('["mass", "family"]', inputs)))


def test_done_pending_and_failed_runs(write):
    rows = ["2.5,9,0.1", "", " Failed ,4", "NaN,nan", "-inf", ",,,TRUE", "1,,,no"]
    text = f"{HEADER},Cost,noise,failed\n" + "".join(f"1,2,model,{row}\n" for row in rows)
    runs = read_runs(write("runs.csv", text), "study.toml")
    assert runs["y"].dropna().to_dict() == {2: 2.5, 8: 1}
    assert runs.index[runs["failed"]].tolist() == [4, 5, 6, 7]
    assert runs["cost"].dropna().to_dict() == {2: 9, 4: 4}
    assert runs["noise"].dropna().to_dict() == {2: 0.1}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,2,rig,3", ", row 2, column 'source': 'rig' is not one of 'Prüfstand', 'model'"),
        ("1,2,model,high", ", row 2, column 'y': 'high' is not a number; write 'failed'"),
        ("\n1,2.5,model,3", ", row 3, column 'passes': 2.5 is not a whole number"),
        ("0,2,model,3", ", row 2, column 'rate': 0.0 is not positive"),
        ("1,2,model,3\n" * (MAX_RUNS + 1), ": Too many runs"),
    ],
    ids=range(5),
)
def test_mistakes_in_the_runs(write, rows, message):
    with pytest.raises(FileError, match=rf"^runs\.csv{message}"):
        read_runs(write("runs.csv", f"{HEADER}\n{rows}"), "study.toml")


def test_a_campaign_is_told_every_row_even_one_outside_the_bounds(write):
    write("runs.csv", f"{HEADER}\n1,2,model,\n1,2,model,5\n20,3,Prüfstand,6\n2,2,model,failed\n")
    with pytest.warns(FileWarning, match=r"runs\.csv, row 4, column 'rate': 20 lies outside"):
        campaign = read_campaign("study.toml", "runs.csv")
    told = campaign.observations
    assert told["y"].tolist() == pytest.approx([5, 6, math.nan], nan_ok=True)
    assert told["cost"].tolist() == [1, 50, 1]
    assert campaign.pending.to_dict("records") == [{"rate": 1, "passes": 2, "source": "model"}]


def test_a_label_tells_apart_candidates_with_equal_inputs(write):
    write("pool.csv", POOL)
    write("runs.csv", "mass,family,source,y,id\n2.5,base,lab,1,'=twin\n1.5,acid,lab,2,\n")
    campaign = read_campaign(write("study.toml", POOL_STUDY), "runs.csv")
    assert campaign.observations["id"].tolist() == ["=twin", "007"]
