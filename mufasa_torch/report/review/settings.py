"""Which setting of a source's knobs follows the target most closely for what it costs."""

import math
from typing import NamedTuple

import numpy as np

from mufasa_torch.campaign.specs import Setting
from mufasa_torch.models.diagnostics import correlation_with_target
from mufasa_torch.report.review.overview import Review

_MOST_SETTINGS, _POINTS = 5, 128


class Rung(NamedTuple):
    """A setting, its share of the target's cost, and its least correlation in any outcome."""

    setting: Setting
    cost_share: float
    correlation: float

    @property
    def error_left(self) -> float:
        """That of `needed_correlation`: below 1, the setting pays for itself."""
        return math.sqrt(1 - self.correlation**2) + abs(self.correlation) * self.cost_share**0.5


def weigh_settings(review: Review, source: int) -> list[Rung]:
    """A few of the settings that a source was turned down to, from the cheapest on."""
    planner, ledger, points = review.planner, review.ledger, review.sample[:_POINTS]
    own = [run for run in ledger.having("done") if run.source == source and run.setting]
    if not own or not review.has_models:
        return []
    tried = sorted({run.setting for run in own})
    places = np.unique(np.linspace(0, len(tried) - 1, _MOST_SETTINGS).round().astype(int))
    settings = [tried[at] for at in places]

    def cost(source: int, setting: Setting) -> float:
        runs = [ledger.new_run(point, source, setting=setting) for point in points]
        return math.fsum(planner.expected_costs(runs))

    rows = [planner.rows(points, source, [each] * len(points)) for each in settings]
    given = [
        f for at, f in enumerate(review.surrogates) if any(r.value(at) is not None for r in own)
    ]
    if not given:
        return []
    correlations = np.array([correlation_with_target(f.model.joint, rows).tolist() for f in given])
    least = np.take_along_axis(correlations, abs(correlations).argmin(axis=0)[None], axis=0)[0]
    full = cost(review.spec.target_id, ())
    rungs = (Rung(s, cost(source, s) / full, rho) for s, rho in zip(settings, least, strict=True))
    return sorted(rungs, key=lambda rung: rung.cost_share)
