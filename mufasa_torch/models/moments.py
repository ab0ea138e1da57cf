"""Sample moments of each source, from which the model takes its bearings."""

import math

import torch
from torch import Tensor

from mufasa_torch.models.structure import ModelStructure

# A source counts as being in other units as its nearest value moves from the first to the second of
# these distances from the target's mean, in standard deviations.
_FOREIGN = (1.5, 3.0)


def source_units(y: Tensor, source: Tensor, structure: ModelStructure) -> tuple[Tensor, Tensor]:
    """The origin and unit, each `batch x sources`, that the priors take each source to have.

    Sources share both, which is what lets two target observations say anything. But a source far
    from the target is no evidence of the target's level or scale, so it gets its own.
    """
    rows, centre, spread = source_moments(y, source)
    if not {"scales", "offsets"} <= structure.parts:
        return torch.zeros_like(centre), torch.ones_like(centre)
    # Until the target is observed, the source with most rows stands in for it.
    target = structure.sources.reference
    anchor = torch.where(rows[..., [target]] > 0, target, rows.argmax(-1, keepdim=True))
    level = centre.gather(-1, anchor)
    offset = (centre - level) * (rows > 0)
    # A search puts the target's rows at one end of a source's values, so their range counts.
    values = y.unsqueeze(-1).where(source > 0, centre.unsqueeze(-2))
    gap = level - level.clamp(*values.aminmax(dim=-2))
    distance = gap.abs() * (rows > 0) / spread.maximum(spread.gather(-1, anchor))
    foreign = ((distance - _FOREIGN[0]) / (_FOREIGN[1] - _FOREIGN[0])).clamp(0.0, 1.0)
    # A few rows of the target may lie close together, so foreign sources keep a small say.
    weight = (1.05 - foreign) * (rows - 0.9).clamp_min(0.0)
    typical = (weight * spread.log()).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
    unit = torch.lerp(typical.expand_as(spread), spread.log(), foreign).exp()
    return level + foreign * offset, unit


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
