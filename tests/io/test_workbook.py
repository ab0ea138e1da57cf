import datetime
import io
import zipfile

import pytest
from openpyxl.worksheet.formula import ArrayFormula

from mufasa_torch.io.columns import Number
from mufasa_torch.io.text import FileError
from tests.io.workbooks import edited, workbook

XY = {"x": Number(), "y": Number()}


def test_the_sheet_is_found_or_named(read):
    data = workbook(old=[["x", "y"], [1, 2]], new=[["x", "y"], [3, 4]])
    assert read(data, sheet="New")["x"] == [3]
    with pytest.raises(FileError, match="the sheets 'old', 'new' all hold such a table"):
        read(data)
    with pytest.raises(FileError, match="has no sheet 'other'"):
        read(data, sheet="other")
    with pytest.raises(FileError, match="sheet 'a', row 1: the header has no column 'y'"):
        read(workbook(a=[["x"]]))


def test_a_formula_reads_as_its_saved_result(read):
    kinds = XY | {"y": Number(words={"": None})}
    data = workbook(a=[["x", "y"], [1, "=A2*2"]])
    with pytest.raises(FileError, match=r"row 2, column 'y': '=A2\*2' is a formula whose result"):
        read(data, kinds)
    assert read(edited(data, b"</f><v />", b"</f><v>2</v>"), kinds)["y"] == [2]
    assert read(edited(data, b'<c r="B2">', b'<c r="B2" t="str">'), kinds)["y"] == [None]


def test_a_date_in_a_workbook_is_no_number(read):
    with pytest.raises(FileError, match="sheet 'a', row 2, column 'x': '2026-05-01"):
        read(workbook(a=[["x", "y"], [datetime.date(2026, 5, 1), 1]]))


def test_a_sheet_that_understates_its_size_loses_no_row(read):
    data = workbook(a=[["x", "y"], [1, 2], [3, 4]])
    assert read(edited(data, b'ref="A1:B3"', b'ref="A1:B2"'))["x"] == [1, 3]


def test_a_damaged_sheet_is_reported(read):
    with pytest.raises(FileError, match="t: is damaged"):
        read(edited(workbook(a=[["x", "y"], [1, 2]]), b"</row></sheetData>", b"</sheetData>"))


def test_the_zero_that_stands_in_for_an_uncalculated_formula_is_refused(read):
    # As XlsxWriter saves it: a result of 0, and a request for a full calculation on load.
    data = edited(workbook(a=[["x", "y"], [0, "=A2+2"]]), b"</f><v />", b"</f><v>0</v>")
    manual = edited(data, b'fullCalcOnLoad="1"', b'calcMode="manual" calcOnSave="0"')
    for uncalculated in (data, manual):
        with pytest.raises(FileError, match=r"^t, sheet 'a', row 2, column 'y': '=A2\+2' is a"):
            read(uncalculated)
    assert read(edited(data, b' fullCalcOnLoad="1"', b"")) == {"x": [0], "y": [0]}


def test_so_are_the_zeros_all_over_an_array_formula(read):
    rows = [["x", "y"], [1, ArrayFormula("B2:B3", "=A2:A3*2")], [2, 0], [3, 0]]
    with pytest.raises(FileError) as error:
        read(edited(workbook(a=rows), b"</f><v />", b"</f><v>0</v>"))
    lines = str(error.value).splitlines()
    assert [line.partition(" is a formula")[0] for line in lines] == [
        f"t, sheet 'a', row {row}, column 'y': '=A2:A3*2'" for row in (2, 3)
    ]


def archive(*names):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as packed:
        for name in names:
            packed.writestr(name, "")
    return file.getvalue()


@pytest.mark.parametrize(
    ("what", "content"),
    {
        r"an OpenDocument file \(\.ods\)": archive("mimetype", "content.xml"),
        r"a binary workbook \(\.xlsb\)": archive("[Content_Types].xml", "xl/workbook.bin"),
        "a zip archive, not a workbook": archive("runs.csv"),
        "a Parquet file": b"PAR1\x15\x04\x15\x10x,y\n\x00\x00PAR1",
        "a Feather or Arrow file": b"ARROW1\x00\x00\xff",
        "a compressed file": b"\x1f\x8b\x08\x00",
    }.items(),
    ids=range(6),
)
def test_other_formats_are_named(read, what, content):
    with pytest.raises(FileError, match=rf"^t: is {what}; save it as \.xlsx or CSV$"):
        read(content)


def test_a_column_may_be_called_like_a_format(read):
    assert read("PAR1,x,y\n1,2,3") == {"x": [2], "y": [3]}
