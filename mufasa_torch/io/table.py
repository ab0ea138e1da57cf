"""Typed columns from a grid, with errors that name the file, row, column and cause."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mufasa_torch.io.columns import Choice, Kind, Number, NumberParser, make_parsers
from mufasa_torch.io.grid import MAX_TABLE_BYTES, Block, MissingHeaderError, RowLimit, read_grid
from mufasa_torch.io.header import Naming, is_implied, read_header, read_unit
from mufasa_torch.io.names import Wanted, bare
from mufasa_torch.io.numbers import Mark
from mufasa_torch.io.problems import Problem, describe
from mufasa_torch.io.rows import Cell, Row, as_text
from mufasa_torch.io.sifting import sift
from mufasa_torch.io.text import FileError, listing, quote, warn
from mufasa_torch.io.units import standard

_PLAIN = Naming()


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
        units: Those that the header gives.
        unread: The cells of the other columns, by heading.
        notes: The lines of text above and below the table.
        encoding: None for a workbook.
    """

    name: str
    rows: list[int] = field(default_factory=list)
    columns: dict[str, list[Any]] = field(default_factory=dict)
    headings: dict[str, str] = field(default_factory=dict)
    layout: Layout | None = None
    units: dict[str, str] = field(default_factory=dict)
    unread: dict[str, list[Cell]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    encoding: str | None = None
    last_sheet: str = field(default="", repr=False)

    def keep(self, positions: Sequence[int]) -> None:
        """Leave only the rows at these positions, which may repeat."""
        self.rows = [self.rows[at] for at in positions]
        for columns in (self.columns, self.unread):
            columns.update({name: [own[at] for at in positions] for name, own in columns.items()})


def read_table(
    path: str | Path,
    columns: Mapping[str, Kind],
    *,
    alternatives: Sequence[Mapping[str, Kind]] = (),
    others: Kind | None = None,
    naming: Naming = _PLAIN,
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
            that it has.
        others: The kind of the file's remaining columns. By default they are not read.
        naming: What is known of the file's headings and encoding.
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
    wanted = _wanted(forms, naming.headings)
    try:
        grid = read_grid(
            Path(path),
            wanted,
            sheet=sheet,
            limit=limit,
            row_limit=row_limit,
            encoding=naming.encoding,
            choose_sheets=partial(_choose_sheets, Path(path), forms),
        )
    except MissingHeaderError as error:
        advice = naming.advice(error.column, "") if error.column else ""
        raise MissingHeaderError(f"{error}{advice}") from None
    table = Table(grid.name, columns={name: [] for name in wanted.forms[0]}, encoding=grid.encoding)
    problems: dict[str, list[Problem]] = {}
    for block in grid.blocks:
        if found := _add_block(table, block, forms[block.form], others, naming, decimal):
            problems.setdefault(block.place, []).extend(found)
    if row_limit and len(table.rows) > row_limit.most:
        raise row_limit.refusal(grid.name)
    if problems:
        raise FileError("\n".join(describe(*each) for each in problems.items()))
    return table


def _wanted(forms: Sequence[Mapping[str, Kind]], headings: Mapping[str, str]) -> Wanted:
    choices = [kind for kind in forms[0].values() if isinstance(kind, Choice)]
    names = {name for form in forms for name in form} | {*headings.values()}
    return Wanted(
        [
            [n for n, kind in form.items() if not (kind.optional or is_implied(kind))]
            for form in forms
        ],
        names | {str(value) for kind in choices for value in kind.values},
        headings,
    )


def _choose_sheets(
    path: Path, forms: Sequence[Mapping[str, Kind]], found: dict[str, list[Block]]
) -> list[str]:
    """The one sheet whose header leaves nothing implied, or those named after implied values."""
    implied = [kind for form in forms for kind in form.values() if is_implied(kind)]
    named = [t for t in found if any(isinstance(k, Choice) and k.find(t) for k in implied)]
    whole = [t for t in found if not any(map(is_implied, forms[found[t][0].form].values()))]
    chosen = named if {*whole} <= {*named} and (len(named) > 1 or not whole) else whole
    if not chosen or (chosen is whole and len(whole) > 1):
        other = ", or give each the name of its source" * bool(implied)
        raise FileError(
            f"{path}: the sheets {listing(whole or found)} all hold such a table; name one{other}"
        )
    if left := [title for title in found if title not in chosen and (title in named or not whole)]:
        warn(f"{path}: {listing(chosen)} is read, and not {listing(left)}, which has such columns")
    return chosen


def _add_block(
    table: Table,
    block: Block,
    columns: Mapping[str, Kind],
    others: Kind | None,
    naming: Naming,
    mark: Mark | None,
) -> list[Problem]:
    """Add the rows of a block to the table, warn of what is doubtful and return what is wrong."""
    separator = block.header.separator
    header, constants = read_header(block, columns, naming)
    # Rows pasted under matching columns also lie under the columns to the right of those.
    named = header[: max(at for at, text in enumerate(header) if text) + 1]
    above = None if block.sheet and block.sheet != table.last_sheet else table.layout
    if above and above.separator == separator and above.header[: len(named)] == named:
        header = above.header + header[len(above.header) :]
    kinds = {name: kind for name in header if name and (kind := columns.get(name, others))}
    if repeated := [name for name in kinds if header.count(name) > 1]:
        where = f"{block.place}, row {block.header.number}"
        rival = as_text(block.header.cell(header.index(repeated[0])))
        advice = naming.advice(repeated[0], rival)
        raise FileError(f"{where}: the header has {listing(repeated)} more than once{advice}")
    positions = {name: header.index(name) for name in kinds}
    read = {positions[name]: kind for name, kind in kinds.items()}
    rows, problems, doubts, units, notes = sift(block, len(header), read)
    for name, at in positions.items():
        if heading := as_text(block.header.cell(at)):
            below = bare(as_text(units.cell(at))) if units else ""
            unit, causes = read_unit(name, heading, below, kinds[name], naming)
            first = table.headings.setdefault(name, heading)
            if unit and standard(table.units.setdefault(name, unit)) != standard(unit):
                causes.append(f"{quote(heading)} follows {quote(first)}, and no unit is converted")
            doubts += [Problem(block.header.number, name, cause) for cause in causes]
        if isinstance(kind := kinds[name], Number) and name in table.units:
            kinds[name] = replace(kind, unit=kind.unit or table.units[name])
    by_column = _by_column(rows, len(header))
    cells = {name: by_column[at] for name, at in positions.items()}
    parsers, mark = make_parsers(kinds, cells, separator, mark)
    for name, kind in kinds.items():
        values, parser = table.columns.setdefault(name, [None] * len(table.rows)), parsers[name]
        for row, cell in zip(rows, cells[name], strict=True):
            try:
                values.append(_empty(kind) if cell == "" else parser(cell))
            except ValueError as error:
                problems.append(Problem(row.number, name, str(error)))
        if isinstance(parser, NumberParser) and parser.doubts:
            pairs = zip(rows, map(parser.doubts.get, cells[name]), strict=True)
            doubts += [Problem(row.number, name, cause) for row, cause in pairs if cause]
    for name, value in constants.items():
        table.columns.setdefault(name, [None] * len(table.rows)).extend([value] * len(rows))
    for at, heading in enumerate(header):
        if heading and heading not in kinds and at == header.index(heading):
            table.unread.setdefault(heading, [""] * len(table.rows)).extend(by_column[at])
    if separator == ",":
        doubts += _split_numbers(rows, by_column, header, kinds)
    if doubts:
        warn(describe(block.place, doubts))
    table.rows += [row.number for row in rows]
    for values in table.columns.values():
        values += [None] * (len(table.rows) - len(values))
    for values in table.unread.values():
        values += [""] * (len(table.rows) - len(values))
    table.notes += [text for row in (*block.title, *notes) if (text := _sentence(row))]
    table.layout, table.last_sheet = Layout(header, separator, mark), block.sheet
    return problems


def _by_column(rows: list[Row], width: int) -> list[list[Cell]]:
    """In one pass over the rows, which is far quicker than a pass for each column."""
    flat: list[Cell] = []
    for _, cells, _ in rows:
        flat += cells if len(cells) == width else [*cells, *[""] * width][:width]
    return [flat[at::width] for at in range(width)]


def _sentence(row: Row) -> str:
    joint = " " if row.separator == " " else ", "
    text = joint.join(as_text(cell) for cell in row.cells if cell != "")
    return "" if text.startswith("sep=") else text


def _empty(kind: Kind) -> float | str | None:
    if isinstance(kind, Number) and "" in kind.words:
        return kind.words[""]
    if not kind.optional:
        raise ValueError("the cell is empty" + getattr(kind, "hint", ""))
    return None


def _split_numbers(
    rows: list[Row], columns: list[list[Cell]], header: list[str], kinds: Mapping[str, Kind]
) -> Iterator[Problem]:
    """Notice `6,5` typed without quotes, whose 5 has landed in a column that can be empty."""
    for at, column in enumerate(header[:-1]):
        following = kinds.get(header[at + 1])
        if not isinstance(kinds.get(column), Number) or (following and not following.optional):
            continue
        if not any(str(cell).isdigit() for cell in columns[at + 1]):
            continue
        pairs = [(row.number, str(row.cell(at)), str(row.cell(at + 1))) for row in rows]
        split = [pair for pair in pairs if pair[2].isdigit()]
        all_whole = all(left.lstrip("+-").isdigit() for _, left, _ in split)
        if split and all_whole and any("." in left for _, left, _ in pairs):
            for row, left, right in split:
                yield Problem(
                    row, column, f"read as {left}; if {left},{right} is meant, use a point"
                )
