"""Numbers and lists as a reader wants them."""

import math
from collections.abc import Iterable
from typing import Any


def number(x: float, digits: int = 3, *, apart: float = math.inf) -> str:
    """`x` to so many significant digits, or as many as show a difference of `apart` to two."""
    if x and math.isfinite(x) and 0 < apart < abs(x):
        digits = min(max(digits, math.ceil(math.log10(abs(x) / apart)) + 2), 12)
    if 10**digits - 1 <= abs(x) < 1e9:
        return f"{x:,.0f}"
    return f"{x + 0.0:,.{digits}g}"


def percent(share: float) -> str:
    return f"{100 * share:.0f} %"


def cell(value: Any) -> str:
    """Something that the user told, for a table."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.6g}"
    return "" if value is None else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def joined(items: Iterable[str], most: int = 8) -> str:
    """Such as "a, b and c", or "a, b and 7 more"."""
    words = list(items)
    if len(words) > most + 1:
        words[most:] = [f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
