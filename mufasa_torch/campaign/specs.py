"""What a campaign is about: its inputs, sources and goal, parsed from plain Python values.

This module imports neither torch nor pandas, so that a study file can be checked at once.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mufasa_torch.campaign.checks import listed
from mufasa_torch.campaign.constraints import (
    Linear,
    Nonlinear,
    parse_any_constraints,
    parse_constraints,
    refusal,
)
from mufasa_torch.campaign.goals import Goal, Goals, parse_goals, parse_warp
from mufasa_torch.campaign.inputs import Input as Input
from mufasa_torch.campaign.inputs import parse_input as parse_input
from mufasa_torch.campaign.limits import MAX_INPUTS, MAX_SOURCES, check_limit
from mufasa_torch.campaign.sources import SOURCE_KEYS as SOURCE_KEYS
from mufasa_torch.campaign.sources import Cost as Cost
from mufasa_torch.campaign.sources import Setting as Setting
from mufasa_torch.campaign.sources import Source as Source
from mufasa_torch.campaign.sources import parse_source as parse_source

RESERVED_COLUMNS = ("source", "cost", "noise", "failed", "failure_reason")


@dataclass(frozen=True)
class Spec:
    """A checked description of a campaign. A source's id is its position in `sources`.

    Attributes:
        units: Those that are known, of inputs, outcomes and "cost". A ledger adds the ones that
            it finds in the headers of tables.
    """

    inputs: tuple[Input, ...]
    sources: tuple[Source, ...]
    target: str
    goals: Goals
    input_constraints: tuple[Linear | Nonlinear, ...] = ()
    warp: str | Mapping[str, str] = "auto"
    units: dict[str, str] = field(default_factory=dict)
    title: str = ""

    def with_unit(self, name: str) -> str:
        """A name for an axis or a column, such as `power (kW)`."""
        unit = self.units.get(name)
        return f"{name} ({unit})" if unit and f"({unit})" not in name else name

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

    @property
    def knob_names(self) -> list[str]:
        """Those of all sources. Two sources may each have a knob of one name."""
        return list(dict.fromkeys(name for source in self.sources for name in source.knob_names))

    @property
    def optional_names(self) -> list[str]:
        """The inputs and knobs that a table leaves empty for some source."""
        lacked = {name for source in self.sources for name in source.lacked}
        return [*filter(lacked.__contains__, self.input_names), *self.knob_names]

    @property
    def noise_columns(self) -> list[str]:
        """Those of a table that hold the known variance of each outcome."""
        return ["noise", *(f"noise: {name}" for name in self.outcomes[1:])]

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
            "units": dict(self.units),
            "title": self.title,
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
    units: Any = None,
    title: Any = "",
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
    knobs: dict[str, Any] = {}
    for source in parsed_sources:
        if source.name == target and source.lacked:
            raise ValueError(
                f"The target must take every input, but lacks {listed(source.lacked)}."
            )
        if taken := [n for n in source.knob_names if n in (*goals.names, *RESERVED_COLUMNS)]:
            raise ValueError(f"The knob {taken[0]!r} is named like another column. Rename it.")
        knobs |= {name: sources[source.name]["fidelity"][name] for name in source.knob_names}
    constraints = parse_input_constraints(input_constraints, parsed, nonlinear=True)
    warp = parse_warp(warp, goals.names)
    if not isinstance(title, str):
        raise ValueError(f"The title must be a text, not {title!r}.")
    units = _parse_units(units, {**inputs, **knobs}, goals.names)
    items = tuple(parsed.values())
    return Spec(items, parsed_sources, target, goals, constraints, warp, units, title)


def parse_input_constraints(
    texts: Any, inputs: Mapping[str, Input], *, nonlinear: bool = False
) -> tuple[Linear | Nonlinear, ...]:
    """Read constraints on the numeric inputs: linear ones, and if asked `nonlinear` ones."""
    parse = parse_any_constraints if nonlinear else parse_constraints
    constraints = parse(texts, "input_constraints", inputs)
    for constraint in constraints:
        for name in constraint.names:
            if name not in inputs:
                cause = f"names {name!r}, which is not an input; they are {listed(inputs)}"
                raise refusal(constraint.text, cause)
            if inputs[name].type == "categories":
                raise refusal(constraint.text, f"names {name!r}, which is not a numeric input")
    return tuple(constraints)


def _parse_units(units: Any, inputs: Mapping[str, Any], outcomes: list[str]) -> dict[str, str]:
    if not isinstance(units, Mapping | None):
        raise ValueError(f"units must map names to units, like {{'cost': 'h'}}, not {units!r}.")
    own = {n: s["unit"] for n, s in inputs.items() if isinstance(s, Mapping) and "unit" in s}
    known = [*inputs, *outcomes, "cost"]
    for name, unit in [*own.items(), *(units or {}).items()]:
        if name not in known:
            raise ValueError(f"units names {name!r}, which is not one of {listed(known)}.")
        if not isinstance(unit, str):
            raise ValueError(f"The unit of {name!r} must be a text, like 'mm', not {unit!r}.")
        if own.get(name, unit) != unit:
            raise ValueError(f"{name!r} has two units, {own[name]!r} and {unit!r}.")
    return {name: unit for name, unit in (own | dict(units or {})).items() if unit}


def _check_names(specs: Any, what: str, example: str, limit: int) -> None:
    if not isinstance(specs, Mapping) or not specs:
        raise ValueError(f"The {what} must be a mapping with at least one entry, like {example}.")
    check_limit(len(specs), limit, what)
    for name in specs:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"The names of the {what} must be texts that are not blank: {name!r}.")
