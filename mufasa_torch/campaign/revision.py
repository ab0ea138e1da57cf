"""Carrying a campaign's runs over to other inputs, sources, outcomes or costs."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from mufasa_torch.campaign.checks import is_number, listed
from mufasa_torch.campaign.gaps import NOT_MEASURED
from mufasa_torch.campaign.goals import DEFAULT_RESPONSE, outcome_names
from mufasa_torch.campaign.knobs import read_arguments
from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.pool import as_pool_frame, infer_inputs
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.screening import as_told
from mufasa_torch.campaign.specs import Setting, Spec
from mufasa_torch.campaign.tables import as_frame
from mufasa_torch.campaign.wording import counted
from mufasa_torch.io.numbers import readings

Built = TypeVar("Built")


def revised(
    old: Ledger,
    options: Mapping[str, Any],
    changes: Mapping[str, Any],
    build: Callable[..., Built],
    ledger_of: Callable[[Built], Ledger],
) -> Built:
    """A new campaign with the runs of an old one, which stays as it is.

    Args:
        old: The old campaign's runs.
        options: Its arguments that the ledger does not know, such as the seed.
        changes: The arguments that replace its own.
        build: Makes a campaign from its arguments.
        ledger_of: Gives that campaign's ledger.
    """
    arguments = {**options, **_arguments(old, changes)}
    campaign = build(**arguments)
    spec = ledger_of(campaign).spec
    runs = list(map(as_told, (*old.runs, *old.retracted)))
    rows = [_settings(old, run, spec) for run in runs]
    notes = _notes(old, spec)
    if kept := _room_for(rows, runs, old.spec, spec, notes):
        campaign = build(**arguments | kept)
    new = ledger_of(campaign)

    try:
        ids = [new.spec.source_id(row["source"]) for row in rows]
        frame = as_frame(rows, new.space.names)
        points, settings = read_arguments(frame, new.spec, new.space, ids)
    except ValueError as error:
        raise ValueError(f"The runs so far do not fit the new inputs. {error}") from None
    moved = [
        _carried(run, old, new, tuple(point), source, setting)
        for run, point, source, setting in zip(runs, points.tolist(), ids, settings, strict=True)
    ]
    if new.pool and moved:
        found = new.pool.matches(points, [run.labels for run in moved])
        moved = [
            replace(r, candidate=c[0] if c else None) for r, c in zip(moved, found, strict=True)
        ]
    current, new.retracted = moved[: len(old.runs)], tuple(moved[len(old.runs) :])
    if stale := {run for run in current if _is_stale(run, new)}:
        notes.append(
            f"{counted(len(stale), 'pending run')} that can no longer be asked for: withdrawn."
        )
    new.last_id, new.notes = old.last_id, list(old.notes)
    new.check_room(current)
    new.runs = [run for run in current if run not in stale]
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return campaign


def _arguments(old: Ledger, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The old arguments with the changes, and without what speaks of something that is gone."""
    spec = old.spec
    kept = spec.arguments() | {"candidates": old.pool.columns() if old.pool else None}
    if "goal" in changes:
        is_mapping = isinstance(changes["goal"], Mapping)
        kept["response"] = DEFAULT_RESPONSE if is_mapping else list(spec.goals.objectives)
        kept["threshold"] = kept["threshold"] if "threshold" in str(changes["goal"]) else None
    elif "response" in changes and len(set(spec.goals.objectives.values())) == 1:
        kept["goal"] = spec.goal
    new = kept | dict(changes)
    objectives = outcome_names(new["goal"], new["response"], None)
    outcomes = outcome_names(new["goal"], new["response"], new["outcome_constraints"])
    if old.pool and changes.get("candidates") is not None and "inputs" not in changes:
        # Ranges that were taken from the old pool are taken from the new one.
        before, after = (
            infer_inputs(as_pool_frame(each["candidates"], outcomes), spec.input_names)
            for each in (kept, changes)
        )
        for name, item in kept["inputs"].items():
            if all(item.get(key) == value for key, value in before[name].items() if key != "type"):
                kept["inputs"][name] = item | after[name] | {"type": item["type"]}
    inputs = new["inputs"] or spec.input_names

    def only(mapping: Any, names: Any) -> Any:
        return (
            {n: v for n, v in mapping.items() if n in names}
            if isinstance(mapping, dict)
            else mapping
        )

    for source in kept["sources"].values():
        source["bounds"] = only(source["bounds"], inputs)
        if "inputs" in source:
            source["inputs"] = [name for name in source["inputs"] if name in inputs]
    has_front = len(objectives) > 1 and "fit" not in str(new["goal"])
    kept["reference_point"] = only(kept["reference_point"], objectives if has_front else ())
    kept["warp"] = only(kept["warp"], outcomes)
    own = inputs.items() if isinstance(inputs, Mapping) else ()
    restated = {name for name, item in own if isinstance(item, Mapping) and "unit" in item}
    knobs = () if "sources" in changes else spec.knob_names
    kept["units"] = only(kept["units"], {*inputs, *knobs, *outcomes, "cost"} - restated)
    return kept | dict(changes)


def _settings(old: Ledger, run: Run, spec: Spec) -> dict[str, Any]:
    """A run's source and new inputs. A new one is taken from its labels, else from the default.

    A new knob likewise, and else it was at its target. A run that was turned down by a knob that
    is gone must not pass for one at full fidelity, so it becomes data of a source of its own.
    """
    known = old.space.named(old.points([run])[0] if run.candidate is not None else run.point)
    before = old.spec.sources[run.source]
    known = {n: x for n, x in known.items() if n not in before.lacked} | before.named(run.setting)
    row: dict[str, Any] = {"source": before.name}
    knobs = next((source.knobs for source in spec.sources if source.name == before.name), ())
    for item, target in knobs:
        values = known.get(item.name), _number(run.labels.get(item.name)), item.default, target
        row[item.name] = next(x for x in values if x is not None)
    turned = {name for name, x in before.named(()).items() if known[name] != x}
    if turned - {*row, *spec.input_names}:
        row["source"] += " (turned down)"
    for item in spec.inputs:
        value = known.get(item.name, run.labels.get(item.name))
        value = value if item.type == "categories" else _number(value)
        row[item.name] = item.default if value is None else value
    return row


def _room_for(
    rows: list[dict[str, Any]], runs: list[Run], old: Spec, spec: Spec, notes: list[str]
) -> dict[str, Any]:
    """The inputs and sources, with those that only the runs have as data only; or nothing.

    Runs from before an input was added had some value of it that nobody knows. They become
    a source of their own, so that the model learns how far they still tell of the target.
    """
    arguments = spec.arguments()
    inputs, sources = arguments["inputs"], arguments["sources"]
    lacking: dict[str, None] = {}
    for row, run in zip(rows, runs, strict=True):
        taken = sources.get(row["source"], old.sources[run.source].to_spec()).get("inputs", inputs)
        row |= {
            i.name: i.middle for i in spec.inputs if i.name not in taken and row[i.name] is None
        }
        if unknown := [item for item in spec.inputs if row[item.name] is None]:
            row |= {item.name: item.middle for item in unknown}
            row["source"] += f" (before {', '.join(item.name for item in unknown)})"
            lacking |= dict.fromkeys(item.name for item in unknown)
        if row["source"] not in sources:
            cost = old.sources[run.source].cost
            cost = (run.cost or 1.0) if callable(cost) else cost  # It may not take the new inputs.
            sources[row["source"]] = {"cost": cost, "available": False}
    for item in spec.inputs:
        values = dict.fromkeys(row[item.name] for row in rows if item.type == "categories")
        if retired := [value for value in values if value not in item.values]:
            inputs[item.name]["retired"] = [*inputs[item.name].get("retired", ()), *retired]
    if lacking:
        notes.append(
            f"The runs so far have no value of {listed(lacking)}. They are kept as data of sources "
            f"of their own, such as {next(reversed(sources))!r}, and are listed in the middle of "
            "its range. If you know the value that they had, give the input that 'default'."
        )
    unchanged = spec.arguments()
    is_same = inputs == unchanged["inputs"] and len(sources) == len(unchanged["sources"])
    return {} if is_same else {"inputs": inputs, "sources": sources, "units": spec.units}


def _notes(old: Ledger, spec: Spec) -> list[str]:
    """What the runs so far can no longer be trusted in."""
    told = old.points(old.having("done"))
    names = enumerate(old.space.names)
    varied = [n for at, n in names if n not in spec.input_names and len(set(told[:, at])) > 1]
    changed = [n for n, unit in spec.units.items() if old.spec.units.get(n, unit) != unit]
    return [
        *[
            f"The runs so far differ in {listed(varied)}, which is no input now. The model takes "
            "its effect for noise."
        ]
        * bool(varied),
        *[f"The unit of {listed(changed)} has changed, and no run is converted."] * bool(changed),
    ]


def _carried(
    run: Run, old: Ledger, new: Ledger, point: tuple[float, ...], source: int, setting: Setting
) -> Run:
    """A run in the new campaign. What is no input or outcome any more becomes a label."""
    before, spec = old.spec, new.spec
    values = {
        name: y for name, y in zip(before.outcomes, run.values, strict=False) if y is not None
    }
    cells = run.labels | old.arguments(run) | values
    own = {*spec.input_names, *spec.sources[source].knob_names, *spec.outcomes}
    moved = replace(
        run,
        point=point,
        source=source,
        setting=setting,
        labels={name: cell for name, cell in cells.items() if name not in own},
        noise=run.noise if spec.response == before.response else None,
        candidate=None,
    )
    if run.status == "pending" and not run.attempts:
        return replace(moved, cost=new.new_run(point, source, setting=setting).cost)
    if run.status != "done":
        return moved
    gaps = {name: run.gap(at) for at, name in enumerate(before.outcomes)}
    results = [(_number(cells.get(name)), gaps.get(name) or NOT_MEASURED) for name in spec.outcomes]
    moved = moved.with_results([gap if y is None else y for y, gap in results])
    # A run that has been made stays charged, though all that is left of it is still to come.
    if moved.status == "pending":
        return replace(
            moved, status="done", values=(None,) * len(results), gaps=tuple(g for _, g in results)
        )
    return moved


def _is_stale(run: Run, new: Ledger) -> bool:
    """Whether a run is a plan that nobody is known to have begun, and that is now ruled out."""
    if run.status != "pending" or run.attempts:
        return False
    return not (new.spec.sources[run.source].available and new.allows([run])[0])


def _number(cell: Any) -> float | None:
    """A label from a text file is text."""
    if isinstance(cell, str):
        return readings(cell).get(".", readings(cell).get(","))
    return float(cell) if is_number(cell) else None
