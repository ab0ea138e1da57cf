"""The kinds of column, each of which turns a cell into a value or says why it cannot."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from mufasa_torch.io.numbers import PLAIN, Mark, is_ambiguous, marks_shown, readings, settle
from mufasa_torch.io.rows import Cell, as_text
from mufasa_torch.io.text import fold, listing, quote
from mufasa_torch.io.words import says_no_value


@dataclass(frozen=True)
class Text:
    """A column of any text."""

    optional: bool = False


@dataclass(frozen=True)
class Choice:
    """A column whose cells each spell one of `values`, and read as that value."""

    values: Sequence[str | float]
    optional: bool = False

    def match(self, text: str) -> str | float:
        """The value that a text spells: exactly, else but for case and spaces, else as a number.

        The last is for a spreadsheet that has turned a label such as `007` into 7.
        """
        rules: list[Callable[[str], bool]] = [
            lambda label: label == text,
            lambda label: fold(label) == fold(text),
            lambda label: _same_number(label, text),
        ]
        for rule in rules:
            matches = [value for value in self.values if rule(str(value))]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise ValueError(f"{quote(text)} could be any of {listing(map(str, matches))}")
        raise ValueError(f"{quote(text)} is not one of {listing(map(str, self.values))}")


def _same_number(label: str, text: str) -> bool:
    value = readings(label).get(".", math.nan)
    return any(math.isclose(value, other, rel_tol=1e-12) for other in readings(text).values())


class NoValue(NamedTuple):
    """What a cell such as `#N/A` is read as, and the words that tell its writer so."""

    value: float | None
    meaning: str


@dataclass(frozen=True)
class Number:
    """A column of finite numbers.

    Attributes:
        words: The values of the words, in lower case, that may stand in for a number.
            The empty word allows empty cells in a column that must be present.
        no_value: How to read a cell that says it has no value. By default it is an error.
        scale: A magnitude that the column is known to reach, which helps to settle `1,234`.
        hint: What to tell someone whose cell is not a number.
    """

    optional: bool = False
    words: Mapping[str, float | None] = field(default_factory=dict)
    no_value: NoValue | None = None
    scale: float = 0.0
    hint: str = ""


Kind = Text | Choice | Number
Parser = Callable[[Cell], str | float | None]


class NumberParser:
    """Reads the cells of one column, settling an ambiguous one by those around it.

    Attributes:
        doubts: For each cell read so far whose value deserves a warning, the reason.
    """

    def __init__(self, kind: Number, cells: Sequence[Cell]) -> None:
        self.kind = kind
        texts = {cell for cell in cells if isinstance(cell, str)}
        plain = set(filter(PLAIN.fullmatch, texts))
        self.found = {cell: readings(as_text(cell)) for cell in texts - plain}
        self.marks = marks_shown(self.found.values())
        if plain:
            self.marks.add(".")
        known = [*(cell for cell in cells if not isinstance(cell, str)), *map(float, plain)]
        percentages: list[float] = []
        for cell, found in self.found.items():
            if not is_ambiguous(found):
                (percentages if cell.endswith("%") else known).extend(found.values())
        self.largest = max([kind.scale, *map(abs, known)])
        # Beside values like 79, or bounds of 0 and 100, 81% may well be meant as 81.
        self.in_percent = self.largest > max(2, 10 * max(map(abs, percentages), default=0))
        self.doubts: dict[Cell, str] = {}

    def __call__(self, cell: Cell) -> float | None:
        if not isinstance(cell, str) or cell not in self.found:
            return float(cell)
        found = self.found[cell]
        if is_ambiguous(found):
            return settle(cell, found, self.marks, self.largest)
        if found:
            value = next(iter(found.values()))
            if math.isinf(value):
                raise ValueError(f"{quote(cell)} is too large a number")
            if cell.endswith("%") and self.in_percent:
                self.doubts[cell] = (
                    f"{quote(cell)} is read as {value:g}, which is small for this column; "
                    f"if {100 * value:g} is meant, leave out the %"
                )
            return value
        if (word := fold(as_text(cell))) in self.kind.words:
            return self.kind.words[word]
        if self.kind.no_value and says_no_value(word):
            self.doubts[cell] = f"{quote(cell)} {self.kind.no_value.meaning}"
            return self.kind.no_value.value
        if cell.startswith("="):
            raise ValueError(
                f"{quote(cell)} is a formula whose result was not saved; "
                "recalculate the file in a spreadsheet, and save it"
            )
        raise ValueError(f"{quote(cell)} is not a number{self.kind.hint}")


def make_parsers(
    kinds: Mapping[str, Kind],
    cells: Mapping[str, Sequence[Cell]],
    separator: str,
    decimal: Mark | None,
) -> tuple[dict[str, Parser], Mark]:
    """A parser for the filled cells of each column of a block, and the block's decimal mark."""
    parsers = {name: _parser(kind, cells[name]) for name, kind in kinds.items()}
    numeric = [parser for parser in parsers.values() if isinstance(parser, NumberParser)]
    marks = {mark for parser in numeric for mark in parser.marks}
    for parser in numeric:
        if decimal:
            parser.marks, parser.largest = {decimal}, math.inf
        elif not marks and separator != ";":
            # Semicolons are the sign of a locale in which 1.234 may well be a whole number.
            parser.marks, parser.largest = {"."}, 0.0
        elif not parser.marks:
            parser.marks = marks
    return parsers, decimal or ("," if marks == {","} else ".")


def _parser(kind: Kind, cells: Sequence[Cell]) -> Parser:
    if isinstance(kind, Number):
        return NumberParser(kind, cells)
    if isinstance(kind, Choice):
        match = cache(kind.match)
        return lambda cell: match(as_text(cell))
    return as_text
