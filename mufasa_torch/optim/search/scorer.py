"""Calls an acquisition function on blocks of rows, and vetoes the rows that may not be chosen."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mufasa_torch.acquisition.closed_form import DirectScore
from mufasa_torch.numerics.device import is_on_host
from mufasa_torch.optim.search.climbs import Score
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.utils.checks import DataError

# How many rows are scored in one call. It bounds the memory, whatever the size of a pool.
_CHUNK_ROWS = {"cpu": 1024, "other": 65536}


@dataclass(frozen=True)
class Scorer:
    """A score on rows whose batch shape is flattened to one dimension of replicates.

    Attributes:
        score, allowed, batch_shape, guide, domains_compete: As for `search.maximize`.
    """

    score: Score
    allowed: Callable[[Tensor], Tensor] | None
    batch_shape: torch.Size
    guide: DirectScore | None = None
    domains_compete: bool = False

    def __call__(self, X: Tensor) -> Tensor:
        """Map `r x replicates x k` rows to `r x replicates` values."""
        return self.score(X.reshape(len(X), *self.batch_shape, 1, -1)).reshape(X.shape[:2])

    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The values of `r x replicates x k` rows, or those of the guide, and their gradients."""
        if self.guide is not None and self.guide.has_direct_gradient:
            values, gradients = self.guide.with_gradient(X.view(len(X), *self.batch_shape, 1, -1))
            return values.view(X.shape[:2]), gradients.view_as(X)
        with torch.inference_mode(False), torch.enable_grad():
            X = X.clone().requires_grad_()
            values = self(X)
            return values.detach(), torch.autograd.grad(values.sum(), X)[0]

    @torch.no_grad()
    def admissible(
        self, X: Tensor, domains: Sequence[Domain], wanted: Tensor | bool = True
    ) -> Tensor:
        """Score `domains x ... x replicates x k` rows, with minus infinity for a vetoed one.

        Rows that the `wanted` flags leave out count as vetoed, and cost nothing.
        """
        inside = torch.stack([each.contains(rows) for each, rows in zip(domains, X, strict=True)])
        flat, wanted = X.flatten(0, -3), (inside & wanted).flatten(0, -2)
        values = X.new_full(wanted.shape, -math.inf, dtype=torch.float64)
        # Each replicate's wanted rows come first, and others pad it to the length of the longest.
        order = (~wanted).byte().argsort(dim=0, stable=True)[: int(wanted.sum(0).max())]
        size = max(8, _CHUNK_ROWS["cpu" if is_on_host(X) else "other"] // X.shape[-2])
        for chosen in order.split(size) if len(order) else ():
            rows = flat.gather(0, chosen.unsqueeze(-1).expand(-1, -1, X.shape[-1]))
            good = wanted.gather(0, chosen)
            if self.allowed is not None:
                good &= self.allowed(rows.reshape(len(rows), *self.batch_shape, -1)).view_as(good)
            # An allowed row must outrank a vetoed one, however worthless it is.
            scores = self(rows).double().clamp_min(-1e300)
            values.scatter_(0, chosen, scores.masked_fill_(~good, -math.inf))
        if values.isnan().any():
            raise DataError("The acquisition function returned NaN.")
        return values.view(X.shape[:-1])

    def contends(self, values: Tensor, gain: float) -> Tensor:
        """Flags for the `domains x r x replicates` values that `gain` more would make the best."""
        return values >= values.amax((0, 1)) - (gain if self.domains_compete else math.inf)

    def keep_better(
        self, domains: Sequence[Domain], X: Tensor, values: Tensor, options: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Replace each of `X` by the best of its `domains x options x r x replicates x k`."""
        wanted = (options != X.unsqueeze(1)).any(-1)
        best, which = self.admissible(options, domains, wanted).max(dim=1, keepdim=True)
        rows, best = options.take_along_dim(which.unsqueeze(-1), dim=1).squeeze(1), best.squeeze(1)
        return rows.where((best > values).unsqueeze(-1), X), values.maximum(best)
