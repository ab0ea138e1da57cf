"""Posterior draws by sequential Monte Carlo, for a likelihood that is cheap in a batch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_HEATING_STEPS = 18
# Then they mix until the mean log likelihood has stopped rising, which takes long for exact data.
_PATIENCE, _LEAST_RISE, _MOST_STEPS = 6, 0.3, 90
_OVERSAMPLING = 4


def draw_posterior(
    log_likelihood: Callable[[Tensor], Tensor],
    shape: tuple[int, int],
    rng: np.random.Generator,
    like: Tensor,
) -> Tensor:
    """`draws x k` variables that are standard normal before the data.

    The likelihood is let in by degrees. Each step resamples the particles, and then moves some of
    their variables in a way that keeps the prior, so that the likelihood alone accepts the move.
    """
    count, size = shape
    particles = like.new_tensor(rng.standard_normal((_OVERSAMPLING * count, size)))
    values, power, history = log_likelihood(particles), 0.0, []
    for step in range(1, _MOST_STEPS + 1):
        before, power = power, min(1.0, step / _HEATING_STEPS) ** 2
        shares = ((power - before) * values).softmax(0).cumsum(0)
        marks = like.new_tensor((np.arange(count) + rng.random()) / count)
        kept = torch.searchsorted(shares, marks).clamp_max(len(values) - 1)
        particles, values = particles[kept], values[kept]

        is_moved = rng.random(shape) < rng.uniform(0.1, 0.5, (count, 1))
        stride = like.new_tensor(is_moved * rng.uniform(0.2, 1.0, (count, 1)))
        fresh = like.new_tensor(rng.standard_normal(shape))
        proposal = (1 - stride * stride).sqrt() * particles + stride * fresh
        proposed = log_likelihood(proposal)
        accepted = power * (values - proposed) < like.new_tensor(rng.exponential(size=count))
        particles = proposal.where(accepted.unsqueeze(-1), particles)
        values = proposed.where(accepted, values)
        if power == 1:
            history.append(values.mean().item())
            if len(history) > _PATIENCE and history[-1] < history[-1 - _PATIENCE] + _LEAST_RISE:
                break
    return particles
