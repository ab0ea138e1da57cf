"""The prior over how the target relates to a cheap source, as a fixed set of draws."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

DRAWS = 1024
# The median standard deviation of each term, relative to the source's part.
TERMS = {"own": 0.35, "linear": 0.1, "alike": 0.15, "varying": 0.12, "bent": 0.24, "others": 0.2}
_NOISE = 0.05
_CHANCE_UNRELATED, _CHANCE_REVERSED, _CHANCE_OF_SAME_UNITS = 0.2, 0.1, 0.6
_CHANCE_OF_ONE_TERM = 0.3
# How much faster a logarithm falls in its lower tail, where a term is as good as absent.
_FADING = 2.5
_SCALARS = 10


class Relation(NamedTuple):
    """`D` relations, along the last dimension. Variances and the slope are relative to `scale`."""

    followed: Tensor  # batch x sources x D: one-hot, the cheap source that is built on
    scale: Tensor  # batch x 1 x D: the target's standard deviation
    slope: Tensor  # batch x 1 x D: on the standardised source
    variances: Tensor  # batch x terms x D, in the order of `TERMS`
    unseen: Tensor  # batch x 1 x D: the variance along any inputs that the source lacks
    noise: Tensor  # batch x 1 x D
    lengths: Tensor  # batch x inputs x D
    is_smooth: Tensor  # batch x 1 x D: RBF rather than Matérn

    @classmethod
    def prior(
        cls, num_inputs: int, spreads: Tensor, is_usable: Tensor, own_spread: Tensor
    ) -> "Relation":
        """`DRAWS` relations. All replicates use the same random numbers.

        Args:
            num_inputs: The number of length scales.
            spreads: The `batch x sources` standard deviations of the cheap sources.
            is_usable: `batch x sources` flags for those that have enough rows to be followed.
            own_spread: The `batch x 1` standard deviation of the target's rows.
        """
        normal = _normals(_SCALARS + len(TERMS) + num_inputs, spreads.device)
        scalars, terms, by_input = normal.expand(*spreads.shape[:-1], -1, -1).split(
            [_SCALARS, len(TERMS), num_inputs], dim=-2
        )
        size, distance, noise, length, *choices = scalars.split(1, dim=-2)
        source, relatedness, sign, units, simplicity, smoothness = map(ndtr, choices)
        count = is_usable.sum(-1)[..., None, None]
        is_next = is_usable.cumsum(-1).unsqueeze(-1) == (source * count).floor() + 1
        followed = (is_next & is_usable.unsqueeze(-1)).to(normal)

        shared = spreads.unsqueeze(-2) @ followed * (0.3 * size).exp()
        own = own_spread.unsqueeze(-1) * (0.8 * size).exp()
        scale = shared.where((units < _CHANCE_OF_SAME_UNITS) & (count > 0), own)
        is_related = (relatedness > _CHANCE_UNRELATED) & (count > 0)
        slope = (1 - 2 * (sign < _CHANCE_REVERSED).to(normal)) * is_related
        # One factor on all the terms makes a nearly perfect source as likely as it is in practice.
        distance = _fading(distance, 0.7).where(is_related, 1.0)
        medians = normal.new_tensor(list(TERMS.values())).unsqueeze(-1)
        deviations = medians * _fading(terms, 0.3)
        # However well a source does in its own inputs, that says nothing of those that it lacks.
        unseen, deviations = deviations[..., :1, :].square(), deviations * distance
        deviations[..., 2:, :] *= is_related
        is_minor = deviations < deviations.amax(-2, keepdim=True)
        deviations = deviations.masked_fill(is_minor & (simplicity < _CHANCE_OF_ONE_TERM), 0.0)
        total = slope.square() + deviations.square().sum(-2, keepdim=True)
        noise = _NOISE * distance.clamp_max(1.0) * _fading(1.5 * noise, 0.0)
        return cls(
            followed,
            scale,
            slope / total.sqrt(),
            deviations.square() / total,
            unseen,
            noise.square().clamp_max(1.0),
            0.6 * num_inputs**0.5 * (0.7 * length + 0.6 * by_input).exp(),
            smoothness < 0.5,
        )

    def at(self, draws: Tensor) -> "Relation":
        """Those at `batch x k` positions."""
        return Relation(*(part.take_along_dim(draws.unsqueeze(-2), dim=-1) for part in self))


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _normals(size: int, device: torch.device) -> Tensor:
    return torch.as_tensor(np.random.default_rng(0).standard_normal((size, DRAWS)), device=device)


def _fading(normal: Tensor, threshold: float) -> Tensor:
    """A log-normal factor that falls away fast below `-threshold`."""
    return (normal - _FADING * (-normal - threshold).relu()).exp()
