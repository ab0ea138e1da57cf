"""What one call of `ask` may choose from: which sources, and with which inputs fixed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from mufasa_torch.campaign.checks import is_number, listed
from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.pool import Pool
from mufasa_torch.campaign.specs import Input, Source, Spec
from mufasa_torch.campaign.tables import plain
from mufasa_torch.loop.problem import Allowance


@dataclass(frozen=True)
class Request(Allowance):
    """Where inputs are fixed, `narrowed` has each source that can keep to them, with its bounds."""

    narrowed: Mapping[int, Source] = field(default_factory=dict)


def read_request(ledger: Ledger, sources: Any, fixed: Any) -> Request:
    """Check these arguments of `ask`. A source that cannot keep to the fixed values is left out."""
    spec = ledger.spec
    ids, values = _read_sources(sources, spec), _read_fixed(fixed, spec, ledger.pool)
    if not values:
        return Request(tuple(ids))
    parts = {at: _narrowed(ledger, source, values) for at, source in enumerate(spec.sources)}
    narrowed = {at: part for at, part in parts.items() if part is not None}
    if narrowed.keys().isdisjoint(ids):
        raise ValueError(
            f"The fixed values {dict(fixed)} leave no point: none within the constraints and the "
            f"sources' bounds{' is a candidate' if ledger.pool else ''}."
        )
    return Request(tuple(at for at in ids if at in narrowed), narrowed=narrowed)


def _read_sources(names: Any, spec: Spec) -> list[int]:
    """The ids of the sources that are named; by default, of all that can be run."""
    if names is None:
        return [at for at, source in enumerate(spec.sources) if source.available]
    names = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not names:
        raise ValueError("sources must name at least one source.")
    ids = sorted(set(map(spec.source_id, names)))
    if closed := [spec.sources[at].name for at in ids if not spec.sources[at].available]:
        raise ValueError(f"{listed(closed)} is data only, and cannot be asked for.")
    return ids


def _read_fixed(fixed: Any, spec: Spec, pool: Pool | None) -> dict[str, float]:
    """The values as a point holds them."""
    if fixed is not None and not hasattr(fixed, "items"):
        raise ValueError(f"fixed must map inputs to their values, not {fixed!r}.")
    fixed, inputs = {} if fixed is None else dict(fixed), {item.name: item for item in spec.inputs}
    if unknown := [name for name in fixed if name not in inputs]:
        raise ValueError(
            f"fixed names {listed(unknown)}, which is not an input; they are {listed(inputs)}."
        )
    values = {name: plain(value) for name, value in fixed.items()}
    if pool:
        values = {name: pool.as_listed(name, value) for name, value in values.items()}
    return {name: _read_value(inputs[name], value) for name, value in values.items()}


def _narrowed(ledger: Ledger, whole: Source, fixed: Mapping[str, float]) -> Source | None:
    """A source whose bounds are the fixed values, or None if it has no point with them."""
    for name, (low, high) in whole.bounds.items():
        if not low <= fixed.get(name, low) <= high:
            return None
    part = replace(whole, bounds=whole.bounds | {name: (x, x) for name, x in fixed.items()})
    has_room = len(ledger.pool.rows_of(part)) if ledger.pool else ledger.space.has_room(part)
    return part if has_room else None


def _read_value(item: Input, value: Any) -> float:
    where = f"fixed has {item.name!r} at {value!r}"
    if item.type == "categories":
        if value not in (offered := item.values[: int(item.high) + 1]):
            raise ValueError(f"{where}, which is not one of {listed(offered)}.")
        return float(item.values.index(value))
    if not is_number(value):
        raise ValueError(f"{where}, which is not a number.")
    if item.type == "values" and value not in item.values:
        raise ValueError(f"{where}, which is not one of {listed(item.values)}.")
    if not item.low <= value <= item.high:
        raise ValueError(f"{where}, outside its range, {item.low:g} to {item.high:g}.")
    if (item.type == "integer" and value % 1) or not item.has_step_within(value, value):
        raise ValueError(f"{where}, between its steps of {item.step or 1:g}.")
    return float(value)
