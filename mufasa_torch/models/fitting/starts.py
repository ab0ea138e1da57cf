"""Where the starts of a fit lie."""

import math

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.models.dense.covariance import Covariance
from mufasa_torch.models.encoding import TrainingData
from mufasa_torch.models.moments import source_moments
from mufasa_torch.models.structure import LIMITS, ModelStructure

# A source less correlated with the target than this may be so because its sign is wrong.
_DOUBTFUL_CORRELATION = 0.85
_STARTING_NOISE = (math.log(0.03), math.log(0.2))


def fresh_starts(
    structure: ModelStructure, data: TrainingData, count: int, rng: np.random.Generator
) -> Tensor:
    """`count x replicates x P` starts about the prior's centre.

    The random numbers of a start depend neither on `count` nor on the replicate, so that a
    replicate is fitted alike in any batch.
    """
    initial = structure.initial_vector(data.y)
    draws = initial.new_tensor(rng.standard_normal((count, len(initial) + 2)))
    starts = (initial + 0.5 * draws[:, 2:]).unsqueeze(1).repeat(1, len(data.y), 1)
    raw = structure.split(starts)
    raw["mean"].zero_()
    raw["amplitude"].zero_()
    raw["lengthscale"] += 0.8 * draws[:, 0, None, None]
    raw["distance"] += 0.7 * draws[:, 1, None, None]
    raw["angle"] += 3 * (raw["angle"] - structure.split(initial)["angle"])
    if "noise" in raw:
        # The gradient vanishes with the noise, so a start must come down to it from above.
        raw["noise"][0::2], raw["noise"][1::2] = _STARTING_NOISE
    if "detail" in raw:
        raw["detail"][1::2] = math.log(0.4)
    if "sign" in raw:
        raw["sign"].fill_(1.0)
    for suffix in structure.embeddings:
        if f"separation{suffix}" in raw:
            # The gradient vanishes with an embedding's size, too.
            raw[f"distance{suffix}"][1::2] += 2.3

    # Every other start takes each source's scale and offset from its own sample moments.
    _, centre, spread = source_moments(data.y, data.points.source)
    typical = spread.log().mean(dim=-1, keepdim=True)
    if "scale" in raw:
        raw["scale"].zero_()
        raw["amplitude"][0::2] = typical
        raw["scale"][0::2] = spread.log() - typical
    if "offset" in raw:
        middle = centre[:, structure.sources.reference, None]
        raw["mean"][0::2] = middle
        raw["offset"][0::2] = ((centre - middle).abs() / spread).clamp_min(0.3).log()
    return starts


def thinned(data: TrainingData, count: int, rng: np.random.Generator) -> TrainingData:
    """`count` random rows of each replicate, shared out evenly among the sources that have them."""
    shuffled = torch.as_tensor(rng.permutation(data.y.shape[-1]), device=data.y.device)
    source = data.points.source[:, shuffled]
    turn = (source.cumsum(-2) * source).sum(-1)
    rows = shuffled[turn.argsort(dim=-1, stable=True)[:, :count]]
    points = data.points.map(lambda part: part.take_along_dim(rows.unsqueeze(-1), dim=-2))
    y, known_noise = data.y.gather(-1, rows), data.known_noise.gather(-1, rows)
    return TrainingData(points, y, known_noise, data.log_jacobian)


def doubtful_signs(structure: ModelStructure, best: Tensor) -> Tensor:
    """`sources x replicates` flags for the starts of `flip_signs` that are worth trying."""
    levels = structure.sources
    correlation = Covariance(structure, best).source_correlation(True)[:, levels.reference].abs()
    doubtful = (correlation < _DOUBTFUL_CORRELATION).T.clone()
    doubtful[levels.reference] = doubtful[levels.others].all(0) & (len(levels) > 2)
    return doubtful


def flip_signs(structure: ModelStructure, best: Tensor) -> Tensor:
    """`sources x replicates x P` starts, each with one source's sign flipped and brought near.

    The target's sign is fixed, so its start flips all the others.
    """
    levels = structure.sources
    flips = torch.eye(len(levels), dtype=torch.bool, device=best.device)
    flips[levels.reference] = ~flips[levels.reference]
    flips = flips.unsqueeze(1)
    starts = best.repeat(len(levels), 1, 1)
    raw, initial = structure.split(starts), structure.split(structure.initial_vector(best))
    raw["sign"] *= 1 - 2 * flips.to(best)
    raw["distance"].copy_(initial["distance"].where(flips[..., levels.others], raw["distance"]))
    if "discrepancy" in raw:
        raw["discrepancy"].clamp_(max=math.log(0.3))
    if "noise" in raw:
        raw["noise"].clamp_(*_STARTING_NOISE)
    return starts


def lacks_trend(structure: ModelStructure, best: Tensor) -> Tensor:
    """Flags for the `replicates x P` fits that `trend_start` would change in kind."""
    return structure.split(best)["shared_discrepancy"][:, 0] < LIMITS["shared_discrepancy"][1] - 1


def trend_start(structure: ModelStructure, best: Tensor) -> Tensor:
    """`replicates x P` starts in which the second kernel takes over from the first.

    On many rows of a smooth function the best fit is often a large trend that all sources share,
    with a small and rougher rest. Few random starts find it.
    """
    start, largest = best.clone(), LIMITS["shared_discrepancy"][1]
    raw, initial = structure.split(start), structure.split(structure.initial_vector(best))
    raw["discrepancy_lengthscale"].copy_(raw["lengthscale"])
    raw["shared_discrepancy"].fill_(largest)
    raw["amplitude"] -= largest
    raw["lengthscale"] -= 1.0
    for name in raw.keys() & {"discrepancy", "offset"}:
        raw[name].copy_(initial[name])
    if "detail" in raw:
        raw["detail"] += 0.4 * largest
    return start
