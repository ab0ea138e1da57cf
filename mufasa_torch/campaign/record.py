"""One run, and what a result makes of it."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mufasa_torch.campaign.checks import is_number, listed
from mufasa_torch.campaign.gaps import (
    FAILED,
    NOT_MEASURED,
    PENDING,
    WORDS,
    Gap,
    Gaps,
    is_value,
    settle,
    status_column,
)
from mufasa_torch.campaign.gaps import Status as Status
from mufasa_torch.campaign.gaps import Values as Values
from mufasa_torch.campaign.knobs import read_arguments
from mufasa_torch.campaign.space import Space
from mufasa_torch.campaign.specs import RESERVED_COLUMNS, Setting, Spec
from mufasa_torch.campaign.tables import Cell, numbers, plain, require
from mufasa_torch.execution.outcome import Outcome


@dataclass(frozen=True, eq=False, slots=True)
class Run:
    """One evaluation. Two runs with equal contents are still two runs."""

    point: tuple[float, ...]
    source: int
    cost: float
    status: Status = "pending"
    values: Values = ()  # One for each outcome, None where it is missing. Empty unless done.
    told: Values = ()  # The same as they were told, if some are wild and so count as missing.
    noise: float | None = None  # The variance of the first.
    failure_reason: str | None = None
    candidate: int | None = None  # Its row in the pool.
    labels: dict[str, Cell] = field(default_factory=dict)  # The table's other columns.
    attempts: int = 0  # How often `Campaign.run` has begun it.
    ticket: str | None = None  # Names the attempt under way, in the run's folder.
    id: int = 0  # From 1 up, given once by the ledger that takes the run in, and never reused.
    gaps: Gaps = ()  # Why each of the values is missing. Empty if none is.
    setting: Setting = ()  # Its source's knobs, unless all are at their targets.
    is_measured: bool = False  # Whether the cost was told or timed, and not taken as declared.

    def is_target(self, spec: Spec) -> bool:
        """Whether it is a run of the target, at its target setting."""
        return self.source == spec.target_id and not self.setting

    def variances(self, spec: Spec) -> list[float | None]:
        """The known noise of each outcome. That of the later ones is kept among the labels."""
        return [self.noise, *(_first_amount(self.labels.get(n)) for n in spec.noise_columns[1:])]

    def value(self, outcome: int) -> float | None:
        return self.values[outcome] if self.values else None

    def gap(self, outcome: int) -> Gap | None:
        """Why the run has no value of an outcome; None if it has. A wild value has failed."""
        if self.value(outcome) is not None:
            return None
        if self.status == PENDING:
            return PENDING
        return (self.gaps[outcome] if self.gaps else None) or FAILED

    @property
    def is_waiting(self) -> bool:
        """Whether a result is still to come, of some outcome or of all."""
        return self.status == PENDING or PENDING in self.gaps

    def answered_by(self, row: "Run") -> "Run":
        """A told row in this run's place. The values that the run has already are kept."""
        row = replace(row, id=self.id, labels=self.labels | row.labels)
        if not (known := self.told or self.values):
            return row
        cells = [
            next(cell for cell in (row.value(at), y, row.gap(at)) if cell is not None)
            for at, y in enumerate(known)
        ]
        noise = self.noise if row.noise is None else row.noise
        return replace(row, noise=noise, failure_reason=None).with_results(cells)

    def with_results(self, cells: Sequence[Any]) -> "Run":
        """The run with a number, a `Gap` or a blank for each outcome, as `settle` reads them."""
        status, values, gaps = settle(cells)
        return replace(self, status=status, values=values, gaps=gaps if any(gaps) else (), told=())

    def finished(self, spec: Spec, outcome: Outcome) -> "Run":
        """The run with its result, which is a failure unless it holds a finite number."""
        response, names = outcome.response, spec.outcomes
        told = response if isinstance(response, Mapping) else {}
        timed = outcome.seconds if spec.sources[self.source].timed else None
        cost, noise = _first_amount(told.get("cost"), timed), told.get("noise")
        noises = noise if isinstance(noise, Mapping) else {spec.response: noise}
        run = replace(self, ticket=None, noise=_first_amount(noises.get(names[0]), self.noise))
        if cost is not None:
            run = replace(run, cost=cost, is_measured=True)
        if isinstance(response, Mapping):
            taken = {*names, *spec.input_names, *spec.knob_names, *RESERVED_COLUMNS}
            labels = {
                n: c for n, c in response.items() if n not in taken and not isinstance(c, list)
            }
            for name, column in zip(names[1:], spec.noise_columns[1:], strict=True):
                labels[column] = _first_amount(noises.get(name), labels.get(column))
            run = replace(run, labels={n: c for n, c in labels.items() if _is_cell(c)} | run.labels)
        if values := read_values(names, response):
            # A function that gives no number has failed to, unless it says otherwise. A cheap
            # source need not name an outcome that it does not compute.
            absent = FAILED if self.source == spec.target_id else NOT_MEASURED
            gaps = (
                WORDS.get(str(told[name]), FAILED) if name in told else absent for name in names
            )
            return run.with_results(
                [g if y is None else y for y, g in zip(values, gaps, strict=True)]
            )
        return replace(
            run, status="failed", failure_reason=outcome.reason or _lack(names, response)
        )


def read_values(names: Sequence[str], response: float | Mapping[str, Cell]) -> Values:
    """The value of each outcome in a response; nothing if it has none."""
    if not isinstance(response, Mapping):
        response = {names[0]: response} if len(names) == 1 else {}
    cells = map(response.get, names)
    values = tuple(float(y) if isinstance(y, int | float) and _is_cell(y) else None for y in cells)
    return values if any(value is not None for value in values) else ()


def runs_of(
    frame: pd.DataFrame, spec: Spec, space: Space, sources: Sequence[int], *, pending: bool
) -> list[Run]:
    """A run for each row of a table from `tidy_runs`, given the id of each row's source."""
    array, settings = read_arguments(frame, spec, space, sources)
    points = map(tuple, array.tolist())
    costs, noises = _amounts(frame, "cost"), _amounts(frame, "noise")
    for name in filter(frame.__contains__, spec.noise_columns[1:]):
        frame = frame.assign(**{name: _amounts(frame, name)})
    known = {*space.names, *spec.knob_names, *RESERVED_COLUMNS, *spec.outcomes}
    labels: list[dict[str, Cell]] = [{} for _ in sources]
    for name in (name for name in frame.columns if name not in known):
        for own, cell in zip(labels, frame[name].tolist(), strict=True):
            if cell is not None and (type(cell) is str or (cell := plain(cell)) is not None):
                own[str(name)] = cell
    columns = [[PENDING] * len(frame) if pending else result_cells(frame[n]) for n in spec.outcomes]
    reasons = list(frame.get("failure_reason", [None] * len(frame)))

    runs = []
    rows = zip(points, sources, costs, zip(*columns, strict=True), strict=True)
    for i, (point, source, cost, cells) in enumerate(rows):
        more: dict[str, Any] = {"labels": labels[i], "setting": settings[i]}
        more["is_measured"] = cost is not None and not pending
        if cost is None:
            cost = space.cost(spec.sources[source], point, settings[i])
        if all(map(is_value, cells)):  # As `with_results` has it, far sooner.
            runs.append(Run(point, source, cost, "done", cells, (), noises[i], **more))
            continue
        run = Run(point, source, cost, noise=noises[i], **more).with_results(cells)
        if run.status == FAILED:
            lack = _lack(spec.outcomes, dict(zip(spec.outcomes, cells, strict=True)))
            run = replace(run, failure_reason=str(plain(reasons[i]) or lack))
        runs.append(run)
    return runs


def result_cells(column: pd.Series) -> list[Any]:
    """The cells of an outcome: floats, with NaN for a blank, and the words of `Gap`."""
    if pd.api.types.is_any_real_numeric_dtype(column):
        return list(numbers(column).tolist())
    cells = column.tolist()
    is_word = [isinstance(cell, str) and cell in WORDS for cell in cells]
    values = numbers(column.astype(object).mask(is_word)).tolist()
    return [cell if word else y for cell, word, y in zip(cells, is_word, values, strict=True)]


def status_columns(outcomes: Sequence[str], runs: Sequence[Run]) -> dict[str, list[Gap | None]]:
    """Why values are missing, for each outcome in which an empty cell would not always tell."""
    # Empty cells alone would make the run pending or failed, and beside a value say "not measured".
    telling = [(run, set(run.values) == {None}) for run in runs if run.gaps]
    return {
        status_column(name): [run.gap(at) for run in runs]
        for at, name in enumerate(outcomes)
        if any(is_empty or run.gaps[at] in (FAILED, PENDING) for run, is_empty in telling)
    }


def misnaming(spec: Spec, run: Run, outcome: Outcome, known: Collection[str], is_new: bool) -> str:
    """Why a function's result shows a slip in the names of the outcomes; empty if it does not.

    Args:
        spec, run, outcome: The campaign, the run and its result.
        known: The outcomes of which the campaign has a value.
        is_new: Whether the source has yet to work. After that, it may leave out a value.
    """
    response = outcome.response
    stated = response if isinstance(response, Mapping) else {"": response}
    if len(spec.outcomes) == 1 or not read_values(list(stated), stated):
        return ""
    lacking = spec.outcomes if set(stated).isdisjoint(spec.outcomes) else []
    if run.source == spec.target_id:
        lacking = spec.goals.lacking(stated, known, is_target=True)
    if not (lacking := [name for name in lacking if is_new or name not in known]):
        return ""
    return (
        f"The function of {spec.sources[run.source].name!r} returned no {listed(lacking)}, but "
        f"{response}. It must return a mapping by name, with NaN for a value that is missing. "
        "This result is recorded."
    )


def _amounts(frame: pd.DataFrame, name: str) -> list[float | None]:
    """An optional column of costs or variances, None where it is empty."""
    if name not in frame.columns:
        return [None] * len(frame)
    values = numbers(frame[name])
    require(frame[name], ~np.isinf(values) & ~(values < 0), "is not a finite number, 0 or more")
    return [None if math.isnan(value) else value for value in values.tolist()]


def _first_amount(*values: Any) -> float | None:
    return next((float(value) for value in values if is_number(value) and value >= 0), None)


def _is_cell(value: Cell) -> bool:
    return math.isfinite(value) if isinstance(value, float) else value is not None


def _lack(names: Sequence[str], response: float | Mapping[str, Cell]) -> str:
    if isinstance(response, Mapping):
        if set(response) != set(names):
            return f"the result has no value for {listed(names)}: it was {response}"
        if len(names) > 1:
            return "no outcome has a value"
        response = response[names[0]]  # type: ignore[assignment]
    elif math.isfinite(response):
        return f"the result was {response}, and not a mapping with {listed(names)}"
    return f"the response was {response}"
