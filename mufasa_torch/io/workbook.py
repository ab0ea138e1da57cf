"""The cells of an .xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from decimal import Decimal
from itertools import repeat
from pathlib import Path
from typing import Any

from mufasa_torch.io.formats import refuse_other_archives
from mufasa_torch.io.numbers import is_ambiguous, readings
from mufasa_torch.io.text import MEGABYTE, FileError

_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
_FORMULA = re.compile(rb"<(\w+:)?f[ />]")
_MERGED = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_LITERAL = re.compile(r'"[^"]*"|\\.')  # In a number format.


def is_workbook(data: bytes) -> bool:
    """Whether the bytes begin as a zip archive, which an .xlsx file is."""
    return data.startswith(b"PK\x03\x04")


@contextmanager
def open_sheets(
    data: bytes, path: Path, limit: int
) -> Iterator[dict[str, Iterator[list[str | float]]]]:
    """The rows of each sheet, by its title, read as they are asked for."""
    import openpyxl  # Takes a moment that a CSV file need not wait for.

    with warnings.catch_warnings():
        # It warns of the styles and extensions that it would lose on saving, and nothing is saved.
        warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")
        with _damage_reported(path):
            archive = zipfile.ZipFile(io.BytesIO(data))
        refuse_other_archives(archive.namelist(), path)
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise FileError(f"{path}: unpacks to more than the limit of {limit / MEGABYTE:g} MB")
        with _damage_reported(path):
            uncalculated = _awaits_calculation(archive)
            values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        with closing(values), closing(formulas):
            yield {
                sheet.title: _rows(sheet, formulas[sheet.title], archive, path, uncalculated)
                for sheet in values.worksheets
            }


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # openpyxl lets through whatever its zip and XML layers raise.
        raise FileError(f"{path}: is damaged, or not an .xlsx workbook ({error})") from error


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Whether the program that wrote a workbook says that it has not calculated the formulas."""
    # From the XML, since openpyxl reports a full calculation on load where the file is silent.
    parts = [name for name in archive.namelist() if re.search(r"(^|/)workbook\d*\.xml$", name)]
    return any(_NOT_CALCULATED.search(archive.read(name)) for name in parts)


def _rows(
    values: Any, formulas: Any, archive: zipfile.ZipFile, path: Path, uncalculated: bool
) -> Iterator[list[str | float]]:
    # Some programs record too small a size for a sheet, which would hide its last rows.
    values.reset_dimensions()
    formulas.reset_dimensions()
    # XlsxWriter saves 0 as the result of each formula, unless it is given another.
    placeholders = (None, 0) if uncalculated else (None,)
    with _damage_reported(path):
        # A sheet that is read row by row does not tell its merged cells, so its XML must.
        xml = archive.read(values._worksheet_path)
        sources = _formulas(formulas) if _FORMULA.search(xml) else repeat({})
        rows = (
            [_content(cell, own.get(column), placeholders) for column, cell in enumerate(cells, 1)]
            for cells, own in zip(values.rows, sources, strict=False)
        )
        yield from _filled_down(rows, [merged.decode() for merged in _MERGED.findall(xml)])


def _filled_down(
    rows: Iterator[list[str | float]], merged: list[str]
) -> Iterator[list[str | float]]:
    """The rows, with a cell that is merged over several of them in each."""
    from openpyxl.utils import range_boundaries

    starts: dict[int, list[tuple[int, int]]] = {}
    for left, top, _, bottom in map(range_boundaries, merged):
        starts.setdefault(top, []).append((left - 1, bottom))
    running: list[tuple[int, int, str | float]] = []
    for number, cells in enumerate(rows, 1):
        running = [each for each in running if each[1] >= number]
        for column, _, content in running:
            cells += [""] * (column + 1 - len(cells))
            cells[column] = content
        running += [(at, end, cells[at]) for at, end in starts.get(number, ()) if at < len(cells)]
        yield cells


def _formulas(sheet: Any) -> Iterator[dict[int, str]]:
    """For each row, the formula of each column that has one. An array formula covers a range."""
    from openpyxl.utils import range_boundaries

    arrays: list[tuple[range, int, str]] = []
    for number, cells in enumerate(sheet.rows, 1):
        own = {}
        for column, cell in enumerate(cells, 1):
            if cell.data_type != "f":
                continue
            if isinstance(cell.value, str):
                own[column] = cell.value
            else:
                left, _, right, bottom = range_boundaries(cell.value.ref)
                arrays.append((range(left, right + 1), bottom, getattr(cell.value, "text", "=")))
        arrays = [array for array in arrays if array[1] >= number]
        yield {column: text for columns, _, text in arrays for column in columns} | own


def _content(cell: Any, formula: str | None, placeholders: tuple[int | None, ...]) -> str | float:
    # A formula that was never calculated must pass neither for an empty cell nor for 0.
    if formula and cell.value in placeholders and cell.data_type not in ("str", "b"):
        return formula
    if cell.value is None:
        return ""
    if isinstance(cell.value, timedelta):
        minutes, seconds = divmod(cell.value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if type(cell.value) not in (int, float):
        return str(cell.value)
    if cell.has_style and "%" in (style := cell.number_format) and "%" in _LITERAL.sub("", style):
        # As the sheet shows it, and as it would be saved in a CSV file, but with all its digits.
        shown = f"{Decimal(repr(cell.value)).scaleb(2):f}"
        return shown + "0" * is_ambiguous(readings(shown)) + "%"
    return cell.value
