"""Headers, numbers and rows as laboratories and solvers write them."""

import math
import re

import pandas as pd
import pytest

from mufasa_torch.io import grid
from mufasa_torch.io.columns import Choice, NoValue, Number, Text
from mufasa_torch.io.grid import RowLimit
from mufasa_torch.io.text import FileError, FileWarning
from mufasa_torch.io.writing import format_rows
from tests.io.workbooks import workbook

XY = {"x": Number(), "y": Number()}
RUNS = {"oven temp": Number(), "by": Choice(["big rig", "FEM"]), "y": Number(words={"": None})}


@pytest.mark.parametrize(
    "header",
    [
        "x (mm),y [K/W]",
        "X(mm),y / (m/s)",
        "x [kg/(m s)],y ((K/W)^2)",
        "x\uff08mm\uff09,y {-}",
        '"x\n(mm)",y',
        "# x,y",
        '#"x","y"',
        "% x [m], y [s]",
        "# written by the solver\n## x,y",
    ],
)
def test_a_unit_or_a_comment_mark_is_no_part_of_a_name(read, header):
    assert read(f"{header}\n1,2") == {"x": [1], "y": [2]}


def test_the_closest_spelling_gets_the_name(read):
    assert read("y (old),x,Y\n1,2,3")["y"] == [3]
    kinds = {"f": Number(), "f (fine)": Number()}
    assert read("f (fine) [N],f [N]\n1,2", kinds) == {"f": [2], "f (fine)": [1]}
    with pytest.raises(FileError, match="the header has 'y' more than once"):
        read("x,y (mean),y (std)\n1,2,3")
    with pytest.raises(FileError, match=r"no column 'y \(mm\)'"):
        read("x,y (in)\n1,2", {"x": Number(), "y (mm)": Number()})
    with pytest.warns(FileWarning, match=r"'z \(h\)', 'z \(€\)' could each be 'z', so none is"):
        assert "z" not in read("x,y,z (h),z (€)\n1,2,3,4", XY | {"z": Number(optional=True)})


@pytest.mark.parametrize("units", ["°C,,1/s", "[C],[-],[m2]"])
def test_a_row_of_units_is_passed_over_with_a_warning(read, units):
    with pytest.warns(FileWarning, match="row 2: skipped: it is taken for a row of units"):
        assert read(f"oven temp,by,y\n{units}\n20,FEM,1", RUNS)["y"] == [1]
    for run in ("hot,FEM,high", "20 C,,1 m"):
        with pytest.raises(FileError, match="row 2, column 'oven temp'"):
            read(f"oven temp,by,y\n{run}\n20,FEM,1", RUNS)


def test_the_colours_of_a_solvers_output_are_dropped(read):
    assert read("\x1b[1mx y\x1b[0m\n1 \x1b[1;32m2\x1b[0m") == {"x": [1], "y": [2]}


def test_a_change_of_unit_is_pointed_out(read):
    assert read("x (mm),y\n1,2\nx,y\n3,4\nx [mm],y\n5,6")["x"] == [1, 3, 5]
    with pytest.warns(FileWarning, match=r"row 3, column 'x': 'x \(in\)' follows 'x \(mm\)'"):
        read("x (mm),y\n1,2\nx (in),y\n3,4")


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "81%": 0.81,
        "57 %": 0.57,
        "-0,7\xa0%": -0.007,
        "1.5D-01": 0.15,
        "-.25d+003": -250,
        "2.D2": 200,
        "1D-3": 0.001,
    }.items(),
)
def test_percentages_and_fortran_exponents(read, text, value):
    assert read(f"x;y\n{text};1")["x"] == [value]


@pytest.mark.parametrize("text", ["1D66", "%", "1e2%", "d-1"])
def test_what_only_resembles_them_is_refused(read, text):
    with pytest.raises(FileError, match="is not a number"):
        read(f"x;y\n{text};1")


def test_a_percentage_in_a_column_that_counts_in_percent_is_pointed_out(read):
    assert read("x,y\n81%,1\n2.3,1\n250%,1")["x"] == [0.81, 2.3, 2.5]
    for content, scale in (("x,y\n81%,1\n79,1", 0), ("x,y\n81%,1", 100)):
        with pytest.warns(FileWarning, match="row 2, column 'x': '81%' is read as 0.81.* if 81 is"):
            read(content, XY | {"x": Number(scale=scale)})


@pytest.mark.parametrize(
    "text",
    [
        *("#N/A", "#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#¡DIV/0!", "Err:502", "-", "\u2014"),
        *("n/a", "N.A.", "NA", "<NA>", "None", "NULL", "********", "-1.#IND00", "-nan(ind)"),
        *("ERROR", "Diverged", "timed out"),
    ],
)
def test_a_cell_that_says_it_has_no_value(read, text):
    kinds = XY | {"y": Number(no_value=NoValue(math.inf, "is lost"))}
    for content in (f"x,y\n1,{text}", workbook(a=[["x", "y"], [1, text]])):
        with pytest.warns(FileWarning, match=re.escape(f"row 2, column 'y': '{text}' is lost")):
            assert read(content, kinds)["y"] == [math.inf]
        with pytest.raises(FileError, match="is not a number"):
            read(content)


@pytest.mark.parametrize(
    "content",
    [
        'oven temp by y\n20 big rig 0.5\n30 FEM ""\n',
        '# run 7\n# "oven temp" by y (K/W)\n 20 "big rig" 5.0D-01\n 30 FEM ""\n',
        "Oven temp [C]  by       y\n-------------  -------  ---\n"
        "20             Big Rig  0,5\n30             FEM\n",
        "no  y    oven temp  by       note\n1   0.5  20         big rig  went quite well\n"
        "2        30         FEM\n",
        pd.DataFrame({"oven temp": [20, 30], "y": [0.5, ""], "by": ["big rig", "FEM"]}).to_string(
            index=False
        ),
        "oven temp by y\n20 big rig 0.5\nby,oven temp,y\nFEM,30,\n",
        format_rows([RUNS, [20.0, "big rig", 0.5], [30.0, "FEM", None]], " "),
    ],
    ids=range(7),
)
def test_columns_set_apart_by_spaces(read, content):
    assert read(content, RUNS) == {
        "oven temp": [20, 30],
        "by": ["big rig", "FEM"],
        "y": [0.5, None],
    }


def test_spaces_that_leave_a_doubt(read):
    with pytest.warns(FileWarning, match="row 2: its 3 cells are taken for the first of 4"):
        assert read("oven temp by y hours\n20 FEM 40", RUNS)["y"] == [40]
    with pytest.raises(FileError, match="row 2: has 3 cells and the header has 2"):
        read("x y\n1 234 5")
    with pytest.warns(FileWarning, match="row 3: skipped: it is a comment"):
        assert read("x y\n1 2\n# 3 4\n5 6")["x"] == [1, 5]


def test_a_title_that_names_the_columns_is_no_header(read):
    assert read("x against y\nx,y\n1,2") == {"x": [1], "y": [2]}


@pytest.mark.parametrize(
    "row",
    ["Total,,,1.7", "Mean:,25,,0.8", "Average,25,FEM,0.8", ",SUM,,1.7", ",,FEM Total,1.7"],
)
def test_a_row_of_totals_is_passed_over_with_a_warning(read, row):
    with pytest.warns(FileWarning, match="^t, row 3: skipped: .* marks a summary$"):
        assert read(f"no,oven temp,by,y\n1,20,FEM,1\n{row}\n2,30,FEM,2", RUNS)["y"] == [1, 2]


def test_means_below_a_table_of_numbers_are_no_data(read):
    with pytest.warns(FileWarning, match="row 4: skipped: 'mean'.*\n.*row 5: skipped: 'max'"):
        assert read("id,x,y\na,1,2\nb,3,4\nmean,2,3\nmax,3,4")["x"] == [1, 3]


def test_data_may_be_called_like_a_summary(read):
    assert read("id,oven temp,by,y\nmin,20,FEM,1\nmax,30,FEM,2", RUNS)["y"] == [1, 2]
    for kind in (Choice(["mean", "max"]), Text()):
        assert read("pooling,x\nmean,1\nmax,2", {"pooling": kind, "x": Number()})["x"] == [1, 2]


@pytest.mark.parametrize("as_workbook", [False, True])
def test_reading_stops_at_the_limit_of_rows(read, monkeypatch, as_workbook):
    def table(count, *more):
        rows = [["x", "y"], *[[1, 2]] * count, *more]
        return workbook(a=rows) if as_workbook else format_rows(rows)

    limit = RowLimit(50, "runs")
    with pytest.warns(FileWarning, match="marks a summary"):
        assert len(read(table(50, ["Total", 100]), row_limit=limit)["x"]) == 50
    seen, form_of = [], grid._form_of
    monkeypatch.setattr(
        grid, "_form_of", lambda row, wanted: seen.append(row) or form_of(row, wanted)
    )
    for count, most_seen in ((51, 52), (200, 152), (2000, 152 if as_workbook else 0)):
        seen.clear()
        with pytest.raises(FileError, match=r"Too many runs: more than the limit of 50$"):
            read(table(count), row_limit=limit)
        assert len(seen) == most_seen


@pytest.mark.parametrize("rows", ["1,2\nx,y\n" + ",\n" * 9, '1,2,"' + "3\n" * 9 + '"\n'])
def test_lines_that_are_no_rows_do_not_count_towards_the_limit(read, rows):
    assert len(read("x,y,note\n" + rows * 300, row_limit=RowLimit(300, "runs"))["x"]) == 300
