"""Rows of cells, and how the lines of a text are split into them."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mufasa_torch.io.names import Wanted
from mufasa_torch.io.numbers import readings
from mufasa_torch.io.spaces import SpacedColumns, is_comment
from mufasa_torch.io.text import FileError, trim, warn

SEPARATORS = ",;\t"
SPACES = " "
_DIGIT = re.compile(r"\d")

Cell = str | float  # Only a workbook has cells that are numbers already.


class Row(NamedTuple):
    """The trimmed cells of a row."""

    number: int  # as a spreadsheet shows it
    cells: list[Cell]
    separator: str = ""  # empty in a workbook

    def cell(self, position: int) -> Cell:
        return self.cells[position] if position < len(self.cells) else ""


def as_text(cell: Cell) -> str:
    """What a cell says, without the apostrophe that keeps a formula from running."""
    if not isinstance(cell, str):
        return str(cell).removesuffix(".0")
    return cell[1:] if cell.startswith("'") and looks_like_formula(cell) else cell


def looks_like_formula(text: str) -> bool:
    """Whether a spreadsheet would run this text, once any leading apostrophes are gone."""
    return text.lstrip("' \t\r\n").startswith(("=", "+", "-", "@"))


def trimmed(cells: Iterable[Cell]) -> list[Cell]:
    return [trim(cell) if isinstance(cell, str) else cell for cell in cells]


def text_rows(text: str, wanted: Wanted, name: str) -> Iterator[Row]:
    """Split each row with the separator of the last header."""
    lines = io.StringIO(text).readlines()
    start = number = 0
    separator = ""
    spaced = None
    above: dict[str, list[str]] = {}  # The last row before the header, split in each way.
    while start < len(lines):
        number += 1
        if lines[start] == "\n":
            start += 1
            continue
        cells = None
        if not separator or wanted.may_be_in(lines[start]):
            splits = {mark: _split_or_keep(lines, start, mark) for mark in SEPARATORS}
            texts = {mark: list(map(as_text, cells)) for mark, (cells, _) in splits.items()}
            ranks = {
                mark: (_fewest_missing(wanted, above.get(mark, []), own), -len(own))
                for mark, own in texts.items()
            }
            mark = min(ranks, key=ranks.__getitem__)
            if ranks[mark][0] == 0:
                separator, spaced = mark, None
            elif separator in ("", SPACES) and (header := _spaced_header(lines, start, wanted)):
                separator, spaced = SPACES, header
                cells, length = trimmed(header.names), 1
            elif not separator:
                cells, length = splits[mark]
            above = {} if separator else texts
        if cells is None:
            try:
                if spaced:
                    cells, length = trimmed(spaced.split(lines[start])), 1
                else:
                    cells, length = _split(lines, start, separator)
            except csv.Error as error:
                raise FileError(f"{name}, row {number}: {error}") from error
        if length > 1 and separator and _holds_rows(cells, separator):
            warn(f"{name}, row {number}: a quoted cell spans lines that look like further rows")
        yield Row(number, cells, separator)
        start += length


def may_end_header(upper: list[str], lower: list[str]) -> bool:
    """Whether two rows may be one header."""
    return min(len(upper), len(lower)) > 1 and not any(map(readings, lower))


def _fewest_missing(wanted: Wanted, upper: list[str], lower: list[str]) -> int:
    headers = [lower, wanted.joined(upper, lower)] if may_end_header(upper, lower) else [lower]
    return min(len(missing) for header in headers for missing in wanted.missing(header))


def has_more_rows(text: str, count: int, wanted: Wanted) -> bool:
    """Whether a text plainly has more rows of data than this, told without splitting them."""
    if text.count("\n") < count:
        return False
    for line in io.StringIO(text):
        if line.count('"') % 2:
            return False  # A cell may span lines.
        if _DIGIT.search(line) and not wanted.may_be_in(line) and (count := count - 1) < 0:
            return True
    return False


def _spaced_header(lines: list[str], start: int, wanted: Wanted) -> SpacedColumns | None:
    """The columns, if a line is a header once it is split at its spaces."""
    if not wanted.may_be_in(lines[start]):
        return None
    columns = SpacedColumns(lines[start], wanted.phrases)
    if all(wanted.missing(as_text(name) for name in columns.names)):
        return None
    below = (lines[index] for index in range(start + 1, len(lines)))
    first = next((line for line in below if _has_content(line)), None)
    return columns if first is None or columns.fits(first) else None


def _has_content(line: str) -> bool:
    return not is_comment(line) and any(map(str.isalnum, line))


def _holds_rows(cells: list[Cell], separator: str) -> bool:
    """Whether two stray quotes may have made one cell of the rows between them."""
    texts = [text for text in map(str, cells) if "\n" in text]
    return any(text.count(separator) >= max(len(cells) - 1, 2) for text in texts)


def _split(lines: list[str], start: int, separator: str) -> tuple[list[Cell], int]:
    """The cells of the row that begins at a line, and how many lines it takes."""
    if '"' not in lines[start]:
        return _trimmed_texts(lines[start].rstrip("\n").split(separator)), 1

    def parse(source: Iterable[str], strict: bool) -> tuple[list[Cell], int]:
        reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)
        return _trimmed_texts(next(reader)), reader.line_num

    # Text after a closing quote is harmless within one line. A row of several lines must be
    # well formed, or a stray quote would swallow the rows up to the next one.
    cells, length = parse([lines[start], ""], strict=False)
    if length == 1:
        return cells, 1
    try:
        return parse((lines[index] for index in range(start, len(lines))), strict=True)
    except csv.Error as error:
        raise csv.Error('a cell opens with a quote (") that is not closed') from error


def _trimmed_texts(texts: list[str]) -> list[Cell]:
    """As `trimmed`, with one look at the whole row for the invisible characters."""
    return list(map(str.strip if "".join(texts).isprintable() else trim, texts))


def _split_or_keep(lines: list[str], start: int, separator: str) -> tuple[list[Cell], int]:
    """As `_split`, for a row that may be a title and need not be CSV at all."""
    try:
        return _split(lines, start, separator)
    except csv.Error:
        return trimmed([lines[start]]), 1
