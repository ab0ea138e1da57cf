"""The names in a header, which people write in any case, with a unit or behind a comment mark."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property, lru_cache
from itertools import zip_longest
from typing import NamedTuple

from mufasa_torch.io.text import fold, trim
from mufasa_torch.io.units import SECONDS, is_unit, standard

COMMENT_MARK = re.compile(r"\s*(#+|%+|!|//)")
_ENDS_IN_BRACKETS = re.compile(r"[)\]}\uff09](\^?2|²)?$")
_BRACKET = re.compile(r"[(\[{\uff08]")
_BEFORE_UNIT = re.compile(r" in |\s*[/,]\s*|[ _]+|(?=[%°])")
_WHOLE_BRACKET = re.compile(r"[(\[{\uff08]([^()\[\]]*|.*\(.*\).*)[)\]}\uff09]")
_BETWEEN_WORDS = re.compile(r"(?<=[^\W_])[ _-]+(?=[^\W_])")
# `temp_in` may be an inlet's and `temp_min` a minimum, though both end in a unit.
_DOUBTFUL_SUFFIX = re.compile(r"in|min|at|per|mass|vol|[abdpt]\d?|.\d|.*\d\d")
_ID = re.compile(
    r"#|id|no\.?|nr\.?|(run|trial|job|experiment|sample|specimen|case)[ _-]?(id|no\.?|number|#)?"
)
_TIME = re.compile("time|dur|cost|hold|dwell")


class Fit(IntEnum):
    """How closely a heading spells a name, from the best down."""

    WHOLE = 0
    LOOSE = 1  # but for a comment mark, a final `?` and what lies between its words
    UNIT_IN_BRACKETS = 2
    UNIT_AFTER = 3
    GUESS = 4  # What follows the name may be a unit, or may make it another quantity.


class Spelling(NamedTuple):
    fit: Fit
    key: str
    rest: str = ""


@dataclass(frozen=True)
class Wanted:
    """What makes a row the header.

    Attributes:
        forms: Lists of names. A header has all of any list.
        phrases: The names of all columns and choices, whose spaces do not set cells apart.
        headings: For some names, another heading that stands for it.
    """

    forms: Sequence[Sequence[str]]
    phrases: Collection[str] = ()
    headings: Mapping[str, str] = field(default_factory=dict)

    def missing(self, texts: Iterable[str]) -> list[list[str]]:
        """For each form, the names that a row lacks."""
        present = {each.key for text in texts for each in _spellings(text)}
        return [[n for n in form if present.isdisjoint(self._keys[n])] for form in self.forms]

    def may_be_in(self, line: str) -> bool:
        """A quick search of a whole row, which rules out most rows of data."""
        line = _squeezed(line.lower() if line.isascii() else fold(line))
        for own, other in self._needles:  # noqa: SIM110 (this runs twice for each row)
            if own not in line and other not in line:
                return False
        return True

    def joined(self, upper: Sequence[str], lower: Sequence[str]) -> list[str]:
        """One header from two rows, in which a name may stand in either or run over both."""
        keys = {key for own in self._keys.values() for key in own} | set(map(_key, self.phrases))

        def heading(above: str, below: str) -> str:
            both = f"{above} {below}".strip()
            if _key(both) in keys or not (above and below):
                return both
            if fold(below) in ("mean", "avg", "average", "value", fold(above)):
                return above
            options = [below, f"{above} ({bare(below)})", both]
            named = (text for text in options if any(s.key in keys for s in _spellings(text)))
            return next(named, both if is_unit(bare(below)) else below)

        header, group = [], ""
        for above, below in zip_longest(upper, lower, fillvalue=""):
            # A cell that is merged over several columns is filled in the first alone.
            group = (above or group) if below else ""
            header.append(heading(group or above, below))
        return header

    @cached_property
    def _keys(self) -> dict[str, tuple[str, str]]:
        names = {name for form in self.forms for name in form}
        return {name: (_key(name), _key(self.headings.get(name, name))) for name in names}

    @cached_property
    def _needles(self) -> list[list[str]]:
        shared = [name for name in self.forms[0] if all(name in form for form in self.forms)]
        longest = sorted(shared, key=len, reverse=True)[:3]
        # A file doubles the quotes in a name.
        return [[_squeezed(key.split('"')[0]) for key in self._keys[name]] for name in longest]


def match_names(
    texts: Sequence[str], names: Collection[str], headings: Mapping[str, str] | None = None
) -> list[str]:
    """A header's cells, each of those that spell one of `names` replaced by it.

    A name goes to the cells that spell it most closely: so `T` and `t` stay apart, and `y (old)`
    is not `y` where another cell is. Several cells can tie for a name.

    Args:
        texts: The cells.
        names: The names.
        headings: For some names, a heading that comes first. A cell that has only lost the name
            to it is given back with a mark.
    """
    matched: dict[int, str] = {}
    if by_heading := {text: name for name, text in (headings or {}).items() if name in names}:
        found = enumerate(match_names(texts, [*by_heading, *names]))
        matched = {at: by_heading[text] for at, text in found if text in by_heading}
    taken = set(matched.values())
    left = {name for name in names if name not in taken}
    matched = {at: text for at, text in enumerate(texts) if text in left} | matched
    for fit in Fit:
        used = set(matched.values())
        spell = fold if fit == Fit.WHOLE else _key
        free = {spell(name): name for name in reversed(list(names)) if name not in used}
        for at, text in enumerate(texts):
            keys = (
                [fold(text)]
                if fit == Fit.WHOLE
                else [each.key for each in _spellings(text) if each.fit == fit]
            )
            if at not in matched and (key := next(filter(free.__contains__, keys), None)):
                matched[at] = free[key]
    unmatched = (f"{text} (other)" if text in taken else text for text in texts)
    return [matched.get(at, text) for at, text in enumerate(unmatched)]


def spelling_of(heading: str, name: str) -> Spelling | None:
    """How a heading spells a name, if it does."""
    return min((each for each in _spellings(heading) if each.key == _key(name)), default=None)


def unit_of(heading: str, name: str) -> str:
    """What a heading has after a name, such as the `mm` of `width (mm)`."""
    spelling = spelling_of(heading, name)
    return spelling.rest if spelling else ""


def last_unit(heading: str) -> str:
    """The unit that a heading ends in, whatever its name; or is, as `hours`."""
    own = (each.rest for each in sorted(_spellings(heading)) if Fit.LOOSE < each.fit < Fit.GUESS)
    return next(own, heading if standard(heading) in SECONDS and len(heading) > 3 else "")


@lru_cache(maxsize=256)
def is_id(heading: str) -> bool:
    """Whether a column names each run, as `id` and `Run no.` do."""
    return bool(_ID.fullmatch(fold(heading)))


def bare(unit: str) -> str:
    """A unit without the brackets around it."""
    inside = _WHOLE_BRACKET.fullmatch(unit)
    return inside[1].strip() if inside else unit


def _key(text: str) -> str:
    return _BETWEEN_WORDS.sub("", fold(text).rstrip("?: ") or fold(text))


def _squeezed(text: str) -> str:
    return text.replace(" ", "").replace("_", "").replace("-", "")


@lru_cache(maxsize=4096)
def _spellings(text: str) -> tuple[Spelling, ...]:
    """The names that a cell may stand for; of those that fit alike, the longest first."""
    whole = " ".join(trim(text).split())
    mark = COMMENT_MARK.match(whole)
    name = (whole[mark.end() :].strip(' "') if mark else whole).rstrip("*†")
    found = [Spelling(Fit.LOOSE, _key(whole)), Spelling(Fit.LOOSE, _key(name))]
    # A name can have brackets of its own before the unit, and a unit can have some inside it.
    for cut in reversed(list(_BRACKET.finditer(name)) if _ENDS_IN_BRACKETS.search(name) else []):
        rest = bare(name[cut.start() :])
        fit = Fit.UNIT_IN_BRACKETS if is_unit(rest) else Fit.GUESS
        found.append(Spelling(fit, _key(name[: cut.start()].rstrip(" _/,")), rest))
    for cut in reversed(list(_BEFORE_UNIT.finditer(name))[-6:]):
        key, rest = _key(name[: cut.start()]), name[cut.end() :]
        if key and rest.strip("-1") and is_unit(rest):
            is_suffix = not cut[0].strip(" _") and not _TIME.search(key)
            doubtful = is_suffix and _DOUBTFUL_SUFFIX.fullmatch(fold(rest))
            found.append(Spelling(Fit.GUESS if doubtful else Fit.UNIT_AFTER, key, bare(rest)))
    return tuple(found)
