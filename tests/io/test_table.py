import pytest

from mufasa_torch.io import grid
from mufasa_torch.io.columns import Choice, Number, Text
from mufasa_torch.io.table import read_table
from mufasa_torch.io.text import FileError, FileWarning
from mufasa_torch.io.writing import continuation
from tests.io.workbooks import workbook

XY = {"x": Number(), "y": Number()}


@pytest.mark.parametrize(
    ("content", "x"),
    [
        ("x;y\n1,234;0,5", [1.234]),
        ("x;y\n1.234;0.5", [1.234]),
        ("x,y\n1.234,5", [1.234]),
        ('x,y\n"1,234",0.5\n950,1', [1234, 950]),
        ("x;y\n1.234;0,5\n950;1", [1234, 950]),
        ("x;y\n1,234;0.5\n2,5;1", [1.234, 2.5]),
        ("x;y\n1.234.567;1\n1\u202f234,5;1", [1234567, 1234.5]),
        ("x;y\n−1,5E-3;1\n\uff11\uff12;1\n+.5;1", [-0.0015, 12, 0.5]),
        ("sep=;\nx;y\n1;2", [1]),
        ('A 5" title\n"unclosed\nx,y\n1,2', [1]),
        ('"two\nlines";x;y\n;1;2', [1]),
        ('x, y\n"1" , "2"\n', [1]),
        ("x,y\n1,2\n\x1a", [1]),
        ("x;y\n1,5;2\ny,x\n3,4.5\n", [1.5, 4.5]),
        ("", []),
        ("\ufeff \n,,\n", []),
    ],
)
def test_values(read, content, x):
    assert read(content)["x"] == x


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y\n1,234;5", "t, row 2, column 'x': '1,234' is ambiguous: it could be 1.234 or 1234"),
        ("x\ty\n1,234\t5", "row 2, column 'x': '1,234' is ambiguous"),
        ("x;y\n1.234;5", "row 2, column 'x': '1.234' is ambiguous"),
        ('x,y\n6.5,1\n"1,234",2', "row 3, column 'x': '1,234' is ambiguous"),
        ("x;y\n1,5;1\n2.5;1\n1,234;1", "row 4, column 'x': '1,234' is ambiguous"),
        ("Title\n\nx,y\n\n1,about 2", "t, row 5, column 'y': 'about 2' is not a number"),
        ('x,y,note\n1,2,"a\nb"\n,2', "row 3, column 'x': the cell is empty"),
        *((f"x;y\n{x};1", "is not a number") for x in ["10²", "1_000", "nan", "1,2,3", "5%%"]),
        ("x,y\n1e999,1", "too large"),
        ("x,y\n1,5,2", "row 2: has 3 cells and the header has 2"),
        ("x;y;z\n1,2,3", "row 2: the whole row is in its first cell"),
        ('x,y,z\n1,2,"5 inch\n3,4,\n5,6,"ok"', "row 2: a cell opens with a quote"),
        ("x,y,x \n1,2,3", "row 1: the header has 'x' more than once"),
        ("Title\nx,yy\n1,2", "row 2: the header has no column 'y'; should 'yy' be 'y'?"),
        ("x|y\n1|2", "found no header with the columns 'x', 'y'"),
        ("x,y\n" + "a,1\n" * 13, "row 11, column 'x': 'a' is not a number\nt: and 3 more"),
        ("x,y\n1,日本".encode("cp932"), "t (as Windows-1252), row 2, column 'y'"),
        ("x,y\n1,2".encode("utf-16")[:-1], "damaged at byte"),
        (b"\xd0\xcf\x11\xe0 old", "save it as .xlsx or CSV"),
        (b"PK\x03\x04 cut short", "t: is damaged, or not an .xlsx workbook"),
    ],
)
def test_errors_name_the_place_and_the_cause(read, content, message):
    with pytest.raises(FileError) as error:
        read(content)
    assert message in str(error.value)


def test_a_named_decimal_mark_settles_only_what_is_ambiguous(read):
    assert read("x;y\n1,234;2.5", decimal=",") == {"x": [1.234], "y": [2.5]}
    assert read("x;y\n1,234;2,5", decimal=".") == {"x": [1234], "y": [2.5]}
    with pytest.raises(ValueError, match="decimal must be"):
        read("x;y", decimal="comma")


def test_the_scale_of_a_column_vouches_for_thousands(read):
    assert read('x,y\n"1,234",0.5', XY | {"x": Number(scale=2000)})["x"] == [1234]


@pytest.mark.parametrize(
    ("content", "message", "x"),
    [
        ("1,2\nx,y\n3,4", "row 1: looks like data but is above the header in row 2", [3]),
        ("x,y,note\n1,2,\n,,more soon", "row 3: skipped", [1]),
        ("x,y,note\n1,2.5,ok\n3,4,75", "row 3, column 'y': read as 4; if 4,75 is meant", [1, 3]),
        ('x,y,z\n1,2,"a\n3,4,b"\n5,6,', "row 2: a quoted cell spans lines", [1, 5]),
    ],
)
def test_nothing_is_left_out_silently(read, content, message, x):
    with pytest.warns(FileWarning, match=message):
        assert read(content)["x"] == x


def test_names_that_differ_only_in_case_stay_apart(read):
    kinds = {"T": Number(), "t": Choice(["Co", "CO"])}
    assert read("t,T\nCO,1\nCo,2", kinds) == {"T": [1, 2], "t": ["CO", "Co"]}
    with pytest.raises(FileError, match="'co' could be any of 'Co', 'CO'"):
        read("t,T\nco,1", kinds)
    with pytest.raises(FileError, match="no column spelled exactly 't'"):
        read("T,other\n1,Co", kinds)


def test_choices_survive_a_spreadsheet_that_took_them_for_numbers(read):
    kinds = {"x": Choice(["007", 0.5, 6061]), "y": Choice([True, False])}
    expected = {"x": ["007", 0.5, 6061], "y": [True, False, True]}
    assert read("x;y\n7;TRUE\n0,50;false\n6061.0;True", kinds) == expected
    assert read(workbook(a=[["x", "y"], [7, True], [0.5, False], [6061, True]]), kinds) == expected


def test_utf8_appended_to_windows_1252(read):
    content = "x\nmaïs €\n".encode("cp1252") + "maïs €\n".encode()
    assert read(content, {"x": Text()}) == {"x": ["maïs €"] * 2}


def test_optional_and_other_columns_line_up_across_headers(read):
    kinds = XY | {"z": Number(optional=True), "absent": Number(optional=True)}
    content = "x,y,z\n1,1,7\nx,y\n2,2,8\ny,x,id\n3,3,007\n"
    assert read(content, kinds, others=Text(optional=True)) == {
        "x": [1, 2, 3],
        "y": [1, 2, 3],
        "z": [7, 8, None],
        "id": [None, None, "007"],
    }


def test_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(grid.MAX_TABLE_BYTES + 1)
    with pytest.raises(FileError, match="huge: is larger than the limit of 100 MB"):
        read_table("huge", XY)
    with pytest.raises(FileError, match=r"unpacks to more than the limit of 0\.03 MB"):
        read(workbook(a=[["x", "y"], ["1" * 30_000, 1]]), limit=30_000)
    monkeypatch.setattr(grid, "MAX_CELLS", 5)
    with pytest.raises(FileError, match="limit of 5 cells"):
        read("x,y\n1,2\n3,4")


@pytest.mark.parametrize("name", ["absent.csv", "."])
def test_a_path_that_cannot_be_read(tmp_path, name):
    with pytest.raises(FileError, match="cannot be read"):
        read_table(tmp_path / name, XY)


@pytest.mark.parametrize(
    ("content", "message"),
    [(workbook(), "to a workbook"), (b"ma\xefs\n", "has no 'α'")],
    ids=["xlsx", "cp1252"],
)
def test_text_that_would_damage_a_file_is_not_appended(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(FileError, match=message):
        continuation(tmp_path / "t", "α\n")
