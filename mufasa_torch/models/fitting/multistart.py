"""The multi-start fit: how many starts run, and which of their results is kept."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor

from mufasa_torch.models.dense.covariance import Covariance
from mufasa_torch.models.dense.loss import Loss
from mufasa_torch.models.encoding import TrainingData
from mufasa_torch.models.fitting.starts import (
    doubtful_signs,
    flip_signs,
    fresh_starts,
    lacks_trend,
    thinned,
    trend_start,
)
from mufasa_torch.models.general.loss import AutogradLoss
from mufasa_torch.models.structure import ModelStructure
from mufasa_torch.numerics.minimize import minimize

# With fewer, the data seldom outweigh the priors that a trend's variance goes against.
_FEWEST_ROWS_FOR_A_TREND = 80
# Up to here one more can change the order of the latent positions, however many cheap rows there
# are, and no gradient carries one position past another.
_FEW_TARGET_ROWS = 10
_REHEARSAL_ROWS = 100
_MOST_ROWS_FOR_SEVERAL_STARTS = 400


@dataclass(frozen=True)
class FitOptions:
    """The effort of a fit.

    Attributes:
        fresh_starts: The number of fresh starts; by default it falls as the data grow.
        max_iterations: The most iterations of a start.
        tolerance: A start has converged when a step gains less log posterior than this. It is
            small because little gains add up along a nearly flat valley.
        seed: Chooses the fresh starts.
    """

    fresh_starts: int | None = None
    max_iterations: int = 60
    tolerance: float = 2e-3
    seed: int = 0


def fit_hyperparameters(
    loss: Loss | AutogradLoss,
    current: Tensor,
    frozen: Tensor,
    is_warm: bool,
    options: FitOptions,
) -> Tensor:
    """Maximise the log posterior of each replicate.

    Args:
        loss: The loss, with the model's structure and data.
        current: `replicates x P`, the first start.
        frozen: `P` flags for the hyperparameters that keep their `current` values.
        is_warm: Whether `current` was fitted to nearly the same data.
        options: The effort.

    Returns:
        The best `replicates x P` hyperparameters.
    """
    structure, data = loss.structure, loss.data
    n = data.y.shape[-1]
    rng = np.random.default_rng([options.seed, n])
    counts = _count_fresh_starts(structure, data, is_warm, options, rng)
    starts = torch.cat([current[None], fresh_starts(structure, data, int(counts.max()), rng)])
    wanted = torch.arange(len(starts), device=counts.device).unsqueeze(-1) <= counts
    if "sign" in structure.blocks and not is_warm and counts.min() > 1:
        # No gradient leads from one sign to the other.
        flipped = flip_signs(structure, starts[1])[structure.sources.others]
        starts = torch.cat([starts, flipped])
        wanted = torch.cat([wanted, wanted[:1].expand(len(flipped), -1)])
    if _needs_rehearsal(loss, is_warm, options):
        part = thinned(data, max(_REHEARSAL_ROWS, n // 3), rng)
        rehearsal = Loss(structure, part, with_bending=True)
        starts[0] = fit_hyperparameters(rehearsal, current, frozen, False, options)
        wanted[1:] &= n <= _MOST_ROWS_FOR_SEVERAL_STARTS
    best, value = _best_of(loss, starts, wanted, frozen, options)

    is_due = counts > 0
    if options.fresh_starts is None:
        is_due |= data.points.is_target(structure)[:, -1]
    if is_due.any():
        best, value = _try_leaps(loss, best, value, is_due, frozen, options)

    if not value.isfinite().all():
        raise ModelFittingError(
            "The covariance could not be factorised at any start, in replicates "
            f"{(~value.isfinite()).nonzero().flatten().tolist()}. Pass a larger `nugget`."
        )
    if not isinstance(loss, Loss):
        return best
    if not structure.parts and not frozen[:2].any():
        best = _with_exact_mean_and_variance(structure, data, best)
    return best


def _needs_rehearsal(loss: Loss | AutogradLoss, is_warm: bool, options: FitOptions) -> bool:
    """Whether the first start should be a fit to a part of the rows.

    Many rows afford few starts, and make the loss so steep that a poor one stalls.
    """
    is_default = not is_warm and options.fresh_starts is None and "priors" in loss.structure.parts
    return is_default and isinstance(loss, Loss) and loss.data.y.shape[-1] > 2 * _REHEARSAL_ROWS


def _try_leaps(
    loss: Loss | AutogradLoss,
    best: Tensor,
    value: Tensor,
    is_due: Tensor,
    frozen: Tensor,
    options: FitOptions,
) -> tuple[Tensor, Tensor]:
    """Start again from changes of the `best` fits that no gradient leads to."""
    structure = loss.structure
    starts, wanted = [best[None]], []
    if "sign" in structure.blocks:
        starts.append(flip_signs(structure, best))
        wanted.append(doubtful_signs(structure, best))
    if "discrepancy" in structure.blocks and loss.data.y.shape[-1] >= _FEWEST_ROWS_FOR_A_TREND:
        starts.append(trend_start(structure, best)[None])
        wanted.append(lacks_trend(structure, best)[None])
    if not wanted or not (flags := torch.cat(wanted) & is_due).any():
        return best, value
    flags = torch.cat([flags.any(0, keepdim=True), flags])
    other, other_value = _best_of(loss, torch.cat(starts), flags, frozen, options)
    return torch.where((other_value < value).unsqueeze(-1), other, best), value.minimum(other_value)


def fit_from_prior(loss: Loss) -> Tensor:
    """`replicates x P` hyperparameters of a small model, by a quick fit from one start."""
    y = loss.data.y
    start = loss.structure.initial_vector(y).expand(1, len(y), -1)
    wanted = torch.ones_like(start[..., 0], dtype=torch.bool)
    options = FitOptions(max_iterations=25, tolerance=0.02)
    return _best_of(loss, start, wanted, ~wanted[0, :1], options)[0]


def _unknowable(structure: ModelStructure, data: TrainingData) -> Tensor:
    """`replicates x P` flags for the discrepancies, where all rows are of one cheap source.

    It cannot show what is its own. Many rows would overrule the prior for the sake of a better
    kernel, and leave nothing of their shape to the target.
    """
    flags = data.y.new_zeros(len(data.y), sum(structure.sizes), dtype=torch.bool)
    if "discrepancy" in structure.blocks:
        is_lone = data.points.source.amin(-2).any(-1) & ~data.points.is_target(structure)[:, 0]
        flags[:, structure.slices["discrepancy"]] = is_lone.unsqueeze(-1)
    return flags


def _best_of(
    loss: Loss | AutogradLoss, starts: Tensor, wanted: Tensor, frozen: Tensor, options: FitOptions
) -> tuple[Tensor, Tensor]:
    """Run the `wanted` of `starts x replicates x P` starts, and keep each replicate's best."""
    frozen = frozen | _unknowable(loss.structure, loss.data)
    starts = torch.where(frozen, starts[0], starts)
    replicate = wanted.nonzero()[:, 1]
    chosen, frozen = starts[wanted], frozen[replicate]
    lower, upper = (torch.where(frozen, chosen, limit) for limit in loss.structure.limits(chosen))
    if "sign" in loss.structure.blocks:
        for bound in (lower, upper):
            loss.structure.split(bound)["sign"].copy_(loss.structure.split(chosen)["sign"])
    values = starts.new_full(wanted.shape, math.inf)
    starts[wanted], values[wanted] = minimize(
        lambda vector, index: loss(vector, replicate.index_select(0, index)),
        chosen,
        lower,
        upper,
        max_iterations=options.max_iterations,
        tolerance=options.tolerance,
        max_step=2.0,
        groups=replicate,
        margin=1.0,
        # BFGS must first learn the curvature. Raced sooner, it often misses a kernel's period.
        head_start=5 if isinstance(loss, Loss) else 20,
    )
    value, winner = values.min(dim=0)
    return starts.take_along_dim(winner[None, :, None], dim=0)[0], value


def _count_fresh_starts(
    structure: ModelStructure,
    data: TrainingData,
    is_warm: bool,
    options: FitOptions,
    rng: np.random.Generator,
) -> Tensor:
    """How many fresh starts each replicate gets."""
    n = data.y.shape[-1]
    is_target = data.points.is_target(structure)
    target_is_new = is_target[:, -1].long()
    if options.fresh_starts is not None:
        return torch.full_like(target_is_new, options.fresh_starts)
    if not is_warm:
        several = 7 if n <= 100 else 3
        return torch.full_like(target_is_new, several if n <= _MOST_ROWS_FOR_SEVERAL_STARTS else 1)
    # One more row moves the optimum less the more rows there are, and most if it is the target's.
    chance = rng.random()
    cheap, target = (int(min(2.0, (rows / n) ** 2) + chance) for rows in (50, 125))
    # Fewer than two do only where a leap to a trend makes up for them.
    fewer_do = (is_target.sum(-1) > _FEW_TARGET_ROWS) & ("discrepancy" in structure.blocks)
    return cheap + (torch.where(fewer_do, target, 2) - cheap) * target_is_new


def _with_exact_mean_and_variance(
    structure: ModelStructure, data: TrainingData, vector: Tensor
) -> Tensor:
    """Set the mean and variance by Eq. 3 and 4, which hold where no noise is given."""
    covariance, points = Covariance(structure, vector), data.points
    R = covariance(points, points) + points.take(covariance.noise()).diag_embed()
    factor, failed = torch.linalg.cholesky_ex(R)
    sides = torch.stack([torch.ones_like(data.y), data.y], dim=-1)
    ones, y = torch.linalg.solve_triangular(factor, sides, upper=False).unbind(-1)
    mean = (ones * y).sum(-1, keepdim=True) / ones.square().sum(-1, keepdim=True)
    exact = vector.clone()
    raw = structure.split(exact)
    raw["mean"].copy_(mean)
    raw["amplitude"].copy_(0.5 * (y - mean * ones).square().mean(-1, keepdim=True).log())
    raw["amplitude"].clamp_(min=structure.blocks["amplitude"].limits[0])
    holds = (failed == 0) & ~data.known_noise.any(-1)
    return torch.where(holds.unsqueeze(-1), exact, vector)
