"""A CSV file or a workbook as blocks of rows, each below a header.

A table has one block until someone appends or pastes more rows together with their own header.
Those rows may differ in separator and column order, so each header starts afresh.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from mufasa_torch.io.encodings import WESTERN, code_page_name, detect_encoding, phrases_shown
from mufasa_torch.io.formats import refuse_other_formats
from mufasa_torch.io.names import Wanted, match_names
from mufasa_torch.io.rows import Row, as_text, has_more_rows, may_end_header, text_rows, trimmed
from mufasa_torch.io.text import (
    MEGABYTE,
    FileError,
    decode,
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
    place: str  # the file, and the sheet of a workbook
    rows: list[Row] = field(default_factory=list)
    title: list[Row] = field(default_factory=list)  # what stands above the first header
    sheet: str = ""


@dataclass
class Grid:
    """The blocks of a file, of which an empty file has none."""

    name: str  # the file, and the sheet of a workbook
    blocks: list[Block]
    encoding: str | None = None


class MissingHeaderError(FileError):
    """No row of a file or sheet names all the required columns."""

    column: str = ""  # The first that the likeliest row lacks.


def read_grid(
    path: Path,
    wanted: Wanted,
    *,
    sheet: str | None = None,
    limit: int = MAX_TABLE_BYTES,
    row_limit: RowLimit | None = None,
    encoding: str | None = None,
    choose_sheets: Callable[[dict[str, list[Block]]], list[str]],
) -> Grid:
    """Read a table of at most `limit` bytes, whose header is any row that has what is `wanted`.

    The format is told from the content, so a file's extension does not matter. `encoding` is
    that of a text which is not Unicode. Of several sheets with such a header, `choose_sheets`
    names those that are read as one table, or raises.
    """
    data = read_bytes(path, limit)
    if is_workbook(data):
        found = _read_sheets(data, path, wanted, sheet, limit, row_limit)
        titles = choose_sheets(found) if len(found) > 1 else list(found)
        name = f"{path}, sheet{'s' * (len(titles) > 1)} {listing(titles)}" if titles else str(path)
        return Grid(name, [block for title in titles for block in found[title]])
    refuse_other_formats(data, path)
    stated, encoding = encoding, detect_encoding(data, wanted.phrases, encoding)
    # Code pages cannot be told apart for sure, so every message about the file owns up to one.
    page = code_page_name(encoding)
    name, text = f"{path} (as {page})" if page else str(path), decode(data, encoding, path)
    if page and encoding != WESTERN and not stated and not phrases_shown(text, wanted.phrases):
        warn(f"{name}: the encoding is a guess; save the file as UTF-8 to be sure")
    if row_limit and has_more_rows(text, row_limit.most + MAX_NOTE_ROWS + MAX_TITLE_ROWS, wanted):
        raise row_limit.refusal(name)
    return Grid(name, _blocks(text_rows(text, wanted, name), wanted, name, row_limit), encoding)


def _form_of(row: Row, wanted: Wanted) -> int | None:
    """Which form a header has. None for any other row."""
    if not wanted.may_be_in(" ".join(map(str, row.cells))):
        return None
    missing = wanted.missing(map(as_text, row.cells))
    return missing.index([]) if [] in missing else None


def _divides(header: Row, row: Row) -> bool:
    """Whether a row gives names to the parts of one heading, as `mean` and `sd` do."""
    above, below = ([each.cell(at) for at in range(len(row.cells))] for each in (header, row))
    return any(
        above[at - 1] and above[at] in ("", above[at - 1]) and below[at - 1] and below[at]
        for at in range(1, len(below))
    ) and any(cell and under in ("", cell) for cell, under in zip(above, below, strict=True))


def _with_row_above(
    title: list[Row], row: Row, form: int | None, wanted: Wanted
) -> tuple[Row, int | None]:
    """A header of two rows, the upper taken off `title`, if that is a better one than `row`."""
    upper, lower = (list(map(as_text, each.cells)) for each in (title[-1], row))
    if may_end_header(upper, lower):
        joined = row._replace(cells=[*wanted.joined(upper, lower)])
        if (better := _form_of(joined, wanted)) is not None and (form is None or better < form):
            title.pop()
            return joined, better
    return row, form


def _blocks(rows: Iterable[Row], wanted: Wanted, name: str, limit: RowLimit | None) -> list[Block]:
    blocks: list[Block] = []
    title: list[Row] = []
    cells = count = 0
    for row in rows:
        cells += len(row.cells)
        if cells > MAX_CELLS:
            raise FileError(f"{name}: has more than the limit of {MAX_CELLS:,} cells")
        if row.cells.count("") == len(row.cells):
            continue
        form = _form_of(row, wanted)
        if form != 0 and title and not blocks:
            row, form = _with_row_above(title, row, form, wanted)
        if form is not None:
            blocks.append(Block(row, form, name, title=[] if blocks else title))
        elif blocks and not blocks[-1].rows and _divides(blocks[-1].header, row):
            joined, form = _with_row_above([blocks[-1].header], row, None, wanted)
            if form is None:
                blocks[-1].rows.append(row)
            else:
                blocks[-1] = replace(blocks[-1], header=joined, form=form)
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
    error = MissingHeaderError(
        f"{name}, row {nearest.number}: the header has no column {listing(missing)}{hint}"
    )
    error.column = missing[0]
    return error


def _read_sheets(
    data: bytes,
    path: Path,
    wanted: Wanted,
    sheet: str | None,
    limit: int,
    row_limit: RowLimit | None,
) -> dict[str, list[Block]]:
    """The sheets that have the header, among all or those called `sheet`."""
    found: dict[str, list[Block]] = {}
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
                    found[title] = [replace(block, sheet=title) for block in blocks]
            except MissingHeaderError as error:
                failures.append(error)
    if failures and not found:
        together = MissingHeaderError("\n".join(map(str, failures)))
        together.column = max(error.column for error in failures)
        raise together
    return found
