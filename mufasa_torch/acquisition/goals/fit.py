"""The goal "fit": predict the target everywhere, with the least squared error."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mufasa_torch.models.ensemble.marginals import Marginals

if TYPE_CHECKING:
    from mufasa_torch.acquisition.aims import Aims


class Fit:
    """A goal for the whole domain, as a weight on the target's variance at each input.

    Means and standard deviations are `batch x n x m`, on the warped scale, and so are the results.
    """

    # How many times as many inputs are looked at as become locations of interest.
    oversampling = 1

    def __init__(self, aims: "Aims") -> None:
        self.aims = aims

    def log_interest(self, mean: Tensor, std: Tensor) -> Tensor:
        """How densely the locations of interest should lie, up to a constant."""
        return torch.zeros_like(mean)

    def log_weight(self, mean: Tensor, std: Tensor) -> Tensor:
        """What a unit of variance costs at each location: its size in the outcome's own units."""
        warp = self.aims.warp.map(lambda part: part.unsqueeze(-2))
        y = warp.inverse(mean)
        log_weight = -2 * warp.slope(y).log()
        if len(self.aims.objectives) == 1:
            return log_weight
        # Several outcomes count in shares of their own variances over the domain.
        unknown = (log_weight.exp() * std.square()).mean(-2, keepdim=True)
        return log_weight - (y.var(-2, correction=0, keepdim=True) + unknown).log()

    def remaining(self, predicted: Marginals) -> Tensor:
        """What is left to gain, given one outcome at `n` inputs: the root mean square error."""
        return predicted.moments()[1].mean(-1).sqrt()
