"""A CSV file or a workbook as blocks of rows, each below a header.

A table has one block until someone appends or pastes more rows together with their own header.
Those rows may differ in separator and column order, so each header starts afresh.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from mufasa_torch.io.formats import refuse_other_formats
from mufasa_torch.io.names import Wanted, match_names
from mufasa_torch.io.rows import Row, as_text, has_more_rows, text_rows, trimmed
from mufasa_torch.io.text import (
    MEGABYTE,
    FileError,
    decode,
    detect_encoding,
    fold,
    listing,
    quote,
    read_bytes,
    warn,
)
from mufasa_torch.io.workbook import is_workbook, open_sheets

MAX_TABLE_BYTES = 100 * MEGABYTE
MAX_CELLS = 10_000_000
MAX_TITLE_ROWS = 100
MAX_NOTE_ROWS = 100  # Notes and totals that a table may have on top of its limit of rows.


class RowLimit(NamedTuple):
    """The most rows of data that a table may have, and what they are, in the plural."""

    most: int
    what: str

    def refusal(self, name: str) -> FileError:
        return FileError(f"{name}: Too many {self.what}: more than the limit of {self.most:,}")


@dataclass
class Block:
    """A header and the rows below it that are not blank."""

    header: Row
    form: int  # the first of the wanted forms that the header has
    rows: list[Row] = field(default_factory=list)


@dataclass
class Grid:
    """The blocks of a file, of which an empty file has none."""

    name: str  # the file, and the sheet of a workbook
    blocks: list[Block]


class MissingHeaderError(FileError):
    """No row of a file or sheet names all the required columns."""


def read_grid(
    path: Path,
    wanted: Wanted,
    *,
    sheet: str | None = None,
    limit: int = MAX_TABLE_BYTES,
    row_limit: RowLimit | None = None,
) -> Grid:
    """Read a table of at most `limit` bytes, whose header is any row that has what is `wanted`.

    The format is told from the content, so a file's extension does not matter.
    """
    data = read_bytes(path, limit)
    if is_workbook(data):
        return _read_workbook(data, path, wanted, sheet, limit, row_limit)
    refuse_other_formats(data, path)
    encoding = detect_encoding(data)
    # Code pages cannot be told apart, so every message about the file owns up to the guess.
    name = f"{path} (as Windows-1252)" if encoding == "cp1252" else str(path)
    text = decode(data, encoding, path)
    if row_limit and has_more_rows(text, row_limit.most + MAX_NOTE_ROWS + MAX_TITLE_ROWS, wanted):
        raise row_limit.refusal(name)
    return Grid(name, _blocks(text_rows(text, wanted, name), wanted, name, row_limit))


def _form_of(row: Row, wanted: Wanted) -> int | None:
    """Which form a header has. None for any other row."""
    if not wanted.may_be_in(" ".join(map(str, row.cells))):
        return None
    missing = wanted.missing(map(as_text, row.cells))
    return missing.index([]) if [] in missing else None


def _blocks(rows: Iterable[Row], wanted: Wanted, name: str, limit: RowLimit | None) -> list[Block]:
    blocks: list[Block] = []
    title: list[Row] = []
    cells = count = 0
    for row in rows:
        cells += len(row.cells)
        if cells > MAX_CELLS:
            raise FileError(f"{name}: has more than the limit of {MAX_CELLS:,} cells")
        if all(cell == "" for cell in row.cells):
            continue
        if (form := _form_of(row, wanted)) is not None:
            blocks.append(Block(row, form))
        elif blocks:
            blocks[-1].rows.append(row)
            count += 1
            if limit and count > limit.most + MAX_NOTE_ROWS:
                raise limit.refusal(name)
        elif len(title) < MAX_TITLE_ROWS:
            title.append(row)
        else:
            break
    if title and not blocks:
        raise _missing_header(title, wanted, name)
    # Sorting a sheet can leave its header below some of the data.
    if lost := [row.number for row in title if _could_be_data(row, min(map(len, wanted.forms)))]:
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


def _missing_header(rows: list[Row], wanted: Wanted, name: str) -> MissingHeaderError:
    required = wanted.forms[0]
    nearest = min(rows, key=lambda row: len(wanted.missing(map(as_text, row.cells))[0]))
    texts = [as_text(cell) for cell in nearest.cells]
    missing = wanted.missing(texts)[0]
    if len(missing) == len(required):
        return MissingHeaderError(
            f"{name}: found no header with the columns {listing(required)}, separated by commas, "
            f"semicolons, tabs or spaces; row {nearest.number} has {listing(texts)}"
        )
    spare = [text for text in match_names(texts, required) if text not in required]
    similar = get_close_matches(missing[0], spare, n=1)
    hint = f"; should {quote(similar[0])} be {quote(missing[0])}?" if similar else ""
    return MissingHeaderError(
        f"{name}, row {nearest.number}: the header has no column {listing(missing)}{hint}"
    )


def _read_workbook(
    data: bytes,
    path: Path,
    wanted: Wanted,
    sheet: str | None,
    limit: int,
    row_limit: RowLimit | None,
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
            rows = (Row(number, trimmed(cells)) for number, cells in enumerate(sheets[title], 1))
            try:
                if blocks := _blocks(rows, wanted, name, row_limit):
                    found[title] = Grid(name, blocks)
            except MissingHeaderError as error:
                failures.append(str(error))
    if len(found) > 1:
        raise FileError(f"{path}: the sheets {listing(found)} all hold such a table; name one")
    if failures and not found:
        raise MissingHeaderError("\n".join(failures))
    return next(iter(found.values()), Grid(str(path), []))
