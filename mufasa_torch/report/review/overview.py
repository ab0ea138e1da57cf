"""A campaign at one moment, with what several figures and answers share."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mufasa_torch.campaign.planner import Planner
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.surrogate import Surrogate
from mufasa_torch.loop.recommend import Advisor
from mufasa_torch.report.review.importance import Importance, weigh_inputs
from mufasa_torch.report.review.surprises import Surprise, find_surprises
from mufasa_torch.utils.designs import sobol_points

SURE = 0.95  # The chance from which a side of a threshold counts as known.
_SAMPLE_SIZE = 1024


class Focus(NamedTuple):
    """The point that slices go through, and what to call it."""

    point: ndarray
    name: str


class Review:
    """Each result is worked out when first needed, so a review must not outlive a `tell`.

    Attributes:
        told: The `n` runs of `observations`.
        points, sources, costs: Theirs, `n x d`, `n` and `n`.
        values: `n x outcomes`, NaN where one is missing and throughout a run that failed.
        failed, target_runs: `n` flags; the latter for the target's runs at its target setting.
        surrogates: The model of each outcome.
        importance, surprises: Functions of an outcome's id.
        predictions: Likewise: the target's, over the part of `sample` where its runs work.
    """

    def __init__(self, planner: Planner) -> None:
        ledger = self.ledger = planner.ledger
        self.planner, self.spec, self.space = planner, ledger.spec, ledger.space
        self.surrogates = [Surrogate(planner, at) for at in range(len(self.spec.outcomes))]
        self.told = ledger.having("done", "failed")
        self.points = ledger.points(self.told)
        self.sources = np.array([run.source for run in self.told], dtype=int)
        self.target_runs = np.array([run.is_target(self.spec) for run in self.told], dtype=bool)
        self.costs = np.array([run.cost for run in self.told], dtype=float)
        self.failed = np.array([run.status == "failed" for run in self.told], dtype=bool)
        nothing = (None,) * len(self.surrogates)
        values = [
            run.values if run.status == "done" and run.values else nothing for run in self.told
        ]
        self.values = np.array(values, dtype=float).reshape(-1, len(nothing))

        self.importance: Callable[[int], Importance] = cache(
            lambda at: weigh_inputs(self.surrogates[at], self.sample)
        )
        self.surprises: Callable[[int], list[Surprise]] = cache(
            lambda at: find_surprises(self.surrogates[at]) if ledger.observed(at) else []
        )
        self.predictions: Callable[[int], dict[str, ndarray]] = cache(
            lambda at: self.surrogates[at].predict(self._safe_sample())
        )

    @property
    def has_models(self) -> bool:
        """Whether the target has given every outcome."""
        return all(each.has_model for each in self.surrogates)

    def rows(self, source: int, outcome: int) -> ndarray:
        """The positions in `told` of a source's results; of the target's, at its target setting."""
        own = self.target_runs if source == self.spec.target_id else self.sources == source
        return np.flatnonzero(own & ~np.isnan(self.values[:, outcome]))

    def predicted_error(self, outcome: int) -> float:
        """The root mean square of the predictions' standard deviations."""
        return float(np.sqrt(np.mean(self.predictions(outcome)["std"] ** 2)))

    def misjudged_share(self) -> float:
        """The share of the domain that is expected to be put on the wrong side of the threshold."""
        above = self.predictions(0)["chance_above"]
        return float(np.minimum(above, 1 - above).mean())

    @cached_property
    def sample(self) -> ndarray:
        """Points that stand for the target's domain: all allowed, and candidates in a pool."""
        target, pool = self.spec.sources[self.spec.target_id], self.ledger.pool
        rng = np.random.default_rng(self.planner.seed)
        if pool:
            rows = pool.rows_of(target)
            return pool.points[rng.permutation(rows if len(rows) else pool.allowed)[:_SAMPLE_SIZE]]
        return self.space.from_unit(sobol_points(_SAMPLE_SIZE, len(self.spec.inputs), rng), target)

    @cached_property
    def advisor(self) -> Advisor:
        return self.planner.advisor()

    def is_safe(self, points: ndarray) -> ndarray:
        """Flags for the `m x d` points that lie in no region where the target's runs fail."""
        if not (self.ledger.observed(0) and self.ledger.setbacks()):
            return np.ones(len(points), dtype=bool)
        return self.advisor.is_safe(self.planner.rows(points, 0)[:, :-1]).numpy(force=True)

    def chance_feasible(self, points: ndarray) -> ndarray:
        """The chance that the target meets all outcome constraints, at each of `m x d` points."""
        if not self.spec.goals.limits:
            return np.ones(len(points))
        return self.advisor.chance_feasible(self.planner.rows(points, 0)[:, :-1]).numpy(force=True)

    @cached_property
    def optimum(self) -> Run | None:
        """That of `recommend`, if the campaign has one."""
        pool, target = self.ledger.pool, self.spec.sources[self.spec.target_id]
        is_closed = pool is not None and not len(pool.rows_of(target))
        if not self.spec.goals.has_optimum or self.spec.goals.has_front or is_closed:
            return None
        return self.planner.recommend(self.advisor) if self.has_models else None

    @cached_property
    def focus(self) -> Focus:
        if self.optimum:
            return Focus(self.ledger.points([self.optimum])[0], "predicted optimum")
        if self.spec.goals.has_front and (front := self.ledger.front()):
            return Focus(self.ledger.points(front)[len(front) // 2], "middle of the front")
        unit = self.space.to_unit(self.sample)
        remoteness = np.linalg.norm(unit - unit.mean(0), axis=1)
        if (level := self.spec.goals.threshold) is not None and self.has_models:
            # A section through the middle may well miss the boundary.
            excess = self.surrogates[0].predict(self.sample)["mean"] - level
            if excess.min() < 0 < excess.max():
                near = np.argsort(abs(excess))[: len(excess) // 20 + 1]
                return Focus(
                    self.sample[near[remoteness[near].argmin()]], "point near the boundary"
                )
        point = self.sample[remoteness.argmin()]
        if self.ledger.pool:
            return Focus(point, "most central candidate")
        target = self.spec.sources[self.spec.target_id]
        middle = self.space.from_unit(np.full(len(point), 0.5), target)
        if self.space.constraints:
            tied = self.space.polytope()[0]
            middle[tied] = point[tied]
        return Focus(middle, "middle of the domain")

    def _safe_sample(self) -> ndarray:
        is_safe = self.is_safe(self.sample)
        return self.sample[is_safe] if is_safe.any() else self.sample
