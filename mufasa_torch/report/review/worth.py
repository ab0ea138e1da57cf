"""Whether a cheap source follows the target closely enough for what it costs."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.spatial import KDTree
from scipy.special import ndtri

from mufasa_torch.campaign.space import ROUNDING_TOLERANCE
from mufasa_torch.report.review.overview import Review

FEWEST_PAIRS = 4
_FEWEST_PAIRS_TO_DISMISS = 6
# However cheap a source is, a weaker correlation cannot be told from none.
_LOWEST_BAR = 0.5
# On a few rows, a model gives pure noise a correlation of up to about this.
_CREDIBLE = 0.7
# The pairs are not quite independent of the model, so it takes more to confirm it than to refute.
_Z_CONFIRM, _Z_REFUTE = ndtri([0.995, 0.975])


class Worth(IntEnum):
    """From the worst verdict to the best. Of several outcomes, a source gets its best."""

    UNRELATED = 0
    TOO_DEAR = 1
    UNKNOWN = 2
    DOUBTFUL = 3
    PROMISING = 4
    EARNS = 5


class Pairs(NamedTuple):
    """The target's `n` results within a source's bounds, beside that source's values there.

    Attributes:
        own: The source's values, from its own results only: the target's must not vouch for them.
        target: The target's results.
        is_run: Flags for the inputs at which the source was run. The others are interpolated.
    """

    own: ndarray
    target: ndarray
    is_run: ndarray


def pair_up(review: Review, source: int, outcome: int) -> Pairs:
    space, own = review.space, review.rows(source, outcome)
    rows = review.rows(review.spec.target_id, outcome)
    inside = space.inside(review.points[rows], review.spec.sources[source])
    rows = rows[(inside | ~space.inside(review.points[rows])).all(axis=1)]
    if len(own) < 2 or not len(rows):
        return Pairs(np.empty(0), np.empty(0), np.empty(0, dtype=bool))
    points, taken = review.points[rows], ~np.isin(space.names, review.spec.sources[source].lacked)
    gaps, _ = KDTree(space.to_unit(review.points[own])[:, taken]).query(
        space.to_unit(points)[:, taken], p=np.inf, distance_upper_bound=ROUNDING_TOLERANCE
    )
    values = review.surrogates[outcome].of_source(points, source, alone=True)
    return Pairs(values, review.values[rows, outcome], np.isfinite(gaps))


def needed_correlation(cost_ratio: float) -> float:
    """The correlation from which a source with this share of the target's cost pays for itself.

    With the best split of a budget, a control variate leaves `sqrt(1 - ρ²) + ρ sqrt(ratio)` of
    the error of the target alone. This is where that falls below 1.
    """
    return 2 * math.sqrt(cost_ratio) / (1 + cost_ratio) if cost_ratio < 1 else math.inf


def judge_source(review: Review, source: int, outcome: int, correlation: float) -> Worth:
    """Weigh the model's `correlation`, that of `diagnostics`, against the evidence of the pairs.

    Neither will do alone. A model is sure too early, and a search keeps the target's runs so near
    the optimum that their pairs may understate a good source.
    """
    pairs, target = pair_up(review, source, outcome), review.spec.target_id
    if min(len(pairs.own), len(review.rows(source, outcome))) < FEWEST_PAIRS or not np.ptp(
        pairs.target
    ):
        return Worth.UNKNOWN
    fit = review.surrogates[outcome]
    proven, most = _correlation_bounds(
        fit.warped(pairs.own, source), fit.warped(pairs.target, target)
    )
    strength, bar = np.clip(abs(correlation), proven, most), _LOWEST_BAR
    own_cost, target_cost = (
        review.costs[review.sources == source].mean(),
        review.costs[review.target_runs].mean(),
    )
    if review.spec.sources[source].available and review.spec.sources[target].available:
        bar = max(bar, needed_correlation(own_cost / target_cost if target_cost else 0.0))
    if proven >= bar or strength >= max(bar, _CREDIBLE):
        return Worth.EARNS if proven > 0 else Worth.PROMISING
    if len(pairs.own) < _FEWEST_PAIRS_TO_DISMISS or max(abs(correlation), proven) >= bar:
        return Worth.DOUBTFUL
    if strength >= _LOWEST_BAR:
        return Worth.TOO_DEAR if proven > 0 else Worth.DOUBTFUL
    return Worth.DOUBTFUL if proven > 0 else Worth.UNRELATED


def _correlation_bounds(x: ndarray, y: ndarray) -> tuple[float, float]:
    """Fisher's interval for the size of their correlation."""
    varies = np.ptp(x) > 1e-9 * np.abs(x).max()
    centre = math.atanh(min(abs(np.corrcoef(x, y)[0, 1]), 1 - 1e-12)) if varies else 0.0
    error = 1 / math.sqrt(len(x) - 3)
    return max(math.tanh(centre - _Z_CONFIRM * error), 0.0), math.tanh(centre + _Z_REFUTE * error)
