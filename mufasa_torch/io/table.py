"""Typed columns from a grid, with errors that name the file, row, column and cause."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mufasa_torch.io.columns import Kind, Number, make_parsers
from mufasa_torch.io.grid import (
    MAX_TABLE_BYTES,
    SEPARATORS,
    Block,
    Cell,
    Row,
    as_text,
    read_grid,
)
from mufasa_torch.io.numbers import Mark
from mufasa_torch.io.text import FileError, fold, listing, quote, warn

MAX_PROBLEMS_SHOWN = 10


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
        layout: None if the file is empty.
    """

    name: str
    rows: list[int] = field(default_factory=list)
    columns: dict[str, list[Any]] = field(default_factory=dict)
    layout: Layout | None = None


class Problem(NamedTuple):
    """What is wrong with a cell, or with a whole row if `column` is empty."""

    row: int
    column: str
    cause: str


def describe(name: str, problems: Sequence[Problem]) -> str:
    """A line for each of the first few problems of a file."""
    lines = [
        f"{name}, row {row}{f', column {quote(column)}' if column else ''}: {cause}"
        for row, column, cause in sorted(problems, key=lambda item: item.row)[:MAX_PROBLEMS_SHOWN]
    ]
    if len(problems) > len(lines):
        lines.append(f"{name}: and {len(problems) - len(lines):,} more")
    return "\n".join(lines)


def read_table(
    path: str | Path,
    columns: Mapping[str, Kind],
    *,
    others: Kind | None = None,
    decimal: Mark | None = None,
    sheet: str | None = None,
    limit: int = MAX_TABLE_BYTES,
) -> Table:
    """Read named columns from a CSV file or an .xlsx workbook, as people save them.

    Args:
        path: The file.
        columns: The kind of each column, by name. One that is `optional` may be absent or have
            empty cells, and at least one must not be.
        others: The kind of the file's remaining columns. By default they are not read.
        decimal: The decimal mark to assume in a number such as `1,234`.
        sheet: The sheet of a workbook. By default, the one with the required columns.
        limit: The most bytes that the file may have.

    Raises:
        FileError: If the file, its header or any cell is wrong or ambiguous.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    required = [name for name, kind in columns.items() if not kind.optional]
    grid = read_grid(Path(path), required, sheet=sheet, limit=limit)
    table = Table(grid.name, columns={name: [] for name in required})
    problems: list[Problem] = []
    for block in grid.blocks:
        header = _header(block.header, columns, table.layout)
        kinds = {name: kind for name in header if name and (kind := columns.get(name, others))}
        _check_header(header, kinds, required, f"{grid.name}, row {block.header.number}")
        positions = {name: header.index(name) for name in kinds}
        rows = _data_rows(block, header, positions.values(), grid.name, problems)
        cells = {name: [_cell(row, at) for row in rows] for name, at in positions.items()}
        parsers, mark = make_parsers(kinds, cells, block.header.separator, decimal)
        for name, kind in kinds.items():
            values = table.columns.setdefault(name, [None] * len(table.rows))
            for row, cell in zip(rows, cells[name], strict=True):
                try:
                    values.append(_empty(kind) if cell == "" else parsers[name](cell))
                except ValueError as error:
                    problems.append(Problem(row.number, name, str(error)))
        if block.header.separator == ",":
            _warn_of_split_numbers(rows, header, kinds, grid.name)
        table.rows += [row.number for row in rows]
        for values in table.columns.values():
            values += [None] * (len(table.rows) - len(values))
        table.layout = Layout(header, block.header.separator, mark)
    if problems:
        raise FileError(describe(grid.name, problems))
    return table


def _cell(row: Row, position: int) -> Cell:
    return row.cells[position] if position < len(row.cells) else ""


def _empty(kind: Kind) -> float | None:
    if isinstance(kind, Number) and "" in kind.words:
        return kind.words[""]
    if not kind.optional:
        raise ValueError("the cell is empty")
    return None


def _header(row: Row, names: Collection[str], above: Layout | None) -> list[str]:
    """The header's cells, each of those that spell one of `names` replaced by it."""
    texts = [as_text(cell) for cell in row.cells]
    # An exact spelling comes first, so that columns T and t stay apart.
    inexact = {fold(name): name for name in names if name not in texts}
    header = [text if text in names else inexact.get(fold(text), text) for text in texts]
    # Rows pasted under matching columns also lie under the columns to the right of those.
    named = header[: max(at for at, text in enumerate(header) if text) + 1]
    if above and above.separator == row.separator and above.header[: len(named)] == named:
        return above.header + header[len(above.header) :]
    return header


def _check_header(
    header: list[str], read: Collection[str], required: list[str], where: str
) -> None:
    if missing := [name for name in required if name not in header]:
        raise FileError(f"{where}: the header has no column spelled exactly {listing(missing)}")
    if repeated := [name for name in read if header.count(name) > 1]:
        raise FileError(f"{where}: the header has {listing(repeated)} more than once")


def _data_rows(
    block: Block, header: list[str], read: Collection[int], name: str, problems: list[Problem]
) -> list[Row]:
    """The rows that have cells to read. Each of the others gets a problem or a warning."""
    rows, notes = [], []
    for row in block.rows:
        if cause := _misshapen(row, len(header)):
            problems.append(Problem(row.number, "", cause))
        elif any(_cell(row, position) != "" for position in read):
            rows.append(row)
        else:
            notes.append(Problem(row.number, "", "skipped: the columns that are read are empty"))
    if notes:
        warn(describe(name, notes))
    return rows


def _misshapen(row: Row, width: int) -> str:
    """Why the cells of a row cannot be matched to the header's, if they cannot."""
    if row.separator and any(row.cells[width:]):
        return (
            f"has {len(row.cells)} cells and the header has {width}; a cell that holds "
            f"{quote(row.separator)} needs quotes around it, and each row a line of its own"
        )
    first = as_text(row.cells[0])
    packed = max(map(first.count, SEPARATORS)) >= 2
    if packed and width > 1 and all(cell == "" for cell in row.cells[1:]):
        return f"the whole row is in its first cell, {quote(first)}; split it as the header is"
    return ""


def _warn_of_split_numbers(
    rows: list[Row], header: list[str], kinds: Mapping[str, Kind], name: str
) -> None:
    """Notice `6,5` typed without quotes, whose 5 has landed in a column that can be empty."""
    for at, column in enumerate(header[:-1]):
        following = kinds.get(header[at + 1])
        if not isinstance(kinds.get(column), Number) or (following and not following.optional):
            continue
        pairs = [(row.number, str(_cell(row, at)), str(_cell(row, at + 1))) for row in rows]
        split = [pair for pair in pairs if pair[2].isdigit()]
        all_whole = all(left.lstrip("+-").isdigit() for _, left, _ in split)
        if split and all_whole and any("." in left for _, left, _ in pairs):
            doubts = [
                Problem(row, column, f"read as {left}; if {left},{right} is meant, use a point")
                for row, left, right in split
            ]
            warn(describe(name, doubts))
