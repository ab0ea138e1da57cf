"""Results of a plausible size that the other runs contradict, such as a mistyped digit.

A fit bends to such a row, and so hides it. The likeliest few are therefore judged by a new fit
that has never seen them.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtr

from mufasa_torch.campaign.record import Run
from mufasa_torch.report.review.scaled_fit import ScaledFit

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
def find_surprises(fit: ScaledFit) -> list[Surprise]:
    suspects = _suspects(fit)
    # A wrong row makes its sound neighbour look just as wrong, and may have escaped that way.
    return _judged(fit, suspects) or _judged(fit, _opponent(fit, suspects))


def _suspects(fit: ScaledFit) -> list[int]:
    """The worst predicted rows, each given all but those before it."""
    z, counts = fit.model.train_Y[:, 0].numpy(), np.bincount(fit.sources)
    spreads = np.array([z[fit.sources == at].std() if n else 0.0 for at, n in enumerate(counts)])
    spare, kept = counts // ROWS_FOR_EACH_SUSPECT, np.ones(len(z), dtype=bool)
    suspects: list[int] = []
    for _ in range(_MOST_SUSPECTS):
        given = fit.snapshot.given(torch.as_tensor(kept, device="cpu"))
        error, variance = (each.abs().numpy() for each in given.leave_one_out())
        sources = fit.sources[kept]
        matters = (spare[sources] > 0) & (error > _SMALLEST_MISS / 2 * spreads[sources])
        scores = matters * error / np.sqrt(variance)
        if scores.max() < _SUSPECT_SCORE:
            break
        suspects.append(int(np.flatnonzero(kept)[scores.argmax()]))
        spare[fit.sources[suspects[-1]]] -= 1
        kept[suspects[-1]] = False
    return suspects


def _opponent(fit: ScaledFit, suspects: list[int]) -> list[int]:
    """The row of the first suspect's source that is missed about as far the other way, if any."""
    if not suspects:
        return []
    error, first = fit.snapshot.leave_one_out()[0].numpy(), suspects[0]
    share = np.where(fit.sources == fit.sources[first], error / error[first], 0.0)
    return [int(share.argmin())] if share.min() < -0.5 else []


def _judged(fit: ScaledFit, rows: list[int]) -> list[Surprise]:
    """Those of the rows that a fit without them finds unbelievable."""
    if not rows:
        return []
    surrogate, suspects, found = fit.surrogate, [fit.runs[at] for at in rows], []
    judge = ScaledFit(surrogate, without=set(suspects))
    count = len(surrogate.ledger.observed(surrogate.outcome))
    errors, z = judge.snapshot.leave_one_out()[0].numpy(), judge.model.train_Y[:, 0].numpy()
    for run in suspects:
        X = judge.rows(surrogate.ledger.points([run]), run.source)
        mean, variance = (each.item() for each in judge.snapshot.moments(X, with_noise=True))
        y = np.array(run.value(surrogate.outcome))
        miss = abs(judge.scaled(y, run.source) - mean)
        if run.noise and surrogate.outcome == 0:  # Its own may be far above its source's.
            variance += run.noise * judge.warps.at(run.source).slope(X.new_tensor(y)).item() ** 2
        rest = judge.sources == run.source
        least = max(_SMALLEST_MISS * z[rest].std(), _USUAL_MISSES * errors[rest].std())
        chance = 2 * count * stdtr(rest.sum() - 1, -miss / np.sqrt(variance))
        # On a plateau, any response at all would be infinitely far out.
        if chance < _CHANCE and miss > least and np.ptp(z[rest]):
            found.append(Surprise(run, float(judge.unscaled(np.array(mean), run.source))))
    return found
