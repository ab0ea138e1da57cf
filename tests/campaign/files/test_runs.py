"""Tables of runs with a column for each source, words for results, and optional columns."""

import re
from pathlib import Path

import pytest

from mufasa_torch.campaign.files import FileError, FileWarning, read_campaign, read_runs, read_study
from mufasa_torch.campaign.files import study as study_file
from mufasa_torch.io.grid import RowLimit

STUDY = """\
goal = "minimize"
target = "big rig"
inputs = { x = [0, 10] }
sources = { "big rig" = 50, FEM = 1 }
"""


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(table, columns=""):
        Path("study.toml").write_text(STUDY + (columns and f"[columns]\n{columns}"))
        Path("runs.csv").write_text(table, encoding="utf-8")
        return read_runs("runs.csv", "study.toml")

    return read


def rows(runs):
    """The row number, input, source and outcome of each run."""
    outcome = runs["y"].astype(object).where(runs["y"].notna(), "pending")
    return list(
        zip(
            runs.index,
            runs["x"],
            runs["source"],
            outcome.mask(runs["failed"], "failed"),
            strict=True,
        )
    )


def test_a_column_for_each_source(read):
    runs = read("x,fem (mm),Big Rig\n1,0.8,0.9\n2,failed,\n3,0.5,pending\nsource,x,y\nFEM,4,\n")
    assert rows(runs) == [
        (2, 1, "big rig", 0.9),
        (2, 1, "FEM", 0.8),
        (3, 2, "FEM", "failed"),
        (4, 3, "big rig", "pending"),
        (4, 3, "FEM", 0.5),
        (6, 4, "FEM", "pending"),
    ]
    assert list(runs) == ["x", "source", "y", "failed"]
    campaign = read_campaign("study.toml", "runs.csv")
    assert (campaign.observations["cost"].tolist(), len(campaign.pending)) == ([50, 1, 1, 1], 2)


def test_a_wide_table_need_not_have_every_source_and_a_long_one_stays_long(read):
    assert rows(read("x,FEM\n1,2")) == [(2, 1, "FEM", 2)]
    assert rows(read("x,FEM,source,y\n1,mesh 3,big rig,2")) == [(2, 1, "big rig", 2)]


def test_what_a_wide_table_leaves_open(read):
    with pytest.warns(FileWarning, match="row 2: skipped: no source has a result; write 'pending'"):
        assert read("x,FEM,big rig\n1,,").empty
    with pytest.warns(FileWarning, match="'-' counts as a failed run; empty the cell if no run"):
        assert read("x,FEM,big rig\n1,2,-")["failed"].tolist() == [True, False]
    assert read("x,FEM,big rig,cost\n1,2,,7")["cost"].tolist() == [7]
    with pytest.raises(FileError, match="row 2, column 'cost': belongs to one run"):
        read("x,FEM,big rig,cost\n1,2,3,7")


@pytest.mark.parametrize("text", ["#N/A", "#DIV/0!", "n/a", "-"])
def test_a_cell_without_a_value_is_a_failed_run_and_said_to_be(read, text):
    with pytest.warns(FileWarning) as caught:
        runs = read(f"x,source,y,cost\n1,FEM,2,3\n4,FEM,{text},{text}")
    assert str(caught[0].message).splitlines() == [
        f"runs.csv, row 3, column 'y': '{text}' counts as a failed run",
        f"runs.csv, row 3, column 'cost': '{text}' counts as empty",
    ]
    assert rows(runs) == [(2, 1, "FEM", 2), (3, 4, "FEM", "failed")]


def test_optional_columns_may_have_units(read):
    runs = read("x,source,y (mm),Cost (h),noise [mm²]\n1,FEM,2,40,0.1")
    assert runs[["y", "cost", "noise"]].to_numpy().tolist() == [[2, 40, 0.1]]


def test_noise_in_a_unit_that_is_no_square_is_no_variance(read):
    table = "x,source,y,Noise (dB)\n1,FEM,2,40"
    with pytest.warns(FileWarning, match=re.escape("'Noise (dB)' is not read, as its unit is no")):
        assert "noise" not in read(table)
    assert read(table, 'noise = "Noise (dB)"')["noise"].tolist() == [40]


def test_the_study_says_which_columns_are_meant(read):
    table = "x,source,y,Noise,var,hours,cost,bad\n" + "".join(
        f"{i},FEM,0.{i},4{i},0.01,3,dear,{'yes' if i == 1 else ''}\n" for i in range(1, 7)
    )
    with pytest.raises(
        FileError, match=r"'dear' is not a number; .* cost = false under \[columns\]"
    ):
        read(table)
    with pytest.warns(FileWarning, match="'Noise' is taken for the variance .* noise = false"):
        assert read(table, "cost = false")["noise"].tolist() == [41, 42, 43, 44, 45, 46]
    assert list(read(table, "cost = false\nnoise = false")) == ["x", "source", "y", "failed"]
    runs = read(table, 'cost = "hours"\nnoise = "var"\nfailed = "bad"')
    assert runs[["cost", "noise"]].drop_duplicates().to_numpy().tolist() == [[3, 0.01]]
    assert runs.index[runs["failed"]].tolist() == [2]
    with pytest.warns(FileWarning, match="no column 'minutes', which the study names for 'cost'"):
        read(table, 'cost = "minutes"\nnoise = false')


def test_two_optional_columns_can_trade_names(read):
    runs = read("x,source,y,cost,noise\n1,FEM,2,3,4", 'cost = "noise"\nnoise = "cost"')
    assert runs[["cost", "noise"]].to_numpy().tolist() == [[4, 3]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("nois = false", "has the key 'nois'"),
        ("noise = true", "must be the name of a column or false"),
        ('noise = "x"', "names 'x', which has another use"),
        ('noise = "cost"', "names 'cost', which has another use"),
    ],
)
def test_mistakes_among_the_columns(read, columns, message):
    with pytest.raises(FileError, match=rf"^study\.toml: .*{message}"):
        read("", columns)


def test_a_table_past_the_limit_is_refused_before_its_end_is_read(read, monkeypatch):
    unreadable = '1,FEM,"2\n3,FEM,4\n'
    with pytest.raises(
        FileError, match=r"^runs\.csv: Too many runs: more than the limit of 250,000"
    ):
        read("x,source,y\n" + "1,FEM,2\n" * 251_000 + unreadable)
    monkeypatch.setattr("mufasa_torch.campaign.files.runs.MAX_RUNS", 5000)
    with pytest.raises(FileError, match="Too many runs"):
        read("x,FEM,big rig\n" + "1,2,3\n" * 2501)
    monkeypatch.setattr(study_file, "_POOL_LIMIT", RowLimit(10, "candidates"))
    Path("pool.csv").write_text("x,id,note\n" + "1,a,b\n" * 200 + unreadable)
    Path("study.toml").write_text('candidates = "pool.csv"\n' + STUDY)
    with pytest.raises(FileError, match=r"^pool\.csv: Too many candidates"):
        read_study("study.toml")
