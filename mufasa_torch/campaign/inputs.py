"""One named input, parsed from plain Python values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from mufasa_torch.campaign.checks import as_list, check_keys, interval, is_number, listed
from mufasa_torch.campaign.limits import MAX_CATEGORIES, MAX_LISTED_VALUES, check_limit

STEP_TOLERANCE = 1e-7  # As a share of a step.

_TYPES = ("range", "log", "integer", "values", "categories")
_SHARED_KEYS = ("type", "unit", "default")  # `Spec` keeps the unit.


@dataclass(frozen=True)
class Input:
    """One named input.

    Attributes:
        low, high: The range. For categories, the positions in `values` of those on offer.
        values: The listed numbers, in ascending order; or the categories. Those after `high` are
            retired: runs may have them, and no new run does.
        default: The value in a run that does not state one, as the user writes it.
    """

    name: str
    type: Literal["range", "log", "integer", "values", "categories"]
    low: float
    high: float
    values: tuple[str | float, ...] = ()
    step: float | None = None
    default: str | float | None = None

    @property
    def middle(self) -> Any:
        """A value in the middle of its range, as the user writes it."""
        if self.values:
            return self.values[
                int(self.high) // 2 if self.type == "categories" else len(self.values) // 2
            ]
        middle = (self.low * self.high) ** 0.5 if self.type == "log" else (self.low + self.high) / 2
        return round(middle) if self.type == "integer" else middle

    def written(self, x: float) -> Any:
        """A point's value of this input, as the user writes it."""
        if self.type == "categories":
            return self.values[int(x)]
        if self.type == "values" and x in self.values:
            return self.values[self.values.index(x)]  # A whole number stays one.
        return math.floor(x) if self.type == "integer" else float(x)

    def has_step_within(self, low: float, high: float) -> bool:
        """Whether its step or its list, if it has one, leaves a value from `low` to `high`."""
        if self.type == "values":
            return any(low <= float(value) <= high for value in self.values)
        if self.step is None:
            return True
        first = math.ceil((low - self.low) / self.step - STEP_TOLERANCE)
        return first <= (high - self.low) / self.step + STEP_TOLERANCE

    def to_spec(self) -> dict[str, Any]:
        """The mapping that `parse_input` turns back into this input."""
        spec: dict[str, Any] = {"low": self.low, "high": self.high, "step": self.step}
        if self.type == "categories":
            count = int(self.high) + 1
            spec = {"values": list(self.values[:count]), "retired": [*self.values[count:]] or None}
        if self.type == "values":
            spec = {"values": list(self.values)}
        spec = {"type": self.type, **spec, "default": self.default}
        return {key: value for key, value in spec.items() if value is not None}


def parse_input(name: str, spec: Any) -> Input:
    """Read `(low, high)`, a list of texts, or a mapping."""
    where = f"Input {name!r}"
    if not isinstance(spec, Mapping):
        items = as_list(spec)
        if _are_words(items):
            return _categories(name, items, [])
        if len(items) == 2:
            return Input(name, "range", *interval(items, where))
        raise ValueError(
            f"{where}: expected (low, high) or a list of texts, not {spec!r}. {_choices(items)}"
        )

    kind = spec.get("type", "categories" if "values" in spec else "range")
    if kind not in _TYPES:
        raise ValueError(f"{where}: the type must be one of {listed(_TYPES)}, not {kind!r}.")
    if kind == "categories":
        check_keys(spec, where, ["values"], [*_SHARED_KEYS, "retired"])
        values, retired = as_list(spec["values"]), spec.get("retired", [])
        if "type" not in spec and not _are_words(values):
            raise ValueError(f"{where}: 'type' is missing. {_choices(values)}")
        item = _categories(
            name, values, [retired] if isinstance(retired, str) else as_list(retired)
        )
    elif kind == "values":
        check_keys(spec, where, ["values"], _SHARED_KEYS)
        item = _listed(name, as_list(spec["values"]))
    else:
        item = _range(name, kind, spec)
    return _with_default(item, spec.get("default"))


def _are_words(items: list[Any]) -> bool:
    return bool(items) and all(isinstance(item, str | bool) for item in items)


def _choices(items: list[Any]) -> str:
    values = items if items and all(map(is_number, items)) else [16, 18, 22]
    ordered, unordered = ({"type": kind, "values": values} for kind in ("values", "categories"))
    return f"For a choice among sizes, write {ordered}; among mere labels, {unordered}."


def _range(name: str, kind: Any, spec: Mapping[str, Any]) -> Input:
    where = f"Input {name!r}"
    check_keys(spec, where, ["low", "high"], [*_SHARED_KEYS, *(["step"] * (kind != "log"))])
    low, high = interval((spec["low"], spec["high"]), where, whole=kind == "integer")
    if kind == "log" and low <= 0:
        raise ValueError(f"{where}: a log range must be positive, but low is {low:g}.")
    if (step := spec.get("step")) is None:
        return Input(name, kind, low, high)
    if not is_number(step) or not 1e-9 * (high - low) < step <= (high - low) * (1 + STEP_TOLERANCE):
        raise ValueError(
            f"{where}: the step must be a positive number, from a billionth of the range to all "
            f"of it, not {step!r}."
        )
    if kind == "integer" and step % 1:
        raise ValueError(f"{where}: the step must be a whole number, not {step!r}.")
    return Input(name, kind, low, high, step=float(step))


def _categories(name: str, offered: list[Any], retired: list[Any]) -> Input:
    values = [*offered, *retired]
    check_limit(len(values), MAX_CATEGORIES, f"categories of input {name!r}")
    if not offered or not all(isinstance(item, str | bool) or is_number(item) for item in values):
        raise ValueError(f"Input {name!r}: categories must be a list of texts or numbers.")
    for position, value in enumerate(values):
        if value in values[:position]:
            raise ValueError(f"Input {name!r}: the category {value!r} is listed twice.")
    return Input(name, "categories", 0.0, len(offered) - 1.0, tuple(values))


def _listed(name: str, values: list[Any]) -> Input:
    check_limit(len(values), MAX_LISTED_VALUES, f"values of input {name!r}")
    if not all(map(is_number, values)) or len(set(values)) < max(len(values), 2):
        raise ValueError(
            f"Input {name!r}: values must be two or more different numbers, not {values!r}. Texts "
            "need the type 'categories'."
        )
    return Input(name, "values", float(min(values)), float(max(values)), tuple(sorted(values)))


def _with_default(item: Input, default: Any) -> Input:
    if default is None:
        return item
    where = f"Input {item.name!r}: the default, {default!r},"
    if item.type == "categories":
        if default not in item.values:
            raise ValueError(f"{where} is not one of {listed(item.values)}.")
        return replace(item, default=item.values[item.values.index(default)])
    if (
        not is_number(default)
        or (item.type == "log" and default <= 0)
        or (item.type == "integer" and default % 1)
    ):
        raise ValueError(f"{where} is no value for an input of the type {item.type!r}.")
    return replace(item, default=float(default))
