"""Which column of a header is which, in what unit, and where that is a guess."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

from mufasa_torch.io.columns import Choice, Kind, Number
from mufasa_torch.io.grid import Block
from mufasa_torch.io.names import Fit, last_unit, match_names, spelling_of, unit_of
from mufasa_torch.io.rows import as_text
from mufasa_torch.io.text import FileError, listing, quote, warn
from mufasa_torch.io.units import is_unit, names_scatter, standard

_ROWS_JUDGED = 1000


@dataclass(frozen=True)
class Naming:
    """What the user has said of a file. A subclass can tell them how to say more.

    Attributes:
        headings: For some columns, how the file heads them.
        encoding: That of the file, if it is not Unicode.
    """

    headings: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None

    def advice(self, name: str, heading: str) -> str:
        """The end of a message, on how to say that `heading` (if known) is the column `name`."""
        return ""


def is_implied(kind: Kind) -> bool:
    return isinstance(kind, Choice) and kind.implied


def read_header(
    block: Block, columns: Mapping[str, Kind], naming: Naming
) -> tuple[list[str], dict[str, str | float]]:
    """The header with the names of `columns` in it, and the values of those that it implies."""
    where = f"{block.place}, row {block.header.number}"
    texts = [as_text(cell) for cell in block.header.cells]
    header = match_names(texts, columns, naming.headings)
    constants = {}
    for name, kind in columns.items():
        if name not in header and isinstance(kind, Choice) and kind.implied:
            spare = [at for at, text in enumerate(header) if text not in columns]
            if (at := _column_with(kind, block, spare)) is not None:
                header[at] = name
                taken = f"{quote(texts[at]) if texts[at] else f'column {at + 1}'} is taken"
                warn(f"{where}: {taken} for {quote(name)}{naming.advice(name, texts[at])}")
            elif (value := kind.find(block.sheet)) is not None or len(kind.values) == 1:
                constants[name] = kind.values[0] if value is None else value
            else:
                advice = naming.advice(name, "")
                raise FileError(f"{where}: the header has no column {quote(name)}{advice}")
        elif name not in header and not kind.optional:
            raise FileError(f"{where}: the header has no column spelled exactly {quote(name)}")
        elif header.count(name) > 1 and kind.optional:
            rivals = [text for text, match in zip(texts, header, strict=True) if match == name]
            if all(unit_of(text, name) for text in rivals):
                cause = f"{listing(rivals)} could each be {quote(name)}, so none is read"
                warn(f"{where}: {cause}{naming.advice(name, rivals[0])}")
                header = [t if t in rivals else h for t, h in zip(texts, header, strict=True)]
        elif name not in naming.headings and (cause := rivalry(name, texts, header)):
            warn(f"{where}: {cause}{naming.advice(name, texts[header.index(name)])}")
    return header, constants


def rivalry(name: str, texts: list[str], header: list[str]) -> str:
    """Why the column that `match_names` gave a name may be the wrong one; empty if it is plain."""
    if header.count(name) != 1:
        return ""
    heading = texts[header.index(name)]
    rivals = [
        text
        for text, match in zip(texts, header, strict=True)
        if match == text != heading and unit_of(text, name) and not names_scatter(text)
    ]
    if rivals and unit_of(heading, name):
        return f"{quote(heading)} is read as {quote(name)}, and not {listing(rivals)}"
    return ""


def read_unit(
    name: str, heading: str, below: str, kind: Kind, naming: Naming
) -> tuple[str, list[str]]:
    """The unit of a column, and the reasons to doubt that it is the column that is wanted.

    Args:
        name, kind: The column.
        heading: How the file heads it.
        below: Its cell in a row of units.
        naming: What the user has said.
    """
    if not isinstance(kind, Number):
        return "", []
    stated, spelling = kind.unit, spelling_of(heading, name)
    rest = spelling.rest if spelling else ""
    unit = rest or (last_unit(heading) if kind.is_cost or not spelling else "") or below
    is_guess = spelling.fit == Fit.GUESS if spelling and rest else not is_unit(unit)
    if stated and standard(unit) == standard(stated):
        return unit, []
    if is_guess:
        if name in naming.headings and spelling_of(heading, naming.headings[name]):
            return "", []
        shown = heading if unit != below else f"{heading} ({below})"
        cause = f"{quote(shown)} is read as {quote(name)}, though {quote(unit)} may be no unit"
        return "", [cause + naming.advice(name, heading)]
    if stated and unit.strip("-"):
        return unit, [
            f"the header has {quote(unit)}, not {quote(stated)}, and no unit is converted"
        ]
    return unit.strip("-"), []


def _column_with(kind: Choice, block: Block, positions: list[int]) -> int | None:
    """The one column, among those that are mostly filled, with the most of a choice's values."""
    rows, find = block.rows[:_ROWS_JUDGED], cache(kind.find)
    counts = {}
    for at in positions:
        texts = [text for row in rows if (text := as_text(row.cell(at)))]
        if 2 * len(texts) > len(rows):
            counts[at] = sum(find(text) is not None for text in texts)
    best = [at for at, count in counts.items() if count and count == max(counts.values())]
    return best[0] if len(best) == 1 else None
