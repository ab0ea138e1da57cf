"""The prior over how the target relates to a cheap source, as a map from standard normals."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

# The median standard deviation of each term, relative to the source's part.
TERMS = {"own": 0.35, "linear": 0.1, "alike": 0.15, "varying": 0.12, "bent": 0.24, "others": 0.2}
_NOISE = 0.05
_CHANCE_UNRELATED, _CHANCE_REVERSED, _CHANCE_OF_SAME_UNITS = 0.1, 0.1, 0.6
_CHANCE_OF_ONE_TERM = 0.3
# How much faster a logarithm falls in its lower tail, where a term is as good as absent.
_FADING = 2.5
_SCALARS = 10


class Relation(NamedTuple):
    """`draws` relations. Variances and the slope are relative to `scale`."""

    view: Tensor  # draws: which view of the cheap sources is built on
    source: Tensor  # draws: the position, in that view, of the source that is followed
    scale: Tensor  # draws x 1: the target's standard deviation
    slope: Tensor  # draws x 1: on the standardised source
    variances: Tensor  # draws x terms, in the order of `TERMS`
    noise: Tensor  # draws x 1
    lengths: Tensor  # draws x inputs
    is_smooth: Tensor  # draws: RBF rather than Matérn

    @staticmethod
    def size(num_inputs: int) -> int:
        """How many normal variables make up a draw."""
        return _SCALARS + 1 + len(TERMS) + num_inputs

    @classmethod
    def of(cls, normal: Tensor, num_views: int, spreads: Tensor, own_spread: Tensor) -> "Relation":
        """Map `draws x size` standard normal variables.

        Args:
            normal: The variables.
            num_views: The number of views of the cheap sources.
            spreads: The standard deviation of each cheap source; empty if there is none.
            own_spread: That of the target's rows.
        """
        scalars, length, terms, by_input = normal.tensor_split(
            [_SCALARS, _SCALARS + 1, _SCALARS + 1 + len(TERMS)], dim=-1
        )
        size, distance, noise, *choices = scalars.T.unsqueeze(-1)
        view, source, relatedness, sign, units, simplicity, smoothness = map(ndtr, choices)
        source = _index(source, max(len(spreads), 1))

        scale = own_spread * (0.8 * size).exp()
        if len(spreads):
            shared = spreads[source, None] * (0.3 * size).exp()
            scale = shared.where(units < _CHANCE_OF_SAME_UNITS, scale)
        is_related = (relatedness > _CHANCE_UNRELATED) & (len(spreads) > 0)
        slope = (1 - 2 * (sign < _CHANCE_REVERSED).to(normal)) * is_related
        # One factor on all the terms makes a nearly perfect source as likely as it is in practice.
        distance = _fading(distance, 0.7).where(is_related, 1.0)
        deviations = normal.new_tensor(list(TERMS.values())) * _fading(terms, 0.3) * distance
        deviations[:, 2:] *= is_related
        is_minor = deviations < deviations.amax(-1, keepdim=True)
        deviations = deviations.masked_fill(is_minor & (simplicity < _CHANCE_OF_ONE_TERM), 0.0)
        total = slope.square() + deviations.square().sum(-1, keepdim=True)
        noise = _NOISE * distance.clamp_max(1.0) * _fading(1.5 * noise, 0.0)
        return cls(
            _index(view, num_views),
            source,
            scale,
            slope / total.sqrt(),
            deviations.square() / total,
            noise.square().clamp_max(1.0),
            0.6 * by_input.shape[-1] ** 0.5 * (0.7 * length + 0.6 * by_input).exp(),
            smoothness[:, 0] < 0.5,
        )


def _fading(normal: Tensor, threshold: float) -> Tensor:
    """A log-normal factor that falls away fast below `-threshold`."""
    return (normal - _FADING * (-normal - threshold).relu()).exp()


def _index(uniform: Tensor, count: int) -> Tensor:
    return (uniform[:, 0] * count).to(torch.long).clamp_max(count - 1)
