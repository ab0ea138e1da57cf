"""The space-filling start design, and the test of when it has been enough.

Nothing here keeps state: what comes next follows from the runs so far, whoever chose them.
"""

import math
from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.loop.problem import Allowance, Problem
from mufasa_torch.loop.runs import Runs
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.optim.settings import WORTH_TURNING_DOWN, at_full_fidelity
from mufasa_torch.utils.designs import distance_to_nearest
from mufasa_torch.utils.rows import with_source

# The most that the design may take of the budget, and of the iterations.
TARGET_SHARE = 0.3
OTHERS_SHARE = 0.1
ITERATION_SHARE = 1 / 3
# What the design of each other source may cost, in runs of the target.
OTHERS_SPEND = 0.6
# The design takes the settings of knobs that are declared to cost between these shares of the
# target's, where there are any. They stand for several sources, so it spends twice as much there.
SURVEY_SHARES = 0.2, 0.04
# Where costs vary, it passes over points that cost this many times as much as the middle does.
_DEAR = 1.5

_APART = 5e-3  # In the unit cube.
_SOBOL_POINTS = 1024  # Looked through for a point that is new and affordable.


class StartDesign:
    """The design that follows on from a replicate's finished runs and its `p x (d+1)` pending ones.

    Each source has a Sobol sequence of its own; in a pool it takes the candidate farthest from
    those it has. Each cheap source gets from 2 to 2d + 2 runs, as its cost allows, and the target
    none: `suggest` places its first. Only where the others bring too few rows does the target make
    up for them. A small allowance shrinks the design, and leaves the dearer sources out of it.
    A target with knobs counts as two sources: itself, and a cheap one when it is turned down.
    """

    def __init__(
        self, problem: Problem, runs: Runs, pending: Tensor, seed: int, allowance: Allowance
    ) -> None:
        self.problem, self.runs, self.pending = problem, runs, pending
        structure = self.structure = problem.structure
        self.seed, self.offered, self.target = seed, allowance, problem.target
        is_turned = self.target in allowance.sources and bool(structure.knobs_of(self.target))
        self.allowance = replace(
            allowance, sources=(*allowance.sources, *[structure.turned_down] * is_turned)
        )
        self.d = problem.bounds.shape[-1] - len(structure.knobs)
        self.fewest_rows = min(2 * self.d + 2, 6)
        sources = structure.kinds(runs.X).long()
        is_useful = runs.has_value[:, problem.aims.objectives].any(-1)
        self.useful, self.in_vain = (Counter(sources[f].tolist()) for f in (is_useful, ~is_useful))
        # The target's failures are made up for. Another source's are not: it may never work.
        self.told = self.useful + self.in_vain - Counter({self.target: self.in_vain[self.target]})
        self.asked = self.told + Counter(structure.kinds(pending).long().tolist())

    def is_enough(self) -> bool:
        """Whether what has been told can carry adaptive steps.

        This waits for a design of ours to finish, and yet accepts a smaller one of the user's.
        """
        if self.useful[self.target] > 1 and self.useful.total() >= self.fewest_rows:
            return True
        if not self.asked[self.target] and self.costs[self.target] > self.allowance.budget:
            return False  # No survey could ever be put to use.
        is_short = (self._next_row(s, [], math.inf) is not None for s in self._short(self.told))
        return bool(self.useful) and not any(is_short)

    def next_rows(self, count: int, *, extend: bool) -> list[Tensor]:
        """Up to `count` new rows: those the design lacks, then more like them if `extend`.

        A batch larger than the whole design is one of few rounds, so it includes the target.
        """
        rows: list[Tensor] = []
        sources, counts, left = list(self.allowance.sources), self.asked.copy(), self.allowance
        while len(rows) < count:
            choices = [source for source in self._short(counts) if source in sources]
            if not choices and extend:
                choices = [source for source in sources if self.sizes[source]] or sources
                if (
                    count > self.sizes.total()
                    and not counts[self.target]
                    and self.target in sources
                ):
                    choices = [self.target]
            if not choices:
                break
            source = min(choices, key=lambda s: counts[s] / max(self.sizes[s], 1))
            budget = left.budget if source == self.target else self._spare(left, counts)
            if (row := self._next_row(source, rows, budget)) is None:
                sources.remove(source)
                continue
            rows.append(row)
            counts[source] += 1
            left = left.after([self.problem.costs.of_rows(row).item()])
        return rows

    @cached_property
    def domains(self) -> dict[int, Domain]:
        whole = self.problem.domains(self.offered) if self.offered.sources else {}
        if not self.structure.knobs:
            return whole
        return {
            kind: self._settings(kind, whole[self._id(kind)]) for kind in self.allowance.sources
        }

    @cached_property
    def costs(self) -> dict[int, float]:
        """That of the target and of each source on offer, in the middle of the domain."""
        middle, sources = self.problem.bounds.mean(0).unsqueeze(0), {self.target, *self.domains}
        inputs = {s: self.domains[s].clip(middle) if s in self.domains else middle for s in sources}
        inputs[self.target] = self.structure.at_full_fidelity(inputs[self.target])
        if self.structure.knobs:  # Each is in the middle of the settings that the design takes.
            knobs = list(self.structure.input_knobs)
            for kind, domain in self.domains.items():
                inputs[kind][:, knobs] = domain.bounds.mean(0)[knobs]
        rows = {source: self._rows(source, x) for source, x in inputs.items()}
        return {source: self.problem.costs.of_rows(row).item() for source, row in rows.items()}

    @cached_property
    def sizes(self) -> Counter[int]:
        costs, allowance, d = self.costs, self.allowance, self.d
        # Shares are of the whole campaign, or the design would shrink as it is carried out.
        under_way = self.problem.costs.of_rows(self.pending).tolist()
        budget = allowance.budget + math.fsum([*self.runs.cost.tolist(), *under_way])
        most_runs = ITERATION_SHARE * (allowance.iterations + len(self.runs) + len(self.pending))

        def size(source: int, sharing: int) -> int:
            spend = OTHERS_SPEND * (2 if self.structure.knobs_of(self._id(source)) else 1)
            wanted = np.clip(spend * costs[self.target] / costs[source], 2, 2 * d + 2)
            allowed = min(OTHERS_SHARE * budget / costs[source], most_runs) / sharing
            spare = self._spare(allowance, self.asked) / costs[source] / sharing
            return int(min(wanted, allowed, self.asked[source] + spare) + 1e-9)

        others = sorted(set(allowance.sources) - {self.target}, key=lambda s: (costs[s], s))
        if costs.get(self.structure.turned_down, 0) > WORTH_TURNING_DOWN * costs[self.target]:
            others.remove(self.structure.turned_down)
        while len(others) > 1 and size(others[-1], len(others)) < 2:
            others.pop()
        sizes = Counter({source: size(source, len(others)) for source in others})
        cheap = (sizes.keys() | self.asked.keys()) - {self.target}
        from_others = sum(max(sizes[s], self.asked[s]) - self.in_vain[s] for s in cheap)
        if from_others < (2 if others else self.fewest_rows):
            affordable = TARGET_SHARE * budget / costs[self.target]
            wanted = self.fewest_rows - from_others
            sizes[self.target] = max(1, int(min(wanted, affordable, most_runs)))
        return sizes

    def _id(self, kind: int) -> int:
        return self.target if kind == self.structure.turned_down else kind

    def _rows(self, kind: int, X: Tensor) -> Tensor:
        return with_source(X, self._id(kind), X.shape[-1])

    def _settings(self, kind: int, domain: Domain) -> Domain:
        """A source's domain, cut down to the settings of its knobs that suit a survey."""
        if kind == self.target:
            return at_full_fidelity(domain, self.structure)
        knobs = list(self.structure.knobs_of(self._id(kind)))
        full = self.structure.at_full_fidelity(domain.clip(self.problem.bounds.mean(0)))
        far, (low, high) = full.clone(), domain.bounds
        far[knobs] = low.where(full - low >= high - full, high)[knobs]
        ray = domain.clip(torch.lerp(full, far, torch.linspace(0, 1, 129).to(full).unsqueeze(-1)))
        costs = self.problem.declared or self.problem.costs
        shares = costs.of_rows(self._rows(kind, ray)) / costs.of_rows(
            self.structure.at_target(full)
        )
        ends = [
            ray[min(int((shares > each).cumprod(0).sum()), len(ray) - 1)] for each in SURVEY_SHARES
        ]
        bounds = domain.bounds.clone()
        bounds[:, knobs] = torch.stack(ends).sort(dim=0).values[:, knobs]
        return replace(domain, bounds=bounds)

    def _spare(self, left: Allowance, counts: Counter[int]) -> float:
        """What the other sources may still spend, and leave the target its first run."""
        cost = self.costs[self.target]
        if not counts[self.target] and self.target in left.sources and cost <= left.budget:
            return left.budget - cost if left.iterations > 1 else 0.0
        return left.budget

    def _short(self, counts: Counter[int]) -> list[int]:
        return [s for s in self.allowance.sources if counts[s] < self.sizes[s]]

    def _next_row(self, source: int, planned: list[Tensor], budget: float) -> Tensor | None:
        """The next row of a source, or None if it has no new point that can be paid for."""
        problem, domain = self.problem, self.domains[source]
        rows = torch.cat([self.runs.X, self.pending, *(row[None] for row in planned)])
        taken = problem.to_unit(rows[self.structure.kinds(rows) == source]).numpy(force=True)
        position = [*problem.sources, self.structure.turned_down].index(source)
        generator = np.random.default_rng([self.seed, position])
        if domain.candidates is None:
            count = _SOBOL_POINTS + len(taken) + 7 * min(len(taken), _SOBOL_POINTS)
            points = domain.sequence(count, generator)[len(taken) :]
        else:
            points = domain.candidates[generator.permutation(len(domain.candidates))]
        unit = problem.to_unit(self._rows(source, points))
        distance = distance_to_nearest(unit.numpy(force=True), taken)
        order = np.flatnonzero(distance > 1e-9)
        if domain.candidates is None:
            # Under constraints the sequence is less even, and two runs could all but coincide.
            order = order[np.argsort(distance[order] < _APART, kind="stable")]
        else:
            order = order[np.argsort(-distance[order], kind="stable")]
        points = points[order]
        rows = self._rows(source, points[domain.contains(points)])
        # A cost may be slow to ask for, and mostly one will do.
        for part in rows.tensor_split([1, 32]):
            cost = problem.costs.of_rows(part)
            is_open = cost <= min(budget, self.allowance.budget)
            if (is_fair := is_open & (cost <= _DEAR * self.costs[source])).any():
                return part[is_fair][0]
            if len(part) > 1 and is_open.any():
                return part[cost.argmin()]
        return (
            rows[0]
            if len(rows) and problem.costs.of_rows(rows[0]) <= min(budget, self.allowance.budget)
            else None
        )
