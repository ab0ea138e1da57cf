"""Maximises an acquisition function for every replicate, and over several domains, at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.acquisition.closed_form import DirectScore
from mufasa_torch.optim.search.climbs import Score, climb_batched, climb_with_botorch
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.optim.search.jumps import try_faces, try_other_levels
from mufasa_torch.optim.search.scorer import Scorer
from mufasa_torch.optim.search.starts import pick_starts
from mufasa_torch.utils.checks import DataError, check_choice

# The modes of a pool are sought among this many of its best rows.
_MOST_RANKED = 1024


@dataclass(frozen=True, kw_only=True)
class Search:
    """The effort spent on each stage.

    Attributes:
        raw_samples: The number of space-filling points that are scored first, for each source.
        restarts: The number of those from which a gradient search starts. They go to
            the sources that score best, but each gets at least two. Half as many again start
            near the best rows known, and half as many at corners or at rows already sampled.
        max_iterations: The most iterations of a gradient search.
        reference_points: The number of points over which the integrated variance is taken.
        optimizer: `"batched"` climbs from all starts of all replicates in one batch.
            `"optimize_acqf"` hands the same starts to BoTorch.

    Example:
        >>> suggest(model, bounds, costs, search=Search(raw_samples=256, restarts=20))
    """

    raw_samples: int = 64
    restarts: int = 10
    max_iterations: int = 30
    reference_points: int = 256
    optimizer: str = "batched"

    def __post_init__(self) -> None:
        check_choice("optimizer", self.optimizer, ("batched", "optimize_acqf"))
        for name in ("raw_samples", "restarts", "max_iterations", "reference_points"):
            if not isinstance(getattr(self, name), int) or getattr(self, name) < 1:
                raise DataError(f"`{name}` must be a positive integer: {getattr(self, name)!r}.")


def for_one_source(search: Search) -> Search:
    """The effort for a search of one source, where the second stage has one for each."""
    return replace(search, raw_samples=4 * search.raw_samples)


def maximize(
    score: Score,
    domain: Domain | Sequence[Domain],
    batch_shape: torch.Size,
    generators: Sequence[np.random.Generator],
    search: Search,
    *,
    seeds: Tensor | None = None,
    samples: Tensor | None = None,
    allowed: Callable[[Tensor], Tensor] | None = None,
    all_modes: bool = False,
    guide: DirectScore | None = None,
    domains_compete: bool = False,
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
        samples: `m x batch x k` rows at which the score may have narrow peaks, likewise.
        allowed: Maps `r x batch x k` rows to `r x batch` flags for those that may be returned.
        all_modes: Whether every local maximum found is wanted, or only each domain's best.
        guide: A faster score to climb, which in each domain differs from `score` by a constant.
        domains_compete: Whether only the best domain will be used, so that one which lies far
            behind on a logarithmic score may get less effort.

    Returns:
        `r x batch x k` rows and their `r x batch` values, in an equal block for each domain.
        A value of minus infinity marks a row that is not allowed.
    """
    domains = [domain] if isinstance(domain, Domain) else list(domain)
    scorer = Scorer(score, allowed, batch_shape, guide, domains_compete)
    if domains[0].candidates is not None:
        found = [_best_of_pool(scorer, domain, search.restarts, all_modes) for domain in domains]
        X, values = (torch.cat(parts) for parts in zip(*found, strict=True))
    else:
        seeds, samples = (
            None if rows is None else rows.reshape(len(rows), len(generators), -1)
            for rows in (seeds, samples)
        )
        X, values, worthwhile = pick_starts(
            scorer, domains, generators, search.raw_samples, search.restarts, seeds, samples
        )
        climb = partial(_climb, scorer, domains, search=search, all_modes=all_modes)
        X, values = climb(X, values, worthwhile, relax_integers=True)
        has_jumped = torch.zeros_like(worthwhile)
        if not all_modes and X.shape[-1] > 2:
            climbed, best = values.topk(min(values.shape[1], (search.restarts + 2) // 3), dim=1)
            X, values = try_faces(scorer, domains, X.take_along_dim(best.unsqueeze(-1), 1), climbed)
            has_jumped = values > climbed
        if domains[0].categories or domains[0].stepped:
            X, values = try_other_levels(scorer, domains, X, values)
            has_jumped = values.isfinite()
        if has_jumped.any():
            X, values = climb(X, values, has_jumped, relax_integers=False)
        X, values = X.flatten(0, 1), values.flatten(0, 1)
    return X.view(len(X), *batch_shape, -1), values.view(len(X), *batch_shape)


def _best_of_pool(
    scorer: Scorer, domain: Domain, count: int, all_modes: bool
) -> tuple[Tensor, Tensor]:
    assert domain.candidates is not None
    rows = domain.candidates.unsqueeze(1).expand(-1, scorer.batch_shape.numel(), -1)
    values, order = scorer.admissible(rows[None], [domain])[0].sort(
        dim=0, descending=True, stable=True
    )
    if all_modes:
        values, order = values[:_MOST_RANKED], order[:_MOST_RANKED]
        ranked = (domain.candidates[order] / domain.width).movedim(0, 1)
        nearest = torch.cdist(ranked, ranked).topk(min(5, len(order)), largest=False).indices
        is_peak = torch.arange(len(order), device=order.device).unsqueeze(-1) == nearest.amin(-1).T
        values, peaks = values.masked_fill(~is_peak, -math.inf).sort(dim=0, descending=True)
        order = order.gather(0, peaks)
    return domain.candidates[order[:count]], values[:count]


def _climb(
    scorer: Scorer,
    domains: list[Domain],
    X: Tensor,
    values: Tensor,
    worthwhile: Tensor,
    search: Search,
    all_modes: bool,
    relax_integers: bool,
) -> tuple[Tensor, Tensor]:
    """Improve `domains x r x replicates x k` starts; one that ends up vetoed stays put."""
    held = [*domains[0].categories, *(() if relax_integers else domains[0].stepped)]
    if search.optimizer == "optimize_acqf":
        with torch.enable_grad():
            ends = climb_with_botorch(scorer, domains, X, worthwhile, held, search.max_iterations)
    else:
        ends = climb_batched(
            scorer.with_gradient, domains, X, worthwhile, held, search.max_iterations, all_modes
        )
    ends = torch.stack([domain.snap(rows) for domain, rows in zip(domains, ends, strict=True)])
    return scorer.keep_better(domains, X, values, ends.unsqueeze(1))
