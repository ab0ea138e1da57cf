"""The kinds of column, each of which turns a cell into a value or says why it cannot."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

from mufasa_torch.io.numbers import (
    PLAIN,
    Mark,
    Readings,
    is_ambiguous,
    marks_shown,
    readings,
    settle,
)
from mufasa_torch.io.rows import Cell, as_text
from mufasa_torch.io.text import fold, listing, quote
from mufasa_torch.io.units import CURRENCY, SECONDS, is_duration, seconds, split_unit, standard
from mufasa_torch.io.words import says_failure, says_no_value


@dataclass(frozen=True)
class Text:
    """A column of any text."""

    optional: bool = False


@dataclass(frozen=True)
class Choice:
    """A column whose cells each spell one of `values`, and read as that value.

    Attributes:
        implied: Whether a header may lack it. It is then the column that holds such values, or
            else the title of the sheet, or else its only value.
        takes_others: Whether a cell that spells none of them is read as it is, and is no error.
        hint: What to tell someone whose cell is empty.
    """

    values: Sequence[str | float]
    optional: bool = False
    implied: bool = False
    takes_others: bool = False
    hint: str = ""

    def find(self, text: str) -> str | float | None:
        """As `match`, with None for a text that spells no single value."""
        try:
            return self.match(text)
        except ValueError:
            return None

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

    value: float | str | None
    meaning: str


@dataclass(frozen=True)
class Number:
    """A column of finite numbers.

    Attributes:
        words: The values of the words, in lower case, that may stand in for a number.
            The empty word allows empty cells in a column that must be present.
        no_value: How to read a cell that says it has no value. By default it is an error.
        failure: How to read one that says something went wrong, if not in the same way.
        unit: The unit, which a cell may repeat after its number.
        is_cost: Whether a cell may have a currency, or be a duration such as `1:30:00`.
        scale: A magnitude that the column is known to reach, which helps to settle `1,234`.
        hint: What to tell someone whose cell is not a number.
    """

    optional: bool = False
    words: Mapping[str, float | str | None] = field(default_factory=dict)
    no_value: NoValue | None = None
    scale: float = 0.0
    hint: str = ""
    failure: NoValue | None = None
    unit: str = ""
    is_cost: bool = False


Kind = Text | Choice | Number
Parser = Callable[[Cell], str | float | None]


class NumberParser:
    """Reads the cells of one column, settling an ambiguous one by those around it.

    Attributes:
        doubts: For each cell read so far whose value deserves a warning, the reason.
    """

    def __init__(self, kind: Number, cells: Sequence[Cell]) -> None:
        self.kind = kind
        plain: list[str] = []
        others: list[str] = []
        known: list[float] = []
        for each in cells:
            if isinstance(each, str):
                (plain if PLAIN.fullmatch(each) else others).append(each)
            else:
                known.append(each)
        self.doubts: dict[Cell, str] = {}
        self.currencies: set[str] = set()
        self.found = {cell: self._readings(as_text(cell)) for cell in set(others)}
        self.marks = marks_shown(self.found.values())
        if plain:
            self.marks.add(".")
        known += map(float, plain)
        percentages: list[float] = []
        for cell, found in self.found.items():
            if not is_ambiguous(found):
                (percentages if cell.endswith("%") else known).extend(found.values())
        self.largest = max([kind.scale, *map(abs, known)])
        # Beside values like 79, or bounds of 0 and 100, 81% may well be meant as 81.
        self.in_percent = self.largest > max(2, 10 * max(map(abs, percentages), default=0))

    def __call__(self, cell: Cell) -> float | str | None:
        if not isinstance(cell, str) or cell not in self.found:
            return float(cell)
        found = self.found[cell]
        if len(self.currencies) > 1 and CURRENCY.search(cell):
            raise ValueError(f"the column mixes {listing(sorted(self.currencies))}; use one unit")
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
            reading = (says_failure(word) and self.kind.failure) or self.kind.no_value
            self.doubts[cell] = f"{quote(cell)} {reading.meaning}"
            return reading.value
        if self.kind.is_cost and is_duration(word):
            return self._duration(cell, word)
        if cell.startswith("="):
            raise ValueError(
                f"{quote(cell)} is a formula whose result was not saved; "
                "recalculate the file in a spreadsheet, and save it"
            )
        raise ValueError(f"{quote(cell)} is not a number{self.kind.hint}")

    def _readings(self, text: str) -> Readings:
        """Those of a number, or of one with the column's unit or a currency beside it."""
        if found := readings(text):
            return found
        number, unit = split_unit(text)
        if self.kind.is_cost and CURRENCY.fullmatch(unit) and (found := readings(number)):
            self.currencies |= {standard(each) for each in (unit, self.kind.unit) if each}
            return found
        return readings(number) if unit and standard(unit) == standard(self.kind.unit) else {}

    def _duration(self, cell: str, text: str) -> float:
        unit = standard(self.kind.unit)
        if unit not in SECONDS:
            raise ValueError(
                f"{quote(cell)} is a duration, and the unit of the costs is not known to be one; "
                'head the column like "cost (h)", or write cost = "h" (or "min", or "s") under '
                "[units] in the study file"
            )
        if text.count(":") == 1:
            is_long = SECONDS[unit] >= SECONDS["h"]
            parts = "hours and minutes" if is_long else "minutes and seconds"
            self.doubts[cell] = f"{quote(cell)} is read as {parts}; write h:mm:ss to be sure"
            text = f"{text}:00" if is_long else f"0:{text}"
        return seconds(text) / SECONDS[unit]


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


def _match_or_keep(kind: Choice, text: str) -> str | float:
    return text if (value := kind.find(text)) is None else value


def _parser(kind: Kind, cells: Sequence[Cell]) -> Parser:
    if isinstance(kind, Number):
        return NumberParser(kind, cells)
    if isinstance(kind, Choice):
        match = cache(partial(_match_or_keep, kind) if kind.takes_others else kind.match)
        return lambda cell: match(as_text(cell))
    return as_text
