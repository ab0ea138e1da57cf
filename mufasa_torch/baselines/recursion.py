"""Prediction through all levels of a CoKriging at once.

Level by level, `mean = ρ mean(below) + mean(δ)` and `var = E[ρ²] var(below) + var(δ)`. Both
recursions are linear, so each is one product with a triangular matrix. A search calls this
thousands of times on a few points, where a loop over the levels costs more than the arithmetic.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from mufasa_torch.baselines.kriging import LevelTerms, correlation


class Recursion:
    """The levels' terms, padded with zeros to one size and stacked, the lowest first.

    Attributes:
        passed_on: `levels x levels`. Entry `(t, l)` is the factor by which level `t` feels the
            variance of level `l`.
    """

    def __init__(self, levels: Sequence[LevelTerms]) -> None:
        size = max(len(level.scaled) for level in levels)
        padded = [_padded(level, size) for level in levels]
        self._terms = terms = LevelTerms(*map(torch.stack, zip(*padded, strict=True)))
        rho_variance = terms.trend_covariance[:, 1, 1] / terms.spread.square()
        self.passed_on = _running_products(terms.rho.square() + rho_variance)
        self._mean_passed_on = _running_products(terms.rho)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `levels x ...` means and variances at `... x d` points of the unit cube."""
        terms = self._terms
        scaled = (X.reshape(-1, X.shape[-1]) - 0.5) / terms.lengthscale.unsqueeze(-2)
        whitened = correlation(scaled, terms.scaled) @ terms.whitener
        update, ones, below = (whitened @ terms.sides).unbind(-1)
        means = self._mean_passed_on @ (terms.mean[:, None] + update)

        # How far the trend here is from what the data would predict for it. That much of the
        # uncertainty in the estimated mean and ρ remains.
        means_below = (pad(means[:-1], (0, 0, 1, 0)) - terms.centre[:, None]) / terms.spread[
            :, None
        ]
        gap = torch.stack([1 - ones, means_below - below], dim=-1)
        unexplained = (1 - whitened.square().sum(-1)).clamp_min(1e-14)
        own = terms.variance[:, None] * unexplained + (gap @ terms.trend_covariance * gap).sum(-1)
        shape = (len(means), *X.shape[:-1])
        return means.view(shape), (self.passed_on @ own).view(shape)


def _padded(level: LevelTerms, size: int) -> LevelTerms:
    extra = size - len(level.scaled)
    return level._replace(
        scaled=pad(level.scaled, (0, 0, 0, extra)),
        whitener=pad(level.whitener, (0, extra, 0, extra)),
        sides=pad(level.sides, (0, 0, 0, extra)),
    )


def _running_products(factors: Tensor) -> Tensor:
    """The lower triangular matrix whose entry `(t, l)` is `factors[l + 1] ... factors[t]`."""
    below_diagonal = factors.new_ones(len(factors), len(factors)).tril(-1) > 0
    return factors[:, None].where(below_diagonal, 1.0).cumprod(0).tril()
