"""What a cheap run is worth as a screen: after bad news, the target is run elsewhere."""

import numpy as np
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.numerics.device import constant

# The cheap result in standard deviations. The integrand has a kink, which suits the midpoint rule.
_NEWS = tuple(np.linspace(-2.7, 2.7, 10).tolist())


def log_screening_benefit(
    aims: Aims, mean: Tensor, std: Tensor, cells: Tensor, share: Tensor
) -> Tensor:
    """The logarithm of what a cheap run adds to the gain expected of the target's next run.

    The cheap result moves the expected gain at an input, which on average stays as it is. If it
    falls, the target can be run at another input, taken to be as promising as this one was. So the
    benefit is the expected fall. For its cost, it beats running the target at once just when the
    two runs together gain more for their cost.

    Args:
        aims: What counts as a gain.
        mean, std: The target's `r x batch x m` predictions at some inputs.
        cells: The front to improve on.
        share: The `r x batch x m` shares of their variances that the cheap runs would remove.

    Returns:
        `r x batch` values.
    """
    before, by_mean, _ = aims.log_gain(mean.detach(), std.detach(), cells)
    reach = std * share.clamp(1e-30, 1 - 1e-9).sqrt()
    # With several outcomes, the news that counts is that along the steepest rise of the gain.
    rise = reach * by_mean
    move = reach * rise / rise.norm(dim=-1, keepdim=True).clamp_min(1e-300)
    news = constant(_NEWS, mean).view(-1, *[1] * before.dim())
    left = (std.square() - move.square()).sqrt()
    after = aims.attached_log_gain(mean + news.unsqueeze(-1) * move, left, cells)
    fall = -(after - before).clamp_max(0.0).expm1()
    # The floor ranks the runs where the fall is lost in rounding.
    floor = 1e-14 * share.clamp_min(1e-30).sum(-1)
    return before + (floor + (fall * (-news.square() / 2).softmax(0)).sum(0)).log()
