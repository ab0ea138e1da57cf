"""The record of a campaign's runs: pending, done and failed."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from mufasa_torch.campaign.checks import whole_number
from mufasa_torch.campaign.curves import finished_runs
from mufasa_torch.campaign.gaps import FAILED, NOT_MEASURED, PENDING
from mufasa_torch.campaign.knobs import Knobs
from mufasa_torch.campaign.limits import MAX_EXACT_RUNS, MAX_RUN_CELLS, MAX_RUNS, check_limit
from mufasa_torch.campaign.listing import as_table, news_of_outside, news_of_unmatched
from mufasa_torch.campaign.matching import COARSEST_ROUNDING, distances, pair
from mufasa_torch.campaign.pool import Pool
from mufasa_torch.campaign.record import Run, Status, runs_of
from mufasa_torch.campaign.results import tidy_runs
from mufasa_torch.campaign.screening import news_of_wild, screened
from mufasa_torch.campaign.space import Point, Space
from mufasa_torch.campaign.specs import Setting, Spec
from mufasa_torch.campaign.tables import Table, positions
from mufasa_torch.execution.outcome import Outcome


class Ledger:
    """The runs in the order they were told.

    Every change is a single assignment to `runs`, so that neither a bad row nor an interrupt can
    leave half of it done. Runs that were taken back move to `retracted`, which tells a result
    that was dropped on purpose from one that was lost.
    """

    def __init__(self, spec: Spec, space: Space, pool: Pool | None) -> None:
        self.spec, self.space, self.pool, self.knobs = spec, space, pool, Knobs(spec)
        self._runs: tuple[Run, ...] = ()
        self.retracted: tuple[Run, ...] = ()
        self.last_id = 0
        self.notes: list[str] = []  # The lines of text above and below a table of the runs.

    @property
    def runs(self) -> tuple[Run, ...]:
        """Every run. A wild response counts as missing."""
        return self._runs

    @runs.setter
    def runs(self, runs: Sequence[Run]) -> None:
        self.number(runs)
        # Only results bear on the verdicts, and most changes bring none.
        is_news = [run for run in runs if run.status != "pending"] != self.having("done", "failed")
        self._runs = screened(self.space, runs) if is_news else tuple(runs)

    def number(self, runs: Sequence[Run]) -> None:
        """Give an id to each run that has none. In place, since callers know runs by identity."""
        self.last_id = max([self.last_id, *(run.id for run in runs)])
        for run in runs:
            if not run.id:
                self.last_id += 1
                object.__setattr__(run, "id", self.last_id)

    def check_room(self, runs: Sequence[Run], more: int = 0) -> None:
        """Raise a ValueError if `runs`, and so many `more` pending ones, would be too many."""
        exact = sum(run.is_target(self.spec) or run.status == "pending" for run in runs)
        self._check_size(len(runs) + more, exact + more)

    def having(self, *statuses: Status) -> list[Run]:
        return [run for run in self.runs if run.status in statuses]

    def waiting(self) -> list[Run]:
        """The pending runs, and those that have been made but still await some outcome."""
        return [run for run in self.runs if run.is_waiting]

    def has_worked(self, source: int) -> bool:
        own = (run for run in self.having("done") if run.source == source)
        return any(y is not None for run in own for y in run.values)

    def has_target_result(self) -> bool:
        own = (run for run in self.having("done") if run.is_target(self.spec))
        return any(y is not None for run in own for y in run.values)

    def observed(self, outcome: int) -> list[Run]:
        """The runs that have a value of this outcome."""
        return [run for run in self.having("done") if run.value(outcome) is not None]

    def setbacks(self) -> list[Run]:
        """The runs that show where to keep out: they have failed, in all outcomes or in one.

        A cheap source that has never given some outcome is taken to lack it, and not to fail.
        """
        outcomes = range(len(self.spec.outcomes))
        givers = [
            {self.spec.target_id, *(run.source for run in self.observed(at))} for at in outcomes
        ]
        return [
            run
            for run in self.having("done", "failed")
            if run.status == "failed"
            or (
                None in run.values
                and any(run.gap(at) == FAILED and run.source in givers[at] for at in outcomes)
            )
        ]

    def known_outcomes(self) -> set[str]:
        return {name for at, name in enumerate(self.spec.outcomes) if self.observed(at)}

    def contenders(self) -> list[Run]:
        """The observations that can be the best: the target's, within bounds and constraints."""
        observed = [run for run in self.having("done") if run.is_target(self.spec)]
        allowed = zip(observed, self.space.allows(self.points(observed)), strict=True)
        return [run for run, inside in allowed if inside and self.spec.goals.are_met(run.values)]

    def front(self) -> list[Run]:
        """The contenders that no other dominates, from the best in the first objective on."""
        runs, goals = self.contenders(), self.spec.goals.objectives.values()
        signs = [-1 if goal == "maximize" else 1 for goal in goals]
        losses = np.reshape([run.values[: len(signs)] for run in runs], (-1, len(signs))) * signs
        kept: list[int] = []
        # In this order a run can be dominated only by one that comes before it.
        for at in np.lexsort(losses.T[::-1]):
            gaps = losses[at] - losses[kept]
            if not ((gaps >= 0).all(axis=1) & gaps.any(axis=1)).any():
                kept.append(at)
        return [runs[at] for at in kept]

    def misses_reference(self) -> bool:
        """Whether there is a front, and no run on it beats the reference point."""
        goals = self.spec.goals
        aims = [
            (goals.outcome_id(name), -1 if goals.objectives[name] == "maximize" else 1, level)
            for name, level in goals.reference.items()
        ]
        front = self.front() if aims else []
        return bool(front) and not any(
            all(sign * (run.value(at) or 0.0) < sign * level for at, sign, level in aims)
            for run in front
        )

    def best(self) -> Run | None:
        """The contender that is best in the first objective."""
        return next(iter(self.front()), None)

    def accounts(self) -> pd.DataFrame:
        """For each source: how many runs are observed, failed and pending, and what it spent."""
        rows = []
        for source in range(len(self.spec.sources)):
            own = [run for run in self.runs if run.source == source]
            counts = Counter("pending" if run.is_waiting else run.status for run in own)
            spend = math.fsum(run.cost for run in own if run.status != "pending")
            rows.append((counts["done"], counts["failed"], counts["pending"], spend))
        names = pd.Index(self.spec.source_names, name="source")
        return pd.DataFrame(rows, index=names, columns=["count", "failed", "pending", "spend"])

    def points(self, runs: Sequence[Run]) -> np.ndarray:
        """The points of `runs`, `n x d`. A candidate's is the pool's, however it was rounded."""
        points = self.space.stack([run.point for run in runs])
        if self.pool:
            rows = np.array([-1 if run.candidate is None else run.candidate for run in runs], int)
            points[rows >= 0] = self.pool.points[rows[rows >= 0]]
        return points

    def new_run(
        self, point: Point, source: int, candidate: int | None = None, setting: Setting = ()
    ) -> Run:
        """A pending run at its declared cost, not yet in the ledger."""
        own = self.spec.sources[source]
        point = self.space.blanked(point, own)
        run = Run(
            tuple(map(float, point)), source, self.space.cost(own, point, setting), setting=setting
        )
        return self._at_candidate(run, candidate)

    def arguments(self, run: Run) -> dict[str, Any]:
        """What a run's function is called with, and what its templates are filled with."""
        return self.space.arguments(self.spec.sources[run.source], run.point, run.setting)

    def allows(self, runs: Sequence[Run]) -> np.ndarray:
        """Flags for the runs within the bounds, and the constraints if they have all the inputs."""
        points = self.points(runs)
        is_partial = np.array([bool(self.spec.sources[run.source].lacked) for run in runs], bool)
        return self.space.allows(points) | (is_partial & self.space.inside(points).all(axis=1))

    def finish(self, pending: Run, outcome: Outcome) -> None:
        """Record the result of a pending run, unless it has been recorded already."""
        if pending in self.runs:
            others = (run for run in self.runs if run is not pending)
            self.runs = (*others, *finished_runs(self.spec, pending, outcome))

    def amend(self, run: Run, **changes: Any) -> Run:
        """Put a changed copy of a run in its place, and return that."""
        amended = replace(run, **changes)
        self.runs = tuple(amended if other is run else other for other in self.runs)
        return amended

    def retract(self, rows: Any) -> None:
        """Take back all the told runs at these positions, or none."""
        told = self.having("done", "failed")
        if isinstance(rows, pd.DataFrame):
            raise ValueError("retract takes row numbers, such as the index of some observations.")
        taken: dict[Run, None] = {}
        for row in rows if np.iterable(rows) and not isinstance(rows, str) else [rows]:
            if whole_number(row, "A row to retract", minimum=0) >= len(told):
                raise ValueError(f"There is no row {row}: observations has {len(told)} rows.")
            taken[told[int(row)]] = None
        self.retracted += tuple(taken)
        self.runs = tuple(run for run in self.runs if run not in taken)

    def add(self, table: Table, *, pending: bool) -> None:
        """Add all the rows of a table, or none."""
        self.record(self._tidy(table, pending=pending), pending=pending)

    def record(self, frame: pd.DataFrame, *, pending: bool = False) -> None:
        """Add all the rows of a table that is as `tidy_runs` gives it, or none."""
        rows = self._runs_of(frame, pending=pending)
        candidates = self._candidates(rows)
        answered, resembled = pair(self.space, [] if pending else self.waiting(), rows, candidates)
        answered = self._completed(rows, set(answered.values())) | answered
        used = {(run.source, run.candidate) for run in self.runs}
        new, places, replaced = [], [], set()
        for at, (label, row) in enumerate(zip(frame.index.tolist(), rows, strict=True)):
            if (plan := answered.get(at)) and row.status == "pending":
                continue
            if plan:
                row = self._in_place_of(plan, row, candidates[at])
                replaced.add(plan)
            elif candidates[at]:
                unused = (index for index in candidates[at] if (row.source, index) not in used)
                row = self._at_candidate(row, next(unused, candidates[at][0]))
            used.add((row.source, row.candidate))
            new.append(row)
            places += [label] * (row.status != "pending")
        runs = [*(run for run in self.runs if run not in replaced), *new]
        self.check_room(runs)
        after = screened(self.space, runs)
        news = [
            news_of_outside(self, frame, rows),
            news_of_unmatched(self, {frame.index[at]: plan for at, plan in resembled.items()}),
            news_of_wild(self.spec, self.space, self.runs, after, places),
        ]
        for text in filter(None, news):
            warnings.warn(text, stacklevel=4)
        self.number(after)
        self._runs = after
        self.spec.units.update(frame.attrs.get("units", {}) | self.spec.units)

    def withdraw(self, table: Table | None) -> None:
        """Stop waiting for the runs that a table lists, or for all. Their values so far stay."""
        ended = set(self.waiting())
        if table is not None:
            frame = self._tidy(table, pending=True)
            rows = self._runs_of(frame, pending=True)
            answered = pair(self.space, self.waiting(), rows, self._candidates(rows)).answered
            for at, label in enumerate(frame.index):
                if at not in answered:
                    raise ValueError(f"Row {label} is not pending, so it cannot be withdrawn.")
            ended = set(answered.values())
        self.runs = tuple(
            replace(run, gaps=tuple(NOT_MEASURED if g == PENDING else g for g in run.gaps))
            if run in ended
            else run
            for run in self.runs
            if run not in ended or run.status != "pending"
        )

    def frame(self, runs: Sequence[Run], *, results: bool) -> pd.DataFrame:
        return as_table(self, runs, results=results)

    def _tidy(self, table: Table, *, pending: bool) -> pd.DataFrame:
        own_columns = self.pool.labels if self.pool else ()
        return tidy_runs(
            table, self.spec, own_columns, self.known_outcomes(), results=not pending, stacklevel=4
        )

    def _runs_of(self, frame: pd.DataFrame, *, pending: bool) -> list[Run]:
        sources = positions(frame["source"], self.spec.source_names)
        # How many of its runs are turned down shows only once they are read.
        is_target = (sources == self.spec.target_id) & (
            not self.spec.sources[self.spec.target_id].knobs
        )
        self._check_size(len(frame), len(frame) if pending else is_target.sum())
        return runs_of(frame, self.spec, self.space, sources.tolist(), pending=pending)

    def _check_size(self, count: int, exact: int) -> None:
        check_limit(count, MAX_RUNS, "runs")
        check_limit(exact, MAX_EXACT_RUNS, "runs that are the target's or pending")
        check_limit(count * len(self.space.inputs), MAX_RUN_CELLS, "values of inputs in all runs")

    def _candidates(self, rows: Sequence[Run]) -> list[list[int]]:
        if self.pool is None:
            return [[]] * len(rows)
        found = self.pool.matches(self.points(rows), [row.labels for row in rows])
        # Some of a candidate's inputs do not say which it is.
        return [
            [] if self.spec.sources[r.source].lacked else f
            for r, f in zip(rows, found, strict=True)
        ]

    def _at_candidate(self, run: Run, candidate: int | None) -> Run:
        if self.pool is None or candidate is None:
            return run
        return replace(run, candidate=candidate, labels=self.pool.labels_of(candidate) | run.labels)

    def _completed(self, rows: Sequence[Run], taken: set[Run]) -> dict[int, Run]:
        """The rows that repeat a run's settings and values, and add one that was not measured."""
        place = attrgetter("source", "point", "setting")
        unfinished = {place(run): run for run in self.runs if NOT_MEASURED in run.gaps}
        found = {}
        for at, row in enumerate(rows if unfinished else ()):
            run = unfinished.get(place(row))
            if run and run not in taken and row.values:
                old, new = (
                    {(k, y) for k, y in enumerate(r.values) if y is not None} for r in (run, row)
                )
                if old and old < new:
                    found[at] = unfinished.pop(place(row))
        return found

    def _in_place_of(self, plan: Run, row: Run, candidates: list[int]) -> Run:
        """A told row with the id of the run that it answers, and that one's candidate if it can."""
        if plan.status != "pending" and not row.is_measured:  # The run has been paid.
            row = replace(row, cost=plan.cost, is_measured=plan.is_measured)
        gaps = distances(self.space, self.space.to_unit(np.array([row.point])), plan)
        is_kept = plan.candidate in candidates or (
            not candidates and gaps.max() <= COARSEST_ROUNDING
        )
        candidate = plan.candidate if is_kept else next(iter(candidates), None)
        return self._at_candidate(plan.answered_by(row), candidate)
