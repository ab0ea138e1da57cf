"""A CSV file or a workbook as blocks of rows, each below a header.

A table has one block until someone appends or pastes more rows together with their own header.
Those rows may differ in separator and column order, so each header starts afresh.
"""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from mufasa_torch.io.text import (
    MEGABYTE,
    FileError,
    decode,
    detect_encoding,
    fold,
    listing,
    quote,
    read_bytes,
    trim,
    warn,
)
from mufasa_torch.io.workbook import is_workbook, open_sheets

MAX_TABLE_BYTES = 100 * MEGABYTE
MAX_CELLS = 10_000_000
MAX_TITLE_ROWS = 100
SEPARATORS = ",;\t"

Cell = str | float  # Only a workbook has cells that are numbers already.


class Row(NamedTuple):
    """The trimmed cells of a row."""

    number: int  # as a spreadsheet shows it
    cells: list[Cell]
    separator: str = ""  # empty in a workbook


@dataclass
class Block:
    """A header and the rows below it that are not blank."""

    header: Row
    rows: list[Row] = field(default_factory=list)


@dataclass
class Grid:
    """The blocks of a file, of which an empty file has none."""

    name: str  # the file, and the sheet of a workbook
    blocks: list[Block]


class MissingHeaderError(FileError):
    """No row of a file or sheet names all the required columns."""


def read_grid(
    path: Path, required: Sequence[str], *, sheet: str | None = None, limit: int = MAX_TABLE_BYTES
) -> Grid:
    """Read a table whose header is any row that holds all the `required` names.

    The format is told from the content, so a file's extension does not matter.
    """
    data = read_bytes(path, limit)
    if is_workbook(data):
        return _read_workbook(data, path, required, sheet, limit)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(f"{path}: is an .xls workbook or has a password; save it as .xlsx or CSV")
    encoding = detect_encoding(data)
    # Code pages cannot be told apart, so every message about the file owns up to the guess.
    name = f"{path} (as Windows-1252)" if encoding == "cp1252" else str(path)
    rows = _text_rows(decode(data, encoding, path), required, name)
    return Grid(name, _blocks(rows, required, name))


def as_text(cell: Cell) -> str:
    """What a cell says, without the apostrophe that keeps a formula from running."""
    if not isinstance(cell, str):
        return str(cell).removesuffix(".0")
    return cell[1:] if cell.startswith("'") and looks_like_formula(cell) else cell


def looks_like_formula(text: str) -> bool:
    """Whether a spreadsheet would run this text, once any leading apostrophes are gone."""
    return text.lstrip("' \t\r\n").startswith(("=", "+", "-", "@"))


def _missing(cells: Iterable[Cell], required: Sequence[str]) -> list[str]:
    present = {fold(as_text(cell)) for cell in cells}
    return [name for name in required if fold(name) not in present]


def _is_header(cells: Sequence[Cell], required: Sequence[str]) -> bool:
    # Most rows are data, which one search of the whole row rules out.
    return fold(required[0]) in fold(" ".join(map(str, cells))) and not _missing(cells, required)


def _trimmed(cells: Iterable[Cell]) -> list[Cell]:
    return [trim(cell) if isinstance(cell, str) else cell for cell in cells]


def _blocks(rows: Iterable[Row], required: Sequence[str], name: str) -> list[Block]:
    blocks: list[Block] = []
    title: list[Row] = []
    cells = 0
    for row in rows:
        cells += len(row.cells)
        if cells > MAX_CELLS:
            raise FileError(f"{name}: has more than the limit of {MAX_CELLS:,} cells")
        if all(cell == "" for cell in row.cells):
            continue
        if _is_header(row.cells, required):
            blocks.append(Block(row))
        elif blocks:
            blocks[-1].rows.append(row)
        elif len(title) < MAX_TITLE_ROWS:
            title.append(row)
        else:
            break
    if title and not blocks:
        raise _missing_header(title, required, name)
    # Sorting a sheet can leave its header below some of the data.
    if lost := [row.number for row in title if _could_be_data(row, len(required))]:
        warn(
            f"{name}, row {lost[0]}: looks like data but is above the header in row "
            f"{blocks[0].header.number}, so it was not read ({len(lost)} such in all)"
        )
    return blocks


def _could_be_data(row: Row, width: int) -> bool:
    texts = [as_text(cell) for cell in row.cells if cell != ""]
    return len(texts) >= max(width, 2) and any(
        text.strip("+-.,0123456789eE") == "" for text in texts
    )


def _missing_header(rows: list[Row], required: Sequence[str], name: str) -> MissingHeaderError:
    nearest = min(rows, key=lambda row: len(_missing(row.cells, required)))
    missing = _missing(nearest.cells, required)
    if len(missing) == len(required):
        return MissingHeaderError(
            f"{name}: found no header with the columns {listing(required)}, separated by commas, "
            f"semicolons or tabs; row {nearest.number} has {listing(map(as_text, nearest.cells))}"
        )
    taken = {fold(column) for column in required}
    spare = [text for text in map(as_text, nearest.cells) if fold(text) not in taken]
    similar = get_close_matches(missing[0], spare, n=1)
    hint = f"; should {quote(similar[0])} be {quote(missing[0])}?" if similar else ""
    return MissingHeaderError(
        f"{name}, row {nearest.number}: the header has no column {listing(missing)}{hint}"
    )


def _read_workbook(
    data: bytes, path: Path, required: Sequence[str], sheet: str | None, limit: int
) -> Grid:
    """The one sheet that has the header, or else the sheet that was asked for."""
    found: dict[str, Grid] = {}
    failures = []
    with open_sheets(data, path, limit) as sheets:
        titles = [title for title in sheets if sheet is None or fold(title) == fold(sheet)]
        if sheet is not None and not titles:
            raise FileError(f"{path}: has no sheet {quote(sheet)}, only {listing(sheets)}")
        for title in titles:
            name = f"{path}, sheet {quote(title)}"
            rows = (Row(number, _trimmed(cells)) for number, cells in enumerate(sheets[title], 1))
            try:
                if blocks := _blocks(rows, required, name):
                    found[title] = Grid(name, blocks)
            except MissingHeaderError as error:
                failures.append(str(error))
    if len(found) > 1:
        raise FileError(f"{path}: the sheets {listing(found)} all hold such a table; name one")
    if failures and not found:
        raise MissingHeaderError("\n".join(failures))
    return next(iter(found.values()), Grid(str(path), []))


def _text_rows(text: str, required: Sequence[str], name: str) -> Iterator[Row]:
    """Split each row with the separator of the last header."""
    lines = io.StringIO(text).readlines()
    first_name = fold(required[0].split('"')[0])
    start = number = 0
    separator = ""
    while start < len(lines):
        number += 1
        cells = None
        if not separator or first_name in fold(lines[start]):
            splits = {mark: _split_or_keep(lines, start, mark) for mark in SEPARATORS}
            ranks = {
                mark: (len(_missing(cells, required)), -len(cells))
                for mark, (cells, _) in splits.items()
            }
            mark = min(ranks, key=ranks.__getitem__)
            if ranks[mark][0] == 0:
                separator = mark
            elif not separator:
                cells, length = splits[mark]
        if cells is None:
            try:
                cells, length = _split(lines, start, separator)
            except csv.Error as error:
                raise FileError(f"{name}, row {number}: {error}") from error
        if length > 1 and separator and _holds_rows(cells, separator):
            warn(f"{name}, row {number}: a quoted cell spans lines that look like further rows")
        yield Row(number, cells, separator)
        start += length


def _holds_rows(cells: list[Cell], separator: str) -> bool:
    """Whether two stray quotes may have made one cell of the rows between them."""
    texts = [text for text in map(str, cells) if "\n" in text]
    return any(text.count(separator) >= max(len(cells) - 1, 2) for text in texts)


def _split(lines: list[str], start: int, separator: str) -> tuple[list[Cell], int]:
    """The cells of the row that begins at a line, and how many lines it takes."""

    def parse(source: Iterable[str], strict: bool) -> tuple[list[Cell], int]:
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)
        return _trimmed(next(reader)), reader.line_num

    # Text after a closing quote is harmless within one line. A row of several lines must be
    # well formed, or a stray quote would swallow the rows up to the next one.
    cells, length = parse([lines[start], ""], strict=False)
    if length == 1:
        return cells, 1
    try:
        return parse((lines[index] for index in range(start, len(lines))), strict=True)
    except csv.Error as error:
        raise csv.Error('a cell opens with a quote (") that is not closed') from error


def _split_or_keep(lines: list[str], start: int, separator: str) -> tuple[list[Cell], int]:
    """As `_split`, for a row that may be a title and need not be CSV at all."""
    try:
        return _split(lines, start, separator)
    except csv.Error:
        return _trimmed([lines[start]]), 1
