"""Columns that are set apart by spaces, as solvers print them.

Spaces cannot show an empty cell, nor where a text of several words ends. Quotes can, and so can
the names that are expected, and the place of a cell below its heading.
"""

import re
from collections.abc import Collection

from mufasa_torch.io.names import COMMENT_MARK
from mufasa_torch.io.numbers import readings

_QUOTED = r'"(?:[^"]|"")*"(?!\S)'
_UNIT = r"(?: ?(?:\([^()]*\)|\[[^\[\]]*\])(?!\S))?"
_RULE = re.compile(r"[\s#]*([-=_]{2,}\s*)+")
_WIDELY_SPACED = re.compile(r"\S+(?: \S+)*")


def is_comment(line: str) -> bool:
    """Whether a line is a remark. `#1` is not: it may be the label of a row."""
    return bool(re.match(r"\s*#(\s|#|$)", line))


class SpacedColumns:
    """Splits the lines below one header.

    Args:
        header: Its line.
        phrases: Texts that are one cell, though they have spaces and no quotes.
    """

    def __init__(self, header: str, phrases: Collection[str]) -> None:
        spaced = sorted((phrase for phrase in phrases if " " in phrase), key=len, reverse=True)
        cell = "|".join([_QUOTED, *(rf"{re.escape(phrase)}(?!\S)" for phrase in spaced), r"\S+"])
        self._cell = re.compile(cell, re.IGNORECASE)
        if mark := COMMENT_MARK.match(header):
            header = " " * mark.end() + header[mark.end() :]
        self._headings = list(re.finditer(f"(?:{cell}){_UNIT}", header.expandtabs(), re.IGNORECASE))
        self.names = [_unquoted(heading[0]) for heading in self._headings]

    def split(self, line: str) -> list[str]:
        """The cells of a line: as many as the header has, unless that cannot be told."""
        if _RULE.fullmatch(line):
            return []
        if is_comment(line):
            return [line]
        line = line.expandtabs()
        words = list(self._cell.finditer(line))
        if len(words) != len(self.names) and "  " in line.rstrip():
            groups = list(_WIDELY_SPACED.finditer(line))
            if cells := self._by_place(words) or self._by_place(groups):
                return cells
            if len(groups) == len(self.names):
                words = groups
        return [_unquoted(word[0]) for word in words]

    def fits(self, line: str) -> bool:
        """Whether a line could be a row of data. A title may hold the columns' names by chance."""
        cells = self.split(line)
        return 2 * len(cells) > len(self.names) and any(map(readings, cells))

    def _by_place(self, found: list[re.Match[str]]) -> list[str] | None:
        """The cells of a row, if each of these lies below one heading, and has it to itself."""
        cells: dict[int, str] = {}
        for cell in found:
            above = [
                at
                for at, heading in enumerate(self._headings)
                if heading.start() < cell.end() and cell.start() < heading.end()
            ]
            if len(above) != 1 or above[0] in cells:
                return None
            cells[above[0]] = _unquoted(cell[0])
        return [cells.get(at, "") for at in range(len(self.names))]


def join_with_spaces(cells: Collection[str]) -> str:
    """A line that `SpacedColumns` splits into these cells."""
    plain = re.compile(r'[^\s"#]+')
    return " ".join(c if plain.fullmatch(c) else '"' + c.replace('"', '""') + '"' for c in cells)


def _unquoted(text: str) -> str:
    return text[1:-1].replace('""', '"') if re.fullmatch(_QUOTED, text) else text
