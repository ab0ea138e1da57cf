"""The goal "threshold": find where the target lies above a value, and where below."""

import math

import torch
from torch import Tensor

from mufasa_torch.acquisition.goals.fit import Fit
from mufasa_torch.models.ensemble.marginals import Marginals


class Threshold(Fit):
    """The variance counts where the target may cross the threshold, as in targeted IMSE.

    About a crossing, the share that is misjudged grows with the standard deviation `s`. So taking
    `v` off the variance at an input `z` deviations from the threshold gains `phi(z) v / s^2`.
    """

    oversampling = 16

    def log_interest(self, mean: Tensor, std: Tensor) -> Tensor:
        level = self.aims.warp.of_limits(torch.full_like(mean[..., 0, :], self._level))
        # One fit is too sure, so the band is twice as wide as it says.
        return -0.5 * ((mean - level.unsqueeze(-2)) / (2 * std)).square()

    def log_weight(self, mean: Tensor, std: Tensor) -> Tensor:
        return -2 * std.log()

    def remaining(self, predicted: Marginals) -> Tensor:
        """The share of the inputs that is expected to be misjudged."""
        above = predicted.log_chance(self._level, math.inf).exp()
        return above.minimum(1 - above).mean(-1)

    @property
    def _level(self) -> float:
        assert self.aims.threshold is not None
        return self.aims.threshold
