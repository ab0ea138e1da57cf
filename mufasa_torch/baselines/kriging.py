"""One level of recursive CoKriging: `Z(x) = ρ Z_below(x) + δ(x)`, with δ a Gaussian process.

δ has a constant mean and the Gaussian correlation of Eq. 1. Its mean, its variance and ρ have
closed forms, so the search is over the length scales alone.
"""

import math
from copy import copy
from typing import NamedTuple

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor

from mufasa_torch.models.fitting import FitOptions
from mufasa_torch.models.newton import Evaluation, minimize
from mufasa_torch.models.structure import LIMITS

NUGGET = 1e-8
# ρ and the mean would fit two points exactly, and leave no residual to estimate a variance from.
_POINTS_FOR_RHO = 4


class _Solution(NamedTuple):
    """Generalised least squares for `b` sets of length scales, with `p` trend terms."""

    R: Tensor  # b x n x n, without the nugget
    factor: Tensor  # b x n x n: L, with L L' = R + nugget
    trend: Tensor  # b x n x p: L^-1 F
    trend_covariance: Tensor  # b x p x p: (F' R^-1 F)^-1
    coefficients: Tensor  # b x p x 1
    residual: Tensor  # b x n x 1: L^-1 (y - F coefficients)
    variance: Tensor  # b
    log_determinant: Tensor  # b: of R and of F' R^-1 F; infinite where R has no factor


class KrigingLevel:
    """The data and the fit of one level, in float64.

    Args:
        X: The `n x d` inputs, in the unit cube.
        y: The `n` responses.
        below: The `n` responses of the level below at the same inputs; None for the lowest.
    """

    def __init__(self, X: Tensor, y: Tensor, below: Tensor | None) -> None:
        self.X, self.y = X, y
        self.below = torch.zeros_like(y) if below is None else below
        self._centre, self._spread = self.below.mean(), self.below.std()
        varies = bool(self._spread > 1e-12 * self._centre.abs())
        self._learns_rho = varies and len(y) >= _POINTS_FOR_RHO
        known = 0 if self._learns_rho else self.below
        self._offset = (y - known).mean()
        self._sides = torch.column_stack([self._trend(self.below), y - known - self._offset])
        self._freedom = len(y) - 1 - self._learns_rho
        # Keeps the logarithm finite where the trend fits exactly.
        self._floor = 1e-24 * y.square().sum() + 1e-200
        self._set(X.new_full(X.shape[-1:], math.log(0.5 * X.shape[-1] ** 0.5)))

    def has_data_of(self, other: "KrigingLevel") -> bool:
        return self.X.equal(other.X) and self.y.equal(other.y) and self.below.equal(other.below)

    def fitted(self, warm_start: Tensor | None, options: FitOptions) -> "KrigingLevel":
        """A copy at the maximum of the likelihood, from as many starts as the LVGP takes.

        A level never changes, so that successive models can share it.
        """
        n, d = self.X.shape
        rng = np.random.default_rng([options.seed, n])
        count = options.fresh_starts
        if count is None:
            count = 7 if warm_start is None else int(min(2.0, (50 / n) ** 2) + rng.random())
        draws = 0.5 * rng.standard_normal((count, d)) + 0.7 * rng.standard_normal((count, 1))
        fresh = self.X.new_tensor(math.log(0.5 * d**0.5) - 0.3 + draws)
        first = self.log_lengthscale if warm_start is None else warm_start
        starts = torch.cat([first[None], fresh])
        lower, upper = self.X.new_tensor(LIMITS["lengthscale"])
        ends, values = minimize(
            lambda points, _: self.loss(points),
            starts,
            lower,
            upper,
            max_iterations=options.max_iterations,
            tolerance=options.tolerance,
            max_step=2.0,
            groups=starts.new_zeros(len(starts), dtype=torch.long),
        )
        if not values.isfinite().any():
            raise ModelFittingError("A level's covariance could not be factorised at any start.")
        # Two points say nothing about a length scale. In such a tie the first start stays.
        best = (values <= values.min() + options.tolerance).nonzero()[0, 0]
        level = copy(self)
        level._set(ends[best])
        return level

    def loss(self, log_lengthscale: Tensor) -> Evaluation:
        """The negative restricted log likelihood of `b x d` log length scales, less a constant.

        The curvature is the average of the observed and the expected information, which needs
        no further `n x n` product.
        """
        scaled = (self.X - 0.5) / log_lengthscale.exp().unsqueeze(-2)
        fit = self._solve(scaled)
        value = 0.5 * (self._freedom * fit.variance.log() + fit.log_determinant)

        whitened = torch.cat([fit.trend, fit.residual / fit.variance.sqrt()[:, None, None]], -1)
        solved = torch.linalg.solve_triangular(fit.factor.mT, whitened, upper=True)
        trend, alpha = solved[..., :-1], solved[..., -1:]
        precision = torch.cholesky_inverse(fit.factor) - trend @ fit.trend_covariance @ trend.mT

        # dR/d(log length scale k) is R times the squared scaled difference in input k.
        weights = (precision - alpha * alpha.mT) * fit.R
        squares = scaled.square()
        gradient = (weights.sum(-1, keepdim=True) * squares - scaled * (weights @ scaled)).sum(-2)
        moved = squares * (fit.R @ alpha) + fit.R @ (squares * alpha)
        moved -= 2 * scaled * (fit.R @ (scaled * alpha))
        along = moved.mT @ alpha
        curvature = 0.5 * (moved.mT @ precision @ moved - along * along.mT / self._freedom)
        return Evaluation(value, gradient, curvature)

    def predict(self, X: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The `m` means and variances at `m x d` inputs, from those of the level below."""
        fit = self._fit
        r = _correlation((X - 0.5) / self._lengthscale, self._scaled)
        whitened = torch.linalg.solve_triangular(fit.factor, r.T, upper=False).T
        trend = self._trend(mean)
        own = (trend @ fit.coefficients + whitened @ fit.residual).squeeze(-1) + self._offset
        # The uncertainty of the estimated mean and ρ counts too, as in universal kriging.
        gap = trend - whitened @ fit.trend
        share = 1 - whitened.square().sum(-1) + (gap @ fit.trend_covariance * gap).sum(-1)
        return (
            own if self._learns_rho else own + mean,
            self.gain * variance + fit.variance * share.clamp_min(1e-14),
        )

    def _trend(self, below: Tensor) -> Tensor:
        ones = torch.ones_like(below).unsqueeze(-1)
        if not self._learns_rho:
            return ones
        return torch.column_stack([ones, (below - self._centre) / self._spread])

    def _solve(self, scaled: Tensor) -> _Solution:
        R = _correlation(scaled, scaled)
        identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
        factor, failed = torch.linalg.cholesky_ex(R + NUGGET * identity)
        if failed.any():
            factor[failed > 0] = identity
        whitened = torch.linalg.solve_triangular(factor, self._sides, upper=False)
        trend, y = whitened[..., :-1], whitened[..., -1:]
        information = trend.mT @ trend
        covariance = torch.linalg.inv_ex(information).inverse
        coefficients = covariance @ (trend.mT @ y)
        residual = y - trend @ coefficients
        variance = (residual.square().sum((-2, -1)) + self._floor) / self._freedom
        log_determinant = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) + information.logdet()
        log_determinant = log_determinant.masked_fill(failed > 0, math.inf)
        return _Solution(
            R, factor, trend, covariance, coefficients, residual, variance, log_determinant
        )

    def _set(self, log_lengthscale: Tensor) -> None:
        """Take these `d` log length scales, and work out all that prediction needs."""
        self.log_lengthscale, self._lengthscale = log_lengthscale, log_lengthscale.exp()
        self._scaled = (self.X - 0.5) / self._lengthscale
        self._fit = fit = _Solution(*(part[0] for part in self._solve(self._scaled[None])))
        # The expected ρ², by which the variance of the level below passes into this one.
        self.gain = 1.0
        if self._learns_rho:
            second_moment = fit.coefficients[1, 0] ** 2 + fit.variance * fit.trend_covariance[1, 1]
            self.gain = float(second_moment / self._spread**2)


def _correlation(first: Tensor, second: Tensor) -> Tensor:
    """The Gaussian correlation between the rows of two sets of scaled inputs."""
    norms = first.square().sum(-1, keepdim=True) + second.square().sum(-1).unsqueeze(-2)
    # The lower limit keeps subnormal numbers, which are very slow, out of the factorisation.
    return (first @ second.mT - 0.5 * norms).clamp(-100.0, 0.0).exp()
