"""A bank of fixed GPs for one source, which weighs many versions of its responses at once.

Nothing is optimised: the kernels are a grid, and the trend and the amplitude are integrated out.
So a verdict takes milliseconds, and depends on the data alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# As multiples of the diagonal of the unit cube, and as variances relative to the kernel's.
_LENGTHS = (0.1, 0.2, 0.4, 0.8, 2.0)
_NOISES = (1e-6, 3e-3, 0.2)


class Forecasts(NamedTuple):
    """Student's t distributions, each `kernels x m x versions`."""

    centre: Tensor
    scale: Tensor
    freedom: int


def matern(squared_distance: Tensor) -> Tensor:
    """The Matérn 5/2 correlation, for distances in length scales."""
    root = (5 * squared_distance.clamp(1e-30, 1e3)).sqrt()
    return (1 + root + root * root / 3) * (-root).exp()


class Bank:
    """The GPs, conditioned on each version of `n` responses.

    Args:
        x: `n x d` inputs in the unit cube.
        versions: `n x versions` responses, none of them constant.
        trend: `n x k` columns of which the mean is a combination, the constant among them.

    Attributes:
        log_evidence: `kernels x versions`, up to a constant.
    """

    def __init__(self, x: Tensor, versions: Tensor, trend: Tensor) -> None:
        self._x, self.freedom = x, len(x) - trend.shape[-1]
        self._noise = x.new_tensor(_NOISES).repeat(len(_LENGTHS))[:, None]
        noise = self._noise.expand(-1, len(x)).diag_embed()
        self._factor = torch.linalg.cholesky(self._correlation(x) + noise)
        self._trend, whitened = self._whiten(trend), self._whiten(versions)
        gram = self._trend.mT @ self._trend
        # The ridge allows for a column that repeats another.
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-10).add_(1e-10)
        self._gram = torch.linalg.cholesky(gram)
        self._slopes = torch.cholesky_solve(self._trend.mT @ whitened, self._gram)
        self._residual = whitened - self._trend @ self._slopes
        # Rounding must not decide between versions that the trend explains exactly.
        self._variance = self._residual.square().sum(-2) / self.freedom + 1e-12 * versions.var(0)
        volume = sum(f.diagonal(dim1=-2, dim2=-1).log().sum(-1) for f in (self._factor, self._gram))
        self.log_evidence = -0.5 * self.freedom * self._variance.log() - volume[:, None]

    def mean(self, x: Tensor, trend: Tensor, kernel: int, version: int) -> Tensor:
        """One GP's mean at `m x d` inputs, with their `m x k` trend columns."""
        residual = self._residual[kernel, :, version, None]
        weights = torch.linalg.solve_triangular(self._factor[kernel].T, residual, upper=True)
        length = _LENGTHS[kernel // len(_NOISES)] * math.sqrt(x.shape[-1])
        cross = matern((torch.cdist(x, self._x) / length).square())
        return trend @ self._slopes[kernel, :, version] + (cross @ weights)[:, 0]

    def forecast(self, x: Tensor, trend: Tensor) -> Forecasts:
        """A new reading at each of `m x d` inputs, with their `m x k` trend columns."""
        cross = self._whiten(self._correlation(x))
        centre = trend @ self._slopes + cross.mT @ self._residual
        unknown = trend.T - self._trend.mT @ cross
        unknown = torch.linalg.solve_triangular(self._gram, unknown, upper=False)
        relative = 1 + self._noise - cross.square().sum(-2) + unknown.square().sum(-2)
        scale = (relative.unsqueeze(-1) * self._variance.unsqueeze(-2)).sqrt()
        return Forecasts(centre, scale, self.freedom)

    def _correlation(self, x: Tensor) -> Tensor:
        """`kernels x n x m`, with `m x d` inputs."""
        lengths = x.new_tensor(_LENGTHS)[:, None, None] * math.sqrt(x.shape[-1])
        by_length = matern((torch.cdist(self._x, x) / lengths).square())
        return by_length.repeat_interleave(len(_NOISES), dim=0)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._factor, columns, upper=False)
