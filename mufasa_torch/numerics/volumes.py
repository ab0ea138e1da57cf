"""Closed forms for independent normals: the volume added to a front, and the chance of a band."""

import math
from typing import NamedTuple

import torch
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from mufasa_torch.numerics.improvement import log_improvement, log_improvement_slopes

# In standard deviations. Beyond it the logarithms of a density and its tail differ by rounding.
_FAR = 1e6


class Sloped(NamedTuple):
    """A logarithm, and its derivatives in the means and standard deviations that it depends on."""

    value: Tensor
    by_mean: Tensor
    by_std: Tensor


def cells_beyond(merits: Tensor, counted: Tensor, reference: Tensor) -> Tensor:
    """Disjoint boxes that make up all that improves on a front, as `batch x c x o x 2` ends.

    One objective has one cell, of which only the lower end is given.

    Args:
        merits: `batch x n x o` points, with larger as better.
        counted: `batch x n` flags for those that make the front.
        reference: The `batch x o` least merits that count. One objective needs them only while no
            point is counted.
    """
    if merits.shape[-1] == 1:
        best = merits.masked_fill(~counted.unsqueeze(-1), -math.inf).amax(-2)
        return best.where(best.isfinite(), reference)[..., None, None]
    merits = merits.where(counted.unsqueeze(-1), reference.unsqueeze(-2))
    count, o = reference.shape[:-1].numel(), reference.shape[-1]
    fronts = zip(
        reference.reshape(count, o), merits.reshape(count, merits.shape[-2], o), strict=True
    )
    each = [
        FastNondominatedPartitioning(*front).get_hypercell_bounds().movedim(0, -1)
        for front in fronts
    ]
    # A box at infinity holds nothing.
    cells = pad_sequence(each, batch_first=True, padding_value=math.inf)
    return cells.view(*reference.shape[:-1], *cells.shape[1:])


def log_volume(mean: Tensor, std: Tensor, cells: Tensor) -> Sloped:
    """The expected volume that `... x batch x o` normals dominate within the cells.

    Within a cell it is a product over the objectives, of the improvement on the lower end less
    that on the upper.
    """
    if cells.shape[-1] == 1:
        gain = (mean - cells[..., 0, :, 0]).maximum(-_FAR * std)
        value = log_improvement(gain, std)
        return Sloped(value[..., 0], *log_improvement_slopes(gain, std, value))
    mean, std = mean[..., None, :, None], std[..., None, :, None]
    gain = (mean - cells).maximum(-std * std.new_tensor([_FAR, 2 * _FAR]))
    beyond = log_improvement(gain, std)
    length = _log_difference(beyond[..., :1], beyond[..., 1:])
    by_cell = length.sum(-2, keepdim=True)
    value = by_cell.logsumexp(-3, keepdim=True)
    slopes = log_improvement_slopes(gain, std, length + value - by_cell)
    return Sloped(value[..., 0, 0, 0], *(-each.diff()[..., 0].sum(-2) for each in slopes))


def _log_difference(larger: Tensor, smaller: Tensor) -> Tensor:
    return larger + (-(smaller - larger).clamp_max(-1e-14).expm1()).log()


def log_chance(mean: Tensor, std: Tensor, limits: Tensor) -> Sloped:
    """The probability that each of `... x c` normals lies within its `c x 2` limits."""
    z = (limits - mean.unsqueeze(-1)) / std.unsqueeze(-1)
    z = z.clamp(*z.new_tensor([[-2 * _FAR, -_FAR], [_FAR, 2 * _FAR]]))
    # Mirrored into the lower tail, where the distribution function keeps its digits.
    below = torch.special.log_ndtr(z.minimum(-z.flip(-1)))
    value = _log_difference(below[..., 1:], below[..., :1])
    density = (-value).addcmul(z, z, value=-0.5).exp() / (-math.sqrt(2 * math.pi) * std[..., None])
    return Sloped(value[..., 0], density.diff()[..., 0], (z * density).diff()[..., 0])
