"""Results of a plausible size that the other runs contradict, such as a mistyped digit.

A fit bends to such a row, and so hides it. The likeliest few are therefore judged by a new fit
that has never seen them.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import stdtr

from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.review.scaled_fit import ScaledFit

_MOST_SUSPECTS = 3
# A source must have this many rows for each that is set aside.
ROWS_FOR_EACH_SUSPECT = 6
# A suspect lies this many standard deviations from its leave-one-out prediction.
_SUSPECT_SCORE = 2.0
# The chance of any so great a miss among all rows. It is small, as real responses have kinks.
_CHANCE = 1e-4
# A miss of less than this share of its source's standard deviation harms nobody.
_SMALLEST_MISS = 0.5


class Surprise(NamedTuple):
    """A run, and what the others predict for it."""

    run: Run
    expected: float


@torch.no_grad()
def find_surprises(fit: ScaledFit) -> list[Surprise]:
    suspects = [fit.runs[at] for at in _suspects(fit)]
    if not suspects:
        return []
    surrogate, found = fit.surrogate, []
    judge = ScaledFit(surrogate, without=set(suspects))
    for run in suspects:
        X = judge.rows(surrogate.ledger.points([run]), run.source)
        mean, variance = (each.item() for each in judge.snapshot.moments(X, with_noise=True))
        y = np.array(run.value(surrogate.outcome))
        miss = abs(judge.scaled(y, run.source) - mean)
        if run.noise and surrogate.outcome == 0:  # Its own may be far above its source's.
            variance += run.noise * judge.warps.at(run.source).slope(X.new_tensor(y)).item() ** 2
        rest = judge.model.train_Y[:, 0].numpy()[judge.sources == run.source]
        chance = (
            2
            * len(surrogate.ledger.observed(surrogate.outcome))
            * stdtr(len(rest) - 1, -miss / np.sqrt(variance))
        )
        if chance < _CHANCE and miss > _SMALLEST_MISS * rest.std():
            found.append(Surprise(run, float(judge.unscaled(np.array(mean), run.source))))
    return found


def _suspects(fit: ScaledFit) -> list[int]:
    """The worst predicted rows, one at a time, since a wrong row makes its neighbours look so."""
    z, counts = fit.model.train_Y[:, 0].numpy(), np.bincount(fit.sources)
    spreads = np.array([z[fit.sources == at].std() if n else 0.0 for at, n in enumerate(counts)])
    spare, kept = counts // ROWS_FOR_EACH_SUSPECT, np.ones(len(z), dtype=bool)
    for _ in range(_MOST_SUSPECTS):
        given = fit.snapshot.given(torch.as_tensor(kept, device="cpu"))
        error, variance = (each.abs().numpy() for each in given.leave_one_out())
        sources = fit.sources[kept]
        matters = (spare[sources] > 0) & (error > _SMALLEST_MISS / 2 * spreads[sources])
        scores = matters * error / np.sqrt(variance)
        if scores.max() < _SUSPECT_SCORE:
            break
        spare[sources[scores.argmax()]] -= 1
        kept[np.flatnonzero(kept)[scores.argmax()]] = False
    return np.flatnonzero(~kept).tolist()
