"""The space-filling start design, and the test of when it has been enough.

Nothing here keeps state: what comes next follows from the runs so far, whoever chose them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from mufasa_torch.campaign.ledger import Ledger, Run

# The most that the design may take of the budget, and of the iterations.
TARGET_SHARE = 0.3
OTHERS_SHARE = 0.1
ITERATION_SHARE = 1 / 3

SOBOL_POINTS = 1024  # Looked through for a point that is new and affordable.


@dataclass(frozen=True)
class Allowance:
    """What is left to spend, pending runs deducted, and the ids of the sources to spend it on."""

    sources: tuple[int, ...]
    budget: float = math.inf
    iterations: float = math.inf

    def after(self, runs: Sequence[Run]) -> "Allowance":
        spent = math.fsum(run.cost for run in runs)
        return Allowance(self.sources, self.budget - spent, self.iterations - len(runs))


class StartDesign:
    """The design that follows on from the runs of a ledger.

    Each source has a Sobol sequence of its own; in a pool it takes the candidate farthest from
    those it has. The target gets two or three runs. Each other source gets as many as one target
    run would pay for, from 2 to 2d + 2. A small allowance shrinks the design, to one target run
    at the least.
    """

    def __init__(self, ledger: Ledger, seed: int, allowance: Allowance) -> None:
        self.ledger, self.seed, self.allowance = ledger, seed, allowance
        self.target = ledger.spec.target_id
        self.fewest_rows = min(2 * len(ledger.space.inputs) + 2, 6)
        self.sizes = self._sizes()

    def is_enough(self) -> bool:
        """Whether what has been told can carry adaptive steps.

        Unless it is its only one, the target's last run is the last of the design. So this waits
        for a design of ours to finish, and yet accepts a smaller one of the user's.
        """
        done = self.ledger.having("done")
        on_target = self._count(self.target, done)
        if on_target == 0:
            return False
        short = self._short(self.ledger.having("done", "failed"))
        if on_target > 1 and len(done) >= self.fewest_rows:
            short = [source for source in short if source == self.target]
        return all(self.next_run(source, [], math.inf) is None for source in short)

    def next_runs(self, count: int, *, extend: bool) -> list[Run]:
        """Up to `count` new runs: those the design lacks, then more like them if `extend`."""
        runs: list[Run] = []
        sources = list(self.allowance.sources)
        while len(runs) < count:
            so_far = [*self.ledger.runs, *runs]
            choices = [source for source in self._short(so_far) if source in sources]
            if any(source != self.target for source in choices) and (
                self._count(self.target, so_far) >= max(self.sizes[self.target] - 1, 1)
            ):
                choices = [source for source in choices if source != self.target]
            if not choices and extend:
                choices = sources
            if not choices:
                break
            source = min(choices, key=lambda choice: self._progress(choice, so_far))
            if run := self.next_run(source, runs, self.allowance.after(runs).budget):
                runs.append(run)
            else:
                sources.remove(source)
        return runs

    def _sizes(self) -> list[int]:
        spec, space, runs = self.ledger.spec, self.ledger.space, self.ledger.runs
        # Shares are of the whole campaign, or the design would shrink as it is carried out.
        budget = self.allowance.budget + math.fsum(run.cost for run in runs)
        iterations = self.allowance.iterations + len(runs)
        d = len(space.inputs)
        costs = np.array([space.cost(s, space.from_unit(np.full(d, 0.5), s)) for s in spec.sources])
        others = [source for source in self.allowance.sources if source != self.target]

        sizes = np.zeros(len(costs))
        sizes[others] = np.minimum(
            np.clip(costs[self.target] / costs[others], 2, 2 * d + 2),
            OTHERS_SHARE * budget / (len(others) * costs[others]),
        )
        wanted = min(d + 1, 3) if others else self.fewest_rows
        most_runs = ITERATION_SHARE * iterations
        affordable = TARGET_SHARE * budget / costs[self.target]
        on_target = max(1, int(min(wanted, affordable, most_runs / (2 if others else 1))))
        if others:
            sizes = np.minimum(sizes, max(most_runs - on_target, 0) / len(others))
        sizes[self.target] = on_target
        return [int(size) for size in sizes]

    def _count(self, source: int, runs: Sequence[Run]) -> int:
        # The target's failures are made up for. Another source's are not: it may never work.
        failures_count = source != self.target
        return sum(run.source == source for run in runs if failures_count or run.status != "failed")

    def _short(self, runs: Sequence[Run]) -> list[int]:
        return [s for s in self.allowance.sources if self._count(s, runs) < self.sizes[s]]

    def _progress(self, source: int, runs: Sequence[Run]) -> tuple[float, bool]:
        return self._count(source, runs) / max(self.sizes[source], 1), source != self.target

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
        power = math.ceil(math.log2(SOBOL_POINTS + 8 * len(taken)))
        unit = qmc.Sobol(len(space.inputs), rng=generator).random_base2(power)
        points = space.from_unit(unit[len(taken) :], self.ledger.spec.sources[source])
        return points[self._distance(space.to_unit(points), taken) > 1e-9]

    def _pool_order(
        self, source: int, taken: list[Run], generator: np.random.Generator
    ) -> np.ndarray:
        pool, space = self.ledger.pool, self.ledger.space
        assert pool is not None
        inside = space.inside(pool.points, self.ledger.spec.sources[source]).all(axis=1)
        used = [run.candidate for run in taken if run.candidate is not None]
        rows = generator.permutation(np.setdiff1d(np.flatnonzero(inside), used))
        return rows[np.argsort(-self._distance(pool.unit[rows], taken), kind="stable")]

    def _distance(self, unit: np.ndarray, taken: list[Run]) -> np.ndarray:
        """From each point of the unit cube to the nearest run; infinite without runs."""
        tree = KDTree(self.ledger.space.to_unit(self.ledger.points(taken)))
        return np.asarray(tree.query(unit)[0])
