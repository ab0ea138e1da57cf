"""A guide for the climbs where a price is slow to differentiate, as that of learned costs is."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.acquisition.closed_form import DirectScore
from mufasa_torch.optim.search.domain import Domain

# The root mean square error in the logarithm of the price up to which a guide will do.
_MOST_MISFIT = 0.25


class PricedGuide(DirectScore):
    """A benefit without a batch, less a parabola in each column that stands in for the log price.

    The ends of the climbs are scored with the price itself.

    Args:
        benefit: The logarithm of the benefit.
        log_price: Maps `r x k` rows to `r` values.
        domains: Boxes, each of which gets parabolas of its own.
    """

    def __init__(
        self, benefit: DirectScore, log_price: Callable[[Tensor], Tensor], domains: Sequence[Domain]
    ) -> None:
        self._benefit, self._boxes = benefit, torch.stack([each.bounds for each in domains], dim=1)
        self._centre, self._width = self._boxes.mean(0), torch.stack([d.width for d in domains])
        count = 32 + 8 * self._width.shape[-1]
        X = torch.stack([d.sample(count, [np.random.default_rng(0)], False)[:, 0] for d in domains])
        unit = ((X - self._centre.unsqueeze(1)) / self._width.unsqueeze(1)).double()
        basis = torch.cat([torch.ones_like(unit[..., :1]), unit, unit.square()], dim=-1)
        values = log_price(X.flatten(0, 1)).view(len(X), -1, 1)
        ridge = 1e-8 * torch.eye(basis.shape[-1], dtype=basis.dtype, device=basis.device)
        self._weights = torch.linalg.solve(basis.mT @ basis + ridge, basis.mT @ values)
        misfit = (basis @ self._weights - values).square().mean(-2).sqrt()
        self._fits = bool(misfit.max() <= _MOST_MISFIT)

    @property
    def has_direct_gradient(self) -> bool:
        return self._fits and self._benefit.has_direct_gradient

    def __call__(self, X: Tensor) -> Tensor:
        return self._benefit(X) - self._log_price(X)[0]

    @torch.inference_mode()
    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        (value, gradient), (price, slope) = self._benefit.with_gradient(X), self._log_price(X)
        return value - price, gradient - slope.unsqueeze(-2)

    def _log_price(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Its value and gradient at `r x 1 x k` rows, by the box that each is nearest to."""
        box = ((X - X.clamp(*self._boxes)).abs() / self._width).sum(-1).argmin(-1)
        width, k = self._width[box], X.shape[-1]
        unit = (X[:, 0] - self._centre[box]) / width
        level, linear, square = self._weights[box, :, 0].split([1, k, k], dim=-1)
        secant = linear + square * unit
        return level[:, 0] + (secant * unit).sum(-1), (secant + square * unit) / width
