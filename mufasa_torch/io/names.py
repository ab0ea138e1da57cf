"""The names in a header, which people write in any case, with a unit or behind a comment mark."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from mufasa_torch.io.text import fold

COMMENT_MARK = re.compile(r"\s*(#+|%+|!|//)")
_ENDS_AS_UNIT = re.compile(r"[)\]}](\^?2)?$")


@dataclass(frozen=True)
class Wanted:
    """What makes a row the header.

    Attributes:
        forms: Lists of names, each of which begins with the same one. A header has all of any list.
        phrases: The names of all columns and choices, whose spaces do not set cells apart.
    """

    forms: Sequence[Sequence[str]]
    phrases: Collection[str] = ()

    def missing(self, texts: Iterable[str]) -> list[list[str]]:
        """For each form, the names that a row lacks."""
        present = {name for at, text in enumerate(texts) for name in _spellings(text, at == 0)}
        return [[name for name in form if fold(name) not in present] for form in self.forms]

    def may_be_in(self, line: str) -> bool:
        """One search of a whole row, which rules out most rows of data."""
        return self._first_name in fold(line)

    @cached_property
    def _first_name(self) -> str:
        return fold(self.forms[0][0].split('"')[0])  # A file doubles the quotes in a name.


def match_names(texts: Sequence[str], names: Collection[str]) -> list[str]:
    """A header's cells, each of those that spell one of `names` replaced by it.

    A name goes to the cells that spell it most closely: so `T` and `t` stay apart, and `y (old)`
    is not `y` where another cell is. Several cells can tie for a name.
    """
    matched = {at: text for at, text in enumerate(texts) if text in names}
    spellings = [_spellings(text, at == 0) for at, text in enumerate(texts)]
    for step in range(max(map(len, spellings), default=0)):
        taken = set(matched.values())
        free = {fold(name): name for name in reversed(list(names)) if name not in taken}
        for at, own in enumerate(spellings):
            if at not in matched and step < len(own) and own[step] in free:
                matched[at] = free[own[step]]
    return [matched.get(at, text) for at, text in enumerate(texts)]


def unit_of(heading: str, name: str) -> str:
    """What a heading that was matched to `name` has after it, such as `(mm)`; in lower case."""
    return fold(heading).partition(fold(name))[2].strip(' "')


def _spellings(text: str, is_first: bool) -> list[str]:
    """The names that a cell may stand for, the closest first."""
    whole = fold(text)
    mark = COMMENT_MARK.match(whole) if is_first else None
    name = whole[mark.end() :].strip(' "') if mark else whole
    # A name can have brackets of its own before the unit, and a unit can have some inside it.
    cuts = list(re.finditer(r"[(\[{]", name)) if _ENDS_AS_UNIT.search(name) else []
    return [whole, name, *(name[: cut.start()].rstrip(" _/,") for cut in reversed(cuts))]
