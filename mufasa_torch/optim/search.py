"""Maximises an acquisition function for every replicate, and over several domains, at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.models.checks import DataError, check_choice
from mufasa_torch.optim.domain import Domain
from mufasa_torch.optim.local import Score, climb_batched, climb_with_botorch

__all__ = ["Domain", "Search", "maximize"]

# How many rows are scored in one call. It bounds the memory, whatever the size of a pool.
_CHUNK_ROWS = {"cpu": 1024, "other": 65536}
# The modes of a pool are sought among this many of its best rows.
_MOST_RANKED = 1024


@dataclass(frozen=True, kw_only=True)
class Search:
    """The effort spent on each stage, for each source.

    Attributes:
        raw_samples: The number of space-filling points that are scored first.
        restarts: The number of those from which a gradient search starts.
        max_iterations: The most iterations of a gradient search.
        reference_points: The number of points over which the integrated variance is taken.
        optimizer: `"batched"` climbs from all starts of all replicates in one batch.
            `"optimize_acqf"` hands the same starts to BoTorch, as is always done under linear
            constraints.
    """

    raw_samples: int = 128
    restarts: int = 4
    max_iterations: int = 40
    reference_points: int = 256
    optimizer: str = "batched"

    def __post_init__(self) -> None:
        check_choice("optimizer", self.optimizer, ("batched", "optimize_acqf"))
        for name in ("raw_samples", "restarts", "max_iterations", "reference_points"):
            if not isinstance(getattr(self, name), int) or getattr(self, name) < 1:
                raise DataError(f"`{name}` must be a positive integer: {getattr(self, name)!r}.")


def maximize(
    score: Score,
    domain: Domain | Sequence[Domain],
    batch_shape: torch.Size,
    generators: Sequence[np.random.Generator],
    search: Search,
    *,
    seeds: Tensor | None = None,
    allowed: Callable[[Tensor], Tensor] | None = None,
    all_modes: bool = False,
) -> tuple[Tensor, Tensor]:
    """Find local maxima of `score`, the global one among them with luck.

    Args:
        score: Maps `r x batch x 1 x k` rows to `r x batch` values, differentiably. A search
            stops when it gains less than about 1e-3, so a logarithm suits it best.
        domain: A domain, or several that differ in their bounds or pools alone.
        batch_shape: The batch shape of the replicates.
        generators: A random stream for each replicate.
        search: The effort.
        seeds: `s x batch x k` further starts, which are moved into each domain.
        allowed: Maps `r x batch x k` rows to `r x batch` flags for those that may be returned.
        all_modes: Whether every row returned must be a local maximum. Otherwise only the best of
            each domain is, which is cheaper.

    Returns:
        `r x batch x k` rows and their `r x batch` values, in an equal block for each domain.
        A value of minus infinity marks a row that is not allowed.
    """
    domains = [domain] if isinstance(domain, Domain) else list(domain)
    scorer = _Scorer(score, allowed, batch_shape)
    if domains[0].candidates is not None:
        found = [_best_of_pool(scorer, domain, search.restarts, all_modes) for domain in domains]
        X, values = (torch.cat(parts) for parts in zip(*found, strict=True))
    else:
        if seeds is not None:
            seeds = seeds.reshape(len(seeds), len(generators), -1)
        picked = [_pick_starts(scorer, domain, generators, search, seeds) for domain in domains]
        X, values = (torch.stack(parts) for parts in zip(*picked, strict=True))
        X, values = _climb(scorer, domains, X, values, search, all_modes, relax_integers=True)
        if domains[0].categories or domains[0].integers:
            X, values = _try_neighbours(scorer, domains, X, values)
            X, values = _climb(scorer, domains, X, values, search, all_modes, relax_integers=False)
        X, values = X.flatten(0, 1), values.flatten(0, 1)
    return X.view(len(X), *batch_shape, -1), values.view(len(X), *batch_shape)


class _Scorer:
    """Calls the score on `r x replicates x k` rows, whatever the batch shape."""

    def __init__(
        self, score: Score, allowed: Callable[[Tensor], Tensor] | None, batch_shape: torch.Size
    ) -> None:
        self.score, self.allowed, self.batch_shape = score, allowed, batch_shape

    def __call__(self, X: Tensor) -> Tensor:
        return self.score(X.reshape(len(X), *self.batch_shape, 1, -1)).reshape(X.shape[:2])

    @torch.no_grad()
    def admissible(self, X: Tensor, domain: Domain) -> Tensor:
        """The score, or minus infinity for a row that may not be returned."""
        size = max(8, _CHUNK_ROWS["cpu" if X.is_cpu else "other"] // X.shape[1])
        values = X.new_empty(X.shape[:2], dtype=torch.float64)
        for rows, result in zip(X.split(size), values.split(size), strict=True):
            good = domain.contains(rows)
            if self.allowed is not None:
                good &= self.allowed(rows.reshape(len(rows), *self.batch_shape, -1)).view_as(good)
            scores = self(rows)
            if (scores.isnan() & good).any():
                raise DataError("The acquisition function returned NaN.")
            # An allowed row must outrank a forbidden one, however worthless it is.
            result.copy_(scores.double().clamp_min(-1e300).masked_fill(~good, -math.inf))
        return values


def _best_of_pool(
    scorer: _Scorer, domain: Domain, count: int, all_modes: bool
) -> tuple[Tensor, Tensor]:
    assert domain.candidates is not None
    rows = domain.candidates.unsqueeze(1).expand(-1, scorer.batch_shape.numel(), -1)
    values, order = scorer.admissible(rows, domain).sort(dim=0, descending=True, stable=True)
    if all_modes:
        values, order = values[:_MOST_RANKED], order[:_MOST_RANKED]
        ranked = (domain.candidates[order] / domain.width).movedim(0, 1)
        nearest = torch.cdist(ranked, ranked).topk(min(5, len(order)), largest=False).indices
        is_peak = nearest.amin(-1).T == torch.arange(len(order), device=order.device).unsqueeze(-1)
        values, peaks = values.masked_fill(~is_peak, -math.inf).sort(dim=0, descending=True)
        order = order.gather(0, peaks)
    return domain.candidates[order[:count]], values[:count]


def _pick_starts(
    scorer: _Scorer,
    domain: Domain,
    generators: Sequence[np.random.Generator],
    search: Search,
    seeds: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The best raw samples, with those first that beat their neighbours: one for each hill."""
    raw = domain.sample(search.raw_samples, generators, blur=True)
    rows = raw if seeds is None else torch.cat([raw, domain.snap(seeds)])
    values = scorer.admissible(rows, domain)
    raw_values = values[: len(raw)]
    is_peak = raw_values >= raw_values[domain.neighbours(len(raw))].amax(1)
    order = raw_values.argsort(dim=0, descending=True, stable=True)
    peaks_first = is_peak.gather(0, order).byte().argsort(dim=0, descending=True, stable=True)
    chosen = order.gather(0, peaks_first[: search.restarts])
    seeded = torch.arange(len(raw), len(rows), device=rows.device)
    chosen = torch.cat([chosen, seeded.unsqueeze(-1).expand(-1, rows.shape[1])])
    return rows.take_along_dim(chosen.unsqueeze(-1), dim=0), values.gather(0, chosen)


def _climb(
    scorer: _Scorer,
    domains: list[Domain],
    X: Tensor,
    values: Tensor,
    search: Search,
    all_modes: bool,
    relax_integers: bool,
) -> tuple[Tensor, Tensor]:
    """Improve `domains x r x replicates x k` starts; one that ends up forbidden stays put."""
    held = [*domains[0].categories, *(() if relax_integers else domains[0].integers)]
    use_botorch = search.optimizer == "optimize_acqf" or domains[0].constraints
    climb = climb_with_botorch if use_botorch else partial(climb_batched, all_modes=all_modes)
    with torch.enable_grad():
        ends = climb(scorer, domains, X, held, search.max_iterations)
    ends = torch.stack([domain.snap(rows) for domain, rows in zip(domains, ends, strict=True)])
    return _keep_better(scorer, domains, X, values, ends.unsqueeze(1))


def _try_neighbours(
    scorer: _Scorer, domains: list[Domain], X: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Change each discrete column in turn: to any other category, or by one unit."""
    for column in [*domains[0].categories, *domains[0].integers]:
        codes = domains[0].categories.get(column)
        options = X.unsqueeze(1).repeat(1, len(codes or (-1, 1)), 1, 1, 1)
        if codes is None:
            options[..., column] += X.new_tensor([-1, 1]).view(-1, 1, 1)
        else:
            options[..., column] = X.new_tensor(codes).view(-1, 1, 1)
        X, values = _keep_better(scorer, domains, X, values, options)
    return X, values


def _keep_better(
    scorer: _Scorer, domains: list[Domain], X: Tensor, values: Tensor, options: Tensor
) -> tuple[Tensor, Tensor]:
    """Replace each of `X` by the best of its `domains x options x r x replicates x k` options."""
    scores = [
        scorer.admissible(rows.flatten(0, 1), domain).view(rows.shape[:-1])
        for domain, rows in zip(domains, options, strict=True)
    ]
    best, which = torch.stack(scores).max(dim=1, keepdim=True)
    rows, best = options.take_along_dim(which.unsqueeze(-1), dim=1).squeeze(1), best.squeeze(1)
    return rows.where((best > values).unsqueeze(-1), X), values.maximum(best)
