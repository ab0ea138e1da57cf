"""Doubt: a GP of the target alone, and the odds that it is nearer the truth than the joint model.

The joint fit serves all rows alike, so many cheap rows impose their shape on a few of the target.
How far each source is followed is for its latent position to say. But one fit is sure of those
positions long before the data are, and only a rival can say where to look if they are wrong.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.kernels.levels import Levels
from mufasa_torch.models.dense.loss import Loss
from mufasa_torch.models.dense.process import DenseProcess
from mufasa_torch.models.encoding import TrainingData
from mufasa_torch.models.fitting.multistart import fit_from_prior
from mufasa_torch.models.lvgp import MultiFidelityLVGP
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.models.structure import LIMITS, ModelStructure

# Fewer rows cannot fix the level, the scale and the shape of a GP of their own.
FEWEST_ROWS = 3
# Before the evidence. It includes a charge on the joint fit, which was tuned on the same rows.
_PRIOR_LOG_ODDS = math.log(2 / 3)
# The share of the sources' common variance that counts as one more of the target's squares.
_PRIOR_SQUARES = 0.3
# A known noise this large hides a row from the likelihood.
_HIDDEN = 1e16


class Doubt(NamedTuple):
    """The rival of a joint model.

    Attributes:
        rival: The posterior on the same rows and sources, in which only the target's rows count.
        log_odds: Of the rival against the joint model, of shape `batch`.
    """

    rival: Snapshot
    log_odds: Tensor


@torch.no_grad()
def weigh_doubt(model: MultiFidelityLVGP) -> Doubt | None:
    """Fit the rival, and weigh it by how well each model accounts for the target's rows.

    There is none without cheap sources or enough target rows, nor for a model whose covariance
    is the user's: it says what they know of the target, which a rival would ignore.
    """
    joint, structure = model.snapshot(), model.structure
    is_target = joint.is_target().reshape(-1, joint.factor.shape[-1])
    counts = is_target.sum(-1, keepdim=True)
    is_stock = isinstance(joint.prior, DenseProcess)
    if not (is_stock and "doubt" in structure.parts and (counts >= FEWEST_ROWS).any()):
        return None

    data = model.dense_data().flatten()
    centre = (data.y * is_target).sum(-1, keepdim=True) / counts.clamp_min(1)
    deviation = (data.y - centre) * is_target
    squares = deviation.square().sum(-1, keepdim=True) / (counts - 1).clamp_min(1)
    unit = (squares + _PRIOR_SQUARES / counts.clamp_min(1)).sqrt()
    noise = (data.known_noise / unit.square()).masked_fill(~is_target, _HIDDEN)
    data = TrainingData(data.points, deviation / unit, noise, torch.zeros_like(data.log_jacobian))

    detached = replace(
        structure,
        parts=structure.parts & {"priors", "detail"},
        learned_noise=tuple({structure.sources.reference} & {*structure.learned_noise}),
    )
    vector, misfit = _fit_target_alone(detached, data, is_target)

    def batched(values: Tensor) -> Tensor:
        return values.reshape((*joint.batch_shape, *values.shape[1:]))

    # The rival's units, as the joint model's outcome map takes its own to the user's.
    to_outcome = joint.scale / joint.prior.scale
    origin = joint.prior_mean - to_outcome * joint.prior.mean
    centre, unit = batched(centre), batched(unit)
    rival = Snapshot(
        DenseProcess(detached, batched(vector)),
        TrainingData(data.points.map(batched), *map(batched, data[1:])),
        joint.known_noise / unit.square(),
        joint.input_map,
        (origin + to_outcome * centre, to_outcome * unit),
    )
    counts = batched(counts[:, 0])
    log_odds = _log_evidence(rival) - batched(misfit) - _log_evidence(joint) + _PRIOR_LOG_ODDS
    return Doubt(rival, log_odds.masked_fill(counts < FEWEST_ROWS, -math.inf))


def _fit_target_alone(
    detached: ModelStructure, data: TrainingData, is_target: Tensor
) -> tuple[Tensor, Tensor]:
    """The rival's `replicates x P` hyperparameters, and how far their log prior is off its peak.

    The fit sees the target's rows, and as many hidden ones as give all replicates one length.
    """
    alone = replace(
        detached,
        sources=Levels((detached.target,)),
        learned_noise=(0,) * len(detached.learned_noise),
    )
    order = _target_rows_first(is_target)
    points = data.points.map(lambda part: part.take_along_dim(order.unsqueeze(-1), dim=-2))
    points = points._replace(source=torch.ones_like(points.source[..., :1]))
    y, noise = data.y.gather(-1, order), data.known_noise.gather(-1, order)
    loss = Loss(alone, TrainingData(points, y, noise, data.log_jacobian), with_bending=True)
    own = fit_from_prior(loss)

    vector = detached.initial_vector(own).repeat(len(own), 1)
    blocks = detached.split(vector)
    for name, values in alone.split(own).items():
        if name not in ("distance", "angle"):
            blocks[name].copy_(values)
    blocks["distance"].fill_(LIMITS["distance"][1])
    return vector, loss.penalty(own)


def _log_evidence(model: Snapshot) -> Tensor:
    """The log density of the target's outcomes given all the others, of shape `batch`.

    Their conditional precision is their block of the precision of all rows.
    """
    is_target = model.is_target()
    order = _target_rows_first(is_target)
    is_real = is_target.gather(-1, order)
    rows = torch.arange(is_target.shape[-1], device=order.device).unsqueeze(-1)
    picks = ((rows == order.unsqueeze(-2)) & is_real.unsqueeze(-2)).double()
    whitened = torch.linalg.solve_triangular(model.factor, picks, upper=False)
    # A QR factor of the root keeps the digits that a Cholesky factor of the precision would lose.
    basis, root = torch.linalg.qr(whitened)
    errors = (basis * model.innovations).sum(-2)
    scale = model.scale[..., [model.structure.sources.reference]]
    log_precision = (root.diagonal(dim1=-2, dim2=-1) / scale).abs().log()
    by_row = log_precision - 0.5 * errors.square() - 0.5 * math.log(2 * math.pi)
    return by_row.where(is_real, 0.0).sum(-1)


def _target_rows_first(is_target: Tensor) -> Tensor:
    """`batch x m` indices of the target's rows, padded with others to the greatest number."""
    return (~is_target).byte().argsort(dim=-1, stable=True)[..., : int(is_target.sum(-1).max())]
