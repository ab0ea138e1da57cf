"""What a cheap run is worth as a screen: the target is run after it only if its news is good."""

import math

import torch
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.numerics.device import constant

# The cheap result in standard deviations, from the best news down, for the midpoint rule.
_SPACING = 0.75
_NEWS = tuple(_SPACING * step for step in range(5, -3, -1))


def log_screening_rate(
    aims: Aims, mean: Tensor, std: Tensor, cells: Tensor, share: Tensor, log_cost: Tensor
) -> Tensor:
    """The expected gain for its cost of a cheap run, and of the target's run that may follow it.

    The cheap result moves the target's prediction. The target is then run if the news is better
    than a bar, which is set where the gain for the cost is greatest. So the rate exceeds the
    target's own expected gain only if the cheap run saves more than it costs.

    Args:
        aims: What counts as a gain.
        mean, std: The target's `r x batch x m` predictions at some inputs.
        cells: The front to improve on.
        share: The `r x batch x m` shares of their variances that the cheap runs would remove.
        log_cost: Of those runs, of shape `r x batch`, in runs of the target.

    Returns:
        The `r x batch` logarithms of the gain for the cost of one run of the target.
    """
    reach = std * share.clamp(1e-30, 1 - 1e-9).sqrt()
    # With several outcomes, the news that counts is that along the steepest rise of the gain.
    rise = reach * aims.log_gain(mean.detach(), std.detach(), cells).by_mean
    move = reach * rise / rise.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    news = constant(_NEWS, mean).view(-1, *[1] * log_cost.dim())
    log_chance = math.log(_SPACING / math.sqrt(2 * math.pi)) - news.square() / 2
    left = (std.square() - move.square()).sqrt()
    log_gain = aims.attached_log_gain(mean + news.unsqueeze(-1) * move, left, cells)
    log_spend = torch.logaddexp(log_cost, log_chance.logcumsumexp(0))
    return ((log_gain + log_chance).logcumsumexp(0) - log_spend).amax(0)
