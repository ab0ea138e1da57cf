"""Sample moments of each source, from which the model takes its bearings."""

import math

import torch
from torch import Tensor

from mufasa_torch.models.structure import Structure

# Offsets up to this many standard deviations are left to the kernel, which could not be
# factorised if it had to carry much larger ones.
_LARGEST_LEARNED_OFFSET = 10.0


def gross_offsets(y: Tensor, source: Tensor, structure: Structure) -> Tensor:
    """The `batch x sources` part of each source's offset that is too large for the kernel."""
    rows, centre, spread = source_moments(y, source)
    if "offsets" not in structure.parts:
        return torch.zeros_like(centre)
    offset = (centre - centre[..., [structure.sources.reference]]) * (rows > 0)
    limit = _LARGEST_LEARNED_OFFSET * spread.maximum(spread[..., [structure.sources.reference]])
    return offset - offset.clamp(-limit, limit)


def source_moments(y: Tensor, source: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The count, mean and standard deviation of `batch x n` outcomes, each `batch x sources`.

    A source whose rows show no spread gets the median spread of the others, or 1.
    """
    rows = source.sum(-2)
    centre = (source * y.unsqueeze(-1)).sum(-2) / rows.clamp_min(1)
    squares = (source * (y.unsqueeze(-1) - centre.unsqueeze(-2)).square()).sum(-2)
    spread = (squares / (rows - 1).clamp_min(1)).sqrt()
    shown = spread > 10 * torch.finfo(y.dtype).eps * centre.abs()
    typical = spread.where(shown, math.nan).nanmedian(dim=-1, keepdim=True).values
    return rows, centre, spread.where(shown, typical.nan_to_num(1.0))
