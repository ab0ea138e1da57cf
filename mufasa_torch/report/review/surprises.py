"""Results of a plausible size that the other runs contradict, such as a mistyped digit.

A fit bends to such a row, and so hides it. The likeliest few are therefore judged by a new fit
that has never seen them.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtr

from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.surrogate import Surrogate

_MOST_SUSPECTS = 3
# A source must have this many rows for each that is set aside.
ROWS_FOR_EACH_SUSPECT = 6
# A suspect lies this many standard deviations from its leave-one-out prediction.
_SUSPECT_SCORE = 2.0
# The chance of any so great a miss among all rows. It is small, as real responses have kinks.
_CHANCE = 1e-4
# A miss of less than this share of its source's standard deviation harms nobody.
_SMALLEST_MISS = 0.5
# A model may be too sure of a noisy source, so a miss must also be this many of its usual ones.
_USUAL_MISSES = 4.5


class Surprise(NamedTuple):
    """A run, and what the others predict for it."""

    run: Run
    expected: float


@torch.no_grad()
def find_surprises(fit: Surrogate) -> list[Surprise]:
    suspects = _suspects(fit)
    # A wrong row makes its sound neighbour look just as wrong, and may have escaped that way.
    return _judged(fit, suspects) or _judged(fit, _opponent(fit, suspects))


def _left_out(fit: Surrogate, hidden: np.ndarray | None = None) -> list[np.ndarray]:
    """The joint GP's `n` warped outcomes, and the errors and variances of leaving each out."""
    joint = fit.model.mixture().joint
    given = joint if hidden is None else joint.without(fit.planner.tensor(hidden).bool())
    return [each.numpy(force=True) for each in (joint.outcomes(), *given.leave_one_out())]


def _suspects(fit: Surrogate) -> list[int]:
    """The worst predicted rows, each given all but those before it."""
    spare = np.bincount(fit.sources) // ROWS_FOR_EACH_SUSPECT
    suspects: list[int] = []
    for _ in range(_MOST_SUSPECTS):
        hidden = np.isin(np.arange(len(fit.sources)), suspects)
        z, error, variance = _left_out(fit, hidden)
        spreads = np.array([z[fit.sources == at].std() if n else 0.0 for at, n in enumerate(spare)])
        matters = (spare[fit.sources] > 0) & (
            abs(error) > _SMALLEST_MISS / 2 * spreads[fit.sources]
        )
        scores = (matters & ~hidden) * abs(error) / np.sqrt(variance)
        if scores.max() < _SUSPECT_SCORE:
            break
        suspects.append(int(scores.argmax()))
        spare[fit.sources[suspects[-1]]] -= 1
    return suspects


def _opponent(fit: Surrogate, suspects: list[int]) -> list[int]:
    """The row of the first suspect's source that is missed about as far the other way, if any."""
    if not suspects:
        return []
    error, first = _left_out(fit)[1], suspects[0]
    share = np.where(fit.sources == fit.sources[first], error / error[first], 0.0)
    return [int(share.argmin())] if share.min() < -0.5 else []


def _judged(fit: Surrogate, rows: list[int]) -> list[Surprise]:
    """Those of the rows that a fit without them finds unbelievable."""
    if not rows:
        return []
    suspects, found = [fit.runs[at] for at in rows], []
    judge = Surrogate(fit.planner, fit.outcome, without=suspects)
    mixture, count = judge.model.mixture(), len(fit.ledger.observed(fit.outcome))
    z, errors, _ = _left_out(judge)
    for run in suspects:
        X = fit.planner.encoded([run])
        mean, variance = (each.item() for each in mixture.joint.moments(X, with_noise=True))
        y = np.array(run.value(fit.outcome))
        miss = abs(judge.warped(y, run.source) - mean)
        if run.noise and fit.outcome == 0:  # Its own may be far above its source's.
            variance += run.noise * mixture.warp.at(run.source).slope(X.new_tensor(y)).item() ** 2
        rest = judge.sources == run.source
        least = max(_SMALLEST_MISS * z[rest].std(), _USUAL_MISSES * errors[rest].std())
        chance = 2 * count * stdtr(rest.sum() - 1, -miss / np.sqrt(variance))
        # On a plateau, any response at all would be infinitely far out.
        values = [each.value(fit.outcome) for each in judge.runs if each.source == run.source]
        if chance < _CHANCE and miss > least and len(set(values)) > 1:
            found.append(Surprise(run, mixture.marginals(X).moments()[0].item()))
    return found
