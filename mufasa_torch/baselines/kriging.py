"""One level of recursive CoKriging: `Z(x) = ρ Z_below(x) + δ(x)`, with δ a Gaussian process.

δ has a constant mean and the Gaussian correlation of Eq. 1. Its mean, its variance and ρ have
closed forms, so the search is over the length scales alone.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor
from torch.nn.functional import pad

from mufasa_torch.models.fitting import FitOptions
from mufasa_torch.models.structure import LIMITS
from mufasa_torch.numerics.minimize import Evaluation, minimize

NUGGET = 1e-8
# ρ and the mean would fit two points exactly, and leave no residual to estimate a variance from.
_POINTS_FOR_RHO = 3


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


class LevelTerms(NamedTuple):
    """What a level predicts from. The trend's columns are 1 and `(below - centre) / spread`."""

    lengthscale: Tensor  # d
    scaled: Tensor  # n x d: the centred inputs over the length scales
    whitener: Tensor  # n x n: L^-T
    sides: Tensor  # n x 3: L^-1 times the residual and the trend's columns
    rho: Tensor
    mean: Tensor  # of δ
    variance: Tensor  # of δ
    trend_covariance: Tensor  # 2 x 2: of the estimated coefficients
    centre: Tensor
    spread: Tensor


class KrigingLevel:
    """One level in float64. It never changes, so that successive models can share it.

    Args:
        X: The `n x d` inputs, in the unit cube.
        y: The `n` responses.
        below: The `n` responses of the level below at the same inputs; zeros for the lowest.
        log_lengthscale: The `d` log length scales; by default, of half the cube's diagonal.
    """

    def __init__(
        self, X: Tensor, y: Tensor, below: Tensor, log_lengthscale: Tensor | None = None
    ) -> None:
        self.X, self.y, self.below = X, y, below
        self._centre, spread = self.below.mean(), self.below.std()
        self._learns_rho = len(y) >= _POINTS_FOR_RHO and bool(spread > 1e-12 * self._centre.abs())
        self._spread = spread if self._learns_rho else torch.ones_like(spread)
        # Centred and scaled, so that the least squares are well conditioned in any units.
        trend = [torch.ones_like(y), (self.below - self._centre) / self._spread]
        unknown = y if self._learns_rho else y - self.below
        self._offset = unknown.mean()
        self._sides = torch.column_stack([*trend[: 1 + self._learns_rho], unknown - self._offset])
        self._freedom = len(y) - 1 - self._learns_rho
        # Keeps the logarithm finite where the trend fits exactly.
        self._floor = 1e-24 * y.square().sum() + 1e-200
        self._typical = math.log(0.5 * X.shape[-1] ** 0.5)
        if log_lengthscale is None:
            log_lengthscale = X.new_full(X.shape[-1:], self._typical)
        self.log_lengthscale = log_lengthscale

    def has_data_of(self, other: "KrigingLevel") -> bool:
        return self.X.equal(other.X) and self.y.equal(other.y) and self.below.equal(other.below)

    def fitted(self, warm_start: Tensor | None, options: FitOptions) -> "KrigingLevel":
        """This level at the maximum of the likelihood, from as many starts as the LVGP takes."""
        n, d = self.X.shape
        rng = np.random.default_rng([options.seed, n])
        count = options.fresh_starts
        if count is None:
            count = 7 if warm_start is None else int(min(2.0, (50 / n) ** 2) + rng.random())
        # The likelihood often has a rough optimum and a smooth one, so the starts span both.
        roughness = (np.arange(count) + rng.random(count))[:, None] / max(count, 1)
        draws = 2.0 - 3.5 * roughness + 0.5 * rng.standard_normal((count, d))
        fresh = self.X.new_tensor(self._typical + draws)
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
            margin=1.0,
        )
        if not values.isfinite().any():
            raise ModelFittingError("A level's covariance could not be factorised at any start.")
        # Two points say nothing about a length scale. In such a tie the first start stays.
        best = (values <= values.min() + options.tolerance).nonzero()[0, 0]
        return KrigingLevel(self.X, self.y, self.below, ends[best])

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

    @cached_property
    def terms(self) -> LevelTerms:
        """All that prediction needs, at the present length scales."""
        lengthscale = self.log_lengthscale.exp()
        scaled = (self.X - 0.5) / lengthscale
        fit = _Solution(*(part[0] for part in self._solve(scaled[None])))
        identity = torch.eye(len(scaled), dtype=scaled.dtype, device=scaled.device)
        # A ρ that is not estimated is one whose column of the trend has no variance.
        missing = 2 - fit.trend.shape[-1]
        intercept, slope = pad(fit.coefficients[:, 0], (0, missing))
        rho = slope / self._spread + (not self._learns_rho)
        return LevelTerms(
            lengthscale=lengthscale,
            scaled=scaled,
            whitener=torch.linalg.solve_triangular(fit.factor, identity, upper=False).T,
            sides=pad(torch.cat([fit.residual, fit.trend], -1), (0, missing)),
            rho=rho,
            mean=self._offset + intercept - slope * self._centre / self._spread,
            variance=fit.variance,
            trend_covariance=fit.variance * pad(fit.trend_covariance, (0, missing, 0, missing)),
            centre=self._centre,
            spread=self._spread,
        )

    def _solve(self, scaled: Tensor) -> _Solution:
        R = correlation(scaled, scaled)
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


def correlation(first: Tensor, second: Tensor) -> Tensor:
    """The `b x m x n` Gaussian correlations of `b x m x d` and `b x n x d` scaled inputs."""
    exponent = torch.baddbmm(-0.5 * second.square().sum(-1).unsqueeze(-2), first, second.mT)
    exponent -= 0.5 * first.square().sum(-1, keepdim=True)
    # The lower limit keeps subnormal numbers, which are very slow, out of the factorisation.
    return exponent.clamp_(-100.0, 0.0).exp_()
