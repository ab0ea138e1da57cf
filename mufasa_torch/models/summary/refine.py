"""What a fitted model adds to its summary: the rows that it predicts worst, and pooled noise.

Where a source is free of noise, a row that is predicted well has nothing to add, so choosing rows
by their errors beats fitting all of them with as many inducing points. Where it is noisy every row
counts. Each kept row then stands for its cell, the rows to which it is the closest: it takes their
mean outcome, moved along the posterior mean to its own place, and the noise of that mean.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.models.dense.covariance import Covariance
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.models.summary.chunks import mean_coefficients, means_at, priors_at
from mufasa_torch.models.summary.rows import Summary, positions, share_out

# The posterior of the rows that a summary keeps.
Freeze = Callable[[Summary], Snapshot]

_ROUNDS, _ADDED_ROWS, _TRIED_ROWS = 4, 330, 8000
# A source is pooled if noise makes up this share of its squared errors, unless those are under
# this share of its variance.
_NOISY_SHARE, _RESOLVED = 0.25, 1e-6
# The mean that moves an outcome depends on the outcomes. More sweeps gain under 1 %.
_SWEEPS = 3


@torch.no_grad()
def refine(summary: Summary, y: Tensor, known_noise: Tensor, freeze: Freeze) -> Summary:
    """Complete a summary under the present hyperparameters.

    Args:
        summary: Its fitted and its pinned rows stay.
        y: All `N` outcomes, in the units of the posterior.
        known_noise: Their `N` known variances, likewise.
        freeze: Gives the posterior.
    """
    summary = summary.only(torch.cat([summary.fitted, summary.pinned]).unique())
    noisy: list[Tensor] = []
    for number in range(_ROUNDS):
        model, is_left_out = freeze(summary), summary.is_left_out
        source = summary.X[:, model.structure.source_column]
        left = [positions(is_left_out & (source == each)) for each in source[is_left_out].unique()]
        sizes = list(map(len, left))
        lot, race = (
            y.new_tensor(np.random.default_rng([number, k]).random(len(y))) for k in (0, 1)
        )
        added, noisy = [summary.kept[:0]], []
        for rows, tried, count in zip(
            left, share_out(_TRIED_ROWS, sizes), share_out(_ADDED_ROWS, sizes), strict=True
        ):
            sample = rows[lot[rows].argsort()[:tried]]
            squares = (y[sample] - means_at(model, summary.X[sample])).square()
            # Drawn in proportion to the squares: the very worst would all lie in one place.
            added.append(sample[(squares / -race[sample].log()).topk(count).indices])
            error, white = squares.mean(), _white_variance(model, summary.X[sample[:1]], squares)
            is_noisy = white + known_noise[sample].mean() >= _NOISY_SHARE * error
            if is_noisy and error > _RESOLVED * y[source == source[rows[0]]].var():
                noisy.append(torch.stack([source[rows[0]].double(), white]))
        summary = summary.including(torch.cat(added))
    return _pooled(summary, y, known_noise, torch.stack(noisy), freeze) if noisy else summary


def _white_variance(model: Snapshot, row: Tensor, squares: Tensor) -> Tensor:
    """The learned noise of a `1 x (d+1)` row's source, and any detail that passes for noise."""
    prior, points = model.prior, model.encode(row)
    unit = points.take(model.scale)[0].square()
    noise = unit * points.take(prior.noise())[0]
    if not isinstance(prior, Covariance) or prior.detail is None:
        return noise
    # Errors far smaller than the detail show that the kept rows resolve it.
    detail = unit * prior.detail[0]
    return noise + detail * (2 * squares.mean() > detail)


def _pooled(
    summary: Summary, y: Tensor, known_noise: Tensor, noisy: Tensor, freeze: Freeze
) -> Summary:
    """Pool the rows of some sources, given as `k x 2` ids and white variances."""
    model, X, kept = freeze(summary), summary.X, summary.kept
    source, n = X[:, model.structure.source_column], len(summary.kept)
    # The sums over each cell, weighted by precision, of 1, of the residuals and of the covariances.
    weights, residuals, covariances = y.new_zeros(n), y.new_zeros(n), y.new_zeros(n, n)
    own_weights, own_residuals, own_covariances = y.new_zeros(n), y.new_zeros(n), y.new_zeros(n, n)
    for each, white in noisy:
        hosts = positions((source[kept] == each) & ~torch.isin(kept, summary.pinned))
        if len(hosts) == 0:
            continue
        precision, variance = 1 / (white + known_noise).clamp_min(1e-100), y.new_zeros(n)
        for chunk, mean, scale, prior in priors_at(model, X, kept[hosts]):
            at = torch.searchsorted(kept, chunk)
            own_weights[at], own_residuals[at] = precision[chunk], (y[chunk] - mean) / scale
            own_covariances[at], variance[at] = prior.cross, prior.variance[:, 0]
        rows = positions(summary.is_left_out & (source == each))
        # The closest in the kernel's own distance, which knows what matters of inputs and levels.
        handicap = torch.full_like(variance, torch.inf).index_put((hosts,), variance[hosts] / 2)
        for chunk, mean, scale, prior in priors_at(model, X, rows):
            cell, weight = (prior.cross - handicap).argmax(-1), precision[chunk]
            weights.index_add_(0, cell, weight)
            residuals.index_add_(0, cell, weight * (y[chunk] - mean) / scale)
            covariances.index_add_(0, cell, weight.unsqueeze(-1) * prior.cross)

    total = (weights + own_weights).clamp_min(1e-300)
    share = 1 - weights / total
    # A cell's mean less its own row, in the outcomes and in what the posterior makes of them.
    gap = (residuals - weights * own_residuals) / total
    slope = covariances.addcmul_(weights[:, None], own_covariances, value=-1).div_(total[:, None])
    shift, coefficients = gap, mean_coefficients(model)
    pooled = freeze(replace(summary, share=share))
    unshifted = mean_coefficients(pooled)
    for _ in range(_SWEEPS):
        shift = gap - slope @ coefficients
        coefficients = unshifted + torch.cholesky_solve(shift[:, None], pooled.factor)[:, 0]
    return replace(summary, shift=shift * model.points.take(model.scale), share=share)
