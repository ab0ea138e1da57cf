"""Small checks of plain Python values, shared by all that reads a campaign's arguments."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number. True and False are not."""
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:  # An integer too large for a float.
        return False


def whole_number(value: Any, name: str, *, minimum: int) -> int:
    """Return the argument called `name` as an int, or raise a ValueError."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def check_tolerance(tolerance: Any) -> None:
    if tolerance is not None and not (is_number(tolerance) and tolerance > 0):
        raise ValueError(f"tolerance must be a positive number, not {tolerance!r}.")


def listed(items: Iterable[Any]) -> str:
    return ", ".join(map(repr, items))
