"""Numbers written with a decimal point or a decimal comma, with or without thousands marks.

They may be percentages, or have Fortran's D for an exponent.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal

from mufasa_torch.io.text import quote

Mark = Literal[".", ","]
Readings = dict[Mark, float]

_NAMES = {".": "point", ",": "comma"}
_THOUSANDS: dict[Mark, str] = {".": ",", ",": "."}
_FORMS: dict[Mark, re.Pattern[str]] = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
        rf"|[1-9]\d{{0,2}}([{other} '\u2019])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?)",
        re.ASCII,
    )
    for mark, other in _THOUSANDS.items()
}
# What most cells of a large table are: a number that only a decimal point can make sense of.
PLAIN = re.compile(r"-?\d{1,20}\.(?:\d{4,}|\d\d?)(?:[eE][+-]?\d\d?)?", re.ASCII)
# It needs a decimal point or a sign, since 1D66 is sooner a label than a number.
_FORTRAN_EXPONENT = re.compile(r"(\.\d*|\d(?=[dD][+-]))[dD]")


def readings(text: str) -> Readings:
    """The value of a text under each decimal mark that makes it a number.

    `1.5` has one reading, `15` two that agree, `1,500` two that differ, and `many` none.
    `81%` is 0.81.
    """
    if not text.isascii():
        # Only spaces and full-width forms are plain ones in disguise: 10² is not 102.
        text = "".join(_plain(character) for character in text).replace("−", "-")
    shift = ""
    if text.endswith("%") and "e" not in text.lower():
        text, shift = text[:-1].rstrip(), "e-2"  # Dividing by 100 would round a second time.
    elif "d" in text or "D" in text:
        text = _FORTRAN_EXPONENT.sub(r"\1e", text)
    found = {}
    for mark, form in _FORMS.items():
        if match := form.fullmatch(text):
            digits = text.replace(match[1], "") if match[1] else text
            found[mark] = float(digits.replace(",", ".") + shift)
    return found


def _plain(character: str) -> str:
    disguised = character.isspace() or unicodedata.east_asian_width(character) == "F"
    return unicodedata.normalize("NFKC", character) if disguised else character


def is_ambiguous(found: Readings) -> bool:
    """Whether the value depends on which mark is the decimal one."""
    return len(found) == 2 and found["."] != found[","]


def marks_shown(column: Iterable[Readings]) -> set[Mark]:
    """The decimal marks that some cell can only be read with."""
    return {mark for found in column if len(found) == 1 for mark in found}


def settle(text: str, found: Readings, marks: set[Mark], largest: float) -> float:
    """The value of an ambiguous text such as `1,234`.

    Args:
        text: The cell.
        found: Its two readings.
        marks: The decimal marks in use around it.
        largest: The greatest magnitude that its column is known to take.

    Raises:
        ValueError: If these do not settle it.
    """
    small, large = sorted(found.values(), key=abs)
    if len(marks) == 1:
        value = found[next(iter(marks))]
        # Among values like 6.7, `1,234` is a slip of the decimal mark sooner than a thousand.
        if value == small or abs(large) <= 10 * largest:
            return value
    options = " or ".join(f"--decimal {name}" for name in _NAMES.values())
    raise ValueError(
        f"{quote(text)} is ambiguous: it could be {small:g} or {large:g}; write "
        f"{large:g} or {format_number(small)}, or name the decimal mark with {options}"
    )


def format_number(value: float, mark: Mark = ".") -> str:
    """Text that reads back as exactly this value, whichever mark the numbers around it have."""
    text = repr(float(value)).removesuffix(".0").replace(".", mark)
    return text + "0" if is_ambiguous(readings(text)) else text
