"""The derivatives `dR` of the training covariance in each hyperparameter.

The fit needs only the row sums of `W * dR`, for two matrices `W`: `G` for the gradient, and rows
that all equal `alpha` for the curvature. So `dR` is never formed, and a few products of the
weighted terms with thin matrices serve all hyperparameters.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mufasa_torch.kernels.levels import Levels
from mufasa_torch.models.dense.bands import Bands
from mufasa_torch.models.dense.covariance import Covariance
from mufasa_torch.numerics.device import absolute, select


class TrainingRows(NamedTuple):
    """The `Features` of `n` training rows for `b` vectors, with the rows last."""

    powers: Tensor  # b x (1 + 2 inputs) x n
    levels: Tensor  # b x all levels x n
    one_hots: tuple[Tensor, ...]  # `levels`, split into the source's and each category's


class RowSums(NamedTuple):
    """All that the derivatives need of `W`."""

    by_level: Tensor  # b x all levels x terms x n: levels @ (W * value)
    by_power: Tensor  # b x (1 + 2 inputs) x terms x n: powers @ (W * slope)
    by_source: Tensor  # b x sources x n: source @ W
    diagonal: Tensor  # b x 1 x n: that of W
    by_mean: Tensor  # b x 1 x n: the result for the mean
    by_scale: Tensor  # b x sources x n: the result for each source's scale
    detail: Tensor | None  # b x 1 x 1 x n: ones @ (W * detail)


def times_alpha(
    covariance: Covariance,
    rows: TrainingRows,
    bands: Bands,
    alpha: Tensor,
    by_mean: Tensor,
    own: Tensor,
) -> RowSums:
    """The sums for the `W` whose rows all equal the `b x 1 x n` vector `alpha`.

    `own` is what a row's own scale gives, apart from the offset.
    """
    source, weighted = rows.one_hots[0], rows.levels * alpha
    by_level, by_source = bands.times("value", weighted), torch.bmm(source, alpha.mT)
    if covariance.offset is not None:
        own = own.addcmul(by_source, covariance.offset.unsqueeze(-1))
    return RowSums(
        by_level,
        bands.times("slope", rows.powers * alpha),
        by_source.expand_as(source),
        alpha,
        by_mean,
        _over_terms(by_level.narrow(1, 0, source.shape[1])).addcmul(source, own),
        None if covariance.detail is None else bands.times("detail", alpha),
    )


def times_matrix(
    covariance: Covariance,
    rows: TrainingRows,
    bands: Bands,
    W: Tensor,
    by_mean: Tensor,
    own: Tensor,
) -> RowSums:
    """Sums, right in total only, for a symmetric `b x n x n` matrix `W`. Overwrites `bands`.

    `own` is each row's share of the result for its source's scale.
    """
    bands.weigh(W)
    source, ones = rows.one_hots[0], rows.powers.narrow(1, 0, 1)
    return RowSums(
        bands.times("value", rows.levels, folded=True),
        bands.times("slope", rows.powers, folded=True),
        torch.bmm(source, W.mT),
        W.diagonal(0, -2, -1).unsqueeze(1),
        by_mean,
        source * own,
        None if covariance.detail is None else bands.times("detail", ones, folded=True),
    )


def by_hyperparameter(covariance: Covariance, rows: TrainingRows, each: list[RowSums]) -> Tensor:
    """The `w x b x P x n` row sums of `W * dR`, for `w` matrices `W` at once."""
    fields: list[Any] = [None if f[0] is None else torch.stack(f) for f in zip(*each, strict=True)]
    structure, source, sums = covariance.structure, rows.one_hots[0], RowSums(*fields)
    blocks = {
        "mean": sums.by_mean,
        "amplitude": sums.by_scale.sum(-2, True),
        "scale": sums.by_scale,
        "sign": torch.zeros_like(sums.by_scale),
    }
    names = "lengthscale", "discrepancy_lengthscale"
    blocks.update(zip(names, _by_lengthscale(covariance, rows, sums).unbind(-2), strict=False))

    embeddings = _embeddings(covariance, rows, sums).items()
    for (suffix, embedding), separation in zip(embeddings, covariance.log_separations, strict=True):
        if separation is not None:
            apart = (embedding.by_level * (1 - embedding.one_hot)).sum(-2, True)
            blocks[f"separation{suffix}"] = -2 * (2 * separation).exp().unsqueeze(-1) * apart
        if len(embedding.levels) > 1:
            blocks[f"distance{suffix}"], blocks[f"angle{suffix}"] = _by_position(*embedding)

    # The rest are log standard deviations, so each derivative is twice a part of R.
    twice = source + source
    if covariance.discrepancy is not None and covariance.shared_discrepancy is not None:
        share = covariance.discrepancy / (covariance.discrepancy + covariance.shared_discrepancy)
        by_source = sums.by_level.select(-2, 1).narrow(-2, 0, source.shape[1])
        blocks["discrepancy"] = own = by_source * (twice * share.unsqueeze(-1))
        blocks["shared_discrepancy"] = (by_source - own).add_(by_source).sum(-2, True)
    if covariance.detail is not None and sums.detail is not None:
        blocks["detail"] = sums.detail.squeeze(-2) * (2.0 * covariance.detail).unsqueeze(-1)
    if covariance.offset is not None:
        blocks["offset"] = sums.by_source * (twice * covariance.offset.unsqueeze(-1))
    if covariance.learned_noise is not None:
        by_noise = sums.diagonal * (twice * covariance.learned_noise.unsqueeze(-1))
        blocks["noise"] = select(by_noise, structure.learned_noise, -2)
    return torch.cat([blocks[name] for name, each in structure.blocks.items() if each.initial], -2)


def add_bending(
    curvature: Tensor, covariance: Covariance, rows: TrainingRows, sums: RowSums
) -> None:
    """Add to the `b x P x P` average information the part of `sum(G * d^2 R)` that it misses most.

    Latent positions tend to line up. There `dR` vanishes for every angle, and so does the
    information, although the loss rises steeply. `sums` are those of `G`.
    """
    if all(len(levels) <= 2 for levels in covariance.structure.embeddings.values()):
        return
    for suffix, (levels, positions, one_hot, by_level) in _embeddings(
        covariance, rows, sums
    ).items():
        if len(levels) > 2:
            plane = torch.view_as_real(positions)
            by_pair = torch.bmm(one_hot, by_level.mT)
            half = (by_pair + by_pair.mT).mul_(torch.bmm(plane, plane.mT))
            half.diagonal(0, -2, -1).sub_(half.sum(-1))
            turning, angles = levels.others[1:], covariance.structure.slices[f"angle{suffix}"]
            half = select(select(half, turning), turning, -2).nan_to_num(0.0, 0.0, 0.0)
            # Only a positive curvature leads downhill.
            curvature[:, angles, angles].add_(absolute(half), alpha=2)


class _Embedding(NamedTuple):
    levels: Levels
    positions: Tensor  # b x levels, complex
    one_hot: Tensor  # b x levels x n
    by_level: Tensor  # (w) x b x levels x n: `RowSums.by_level`, of all terms together


def _embeddings(covariance: Covariance, rows: TrainingRows, sums: RowSums) -> dict[str, _Embedding]:
    """The source's embedding and each category's, by the suffix of its blocks."""
    levels = covariance.structure.embeddings
    by_level = _over_terms(sums.by_level).split_with_sizes(list(map(len, levels.values())), -2)
    embeddings = map(_Embedding, levels.values(), covariance.positions, rows.one_hots, by_level)
    return dict(zip(levels, embeddings, strict=True))


def _over_terms(sums: Tensor) -> Tensor:
    """Add up `... x terms x n`. A reduction over so short a dimension is several times slower."""
    first, *others = sums.unbind(-2)
    return sum(others, start=first)


def _by_lengthscale(covariance: Covariance, rows: TrainingRows, sums: RowSums) -> Tensor:
    """`dq = -2 rate (x - x')^2`, with the square multiplied out; `w x b x inputs x terms x n`."""
    d = rows.powers.shape[1] // 2
    _, x, x_squared = rows.powers.unsqueeze(-2).split_with_sizes([1, d, d], -3)
    zeroth, first, second = sums.by_power.split_with_sizes([1, d, d], -3)
    squares = second.addcmul(x_squared, zeroth).addcmul_(x, first, value=-2)
    return squares.mul_((2 * covariance.steepness * covariance.rates).mT.unsqueeze(-1))


def _by_position(
    levels: Levels, positions: Tensor, one_hot: Tensor, by_level: Tensor
) -> tuple[Tensor, Tensor]:
    """Moving a level multiplies its row and column of the latent table by `exp(rate)`."""
    moved = positions.unsqueeze(-1)
    # The real part is the rate in the log distance, the imaginary part that in the angle.
    rate = torch.view_as_real((positions.unsqueeze(-2) - moved).mul_((moved + moved).conj()))
    rates = rate.permute(0, 3, 1, 2).flatten(1, 2)
    (w, b, count, n), others = by_level.shape, levels.others
    sums = (rates @ by_level).view(w, b, 2, count, n).mul_(one_hot.unsqueeze(1))
    sums.addcmul_(torch.bmm(rates, one_hot).view(b, 2, count, n), by_level.unsqueeze(2))
    by_distance, by_angle = sums.unbind(2)
    return select(by_distance, others, -2), select(by_angle, others[1:], -2)
