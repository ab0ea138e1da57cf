"""The cells of an .xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from mufasa_torch.io.text import MEGABYTE, FileError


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
        with _damage_reported(path), zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > limit:
            raise FileError(f"{path}: unpacks to more than the limit of {limit / MEGABYTE:g} MB")
        with _damage_reported(path):
            values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        with closing(values), closing(formulas):
            yield {
                sheet.title: _rows(sheet, formulas[sheet.title], path)
                for sheet in values.worksheets
            }


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # openpyxl lets through whatever its zip and XML layers raise.
        raise FileError(f"{path}: is damaged, or not an .xlsx workbook ({error})") from error


def _rows(values: Any, formulas: Any, path: Path) -> Iterator[list[str | float]]:
    # Some programs record too small a size for a sheet, which would hide its last rows.
    values.reset_dimensions()
    formulas.reset_dimensions()
    with _damage_reported(path):
        for cells, sources in zip(values.rows, formulas.values, strict=True):
            yield [_content(cell, source) for cell, source in zip(cells, sources, strict=True)]


def _content(cell: Any, source: Any) -> str | float:
    if cell.value is None:
        # A formula that was never calculated must not pass for an empty cell.
        return "" if source is None or cell.data_type == "str" else str(source)
    return cell.value if type(cell.value) in (int, float) else str(cell.value)
