"""Calls an acquisition function on blocks of rows, and vetoes the rows that may not be chosen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mufasa_torch.acquisition.closed_form import ClosedFormScore
from mufasa_torch.models.checks import DataError
from mufasa_torch.optim.domain import Domain
from mufasa_torch.optim.local import Score

# How many rows are scored in one call. It bounds the memory, whatever the size of a pool.
_CHUNK_ROWS = {"cpu": 1024, "other": 65536}


@dataclass(frozen=True)
class Scorer:
    """A score on rows whose batch shape is flattened to one dimension of replicates.

    A `guide` differs from the score by no more than a constant in each domain.
    """

    score: Score
    allowed: Callable[[Tensor], Tensor] | None
    batch_shape: torch.Size
    guide: ClosedFormScore | None = None

    def __call__(self, X: Tensor) -> Tensor:
        """Map `r x replicates x k` rows to `r x replicates` values."""
        return self.score(X.reshape(len(X), *self.batch_shape, 1, -1)).reshape(X.shape[:2])

    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The values of `r x replicates x k` rows, up to that constant, and their gradients."""
        if self.guide is not None and self.guide.needs_no_autograd:
            values, gradients = self.guide.with_gradient(X.view(len(X), *self.batch_shape, 1, -1))
            return values.view(X.shape[:2]), gradients.view_as(X)
        values = self(X.requires_grad_())
        return values, torch.autograd.grad(values.sum(), X)[0]

    @torch.no_grad()
    def admissible(self, X: Tensor, domains: Sequence[Domain]) -> Tensor:
        """Score `domains x ... x replicates x k` rows, with minus infinity for a vetoed one."""
        inside = torch.stack([each.contains(rows) for each, rows in zip(domains, X, strict=True)])
        values = X.new_empty(X.shape[:-1], dtype=torch.float64)
        size = max(8, _CHUNK_ROWS["cpu" if X.is_cpu else "other"] // X.shape[-2])
        parts = X.flatten(0, -3), inside.flatten(0, -2), values.flatten(0, -2)
        for rows, good, result in zip(*(part.split(size) for part in parts), strict=True):
            if self.allowed is not None:
                good &= self.allowed(rows.reshape(len(rows), *self.batch_shape, -1)).view_as(good)
            scores = self(rows)
            if (scores.isnan() & good).any():
                raise DataError("The acquisition function returned NaN.")
            # An allowed row must outrank a vetoed one, however worthless it is.
            result.copy_(scores.double().clamp_min(-1e300).masked_fill(~good, -math.inf))
        return values

    def keep_better(
        self, domains: Sequence[Domain], X: Tensor, values: Tensor, options: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Replace each of `X` by the best of its `domains x options x r x replicates x k`."""
        best, which = self.admissible(options, domains).max(dim=1, keepdim=True)
        rows, best = options.take_along_dim(which.unsqueeze(-1), dim=1).squeeze(1), best.squeeze(1)
        return rows.where((best > values).unsqueeze(-1), X), values.maximum(best)
