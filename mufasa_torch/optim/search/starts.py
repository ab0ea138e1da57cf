"""Chooses where the gradient searches start."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.optim.search.scorer import Scorer

# The starts that every domain gets, from its raw samples and from around the seeds.
_OWN_STARTS = 2
# The most by which a domain commonly overtakes another that led it on the raw samples.
_GAIN_OF_A_CLIMB = 1.0


class Starts(NamedTuple):
    """Rows to search from."""

    X: Tensor  # domains x r x replicates x k
    values: Tensor  # domains x r x replicates
    worthwhile: Tensor  # domains x r x replicates: flags for those worth a search


def pick_starts(
    scorer: Scorer,
    domains: Sequence[Domain],
    generators: Sequence[np.random.Generator],
    raw_samples: int,
    restarts: int,
    seeds: Tensor | None,
    samples: Tensor | None,
) -> Starts:
    """The seeds, and the best of the raw samples, of those around the seeds and of the others.

    Each kind has its own share of the starts, since its values are no guide to those of another.

    Args:
        scorer: The score.
        domains: The domains.
        generators: A random stream for each replicate.
        raw_samples: The number of samples in each domain.
        restarts: The number of them to start from, which go to the domains that score best.
            The other kinds get half as many.
        seeds: `s x replicates x k` rows.
        samples: `m x replicates x k` rows at which the score may have narrow peaks. By default
            corners of the box.
    """
    raw = torch.stack([domain.sample(raw_samples, generators, blur=True) for domain in domains])
    kinds, half = [raw], (restarts + 1) // 2
    if seeds is not None:
        seeded = torch.stack([domain.snap(seeds) for domain in domains])
        kinds += [seeded, _around(seeded, raw[:, : max(raw_samples // len(seeds), 1)], domains)]
    values = scorer.admissible(torch.cat(kinds, dim=1), domains)
    of_raw, *of_seeds = values.split([rows.shape[1] for rows in kinds], dim=1)
    # Samples that beat their neighbours come first, which gives each hill a start.
    picks = [_best(raw, of_raw, restarts, _OWN_STARTS, first=_is_peak(of_raw, domains))]
    if seeds is not None:
        picks.append(Starts(kinds[1], of_seeds[0], torch.ones_like(of_seeds[0], dtype=torch.bool)))
        picks.append(_best(kinds[2], of_seeds[1], half, _OWN_STARTS))

    if samples is None:
        others = torch.stack([each.corners(2 * raw_samples, generators) for each in domains])
    else:
        others = torch.stack([domain.snap(samples) for domain in domains])
    contending = scorer.contends(values.amax(1, keepdim=True), _GAIN_OF_A_CLIMB)
    of_others = scorer.admissible(others, domains, contending)
    picks.append(_best(others, of_others, half, own=0))
    return Starts(*(torch.cat(parts, dim=1) for parts in zip(*picks, strict=True)))


def _best(X: Tensor, values: Tensor, shared: int, own: int, first: Tensor | None = None) -> Starts:
    """The `shared` best rows of all domains together, and the `own` best of each."""
    chosen = values.argsort(dim=1, descending=True, stable=True)
    if first is not None:
        chosen = chosen.gather(1, (~first).gather(1, chosen).byte().argsort(dim=1, stable=True))
    chosen = chosen[:, :shared]
    X, values = X.take_along_dim(chosen.unsqueeze(-1), dim=1), values.gather(1, chosen)
    worthwhile = values >= values.flatten(0, 1).topk(values.shape[1], dim=0).values[-1]
    worthwhile &= values.isfinite()
    worthwhile[:, :own] = True
    return Starts(X, values, worthwhile)


def _is_peak(values: Tensor, domains: Sequence[Domain]) -> Tensor:
    """Flags for the raw samples that score at least as well as their neighbours."""
    nearby = [v[each.neighbours(len(v))].amax(1) for v, each in zip(values, domains, strict=True)]
    return values >= torch.stack(nearby)


def _around(seeds: Tensor, raw: Tensor, domains: Sequence[Domain]) -> Tensor:
    """Rows part of the way from the seeds to the raw samples, in all columns or in a few."""
    count, k = raw.shape[1], raw.shape[-1]
    rng = np.random.default_rng(0)
    share = np.where(rng.random((count, k)) < 2.5 / k, 1.0, rng.uniform(0, 0.15, (count, 1)))
    share[::2] = rng.uniform(0.02, 0.7, (len(share[::2]), 1))
    weight = raw.new_tensor(share).unsqueeze(-2)
    for column in domains[0].categories:
        weight[..., column].round_()
    rows = torch.lerp(
        seeds[:, torch.arange(count, device=raw.device) % seeds.shape[1]], raw, weight
    )
    return torch.stack([domain.snap(each) for domain, each in zip(domains, rows, strict=True)])
