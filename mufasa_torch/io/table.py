"""Typed columns from a grid, with errors that name the file, row, column and cause."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mufasa_torch.io.columns import Choice, Kind, Number, NumberParser, make_parsers
from mufasa_torch.io.grid import MAX_TABLE_BYTES, Block, RowLimit, read_grid
from mufasa_torch.io.names import Wanted, match_names, unit_of
from mufasa_torch.io.numbers import Mark
from mufasa_torch.io.problems import Problem, describe
from mufasa_torch.io.rows import Row, as_text
from mufasa_torch.io.sifting import sift
from mufasa_torch.io.text import FileError, listing, quote, warn


class Layout(NamedTuple):
    """How the last rows of a file are written, and so how further ones should be."""

    header: list[str]  # with the names as they were asked for
    separator: str  # empty for a workbook
    decimal: Mark


@dataclass
class Table:
    """The columns read from a file.

    Attributes:
        name: The file, and the sheet of a workbook.
        rows: The number of each row, as a spreadsheet shows it.
        columns: The values of each column that the file has; None for an empty cell.
        headings: How the file first heads each column, unit and all.
        layout: None if the file is empty.
    """

    name: str
    rows: list[int] = field(default_factory=list)
    columns: dict[str, list[Any]] = field(default_factory=dict)
    headings: dict[str, str] = field(default_factory=dict)
    layout: Layout | None = None


def read_table(
    path: str | Path,
    columns: Mapping[str, Kind],
    *,
    alternatives: Sequence[Mapping[str, Kind]] = (),
    others: Kind | None = None,
    decimal: Mark | None = None,
    sheet: str | None = None,
    limit: int = MAX_TABLE_BYTES,
    row_limit: RowLimit | None = None,
) -> Table:
    """Read named columns from a text file or an .xlsx workbook, as people save them.

    Args:
        path: The file.
        columns: The kind of each column, by name. One that is `optional` may be absent or have
            empty cells, and at least one must not be.
        alternatives: What to read below a header that lacks some of `columns`: the first of these
            that it has. They begin with the same column.
        others: The kind of the file's remaining columns. By default they are not read.
        decimal: The decimal mark to assume in a number such as `1,234`.
        sheet: The sheet of a workbook. By default, the one with the required columns.
        limit: The most bytes that the file may have.
        row_limit: The most rows. Reading stops once there are plainly more.

    Raises:
        FileError: If the file, its header or any cell is wrong or ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    forms = [columns, *alternatives]
    wanted = _wanted(forms)
    grid = read_grid(Path(path), wanted, sheet=sheet, limit=limit, row_limit=row_limit)
    table = Table(grid.name, columns={name: [] for name in wanted.forms[0]})
    problems: list[Problem] = []
    for block in grid.blocks:
        problems += _add_block(table, block, forms[block.form], others, decimal)
    if row_limit and len(table.rows) > row_limit.most:
        raise row_limit.refusal(grid.name)
    if problems:
        raise FileError(describe(grid.name, problems))
    return table


def _wanted(forms: Sequence[Mapping[str, Kind]]) -> Wanted:
    choices = [kind for kind in forms[0].values() if isinstance(kind, Choice)]
    return Wanted(
        [[name for name, kind in form.items() if not kind.optional] for form in forms],
        {name for form in forms for name in form} | {str(v) for c in choices for v in c.values},
    )


def _add_block(
    table: Table, block: Block, columns: Mapping[str, Kind], others: Kind | None, mark: Mark | None
) -> list[Problem]:
    """Add the rows of a block to the table, warn of what is doubtful and return what is wrong."""
    separator = block.header.separator
    header = _header(block.header, columns, table)
    kinds = {name: kind for name in header if name and (kind := columns.get(name, others))}
    if repeated := [name for name in kinds if header.count(name) > 1]:
        where = f"{table.name}, row {block.header.number}"
        raise FileError(f"{where}: the header has {listing(repeated)} more than once")
    positions = {name: header.index(name) for name in kinds}
    rows, problems, doubts = sift(block, len(header), {positions[n]: kinds[n] for n in kinds})
    cells = {name: [row.cell(at) for row in rows] for name, at in positions.items()}
    parsers, mark = make_parsers(kinds, cells, separator, mark)
    for name, kind in kinds.items():
        if positions[name] < len(block.header.cells):
            doubts += _note_heading(table, name, block.header, positions[name])
        values, parser = table.columns.setdefault(name, [None] * len(table.rows)), parsers[name]
        for row, cell in zip(rows, cells[name], strict=True):
            try:
                values.append(_empty(kind) if cell == "" else parser(cell))
            except ValueError as error:
                problems.append(Problem(row.number, name, str(error)))
            if isinstance(parser, NumberParser) and cell in parser.doubts:
                doubts.append(Problem(row.number, name, parser.doubts[cell]))
    if separator == ",":
        doubts += _split_numbers(rows, header, kinds)
    if doubts:
        warn(describe(table.name, doubts))
    table.rows += [row.number for row in rows]
    for values in table.columns.values():
        values += [None] * (len(table.rows) - len(values))
    table.layout = Layout(header, separator, mark)
    return problems


def _empty(kind: Kind) -> float | None:
    if isinstance(kind, Number) and "" in kind.words:
        return kind.words[""]
    if not kind.optional:
        raise ValueError("the cell is empty")
    return None


def _header(row: Row, columns: Mapping[str, Kind], table: Table) -> list[str]:
    """The header's cells, each of those that spell one of `columns` replaced by its name."""
    where = f"{table.name}, row {row.number}"
    texts = [as_text(cell) for cell in row.cells]
    header = match_names(texts, columns)
    for name, kind in columns.items():
        if name not in header and not kind.optional:
            raise FileError(f"{where}: the header has no column spelled exactly {quote(name)}")
        if header.count(name) > 1 and kind.optional:
            rivals = [text for text, match in zip(texts, header, strict=True) if match == name]
            if all(unit_of(text, name) for text in rivals):
                warn(f"{where}: {listing(rivals)} could each be {quote(name)}, so none is read")
                header = [t if t in rivals else h for t, h in zip(texts, header, strict=True)]
    # Rows pasted under matching columns also lie under the columns to the right of those.
    named = header[: max(at for at, text in enumerate(header) if text) + 1]
    above = table.layout
    if above and above.separator == row.separator and above.header[: len(named)] == named:
        return above.header + header[len(above.header) :]
    return header


def _note_heading(table: Table, name: str, header: Row, position: int) -> Iterator[Problem]:
    """Keep how a column is headed, and notice a later header that gives it another unit."""
    heading = as_text(header.cells[position])
    first = table.headings.setdefault(name, heading)
    units = {unit_of(text, name).strip("()[]{} ") for text in (first, heading)}
    if len(units - {""}) > 1:
        cause = f"{quote(heading)} follows {quote(first)}, and no unit is converted"
        yield Problem(header.number, name, cause)


def _split_numbers(
    rows: list[Row], header: list[str], kinds: Mapping[str, Kind]
) -> Iterator[Problem]:
    """Notice `6,5` typed without quotes, whose 5 has landed in a column that can be empty."""
    for at, column in enumerate(header[:-1]):
        following = kinds.get(header[at + 1])
        if not isinstance(kinds.get(column), Number) or (following and not following.optional):
            continue
        pairs = [(row.number, str(row.cell(at)), str(row.cell(at + 1))) for row in rows]
        split = [pair for pair in pairs if pair[2].isdigit()]
        all_whole = all(left.lstrip("+-").isdigit() for _, left, _ in split)
        if split and all_whole and any("." in left for _, left, _ in pairs):
            for row, left, right in split:
                yield Problem(
                    row, column, f"read as {left}; if {left},{right} is meant, use a point"
                )
