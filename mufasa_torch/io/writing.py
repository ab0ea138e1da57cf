"""Rows as CSV text that a spreadsheet opens safely and `read_table` reads back unchanged."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mufasa_torch.io.encodings import code_page_name, detect_encoding
from mufasa_torch.io.grid import MAX_TABLE_BYTES
from mufasa_torch.io.numbers import Mark, format_number
from mufasa_torch.io.rows import SPACES, looks_like_formula
from mufasa_torch.io.spaces import join_with_spaces
from mufasa_torch.io.text import FileError, decode, read_bytes
from mufasa_torch.io.workbook import is_workbook
from mufasa_torch.utils.atomic import write_atomically

_NEGATIVE_NUMBER = re.compile(r"-\d+([.,]\d+)?([eE][+-]?\d+)?")


def format_rows(rows: Iterable[Sequence[Any]], separator: str = ",", decimal: Mark = ".") -> str:
    """A line of CSV for each row. None and NaN become empty cells."""
    cells = ([_format_cell(value, decimal) for value in row] for row in rows)
    if separator == SPACES:
        return "".join(join_with_spaces(row) + "\n" for row in cells)
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(cells)
    return text.getvalue()


def write_table(path: Path, header: Iterable[str], rows: Iterable[Sequence[Any]]) -> None:
    """Save a table as UTF-8, in one step. A whole float keeps its `.0`, and so its type."""
    cells = (
        [repr(float(x)) if isinstance(x, float) and x.is_integer() else x for x in row]
        for row in rows
    )
    write_atomically(path, format_rows([list(header), *cells]).encode())


def _format_cell(value: Any, decimal: Mark) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else format_number(value, decimal)
    text = "" if value is None else str(value)
    runs = looks_like_formula(text) and not _NEGATIVE_NUMBER.fullmatch(text)
    return "'" + text if runs else text


def continuation(path: Path, text: str, encoding: str | None = None) -> bytes:
    """The bytes that add lines to the end of a file, in its encoding and on a line of their own."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    if is_workbook(data):
        raise FileError(f"{path}: text cannot be appended to a workbook; paste the rows instead")
    encoding = encoding or detect_encoding(data)
    if decode(data, encoding, path)[-1:] not in ("", "\n"):
        text = "\n" + text
    if "\r\n".encode(encoding) in data:
        text = text.replace("\n", "\r\n")
    try:
        return text.encode(encoding)
    except UnicodeEncodeError as error:
        raise FileError(
            f"{path}: is {code_page_name(encoding)}, which has no {text[error.start]!r}; "
            "save it as UTF-8"
        ) from error
