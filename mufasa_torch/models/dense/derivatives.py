"""The derivatives `dR` of the training covariance in each hyperparameter.

The fit needs only the row sums of `W * dR`, for two matrices `W`: `G` for the gradient, and rows
that all equal `alpha` for the curvature. So `dR` is never formed, and a few products of the
weighted terms with thin matrices serve all hyperparameters.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.kernels.levels import Levels
from mufasa_torch.models.dense.bands import Bands
from mufasa_torch.models.dense.covariance import Covariance
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.structure import DEVIATIONS
from mufasa_torch.utils.rows import without_source


class RowSums(NamedTuple):
    """All that the derivatives need of `W`, for `b` vectors and `n` rows."""

    by_level: Tensor  # b x terms x n x all levels: (W * value) @ levels
    by_power: Tensor  # b x terms x n x (1 + 2 inputs): (W * slope) @ powers
    detail: Tensor | None  # b x n x 1: (W * detail) @ ones
    by_source: Tensor  # b x n x sources: W @ source
    diagonal: Tensor  # b x n x 1: that of W


def times_alpha(
    covariance: Covariance, points: EncodedRows, bands: Bands, alpha: Tensor
) -> RowSums:
    """The sums for the `W` whose rows all equal the `b x n x 1` vector `alpha`."""
    return RowSums(
        bands.times("value", points.levels() * alpha),
        bands.times("slope", points.powers() * alpha),
        None if covariance.detail is None else bands.times("detail", alpha).squeeze(1),
        alpha.mT @ points.source,
        alpha,
    )


def times_matrix(covariance: Covariance, points: EncodedRows, bands: Bands, W: Tensor) -> RowSums:
    """Sums, right in total only, for a symmetric `b x n x n` matrix `W`. Overwrites `bands`."""
    bands.weigh(W)
    powers, detail = points.powers(), None
    if covariance.detail is not None:
        detail = bands.times("detail", powers[..., :1], folded=True).squeeze(1)
    return RowSums(
        bands.times("value", points.levels(), folded=True),
        bands.times("slope", powers, folded=True),
        detail,
        (points.source.mT @ W.mT).mT,
        W.diagonal(dim1=-2, dim2=-1).unsqueeze(-1),
    )


def by_hyperparameter(
    covariance: Covariance, points: EncodedRows, sums: RowSums, by_mean: Tensor, by_scale: Tensor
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

    embeddings = _embeddings(covariance, points, sums).items()
    for (suffix, embedding), separation in zip(embeddings, covariance.log_separations, strict=True):
        if separation is not None:
            apart = (embedding.by_level * (1 - embedding.one_hot)).sum(-1, keepdim=True)
            blocks[f"separation{suffix}"] = -2 * (2 * separation).exp().unsqueeze(-1) * apart
        if len(embedding.levels) > 1:
            blocks[f"distance{suffix}"], blocks[f"angle{suffix}"] = _by_position(*embedding)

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


def add_bending(
    curvature: Tensor, covariance: Covariance, points: EncodedRows, sums: RowSums, gradient: Tensor
) -> None:
    """Add to the `b x P x P` average information the parts of `sum(G * d^2 R)` that it misses most.

    Latent positions tend to line up. There `dR` vanishes for every angle, and so does the
    information, although the loss rises steeply. `sums` are those of `G`.
    """
    slices = covariance.structure.slices
    for suffix, (levels, positions, one_hot, by_level) in _embeddings(
        covariance, points, sums
    ).items():
        if len(levels) > 2:
            alignment = (positions.unsqueeze(-1).conj() * positions.unsqueeze(-2)).real
            by_pair = one_hot.mT @ by_level
            hessian = 2 * (by_pair + by_pair.mT) * alignment
            hessian.diagonal(dim1=-2, dim2=-1).sub_(hessian.sum(-1))
            turning, angles = levels.others[1:], slices[f"angle{suffix}"]
            values, vectors = torch.linalg.eigh(
                hessian[:, turning][..., turning].nan_to_num(0, 0, 0)
            )
            # Only a positive curvature leads downhill.
            curvature[:, angles, angles] += (vectors * values.abs().unsqueeze(-2)) @ vectors.mT
    # Far from its optimum the loss is linear in a log variance, and the cap lets it stride there.
    bending, diagonal = (2 * gradient).clamp_(0.0, 1.0), curvature.diagonal(dim1=-2, dim2=-1)
    for name in slices.keys() & set(DEVIATIONS):
        diagonal[:, slices[name]].add_(bending[:, slices[name]])


class _Embedding(NamedTuple):
    levels: Levels
    positions: Tensor  # b x levels, complex
    one_hot: Tensor  # b x n x levels
    by_level: Tensor  # b x n x levels: `RowSums.by_level`, of all terms together


def _embeddings(
    covariance: Covariance, points: EncodedRows, sums: RowSums
) -> dict[str, _Embedding]:
    """The source's embedding and each category's, by the suffix of its blocks."""
    levels = covariance.structure.embeddings
    by_level = sums.by_level.sum(1).split([len(each) for each in levels.values()], dim=-1)
    one_hot = points.source, *points.categories
    embeddings = map(_Embedding, levels.values(), covariance.positions, one_hot, by_level)
    return dict(zip(levels, embeddings, strict=True))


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
