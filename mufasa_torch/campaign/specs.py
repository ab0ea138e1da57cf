"""What a campaign is about: its inputs, sources and goal, parsed from plain Python values.

This module imports neither torch nor pandas, so that a study file can be checked at once.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from mufasa_torch.campaign.checks import is_number, listed
from mufasa_torch.campaign.constraints import Linear, parse_constraints, refusal
from mufasa_torch.campaign.goals import Goal, Goals, parse_goals, parse_warp
from mufasa_torch.campaign.limits import MAX_CATEGORIES, MAX_INPUTS, MAX_SOURCES, check_limit

Cost = float | Callable[..., float]

RESERVED_COLUMNS = ("source", "cost", "noise", "failed", "failure_reason")
STEP_TOLERANCE = 1e-7  # As a share of a step.


@dataclass(frozen=True)
class Input:
    """One named input. For categories, `low` and `high` span the positions in `values`."""

    name: str
    type: Literal["range", "log", "integer", "categories"]
    low: float
    high: float
    values: tuple[str | float, ...] = ()
    step: float | None = None

    def has_step_within(self, low: float, high: float) -> bool:
        """Whether its step, if it has one, leaves a value from `low` to `high`."""
        if self.step is None:
            return True
        first = math.ceil((low - self.low) / self.step - STEP_TOLERANCE)
        return first <= (high - self.low) / self.step + STEP_TOLERANCE

    def to_spec(self) -> dict[str, Any]:
        """The mapping that `parse_input` turns back into this input."""
        if self.type == "categories":
            return {"type": self.type, "values": list(self.values)}
        step = {} if self.step is None else {"step": self.step}
        return {"type": self.type, "low": self.low, "high": self.high} | step


@dataclass(frozen=True)
class Source:
    """One named source.

    Attributes:
        bounds: The inputs in which it covers only part of the range.
        available: Whether it can be run. If not, it is data only.
    """

    name: str
    cost: Cost
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    available: bool = True

    def to_spec(self) -> dict[str, Any]:
        """The mapping that `parse_source` turns back into this source."""
        bounds = {name: list(ends) for name, ends in self.bounds.items()}
        return {"cost": self.cost, "bounds": bounds, "available": self.available}


@dataclass(frozen=True)
class Spec:
    """A checked description of a campaign. A source's id is its position in `sources`."""

    inputs: tuple[Input, ...]
    sources: tuple[Source, ...]
    target: str
    goals: Goals
    input_constraints: tuple[Linear, ...] = ()
    warp: str | Mapping[str, str] = "auto"

    @property
    def warps(self) -> dict[str, str]:
        """The name of each outcome's warp."""
        if isinstance(self.warp, str):
            return dict.fromkeys(self.outcomes, self.warp)
        return dict.fromkeys(self.outcomes, "auto") | dict(self.warp)

    @property
    def outcomes(self) -> list[str]:
        return self.goals.names

    @property
    def response(self) -> str:
        """The first objective."""
        return self.outcomes[0]

    @property
    def goal(self) -> Goal:
        """The goal of the first objective. If it is "fit", so are all."""
        return self.goals.objectives[self.response]

    @property
    def input_names(self) -> list[str]:
        return [item.name for item in self.inputs]

    @property
    def source_names(self) -> list[str]:
        return [source.name for source in self.sources]

    @cached_property
    def target_id(self) -> int:
        return self.source_id(self.target)

    def source_id(self, name: Any) -> int:
        if not isinstance(name, str) or name not in self.source_names:
            raise ValueError(f"{name!r} is not a source; they are {listed(self.source_names)}.")
        return self.source_names.index(name)

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that `parse_spec` turns back into this."""
        objectives = self.goals.objectives
        return {
            "inputs": {item.name: item.to_spec() for item in self.inputs},
            "sources": {source.name: source.to_spec() for source in self.sources},
            "target": self.target,
            "goal": objectives if len(objectives) > 1 else self.goal,
            "response": self.response,
            "outcome_constraints": self.goals.texts,
            "input_constraints": list(dict.fromkeys(each.text for each in self.input_constraints)),
            "reference_point": self.goals.reference,
            "threshold": self.goals.threshold,
            "warp": self.warp,
        }


def parse_spec(
    inputs: Any,
    sources: Any,
    target: Any,
    goal: Any,
    response: Any,
    *,
    outcome_constraints: Any = None,
    input_constraints: Any = None,
    reference_point: Any = None,
    threshold: Any = None,
    warp: Any = "auto",
    pooled: bool = False,
    max_inputs: int = MAX_INPUTS,
) -> Spec:
    """Check the arguments of `Campaign` that bear these names.

    Args:
        pooled: Whether the points come from a pool, in which an input may be constant.
        max_inputs: The limit on their number.

    Raises:
        ValueError: Naming the input or source at fault, and the cause.
    """
    _check_names(inputs, "inputs", "{'thickness': (0.5, 4.0)}", max_inputs)
    _check_names(sources, "sources", "{'rig test': 1000}", MAX_SOURCES)
    goals = parse_goals(goal, response, outcome_constraints, reference_point, inputs, threshold)
    if both := [name for name in goals.names if name in inputs]:
        raise ValueError(f"{both[0]!r} names both an input and the response.")
    for name in (*inputs, *goals.names):
        if name in RESERVED_COLUMNS:
            raise ValueError(f"A campaign has a column {name!r} of its own: choose another name.")
    if not isinstance(target, str) or target not in sources:
        raise ValueError(f"The target must be one of {listed(sources)}, not {target!r}.")

    parsed = {name: parse_input(name, spec) for name, spec in inputs.items()}
    for item in parsed.values():
        if item.low == item.high and item.type != "categories" and not pooled:
            raise ValueError(f"Input {item.name!r}: low must be below high; both are {item.low:g}.")
    parsed_sources = tuple(parse_source(name, spec, parsed) for name, spec in sources.items())
    constraints = parse_input_constraints(input_constraints, parsed)
    warp = parse_warp(warp, goals.names)
    return Spec(tuple(parsed.values()), parsed_sources, target, goals, constraints, warp)


def parse_input_constraints(texts: Any, inputs: Mapping[str, Input]) -> tuple[Linear, ...]:
    """Read linear constraints on the numeric inputs."""
    constraints = parse_constraints(texts, "input_constraints", inputs)
    for constraint in constraints:
        for name in constraint.weights:
            if name not in inputs:
                cause = f"names {name!r}, which is not an input; they are {listed(inputs)}"
                raise refusal(constraint.text, cause)
            if inputs[name].type == "categories":
                raise refusal(constraint.text, f"names {name!r}, which is not a numeric input")
    return tuple(constraints)


def parse_input(name: str, spec: Any) -> Input:
    """Read `(low, high)`, a list of texts, or a mapping with a `type`."""
    where = f"Input {name!r}"
    if not isinstance(spec, Mapping):
        items = _as_list(spec)
        if items and all(isinstance(item, str | bool) for item in items):
            return _categories(name, items)
        if len(items) == 2:
            return Input(name, "range", *_interval(items, where))
        raise ValueError(
            f"{where}: expected (low, high) or a list of texts, not {spec!r}. For a choice among "
            "numbers, write {'type': 'categories', 'values': [...]}."
        )

    kind = spec.get("type")
    if kind == "categories":
        _check_keys(spec, where, required=("type", "values"))
        return _categories(name, _as_list(spec["values"]))
    if kind not in ("range", "log", "integer"):
        raise ValueError(
            f"{where}: the type must be 'range', 'log', 'integer' or 'categories', not {kind!r}."
        )
    _check_keys(spec, where, ("type", "low", "high"), optional=() if kind == "log" else ("step",))
    low, high = _interval((spec["low"], spec["high"]), where, whole=kind == "integer")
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


def parse_source(name: str, spec: Any, inputs: Mapping[str, Input]) -> Source:
    """Read a cost, or a mapping with a `cost` and optionally `bounds` and `available`."""
    where = f"Source {name!r}"
    if not isinstance(spec, Mapping):
        spec = {"cost": spec}
    _check_keys(spec, where, required=("cost",), optional=("bounds", "available"))
    cost, limits, available = spec["cost"], spec.get("bounds", {}), spec.get("available", True)
    if available not in (True, False):
        raise ValueError(f"{where}: available must be true or false, not {available!r}.")
    if not callable(cost):
        if not is_number(cost) or cost <= 0:
            raise ValueError(f"{where}: the cost must be a positive number, not {cost!r}.")
        cost = float(cost)
    if not isinstance(limits, Mapping):
        raise ValueError(f"{where}: bounds must map inputs to (low, high), not {limits!r}.")

    bounds = {}
    for key, interval in limits.items():
        item = inputs.get(key)
        if item is None or item.type == "categories":
            raise ValueError(f"{where}: it has bounds on {key!r}, which is not a numeric input.")
        low, high = _interval(interval, f"{where}, input {key!r}", whole=item.type == "integer")
        if low > item.high or high < item.low:
            raise ValueError(
                f"{where}: its bounds on {key!r} lie outside that input's range, "
                f"{item.low:g} to {item.high:g}."
            )
        bounds[key] = (max(low, item.low), min(high, item.high))
        if not item.has_step_within(*bounds[key]):
            raise ValueError(f"{where}: its bounds on {key!r} hold none of that input's steps.")
    return Source(name, cost, bounds, bool(available))


def _as_list(value: Any) -> list[Any]:
    """The items of a sequence or an array, with NumPy scalars as Python's own; else nothing."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | bytes) or not isinstance(value, Sequence):
        return []
    return [item.tolist() if hasattr(item, "tolist") else item for item in value]


def _interval(value: Any, where: str, *, whole: bool = False) -> tuple[float, float]:
    ends = _as_list(value)
    if len(ends) != 2 or not all(map(is_number, ends)):
        raise ValueError(f"{where}: low and high must be two finite numbers, not {value!r}.")
    low, high = map(float, ends)
    if low > high:
        raise ValueError(f"{where}: low ({low:g}) must be below high ({high:g}).")
    if whole and not (low.is_integer() and high.is_integer()):
        raise ValueError(f"{where}: low and high must be whole numbers, not {low:g} and {high:g}.")
    return low, high


def _categories(name: str, values: list[Any]) -> Input:
    check_limit(len(values), MAX_CATEGORIES, f"categories of input {name!r}")
    if not values or not all(isinstance(item, str | bool) or is_number(item) for item in values):
        raise ValueError(f"Input {name!r}: categories must be a list of texts or numbers.")
    for position, value in enumerate(values):
        if value in values[:position]:
            raise ValueError(f"Input {name!r}: the category {value!r} is listed twice.")
    return Input(name, "categories", 0.0, len(values) - 1.0, tuple(values))


def _check_names(specs: Any, what: str, example: str, limit: int) -> None:
    if not isinstance(specs, Mapping) or not specs:
        raise ValueError(f"The {what} must be a mapping with at least one entry, like {example}.")
    check_limit(len(specs), limit, what)
    for name in specs:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"The names of the {what} must be texts that are not blank: {name!r}.")


def _check_keys(
    spec: Mapping[str, Any], where: str, required: Collection[str], optional: Collection[str] = ()
) -> None:
    known = [*required, *optional]
    if unknown := [key for key in spec if key not in known]:
        raise ValueError(f"{where}: unknown key {listed(unknown)}; the keys are {listed(known)}.")
    if missing := [key for key in required if key not in spec]:
        raise ValueError(f"{where}: {listed(missing)} is missing.")
