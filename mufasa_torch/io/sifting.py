"""Which rows below a header are data, and which are notes, units, totals or mistakes."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from mufasa_torch.io.columns import Choice, Kind, Number
from mufasa_torch.io.grid import Block
from mufasa_torch.io.names import COMMENT_MARK
from mufasa_torch.io.numbers import readings
from mufasa_torch.io.problems import Problem
from mufasa_torch.io.rows import SEPARATORS, SPACES, Cell, Row, as_text
from mufasa_torch.io.spaces import is_comment
from mufasa_torch.io.text import quote
from mufasa_torch.io.words import names_a_summary

_NOTE_MARK = re.compile(r"[*†‡※¹²³]|\(?\w\)\s|(notes?|n\.?b\.?|remarks?)\b", re.IGNORECASE)


class Sifted(NamedTuple):
    """The rows that have cells to read, the mistakes among the others, and what to warn of."""

    rows: list[Row]
    mistakes: list[Problem]
    doubts: list[Problem]
    units: Row | None
    notes: list[Row]


def sift(block: Block, width: int, read: Mapping[int, Kind]) -> Sifted:
    """Sort the rows of a block.

    Args:
        block: The rows.
        width: The number of columns.
        read: The kind of each column that is read, by its position.
    """
    is_spaced = block.header.separator == SPACES
    has_comments = is_spaced or COMMENT_MARK.match(as_text(block.header.cells[0]))
    end = len(block.rows)
    has_numbers = any(isinstance(kind, Number) and not kind.optional for kind in read.values())
    while has_numbers and end > 1 and _is_footnote(block.rows[end - 1], read):
        end -= 1
    footer, units, notes = end, None, []
    while footer and _summary_label(block.rows[footer - 1]) is not None:
        footer -= 1
    rows, mistakes, doubts = [], [], []
    for at, row in enumerate(block.rows):
        if has_comments and is_comment(as_text(row.cells[0])):
            doubts.append(Problem(row.number, "", "skipped: it is a comment"))
        elif at >= end:
            doubts.append(Problem(row.number, "", "skipped: it is taken for a note"))
            notes.append(row)
        elif cause := _misshapen(row, width):
            mistakes.append(Problem(row.number, "", cause))
        elif all(row.cell(position) == "" for position in read):
            doubts.append(Problem(row.number, "", "skipped: the columns that are read are empty"))
            notes.append(row)
        elif at == 0 and len(block.rows) > 1 and _holds_units(row, read):
            doubts.append(Problem(row.number, "", "skipped: it is taken for a row of units"))
            units = row
        elif _is_summary(row, block.rows[0], read, in_footer=at >= footer):
            label = next(cell for cell in row.cells if cell != "")
            doubts.append(Problem(row.number, "", f"skipped: {quote(str(label))} marks a summary"))
        else:
            rows.append(row)
            if is_spaced and (count := len(row.cells)) < width:
                cause = f'its {count} cells are taken for the first of {width}; write "" for a gap'
                doubts.append(Problem(row.number, "", cause))
    return Sifted(rows, mistakes, doubts, units, notes)


def _is_footnote(row: Row, read: Mapping[int, Kind]) -> bool:
    """Whether a row is a sentence, which separators may have cut up, with nothing of a run."""
    texts = [as_text(cell) for cell in row.cells if cell != ""]
    pieces = [piece.strip() for text in texts for piece in re.split(f"[{SEPARATORS}]", text)]
    if row.separator == SPACES:
        return bool(_NOTE_MARK.match(texts[0])) and _summary_label(row) is None
    is_prose = _NOTE_MARK.match(texts[0]) or re.search(r"[^\W\d]{2}.* |[^\x00-\x7f]{4}", texts[0])
    if not is_prose or any(map(readings, pieces)) or _summary_label(row) is not None:
        return False
    numbers = [row.cell(at) for at, kind in read.items() if isinstance(kind, Number)]
    is_run = len(texts) > 1 and any(re.match(r"[-+.=]?\d|=", as_text(cell)) for cell in numbers)
    return not is_run and not any(_is_chosen(row.cell(at), kind) for at, kind in read.items())


def _holds_units(row: Row, read: Mapping[int, Kind]) -> bool:
    """Whether a row has words where numbers belong, and nothing that a row of data has."""
    texts = [as_text(row.cell(at)) for at, kind in read.items() if isinstance(kind, Number)]
    if any(re.match(r"[+-]?[.,]?\d(?!/)|=", text) for text in texts):  # 1/s is a unit.
        return False
    return any(texts) and not any(_is_chosen(row.cell(at), kind) for at, kind in read.items())


def _is_chosen(cell: Cell, kind: Kind | None) -> bool:
    """Whether a cell spells one of its column's choices."""
    return isinstance(kind, Choice) and kind.find(as_text(cell)) is not None


def _summary_label(row: Row) -> int | None:
    """The position of a row's first filled cell, if that is a word such as `Total`."""
    position, cell = next((at, cell) for at, cell in enumerate(row.cells) if cell != "")
    is_word = isinstance(cell, str) and not cell[0].isdigit()
    return position if is_word and names_a_summary(str(cell)) else None


def _is_summary(row: Row, first: Row, read: Mapping[int, Kind], *, in_footer: bool) -> bool:
    """Whether a row sums up others. A run may be called `max`, and a category `mean`."""
    position = _summary_label(row)
    if position is None:
        return False
    kind = read.get(position)
    if _is_chosen(row.cells[position], kind):
        return False
    if isinstance(kind, Choice | Number):
        return True
    needed = {at: other for at, other in read.items() if not other.optional}
    if any(row.cell(at) == "" and not _may_be_empty(other) for at, other in needed.items()):
        return True
    # A row of means can be as complete as a run. It then shows by where it stands: among
    # numbered rows, or at the end of a table that needs nothing but numbers.
    is_numbered = kind is None and bool(readings(as_text(first.cell(position))))
    return is_numbered or (in_footer and all(isinstance(k, Number) for k in needed.values()))


def _may_be_empty(kind: Kind) -> bool:
    return isinstance(kind, Number) and "" in kind.words


def _misshapen(row: Row, width: int) -> str:
    """Why the cells of a row cannot be matched to the header's, if they cannot."""
    if row.separator and any(row.cells[width:]):
        return (
            f"has {len(row.cells)} cells and the header has {width}; a cell that holds "
            f"{quote(row.separator)} needs quotes around it, and each row a line of its own"
        )
    if row.cell(1) != "":
        return ""
    first = as_text(row.cells[0])
    packed = max(map(first.count, SEPARATORS)) >= 2
    if packed and width > 1 and all(cell == "" for cell in row.cells[1:]):
        return f"the whole row is in its first cell, {quote(first)}; split it as the header is"
    return ""
