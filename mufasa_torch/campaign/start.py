"""The space-filling start design, and the test of when it has been enough.

Nothing here keeps state: what comes next follows from the runs so far, whoever chose them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.specs import Source
from mufasa_torch.utils.designs import distance_to_nearest, sobol_points

# The most that the design may take of the budget, and of the iterations.
TARGET_SHARE = 0.3
OTHERS_SHARE = 0.1
ITERATION_SHARE = 1 / 3
# What the design of each other source may cost, in runs of the target.
OTHERS_SPEND = 0.6

SOBOL_POINTS = 1024  # Looked through for a point that is new and affordable.


@dataclass(frozen=True)
class Allowance:
    """What is left to spend, pending runs deducted, and the ids of the sources to spend it on.

    Where inputs are fixed, `narrowed` has each source that can keep to them, with those bounds.
    """

    sources: tuple[int, ...]
    budget: float = math.inf
    iterations: float = math.inf
    narrowed: Mapping[int, Source] = field(default_factory=dict)

    def after(self, runs: Sequence[Run]) -> "Allowance":
        spent = math.fsum(run.cost for run in runs)
        return replace(self, budget=self.budget - spent, iterations=self.iterations - len(runs))


class StartDesign:
    """The design that follows on from the runs of a ledger.

    Each source has a Sobol sequence of its own; in a pool it takes the candidate farthest from
    those it has. Each cheap source gets from 2 to 2d + 2 runs, as its cost allows, and the target
    none: `suggest` places its first. Only where the others bring too few rows does the target make
    up for them. A small allowance shrinks the design.
    """

    def __init__(self, ledger: Ledger, seed: int, allowance: Allowance) -> None:
        self.ledger, self.seed, self.allowance = ledger, seed, allowance
        self.target = ledger.spec.target_id
        self.fewest_rows = min(2 * len(ledger.space.inputs) + 2, 6)
        self.sources = dict(enumerate(ledger.spec.sources)) | dict(allowance.narrowed)
        space, middle = ledger.space, np.full(len(ledger.space.inputs), 0.5)
        self.costs = [space.cost(s, space.from_unit(middle, s)) for s in ledger.spec.sources]
        self.sizes = self._sizes()

    def is_enough(self) -> bool:
        """Whether what has been told can carry adaptive steps.

        This waits for a design of ours to finish, and yet accepts a smaller one of the user's.
        """
        done = [run for run in self.ledger.having("done") if not self._is_in_vain(run)]
        if self._count(self.target, done) > 1 and len(done) >= self.fewest_rows:
            return True
        is_untried = not self._count(self.target, self.ledger.runs)
        if is_untried and self.costs[self.target] > self.allowance.budget:
            return False  # No survey could ever be put to use.
        short = self._short(self.ledger.having("done", "failed"))
        return bool(done) and all(self.next_run(source, [], math.inf) is None for source in short)

    def next_runs(self, count: int, *, extend: bool) -> list[Run]:
        """Up to `count` new runs: those the design lacks, then more like them if `extend`.

        A batch larger than the whole design is one of few rounds, so it includes the target.
        """
        runs: list[Run] = []
        sources = list(self.allowance.sources)
        while len(runs) < count:
            so_far = [*self.ledger.runs, *runs]
            choices = [source for source in self._short(so_far) if source in sources]
            if not choices and extend:
                choices = [source for source in sources if self.sizes[source]] or sources
                is_due = count > sum(self.sizes) and not self._count(self.target, so_far)
                if is_due and self.target in sources:
                    choices = [self.target]
            if not choices:
                break
            source = min(choices, key=lambda s: self._count(s, so_far) / max(self.sizes[s], 1))
            budget = (
                self.allowance.after(runs).budget if source == self.target else self._spare(runs)
            )
            if run := self.next_run(source, runs, budget):
                runs.append(run)
            else:
                sources.remove(source)
        return runs

    def _sizes(self) -> list[int]:
        runs, costs = self.ledger.runs, self.costs
        # Shares are of the whole campaign, or the design would shrink as it is carried out.
        budget = self.allowance.budget + math.fsum(run.cost for run in runs)
        most_runs = ITERATION_SHARE * (self.allowance.iterations + len(runs))
        d = len(self.ledger.space.inputs)
        others = [source for source in self.allowance.sources if source != self.target]

        sizes = [0] * len(costs)
        for source in others:
            wanted = np.clip(OTHERS_SPEND * costs[self.target] / costs[source], 2, 2 * d + 2)
            allowed = min(OTHERS_SHARE * budget / costs[source], most_runs) / len(others)
            spare = self._count(source, runs) + self._spare([]) / costs[source] / len(others)
            sizes[source] = int(min(wanted, allowed, spare) + 1e-9)
        failed = list(filter(self._is_in_vain, runs))
        from_others = sum(
            max(size, self._count(source, runs)) - self._count(source, failed)
            for source, size in enumerate(sizes)
            if source != self.target
        )
        if from_others < (2 if others else self.fewest_rows):
            affordable = TARGET_SHARE * budget / costs[self.target]
            wanted = self.fewest_rows - from_others
            sizes[self.target] = max(1, int(min(wanted, affordable, most_runs)))
        return sizes

    def _spare(self, planned: Sequence[Run]) -> float:
        """What the other sources may still spend, and leave the target its first run."""
        left, cost = self.allowance.after(planned), self.costs[self.target]
        is_untried = not self._count(self.target, [*self.ledger.runs, *planned])
        if is_untried and self.target in left.sources and cost <= left.budget:
            return left.budget - cost if left.iterations > 1 else 0.0
        return left.budget

    def _count(self, source: int, runs: Sequence[Run]) -> int:
        # The target's failures are made up for. Another source's are not: it may never work.
        failures_count = source != self.target
        return sum(r.source == source for r in runs if failures_count or not self._is_in_vain(r))

    def _is_in_vain(self, run: Run) -> bool:
        """Whether a run has ended without a value of any objective."""
        objectives = range(len(self.ledger.spec.goals.objectives))
        is_empty = run.status == "done" and all(run.value(at) is None for at in objectives)
        return is_empty or run.status == "failed"

    def _short(self, runs: Sequence[Run]) -> list[int]:
        return [s for s in self.allowance.sources if self._count(s, runs) < self.sizes[s]]

    def next_run(self, source: int, planned: list[Run], budget: float) -> Run | None:
        """The next run of a source, or None if it has no new point that can be paid for."""
        ledger, budget = self.ledger, min(budget, self.allowance.budget)
        cost = ledger.spec.sources[source].cost
        if not callable(cost) and cost > budget:
            return None
        taken = [run for run in (*ledger.runs, *planned) if run.source == source]
        generator = np.random.default_rng([self.seed, source])
        if pool := ledger.pool:
            rows = self._pool_order(source, taken, generator)
            options = (ledger.new_run(pool.points[row], source, int(row)) for row in rows)
        else:
            points = self._sobol_order(source, taken, generator)
            options = (ledger.new_run(point, source) for point in points)
        return next((run for run in options if run.cost <= budget), None)

    def _sobol_order(
        self, source: int, taken: list[Run], generator: np.random.Generator
    ) -> np.ndarray:
        space = self.ledger.space
        count = SOBOL_POINTS + len(taken) + 7 * min(len(taken), SOBOL_POINTS)
        unit = sobol_points(count, len(space.inputs), generator)
        points = space.from_unit(unit[len(taken) :], self.sources[source])
        return points[self._distance(space.to_unit(points), taken) > 1e-9]

    def _pool_order(
        self, source: int, taken: list[Run], generator: np.random.Generator
    ) -> np.ndarray:
        pool = self.ledger.pool
        assert pool is not None
        used = [run.candidate for run in taken if run.candidate is not None]
        rows = generator.permutation(np.setdiff1d(pool.rows_of(self.sources[source]), used))
        return rows[np.argsort(-self._distance(pool.unit[rows], taken), kind="stable")]

    def _distance(self, unit: np.ndarray, taken: list[Run]) -> np.ndarray:
        """From each point of the unit cube to the nearest run; infinite without runs."""
        return distance_to_nearest(unit, self.ledger.space.to_unit(self.ledger.points(taken)))
