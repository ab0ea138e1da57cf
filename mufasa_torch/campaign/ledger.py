"""The record of a campaign's runs: pending, done and failed."""

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mufasa_torch.campaign.checks import whole_number
from mufasa_torch.campaign.limits import MAX_EXACT_RUNS, MAX_RUN_CELLS, MAX_RUNS, check_limit
from mufasa_torch.campaign.pool import Pool
from mufasa_torch.campaign.record import Run, Status, runs_of
from mufasa_torch.campaign.results import tidy_runs
from mufasa_torch.campaign.screening import as_told, is_wild, news_of_wild, screened
from mufasa_torch.campaign.space import ROUNDING_TOLERANCE, Point, Space
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.campaign.tables import Table, positions
from mufasa_torch.execution.outcome import Outcome
from mufasa_torch.execution.receipts import Receipt


class Ledger:
    """The runs in the order they were told.

    Every change is a single assignment to `runs`, so that neither a bad row nor an interrupt can
    leave half of it done. Runs that were taken back move to `retracted`, which tells a result
    that was dropped on purpose from one that was lost.
    """

    def __init__(self, spec: Spec, space: Space, pool: Pool | None) -> None:
        self.spec, self.space, self.pool = spec, space, pool
        self._runs: tuple[Run, ...] = ()
        self.retracted: tuple[Run, ...] = ()
        self.last_id = 0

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
        exact = sum(run.source == self.spec.target_id or run.status == "pending" for run in runs)
        self._check_size(len(runs) + more, exact + more)

    def having(self, *statuses: Status) -> list[Run]:
        return [run for run in self.runs if run.status in statuses]

    def has_worked(self, source: int) -> bool:
        return any(run.source == source for run in self.having("done"))

    def observed(self, outcome: int) -> list[Run]:
        """The runs that have a value of this outcome."""
        return [run for run in self.having("done") if run.value(outcome) is not None]

    def setbacks(self) -> list[Run]:
        """The runs that show where to keep out: they failed, or lack an outcome that was due.

        One is due once its source has given it. From the target the objectives always are, and
        all outcomes in a run that the campaign made itself. Older rows may never have had one.
        """
        spec, setbacks = self.spec, []
        given: dict[int, set[int]] = defaultdict(set)
        for run in self.having("done", "failed"):
            has = {at for at, y in enumerate(run.values) if y is not None}
            due = given[run.source] = given[run.source] | has
            if run.source == spec.target_id:
                due = due.union(
                    range(len(spec.outcomes if run.attempts else spec.goals.objectives))
                )
            if run.status == "failed" or due != has:
                setbacks.append(run)
        return setbacks

    def known_outcomes(self) -> set[str]:
        return {name for at, name in enumerate(self.spec.outcomes) if self.observed(at)}

    def contenders(self) -> list[Run]:
        """The observations that can be the best: the target's, within bounds and constraints."""
        observed = [run for run in self.having("done") if run.source == self.spec.target_id]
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

    def best(self) -> Run | None:
        """The contender that is best in the first objective."""
        return next(iter(self.front()), None)

    def accounts(self) -> pd.DataFrame:
        """For each source: how many runs are observed, failed and pending, and what it spent."""
        rows = []
        for source in range(len(self.spec.sources)):
            own = [run for run in self.runs if run.source == source]
            counts = Counter(run.status for run in own)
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

    def new_run(self, point: Point, source: int, candidate: int | None = None) -> Run:
        """A pending run at its declared cost, not yet in the ledger."""
        cost = self.space.cost(self.spec.sources[source], point)
        return self._at_candidate(Run(tuple(map(float, point)), source, cost), candidate)

    def finish(self, pending: Run, outcome: Outcome) -> None:
        """Record the result of a pending run, unless it has been recorded already."""
        if pending in self.runs:
            others = (run for run in self.runs if run is not pending)
            self.runs = (*others, pending.finished(self.spec, outcome))

    def amend(self, run: Run, **changes: Any) -> Run:
        """Put a changed copy of a run in its place, and return that."""
        amended = replace(run, **changes)
        self.runs = tuple(amended if other is run else other for other in self.runs)
        return amended

    def collect(self, receipts: Path) -> list[Run]:
        """Finish the pending runs whose workers left an outcome in this folder, and list them."""
        collected = []
        for run in self.having("pending"):
            if run.ticket and (outcome := Receipt(receipts / run.ticket).outcome()):
                self.finish(run, outcome)
                collected.append(run)
        return collected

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
        runs = list(self.runs)
        waiting = [] if pending else self.having("pending")
        used = {(run.source, run.candidate) for run in runs}
        frame, rows = self._read(table, pending=pending)
        for row, candidates in zip(rows, self._candidates(rows), strict=True):
            if waiting and (answered := self._answered(row, candidates, waiting)):
                waiting.remove(answered)
                runs.remove(answered)
                row, candidate = replace(row, id=answered.id), answered.candidate
            else:
                unused = (index for index in candidates if (row.source, index) not in used)
                candidate = next(unused, candidates[0] if candidates else None)
            used.add((row.source, candidate))
            runs.append(self._at_candidate(row, candidate))
        self.check_room(runs)
        self._warn_outside(frame, rows)
        after = screened(self.space, runs)
        places = () if pending else frame.index.tolist()
        if news := news_of_wild(self.spec, self.space, self.runs, after, places):
            warnings.warn(news, stacklevel=3)
        self.number(after)
        self._runs = after

    def withdraw(self, table: Table | None) -> None:
        """Remove the pending runs that a table lists, or all of them."""
        kept = []
        if table is not None:
            kept = self.having("pending")
            frame, rows = self._read(table, pending=True)
            for label, row, found in zip(frame.index, rows, self._candidates(rows), strict=True):
                answered = self._answered(row, found, kept)
                if answered is None:
                    raise ValueError(f"Row {label} is not pending, so it cannot be withdrawn.")
                kept.remove(answered)
        self.runs = tuple(run for run in self.runs if run.status != "pending" or run in kept)

    def frame(self, runs: Sequence[Run], *, results: bool) -> pd.DataFrame:
        """A table of `runs`: the inputs, the source, optionally the results, then the labels."""
        columns: dict[str, Any] = self.space.columns([run.point for run in runs])
        columns["source"] = pd.Series(
            [self.spec.sources[run.source].name for run in runs], dtype=str
        )
        if results:
            for at, name in enumerate(self.spec.outcomes):
                columns[name] = np.array([as_told(run).value(at) for run in runs], dtype=float)
            columns["cost"] = np.array([run.cost for run in runs], dtype=float)
            if any(run.noise is not None for run in runs):
                columns["noise"] = np.array([run.noise for run in runs], dtype=float)
            columns["failed"] = np.array([run.status == "failed" for run in runs], dtype=bool)
            if columns["failed"].any() or any(map(is_wild, runs)):
                columns["failure_reason"] = [run.failure_reason for run in runs]
        labels = [
            *(self.pool.labels if self.pool else ()),
            *(n for run in runs for n in run.labels),
        ]
        for name in dict.fromkeys(labels):
            columns[name] = [run.labels.get(name) for run in runs]
        return pd.DataFrame(columns)

    def _read(self, table: Table, *, pending: bool) -> tuple[pd.DataFrame, list[Run]]:
        own_columns = self.pool.labels if self.pool else ()
        frame = tidy_runs(
            table, self.spec, own_columns, self.known_outcomes(), results=not pending, stacklevel=4
        )
        sources = positions(frame["source"], self.spec.source_names)
        is_target = sources == self.spec.target_id
        self._check_size(len(frame), len(frame) if pending else is_target.sum())
        return frame, runs_of(frame, self.spec, self.space, sources.tolist(), pending=pending)

    def _check_size(self, count: int, exact: int) -> None:
        check_limit(count, MAX_RUNS, "runs")
        check_limit(exact, MAX_EXACT_RUNS, "runs that are the target's or pending")
        check_limit(count * len(self.space.inputs), MAX_RUN_CELLS, "values of inputs in all runs")

    def _candidates(self, rows: Sequence[Run]) -> list[list[int]]:
        if self.pool is None:
            return [[]] * len(rows)
        return self.pool.matches(self.points(rows), [row.labels for row in rows])

    def _at_candidate(self, run: Run, candidate: int | None) -> Run:
        if self.pool is None or candidate is None:
            return run
        return replace(run, candidate=candidate, labels=self.pool.labels_of(candidate) | run.labels)

    def _answered(self, row: Run, candidates: list[int], waiting: list[Run]) -> Run | None:
        """The run among `waiting` that `row` stands for, if there is one."""
        waiting = [run for run in waiting if run.source == row.source]
        if candidates or not waiting:
            return next((run for run in waiting if run.candidate in candidates), None)
        unit = self.space.to_unit
        gaps = np.abs(unit(self.points(waiting)) - unit(np.array(row.point)))
        distance = np.where(self.space.is_discrete & (gaps > 0), np.inf, gaps).max(axis=1)
        return waiting[distance.argmin()] if distance.min() <= ROUNDING_TOLERANCE else None

    def _warn_outside(self, frame: pd.DataFrame, rows: list[Run]) -> None:
        points = self.points(rows)
        outside = np.flatnonzero(~self.space.allows(points))
        if len(outside):
            others = f", as are {len(outside) - 1} more outside the bounds" * (len(outside) > 1)
            warnings.warn(
                f"Row {frame.index[outside[0]]}{self.space.objection(points[outside[0]])}. "
                f"The row is used all the same{others}.",
                stacklevel=4,
            )
