"""One named source, parsed from plain Python values. This imports neither torch nor pandas."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mufasa_torch.campaign.checks import check_keys, interval, is_number, listed
from mufasa_torch.campaign.inputs import Input, parse_input

Cost = float | Callable[..., float]
Setting = tuple[float, ...]  # The values of a source's knobs; empty if all are at their targets.

SOURCE_KEYS = ("cost", "bounds", "available", "fidelity", "inputs")
TIMED = "seconds"  # As a cost: each run is charged the time that it took.
# So little that any budget pays for the first run, which shows the real time.
_FIRST_SECONDS = 1e-3


class Knob(NamedTuple):
    """What sets a source's fidelity: a name and a range as of an input, and the target setting."""

    item: Input
    target: float


@dataclass(frozen=True)
class Source:
    """One named source.

    Attributes:
        cost: That of its target setting.
        bounds: The inputs in which it covers only part of the range.
        available: Whether it can be run. If not, it is data only.
        timed: Whether a run costs the seconds that it takes. `cost` is then a first guess.
        inputs, lacked: The names of the inputs that it takes, if that is stated, and of the others.
    """

    name: str
    cost: Cost
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    available: bool = True
    timed: bool = False
    knobs: tuple[Knob, ...] = ()
    inputs: tuple[str, ...] | None = None
    lacked: tuple[str, ...] = ()

    @property
    def knob_names(self) -> list[str]:
        return [knob.item.name for knob in self.knobs]

    def setting(self, values: Sequence[float]) -> Setting:
        """The setting with these values of the knobs."""
        pairs = zip(values, self.knobs, strict=True)
        is_full = all(math.isclose(x, knob.target, rel_tol=1e-9) for x, knob in pairs)
        return () if is_full else tuple(map(float, values))

    def named(self, setting: Setting) -> dict[str, Any]:
        """A setting as the user writes it."""
        values = setting or [knob.target for knob in self.knobs]
        return {k.item.name: k.item.written(x) for k, x in zip(self.knobs, values, strict=True)}

    def to_spec(self) -> dict[str, Any]:
        """The mapping that `parse_source` turns back into this source."""
        bounds = {name: list(ends) for name, ends in self.bounds.items()}
        spec: dict[str, Any] = {
            "cost": TIMED if self.timed else self.cost,
            "bounds": bounds,
            "available": self.available,
        }
        if self.knobs:
            spec["fidelity"] = {
                k.item.name: k.item.to_spec() | {"target": k.target} for k in self.knobs
            }
        return spec if self.inputs is None else spec | {"inputs": list(self.inputs)}


def parse_source(name: str, spec: Any, inputs: Mapping[str, Input]) -> Source:
    """Read a cost, or a mapping with a `cost` and any of the other `SOURCE_KEYS`."""
    where = f"Source {name!r}"
    if not isinstance(spec, Mapping):
        spec = {"cost": spec}
    check_keys(spec, where, required=SOURCE_KEYS[:1], optional=SOURCE_KEYS[1:])
    cost, limits, available = spec["cost"], spec.get("bounds", {}), spec.get("available", True)
    if available not in (True, False):
        raise ValueError(f"{where}: available must be true or false, not {available!r}.")
    if timed := isinstance(cost, str) and cost == TIMED:
        cost = _FIRST_SECONDS
    if not callable(cost):
        if not is_number(cost) or cost <= 0:
            raise ValueError(f"{where}: the cost must be a positive number, not {cost!r}.")
        cost = float(cost)
    if not isinstance(limits, Mapping):
        raise ValueError(f"{where}: bounds must map inputs to (low, high), not {limits!r}.")

    knobs = _parse_knobs(where, spec.get("fidelity", {}), inputs)
    taken = _parse_taken(where, spec.get("inputs"), inputs)
    lacked = tuple(key for key in inputs if key not in (taken or inputs))
    bounds = {}
    for key, ends in limits.items():
        item = inputs.get(key)
        if item is None or item.type == "categories":
            raise ValueError(f"{where}: it has bounds on {key!r}, which is not a numeric input.")
        if key in lacked:
            raise ValueError(f"{where}: it has bounds on {key!r}, which is not among its inputs.")
        low, high = interval(ends, f"{where}, input {key!r}", whole=item.type == "integer")
        if low > item.high or high < item.low:
            raise ValueError(
                f"{where}: its bounds on {key!r} lie outside that input's range, "
                f"{item.low:g} to {item.high:g}."
            )
        bounds[key] = (max(low, item.low), min(high, item.high))
        if not item.has_step_within(*bounds[key]):
            raise ValueError(f"{where}: its bounds on {key!r} hold none of that input's steps.")
    return Source(name, cost, bounds, bool(available), timed, knobs, taken, lacked)


def _parse_knobs(where: str, specs: Any, inputs: Mapping[str, Input]) -> tuple[Knob, ...]:
    if not isinstance(specs, Mapping) or not all(isinstance(n, str) and n.strip() for n in specs):
        example = {"epochs": {"type": "integer", "low": 1, "high": 50, "target": 50}}
        raise ValueError(f"{where}: fidelity must name its knobs, like {example}, not {specs!r}.")
    knobs = []
    for name, spec in specs.items():
        if name in inputs:
            raise ValueError(f"{where}: the knob {name!r} is named like an input. Rename one.")
        about, target = f"{where}, knob {name!r}", None
        if isinstance(spec, Mapping):
            target, spec = spec.get("target"), {k: v for k, v in spec.items() if k != "target"}
        try:
            item = parse_input(name, spec)
        except ValueError as error:
            raise ValueError(str(error).replace(f"Input {name!r}", about)) from None
        if item.type == "categories" or item.low == item.high:
            raise ValueError(
                f"{about}: a knob needs a range, or two or more numbers as its 'values'."
            )
        target = item.high if target is None else target
        if not is_number(target) or not item.low <= target <= item.high:
            raise ValueError(
                f"{about}: the target setting, {target!r}, lies outside its range, "
                f"{item.low:g} to {item.high:g}."
            )
        if (item.type == "integer" and target % 1) or not item.has_step_within(target, target):
            raise ValueError(
                f"{about}: the target setting, {target!r}, is not a value that it takes."
            )
        knobs.append(Knob(item, float(target)))
    return tuple(knobs)


def _parse_taken(where: str, names: Any, inputs: Mapping[str, Input]) -> tuple[str, ...] | None:
    if names is None:
        return None
    if isinstance(names, str | Mapping) or not isinstance(names, Collection) or not len(names):
        raise ValueError(
            f"{where}: inputs must list at least one of {listed(inputs)}, not {names!r}."
        )
    if unknown := [name for name in names if not isinstance(name, str) or name not in inputs]:
        raise ValueError(f"{where}: {listed(unknown)} is not an input; they are {listed(inputs)}.")
    return tuple(name for name in inputs if name in list(names))
