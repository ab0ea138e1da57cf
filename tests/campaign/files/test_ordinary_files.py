"""Files as people type them give the clean file's result, or say what settles it."""

import datetime
import re
import tomllib
from pathlib import Path

import openpyxl
import pytest

from mufasa_torch.campaign.files import FileError, FileWarning, read_campaign, read_runs, read_study
from tests.io.workbooks import workbook

STUDY = """\
goal = "Maximise"
target = "rig"
response = "yield"
title = "Oven trials"
[inputs]
temp = { low = 20, high = 200 }
wall_thickness = [1, 9]
[sources]
rig = 10
sim = 1
"""
HEADER = "temp,wall_thickness,source,yield"
ROWS = "\n50,2,rig,71.5\n80,3,sim,65.2\n"
CLEAN = [[50, 2, "rig", 71.5], [80, 3, "sim", 65.2]]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(table, study=STUDY):
    Path("study.toml").write_text(study, encoding="utf-8")
    Path("runs").write_bytes(table.encode() if isinstance(table, str) else table)


def read(table, study=STUDY):
    write(table, study)
    return read_runs("runs", "study.toml")


def cells(table, study=STUDY):
    return read(table, study).iloc[:, :4].to_numpy().tolist()


def campaign(table, study=STUDY):
    write(table, study)
    return read_campaign("study.toml", "runs")


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("temp / °C,wall thickness,source,yield %", {"temp": "°C", "yield": "%"}),
        ('"temp, °C",Wall-Thickness [mm],Source:,yield', {"temp": "°C", "wall_thickness": "mm"}),
        (
            "temp_C,WallThickness_mm,source,Yield in g/L",
            {"temp": "C", "wall_thickness": "mm", "yield": "g/L"},
        ),
        ("temp,wall,source,Result\n(K),thickness,,yield", {"temp": "K"}),
    ],
)
def test_headers(header, units):
    assert cells(header + ROWS) == CLEAN
    assert campaign(header + ROWS)._spec.units == units


def test_a_bracket_that_is_no_unit_is_a_guess_and_loses_to_a_unit():
    with pytest.warns(FileWarning, match=r"'yield \(std dev\)' is read as 'yield'.*\[columns\]"):
        read(f"{HEADER} (std dev){ROWS}")
    both = "temp,wall_thickness,source,yield (std dev),Yield %\n50,2,rig,1.5,71.5"
    with pytest.warns(FileWarning, match=r'write std = "yield \(std dev\)"'):
        assert cells(both) == CLEAN[:1]
    assert read(both, STUDY + '[columns]\nstd = "yield (std dev)"')["noise"].tolist() == [2.25]


@pytest.mark.parametrize("upper", ["yield,", "yield,yield"])
def test_a_heading_that_is_divided_in_the_row_below(upper):
    start = f"temp,wall_thickness,source,{upper}\n,,,"
    with pytest.warns(FileWarning, match=r"'yield \(sd\)' is not read"):
        assert cells(f"{start}sd,mean\n50,2,rig,1.5,71.5") == CLEAN[:1]
    assert cells(f"temp,wall_thickness,{upper}\n,,rig,sim\n50,2,71.5,\n80,3,,65.2") == CLEAN


def test_the_study_names_any_column_and_suggestions_may_follow():
    table = "T,wall_thickness,Method,out (a),yield\n50,2,rig,71.5,0\n" + f"{HEADER}\n80,3,sim,65.2"
    with pytest.raises(FileError, match=r"no column 'temp'.* temp = \"its heading\" under"):
        read(table.rpartition(HEADER)[0])
    assert (
        cells(table, STUDY + '[columns]\ntemp = "T"\nsource = "Method"\nyield = "out (a)"') == CLEAN
    )


def test_a_unit_other_than_the_studys_is_pointed_out():
    study = STUDY + '[units]\ntemp = "°C"'
    assert cells(f"temp (deg C){HEADER[4:]}{ROWS}".replace("50", "50 °C"), study) == CLEAN
    with pytest.warns(FileWarning, match="the header has 'K', not '°C'"):
        read(f"temp (K){HEADER[4:]}{ROWS}", study)


def test_a_source_column_by_another_name_or_none():
    with pytest.warns(
        FileWarning, match="'Fidelity' is taken for 'source'.* source = \"Fidelity\""
    ):
        assert cells(HEADER.replace("source", "Fidelity") + ROWS) == CLEAN
    bare = "temp,wall_thickness,yield\n50,2,71.5"
    assert cells(bare, STUDY.replace("sim = 1", "")) == CLEAN[:1]
    with pytest.raises(FileError, match=r"no column 'source'.*\[columns\]"):
        read(bare)


def test_a_sheet_for_each_source():
    header = ["temp", "wall_thickness", "yield"]
    sheets = {"Rig": [header, [50, 2, 71.5]], "sim": [header, [80, 3, 65.2]], "todo": [["x"]]}
    assert cells(workbook(**sheets)) == CLEAN
    assert cells(workbook(all=[HEADER.split(","), *CLEAN], other=[header, [1, 1, 1]])) == CLEAN


def test_merged_cells_percentages_and_durations_in_a_workbook():
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append(["source", "Settings", None, "yield", "cost (min)"])
    sheet.append([None, "temp", "wall thickness"])
    sheet.append(["rig", 50, 2, 0.715, datetime.timedelta(hours=26)])
    sheet.append([None, 80, None, 65.2, datetime.time(1, 30)])
    for merged in ("A1:A2", "B1:C1", "D1:D2", "E1:E2", "A3:A4", "C3:C4"):
        sheet.merge_cells(merged)
    sheet["D3"].number_format = "0%"
    book.save("book.xlsx")
    with pytest.warns(FileWarning, match=r"row 3, column 'yield': '71\.5%' is read as 0\.715"):
        runs = read(Path("book.xlsx").read_bytes())
    assert runs.iloc[:, :5].to_numpy().tolist() == [
        [50, 2, "rig", 0.715, 1560],
        [80, 2, "rig", 65.2, 90],
    ]


def test_titles_footnotes_and_other_columns_are_kept_as_notes():
    table = (
        f"Week 3\n{HEADER},remark\n50,2,rig,71.5,door open\n\n* Measured twice, by hand, at noon\n"
    )
    with pytest.warns(FileWarning, match="row 5: skipped: it is taken for a note"):
        found = campaign(table)
    assert found._ledger.notes == ["Week 3", "* Measured twice, by hand, at noon"]
    assert (found.observations["remark"].tolist(), found._spec.title) == (
        ["door open"],
        "Oven trials",
    )
    with pytest.raises(FileError, match="row 4, column 'temp'"):
        read(f"{HEADER}{ROWS}very hot,2,rig,3")


def test_costs_with_a_currency_or_as_a_duration():
    def costs(heading, *texts, study=STUDY):
        rows = "".join(f'\n50,2,rig,1,"{text}"' for text in texts)
        return read(f"{HEADER},{heading}{rows}", study)["cost"].tolist()

    assert costs("cost", "$400", "$1,200.50", "3 USD") == [400, 1200.5, 3]
    assert costs("cost (h)", "1:30:00", "1-12:00:00", "45 min", "1h 30min", "2") == [
        1.5,
        36,
        0.75,
        1.5,
        2,
    ]
    assert costs("cost", "1:30:00", study=STUDY + '[units]\ncost = "seconds"') == [5400]
    with pytest.raises(FileError, match=r'write cost = "h" .* under \[units\]'):
        costs("cost", "1:30:00")
    with pytest.raises(FileError, match="mixes '\\$', '€'"):
        costs("cost", "$4", "5 €")


@pytest.mark.parametrize(
    ("encoding", "source", "note"),
    [("cp1251", "стенд", "дверь была открыта"), ("cp932", "実験", "ドアが開いていた")],
)
def test_code_pages(encoding, source, note):
    study = STUDY.replace("sim =", f'"{source}" =')
    assert cells(f"{HEADER}\n50,2,{source},1".encode(encoding), study)[0][2] == source
    table = f"{HEADER},note\n50,2,rig,1,{note}".encode(encoding)
    with pytest.warns(FileWarning, match="the encoding is a guess"):
        assert campaign(table).observations["note"][0] == note
    assert campaign(table, f'encoding = "{encoding}"\n{STUDY}').observations["note"][0] == note
    Path("study.toml").write_bytes(f"# {note}\n{study}".encode(encoding))
    with pytest.warns(FileWarning, match="is not UTF-8"):
        assert read_study("study.toml").spec.source_names[1] == source


def test_each_outcome_has_its_own_gap():
    rows = ["1,", "tbd,2", "In progress,", "1,failed", ",", "failed,", "1,#DIV/0!", "1,n/a"]
    table = f"{HEADER},mass" + "".join(
        f"\n{50 + 20 * at},2,rig,{row}" for at, row in enumerate(rows)
    )
    study = 'outcome_constraints = ["mass <= 3"]\n' + STUDY
    with pytest.warns(FileWarning, match="'#DIV/0!' .* has failed\n.*'n/a' .* not measured"):
        ledger = campaign(table, study)._ledger
    assert [run.id for run in ledger.waiting()] == [2, 3, 5]
    assert [run.id for run in ledger.setbacks()] == [4, 6, 7]
    assert len(ledger.observed(1)) == 1


def test_columns_that_mark_a_placeholder():
    def failed(heading, good, bad, study=STUDY):
        return read(f"{HEADER},{heading}\n50,2,rig,3,{good}\n80,2,rig,0,{bad}", study)[
            "failed"
        ].tolist()

    assert failed("Failed?", "no", "yes") == [False, True]
    assert failed("Result", "ok", "crashed", STUDY + '[columns]\nstatus = "Result"') == [
        False,
        True,
    ]
    with pytest.warns(FileWarning, match="row 3, column 'status': the run counts as failed"):
        assert failed("status", "done", "Aborted") == [False, True]
    with pytest.warns(FileWarning, match="row 3, column 'status': the run counts as pending"):
        assert len(campaign(f"{HEADER},status\n\n80,2,rig,0,running").pending) == 1
    for heading, good, bad in [
        ("Converged", "yes", "no"),
        ("result", "ok", "FAIL"),
        ("comment", "", "run crashed at step 9"),
        ("exit code", 0, 137),
        ("status", "", "?!"),
    ]:
        with pytest.warns(FileWarning, match=f"row 3, column '{heading}': .* may mark a failed"):
            assert failed(heading, good, bad) == [False, False]


def test_a_result_in_a_row_of_its_own_answers_its_plan_by_id_or_is_pointed_out():
    with pytest.warns(FileWarning, match="row 2: skipped: another row has its id"):
        assert campaign(f"run,{HEADER}\n7,47.3,2,rig,\n7,60,2,rig,3").pending.empty
    with pytest.warns(FileWarning, match="row 2: stays pending, though row 3 has a result"):
        assert len(campaign(f"{HEADER}\n47.3,2,rig,\n50,2,rig,3").pending) == 1


def test_runs_from_before_the_study_was_edited():
    study = STUDY.replace(
        "[sources]", 'gas = ["argon", "air"]\nspeed = { low = 1, high = 9, default = 4 }\n[sources]'
    )
    study = 'outcome_constraints = ["mass <= 3"]\n' + study
    table = f"{HEADER},gas\n50,2,rig,1,air\n60,2,fem,2,helium\n70,2,fem,3,helium"
    with pytest.warns(FileWarning) as caught:
        found = campaign(table, study)
    lack, level, source = (str(each.message) for each in caught)
    assert "'mass', which counts as not measured" in lack
    assert 'retired = ["helium"]' in level
    assert '"fem" = { cost = 1, available = false }' in source
    assert found.observations["speed"].tolist() == [4, 4, 4]
    asked = found.ask(6)
    assert "helium" not in set(asked["gas"]) and "fem" not in set(asked["source"])
    with pytest.raises(FileError, match="'argn' is not one of"), pytest.warns(FileWarning):
        read(table.replace("helium", "argn"), study)


@pytest.mark.parametrize("line", ["seed = 3", "budget = 500", 'warp = "log"', "max_iterations = 9"])
def test_a_key_at_the_end_of_the_study_is_no_source(line):
    with pytest.raises(FileError, match=r"must come before \[sources\]|is no key of a study file"):
        read("", STUDY + line)


def test_a_source_can_still_have_such_a_name():
    write("", STUDY + "seed = { cost = 3 }")
    assert read_study("study.toml").spec.source_names[-1] == "seed"


@pytest.mark.parametrize("gauge", ["[16, 18, 22]", "{ values = [16, 18, 22] }"])
def test_advice_on_a_study_file_is_toml_that_works(gauge):
    with pytest.raises(FileError) as error:
        read("", STUDY.replace("[1, 9]", gauge))
    forms = re.findall(r"\{type.*?\}", str(error.value))
    assert forms
    for form in forms:
        assert tomllib.loads(f"x = {form}")["x"]["values"] == [16, 18, 22]
        assert read("", STUDY.replace("[1, 9]", form)).empty
