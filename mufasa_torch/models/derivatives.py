"""The derivatives `dR` of the training covariance in each hyperparameter.

The fit needs only the row sums of `W * dR`, for two matrices `W`: `G` for the gradient, and rows
that all equal `alpha` for the curvature. So `dR` is never formed, and a few products of the
weighted terms with thin matrices serve all hyperparameters.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.models.dense import Covariance, Terms
from mufasa_torch.models.levels import Levels
from mufasa_torch.models.points import Points
from mufasa_torch.models.rows import without_source


class RowSums(NamedTuple):
    """All that the derivatives need of `W`, for `b` vectors and `n` rows."""

    by_level: Tensor  # b x terms x n x all levels: (W * value) @ levels
    by_power: Tensor  # b x terms x n x (1 + 2 inputs): (W * slope) @ powers
    detail: Tensor | None  # b x n x 1: (W * detail) @ ones
    by_source: Tensor  # b x n x sources: W @ source
    diagonal: Tensor  # b x n x 1: that of W


def times_alpha(points: Points, terms: Terms, alpha: Tensor) -> RowSums:
    """The sums for the `W` whose rows all equal the `b x n x 1` vector `alpha`."""
    assert terms.slope is not None
    return RowSums(
        _each_times(terms.value, points.levels() * alpha),
        _each_times(terms.slope, points.powers() * alpha),
        None if terms.detail is None else terms.detail @ alpha,
        alpha.mT @ points.source,
        alpha,
    )


def times_matrix(points: Points, terms: Terms, W: Tensor) -> RowSums:
    """The sums for a `b x n x n` matrix `W`. This overwrites `terms`."""
    assert terms.slope is not None
    terms.value.mul_(W.unsqueeze(1))
    if terms.slope is not terms.value:
        terms.slope.mul_(W.unsqueeze(1))
    return RowSums(
        _each_times(terms.value, points.levels()),
        _each_times(terms.slope, points.powers()),
        None if terms.detail is None else terms.detail.mul_(W).sum(-1, keepdim=True),
        W @ points.source,
        W.diagonal(dim1=-2, dim2=-1).unsqueeze(-1),
    )


def by_hyperparameter(
    covariance: Covariance, points: Points, sums: RowSums, by_mean: Tensor, by_scale: Tensor
) -> Tensor:
    """The `b x n x P` row sums of `W * dR`, given those of the mean and of each source's scale."""
    structure, source = covariance.structure, points.source
    blocks = {
        "mean": by_mean,
        "amplitude": by_scale.sum(-1, keepdim=True),
        "scale": by_scale,
        "sign": torch.zeros_like(by_scale),
    }
    names = "lengthscale", "discrepancy_lengthscale"
    blocks.update(zip(names, _by_lengthscale(covariance, points.x, sums).unbind(1), strict=False))

    embeddings = [("", structure.sources)]
    embeddings += [(f"_{column}", levels) for column, levels in structure.categories]
    for (suffix, levels), positions, one_hot, by_level in zip(
        embeddings,
        covariance.positions,
        (source, *points.categories),
        sums.by_level.sum(1).split([len(levels) for _, levels in embeddings], dim=-1),
        strict=True,
    ):
        if len(levels) > 1:
            by_position = _by_position(levels, positions, one_hot, by_level)
            blocks[f"distance{suffix}"], blocks[f"angle{suffix}"] = by_position

    # The rest are log standard deviations, so each derivative is twice a part of R.
    twice = 2 * source
    if covariance.discrepancy is not None and covariance.shared_discrepancy is not None:
        share = covariance.discrepancy / (covariance.discrepancy + covariance.shared_discrepancy)
        by_source = sums.by_level[:, 1, :, : source.shape[-1]]
        blocks["discrepancy"] = own = by_source * twice * share.unsqueeze(-2)
        blocks["shared_discrepancy"] = by_source.add(by_source - own).sum(-1, keepdim=True)
    if covariance.detail is not None and sums.detail is not None:
        blocks["detail"] = sums.detail * (2 * covariance.detail.unsqueeze(-1))
    if covariance.offset is not None:
        blocks["offset"] = twice * sums.by_source * covariance.offset.unsqueeze(-2)
    if covariance.learned_noise is not None:
        blocks["noise"] = twice * sums.diagonal * covariance.learned_noise.unsqueeze(-2)
        if len(structure.learned_noise) < source.shape[-1]:
            blocks["noise"] = blocks["noise"][..., list(structure.learned_noise)]
    return torch.cat([blocks[name] for name, each in structure.blocks.items() if each.initial], -1)


def _by_lengthscale(covariance: Covariance, x: Tensor, sums: RowSums) -> Tensor:
    """`dq = -2 rate (x - x')^2`, with the square multiplied out; `b x terms x n x inputs`."""
    x, d = x.unsqueeze(1), x.shape[-1]
    zeroth, first, second = sums.by_power.split([1, d, d], dim=-1)
    squares = second.addcmul(x, (x * zeroth).sub_(first, alpha=2))
    return squares.mul_((2 * covariance.steepness) * covariance.rates.unsqueeze(-2))


def _by_position(
    levels: Levels, positions: Tensor, one_hot: Tensor, by_level: Tensor
) -> tuple[Tensor, Tensor]:
    """Moving a level multiplies its row and column of the latent table by `exp(rate)`."""
    moved = positions.unsqueeze(-1)
    # The real part is the rate in the log distance, the imaginary part that in the angle.
    rate = -2 * moved.conj() * (moved - positions.unsqueeze(-2))
    rates = torch.stack([rate.real, rate.imag]).mT
    sums = (one_hot * (by_level @ rates)).addcmul_(one_hot @ rates, by_level)
    by_distance, by_angle = without_source(sums, levels.reference)
    return by_distance, by_angle[..., 1:]


def _each_times(terms: Tensor, thin: Tensor) -> Tensor:
    """Multiply `b x terms x n x n` by `b x n x k`, as one product for each of the `b`."""
    # With the thin matrix first, BLAS is up to twice as fast.
    return torch.bmm(thin.mT, terms.flatten(1, 2).mT).mT.unflatten(1, terms.shape[1:3])
