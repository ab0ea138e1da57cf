"""The distribution at each row: a mixture of normals, seen through the inverse of a warp."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.models.responses.warp import Warp
from mufasa_torch.numerics.device import chunk_size, constant
from mufasa_torch.numerics.volumes import log_chance

_NODES, _NODE_WEIGHTS = map(tuple, np.polynomial.hermite_e.hermegauss(15))
_BISECTIONS = 40


class Marginals(NamedTuple):
    """`K` normals on the warped scale for each of `q` rows. Results are in the outcome's units."""

    weight: Tensor  # batch x 1 x K
    mean: Tensor  # batch x q x K
    variance: Tensor  # batch x q x K
    warp: Warp  # batch x q x 1: that of each row's source

    def by_member(self) -> tuple[Tensor, Tensor]:
        """The `batch x q x K` means and variances of what each normal becomes."""
        if not self.warp.bend.any():
            return self.mean, self.variance
        size = chunk_size(self.mean[..., :1, :].numel() * len(_NODES), self.mean)
        starts = range(0, self.mean.shape[-2], size)
        chunks = [self._by_quadrature(slice(start, start + size)) for start in starts]
        means, variances = (torch.cat(each, dim=-2) for each in zip(*chunks, strict=True))
        return means, variances

    def _by_quadrature(self, rows: slice) -> tuple[Tensor, Tensor]:
        def of_rows(part: Tensor) -> Tensor:
            return part[..., rows, :, None]

        nodes, weights = constant(_NODES, self.mean), constant(_NODE_WEIGHTS, self.mean)
        z = of_rows(self.mean) + of_rows(self.variance).sqrt() * nodes
        values = self.warp.map(of_rows).inverse(z)
        mean = values @ weights / weights.sum()
        return mean, (values - mean.unsqueeze(-1)).square() @ weights / weights.sum()

    def moments(self) -> tuple[Tensor, Tensor]:
        """The `batch x q` mean and variance."""
        means, variances = self.by_member()
        mean = (self.weight * means).sum(-1, keepdim=True)
        return mean[..., 0], (self.weight * (variances + (means - mean).square())).sum(-1)

    def log_chance(self, lower: float, upper: float) -> Tensor:
        """The `batch x q` logarithm of the chance to lie between the two."""
        ends = self.warp.of_limits(self.mean.new_tensor([lower, upper])).unsqueeze(-2)
        each = log_chance(self.mean, self.variance.sqrt(), ends).value
        return (self.weight.log() + each).logsumexp(-1).clamp_max(0.0)

    def quantiles(self, shares: Sequence[float]) -> Tensor:
        """`batch x q x shares`."""
        levels, std = self.mean.new_tensor(shares), self.variance.sqrt().unsqueeze(-2)
        mean, weight = self.mean.unsqueeze(-2), self.weight.unsqueeze(-2)
        # A quantile of the mixture lies among those of its parts.
        low, high = (mean + std * torch.special.ndtri(levels).unsqueeze(-1)).aminmax(dim=-1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_below = (weight * torch.special.ndtr((middle[..., None] - mean) / std)).sum(
                -1
            ) < levels
            low, high = middle.where(is_below, low), high.where(is_below, middle)
        return self.warp.inverse((low + high) / 2)
