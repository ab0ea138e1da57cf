"""A GP classifier with a probit link, by parallel expectation propagation.

See Rasmussen and Williams, "Gaussian Processes for Machine Learning", section 3.6. A Laplace
approximation would be shorter, but stays unsure of classes that a sharp edge divides.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_SWEEPS = 16
# All sites move at once, and would overshoot with full steps.
_DAMPING = 0.6


class ProbitPosterior(NamedTuple):
    """The latent function, given `n` labels.

    Attributes:
        weights: `batch x n x 1`. Their product with a row's prior covariances is its mean.
        whitener: `batch x n x n`. Likewise, the squares of that product come off its variance.
        log_evidence: The log probability of the labels, of shape `batch`.
    """

    weights: Tensor
    whitener: Tensor
    log_evidence: Tensor

    def margin(self, cross: Tensor, variance: Tensor) -> Tensor:
        """The probit of +1, from `batch x q x n` covariances and `batch x q` variances."""
        variance = variance - (cross @ self.whitener.mT).square().sum(-1)
        return (cross @ self.weights).squeeze(-1) / (1 + variance.clamp_min(0.0)).sqrt()


def fit_probit(covariance: Tensor, labels: Tensor) -> ProbitPosterior:
    """The posterior under a `batch x n x n` prior covariance, for `n` labels of +1 and -1."""
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    precision, shift = torch.zeros_like(variance), torch.zeros_like(variance)
    identity = torch.eye(len(labels), dtype=covariance.dtype, device=covariance.device)
    for _ in range(_SWEEPS):
        root = precision.sqrt().unsqueeze(-1)
        factor = torch.linalg.cholesky(identity + root * covariance * root.mT)
        whitener = torch.linalg.solve_triangular(factor, root * identity, upper=False)
        whitened = whitener @ covariance
        weights = shift.unsqueeze(-1) - whitener.mT @ (whitened @ shift.unsqueeze(-1))
        own_variance = variance - whitened.square().sum(-2)
        own_mean = (covariance @ weights).squeeze(-1)

        # Each row as the others see it, and then with its own label.
        cavity = 1 / (1 / own_variance - precision)
        centre = cavity * (own_mean / own_variance - shift)
        spread = (1 + cavity).sqrt()
        z = labels * centre / spread
        log_chance = torch.special.log_ndtr(z)
        hazard = (-0.5 * z.square() - log_chance).exp() / math.sqrt(2 * math.pi)
        new_mean = centre + labels * cavity * hazard / spread
        new_variance = cavity - (cavity / spread).square() * hazard * (z + hazard)
        # Their Eq. 3.65, 3.73 and 3.74, row by row.
        tightening = 1 + precision * cavity
        squares = centre * (precision * centre - 2 * shift) - shift.square() * cavity
        by_row = log_chance + 0.5 * (tightening.log() + squares / tightening + shift * own_mean)
        by_row = by_row - factor.diagonal(dim1=-2, dim2=-1).log()
        precision = precision.lerp((1 / new_variance - 1 / cavity).clamp_min(0.0), _DAMPING)
        shift = shift.lerp(new_mean / new_variance - centre / cavity, _DAMPING)
    return ProbitPosterior(weights, whitener, by_row.sum(-1))
