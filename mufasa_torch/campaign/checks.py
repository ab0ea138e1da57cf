"""Small checks of plain Python values, shared by all that reads a campaign's arguments."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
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


def as_list(value: Any) -> list[Any]:
    """The items of a sequence or an array, with NumPy scalars as Python's own; else nothing."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | bytes) or not isinstance(value, Sequence):
        return []
    return [item.tolist() if hasattr(item, "tolist") else item for item in value]


def interval(value: Any, where: str, *, whole: bool = False) -> tuple[float, float]:
    """Read `(low, high)`."""
    ends = as_list(value)
    if len(ends) != 2 or not all(map(is_number, ends)):
        raise ValueError(f"{where}: low and high must be two finite numbers, not {value!r}.")
    low, high = map(float, ends)
    if low > high:
        raise ValueError(f"{where}: low ({low:g}) must be below high ({high:g}).")
    if whole and not (low.is_integer() and high.is_integer()):
        raise ValueError(f"{where}: low and high must be whole numbers, not {low:g} and {high:g}.")
    return low, high


def check_keys(
    spec: Mapping[str, Any], where: str, required: Collection[str], optional: Collection[str] = ()
) -> None:
    known = [*required, *optional]
    if unknown := [key for key in spec if key not in known]:
        raise ValueError(f"{where}: unknown key {listed(unknown)}; the keys are {listed(known)}.")
    if missing := [key for key in required if key not in spec]:
        raise ValueError(f"{where}: {listed(missing)} is missing.")


def check_tolerance(tolerance: Any) -> None:
    if tolerance is not None and not (is_number(tolerance) and tolerance > 0):
        raise ValueError(f"tolerance must be a positive number, not {tolerance!r}.")


def listed(items: Iterable[Any]) -> str:
    return ", ".join(map(repr, items))
