"""Configs and tables to replay, as people save them."""

import openpyxl
import pandas as pd
import pytest

from mufasa_torch.campaign.files import FileWarning
from mufasa_torch.problems import TableReplay
from mufasa_torch.studies import StudyError
from mufasa_torch.studies.config import load_config
from mufasa_torch.studies.study_setup import StudySetup

CONFIG = """goal = "maximize"
start.sizes = 1
stop.iterations = 1
[table]
file = "screen"
inputs = ["größe"]
target = "NA"
cost = "cost"
label = "id"
"""
ROWS = [
    ["id", "größe", "source", "y", "cost"],
    ["#1", 0.5, "NA", 1.25, 10],
    ["C#N", 1.5, "NA", -2.5, 10],
    ["#1", 0.5, 2, 1.75, 0.5],
    ["C#N", 1.5, 2, -3, 0.5],
]
PLAIN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
SEMICOLONS = PLAIN.replace(",", ";").replace(".", ",")


def load(folder, table=None, config=CONFIG, encoding="utf-8"):
    if table is not None:
        (folder / "screen").write_bytes(table if isinstance(table, bytes) else table.encode())
    (folder / "study.toml").write_text(config, encoding=encoding)
    return StudySetup(*load_config(folder / "study.toml"))


def save_workbook(path, *titles):
    book = openpyxl.Workbook()
    for title in titles:
        sheet = book.create_sheet(title)
        for row in ROWS:
            sheet.append(row)
    book.save(path)


def assert_is_the_screen(setup):
    assert (setup.names, setup.costs) == (["NA", "2"], {0: 10, 1: 0.5})
    assert setup.problem.labels == ["#1", "C#N"]
    assert setup.candidates.tolist() == [[0.5], [1.5]]
    assert setup.problem.values.tolist() == [[1.25, 1.75], [-2.5, -3]]


@pytest.mark.parametrize(
    "table",
    [PLAIN, SEMICOLONS.encode("cp1252"), PLAIN.replace(",", "\t").encode("utf-16")],
    ids=["plain", "semicolons", "utf-16"],
)
def test_each_form_of_text_gives_the_same_problem(tmp_path, table):
    assert_is_the_screen(load(tmp_path, table, encoding="utf-16"))


def test_a_name_in_a_guessed_code_page_gets_a_warning(tmp_path):
    table = PLAIN.replace("C#N", "Müller")
    assert load(tmp_path, table).problem.labels == ["#1", "Müller"]
    with pytest.warns(FileWarning, match=r"Windows-1252\): if 'Müller' is misspelled"):
        assert load(tmp_path, table.encode("cp1252")).problem.labels == ["#1", "Müller"]


def test_a_workbook_and_its_sheets(tmp_path):
    save_workbook(tmp_path / "screen", "May")
    assert_is_the_screen(load(tmp_path))
    save_workbook(tmp_path / "screen", "May", "June")
    with pytest.raises(StudyError, match=r"'May', 'June' .* name one in table\.sheet"):
        load(tmp_path)
    assert_is_the_screen(load(tmp_path, config=CONFIG + 'sheet = "June"'))


def test_the_config_settles_an_ambiguous_number(tmp_path):
    table = "id;größe;source;y;cost\na;1;NA;1,234;1\nb;2;NA;7;1\n"
    with pytest.raises(StudyError, match=r"""row 2, column 'y': .* table\.decimal = "comma"$"""):
        load(tmp_path, table)
    for mark, value in (("comma", 1.234), ("point", 1234)):
        setup = load(tmp_path, config=CONFIG + f'decimal = "{mark}"')
        assert setup.problem.values.tolist() == [[value], [7]]
        assert "decimal" not in setup.config.model_dump()["table"]


@pytest.mark.parametrize(
    ("table", "config", "message"),
    [
        (PLAIN.replace("-2.5", "n/a"), CONFIG, "screen, row 3, column 'y': 'n/a' is not a number$"),
        (PLAIN.replace(",10", ","), CONFIG, r"row 2, column 'cost': the cell is empty \(and more"),
        (PLAIN.replace("cost", "costs"), CONFIG, "screen, row 1: .* should 'costs' be 'cost'"),
        (PLAIN, CONFIG.replace('"id"', '"y"'), "screen: column 'y' is given two roles"),
        ("", CONFIG, "screen: has no rows of data"),
        (None, CONFIG, "screen does not exist"),
        (PLAIN, "goal = maximize\n", "study.toml: is not valid TOML: .*line 1, column 8"),
        (PLAIN, "#" * 1_000_001, "study.toml: is larger than the limit of 1 MB"),
    ],
    ids=["word", "gaps", "header", "roles", "empty", "absent", "syntax", "size"],
)
def test_a_bad_file_gets_one_line(tmp_path, table, config, message):
    with pytest.raises(StudyError, match=message) as caught:
        load(tmp_path, table, config)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(("name", "target"), [("cofs", "gcmc"), ("freesolv", "experiment")])
def test_the_real_tables_read_exactly_as_with_pandas(real_data, name, target):
    path = real_data / f"{name}.csv"
    frame = pd.read_csv(path, dtype=str, keep_default_na=False)
    columns = {"inputs": list(frame.columns[1:-3]), "target": target, "cost": "cost", "label": "id"}
    config = {"goal": "maximize", "start": {"sizes": 1}, "stop": {"iterations": 1}}
    setup = StudySetup(*load_config(config | {"table": columns | {"file": str(path)}}))
    labels, fingerprint = setup.problem.labels, setup.fingerprint()
    setup.problem = TableReplay(frame, **columns)
    assert (labels, fingerprint) == (setup.problem.labels, setup.fingerprint())
