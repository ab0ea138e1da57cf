"""Chooses where the gradient searches start."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.optim.domain import Domain
from mufasa_torch.optim.scorer import Scorer

# The starts that every domain gets, from its raw samples and from around the seeds.
_OWN_STARTS = 2


def pick_starts(
    scorer: Scorer,
    domains: Sequence[Domain],
    generators: Sequence[np.random.Generator],
    raw_samples: int,
    restarts: int,
    seeds: Tensor | None,
    samples: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The most promising raw samples, the seeds, and the best samples around the seeds.

    Args:
        scorer: The score.
        domains: The domains.
        generators: A random stream for each replicate.
        raw_samples: The number of samples in each domain.
        restarts: The number of them to start from, which go to the domains that score best.
        seeds: `s x replicates x k` rows.
        samples: Further raw samples, of shape `m x replicates x k`.

    Returns:
        `domains x r x replicates x k` rows, their values, and flags for those worth a search.
    """
    raw = torch.stack([domain.sample(raw_samples, generators, blur=True) for domain in domains])
    if samples is not None:
        raw = torch.cat([raw, torch.stack([domain.snap(samples) for domain in domains])], dim=1)
    values = scorer.admissible(raw, domains)
    # Samples that beat their neighbours come first, which gives each hill a start.
    nearby = [v[each.neighbours(raw_samples)] for v, each in zip(values, domains, strict=True)]
    is_peak = torch.ones_like(values, dtype=torch.bool)
    is_peak[:, :raw_samples] = values[:, :raw_samples] >= torch.stack([v.amax(1) for v in nearby])
    order = values.argsort(dim=1, descending=True, stable=True)
    peaks_first = is_peak.gather(1, order).byte().argsort(dim=1, descending=True, stable=True)
    chosen = order.gather(1, peaks_first[:, :restarts])
    X, values = raw.take_along_dim(chosen.unsqueeze(-1), dim=1), values.gather(1, chosen)

    worthwhile = values >= values.flatten(0, 1).topk(values.shape[1], dim=0).values[-1]
    worthwhile[:, :_OWN_STARTS] = True
    if seeds is None:
        return X, values, worthwhile

    seeded = torch.stack([domain.snap(seeds) for domain in domains])
    around = _around(seeded, raw[:, : max(raw_samples // 3, 1)], domains)
    scores = scorer.admissible(torch.cat([seeded, around], dim=1), domains)
    best, which = scores[:, len(seeds) :].topk(min(_OWN_STARTS, around.shape[1]), dim=1)
    X = torch.cat([X, seeded, around.take_along_dim(which.unsqueeze(-1), dim=1)], dim=1)
    values = torch.cat([values, scores[:, : len(seeds)], best], dim=1)
    added = worthwhile.new_ones(len(domains), len(seeds) + best.shape[1], values.shape[-1])
    return X, values, torch.cat([worthwhile, added], dim=1)


def _around(seeds: Tensor, raw: Tensor, domains: Sequence[Domain]) -> Tensor:
    """Rows part of the way from the seeds to the raw samples, in all columns or in a few."""
    count, k = raw.shape[1], raw.shape[-1]
    rng = np.random.default_rng(0)
    share = np.where(rng.random((count, k)) < 2.5 / k, 1.0, rng.uniform(0, 0.15, (count, 1)))
    share[::2] = rng.uniform(0.02, 0.7, (len(share[::2]), 1))
    weight = raw.new_tensor(share).unsqueeze(-2)
    categories = list(domains[0].categories)
    weight[..., categories] = weight[..., categories].round()
    rows = torch.lerp(
        seeds[:, torch.arange(count, device=raw.device) % seeds.shape[1]], raw, weight
    )
    return torch.stack([domain.snap(each) for domain, each in zip(domains, rows, strict=True)])
