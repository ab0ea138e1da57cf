"""A GP of the target alone, and the odds that it is nearer the truth than the joint GP.

The joint fit serves all rows alike, so many cheap rows impose their shape on a few of the target.
How far each source is followed is for its latent position to say. But one fit is sure of those
positions long before the data are, and only this GP can say where to look if they are wrong.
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
from mufasa_torch.models.ensemble.target_rows import TargetRows
from mufasa_torch.models.fitting.multistart import fit_from_prior
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.models.structure import LIMITS, ModelStructure

# Fewer rows cannot fix the level, the scale and the shape of a GP of their own.
FEWEST_ROWS = 3
# Before the evidence. It includes a charge on the joint fit, which was tuned on the same rows.
PRIOR_LOG_ODDS = math.log(2 / 3)
# The share of the sources' common variance that counts as one more of the target's squares.
_PRIOR_SQUARES = 0.3


class SingleFidelityGP(NamedTuple):
    """The hyperparameters of that GP.

    Attributes:
        prior: One of all the joint GP's sources, in which none tells anything about another.
        centre, unit: The `batch x 1` shift and scale from its outcomes to the joint GP's.
        log_odds: Its odds against the joint GP, of shape `batch`.
    """

    prior: DenseProcess
    centre: Tensor
    unit: Tensor
    log_odds: Tensor

    def posterior(self, joint: Snapshot, rows: TargetRows) -> Snapshot:
        to_outcome = joint.scale / joint.prior.scale
        known_noise = joint.known_noise * (to_outcome / self.unit).square()
        data = _standardised(joint, rows, self.centre, self.unit)
        outcome = self.centre, self.unit
        return Snapshot(self.prior, data, known_noise, joint.input_map, outcome)


def can_be_doubted(joint: Snapshot) -> bool:
    """Whether there are cheap sources, under a covariance that is not the user's.

    Theirs says what they know of the target, which a stock GP would ignore.
    """
    return isinstance(joint.prior, DenseProcess) and "doubt" in joint.prior.structure.parts


@torch.no_grad()
def fit_single_fidelity(joint: Snapshot, rows: TargetRows) -> SingleFidelityGP | None:
    """Fit it, and weigh it by how well each GP accounts for the target's rows."""
    count = rows.size
    if not (can_be_doubted(joint) and (count >= FEWEST_ROWS).any()):
        return None
    structure = joint.prior.structure
    assert isinstance(structure, ModelStructure)
    target, centre = structure.sources.reference, rows.average(rows.y)
    common = (joint.scale / joint.prior.scale)[..., target, None].square()
    squares = rows.average((rows.y - centre).square()) * count / (count - 1).clamp_min(1)
    unit = (squares + _PRIOR_SQUARES * common / count.clamp_min(1)).sqrt()

    detached = replace(
        structure,
        remoteness=(),
        parts=structure.parts & {"priors", "detail", "separation"},
        learned_noise=tuple({target} & {*structure.learned_noise}),
    )
    vector, misfit = _fit(detached, _standardised(joint, rows, centre, unit).flatten())
    prior = DenseProcess(detached, vector.view(*joint.batch_shape, -1))
    fitted = SingleFidelityGP(prior, centre, unit, misfit.view(joint.batch_shape))
    in_order = torch.arange(rows.y.shape[-1], device=unit.device).expand_as(rows.position)
    own = log_evidence(fitted.posterior(joint, rows), rows._replace(position=in_order))
    log_odds = own - fitted.log_odds - log_evidence(joint, rows) + PRIOR_LOG_ODDS
    return fitted._replace(log_odds=log_odds.masked_fill(count[..., 0] < FEWEST_ROWS, -math.inf))


def log_evidence(model: Snapshot, rows: TargetRows) -> Tensor:
    """The log density of the target's outcomes given all the others, of shape `batch`.

    Their conditional precision is their block of the precision of all rows.
    """
    every = torch.arange(model.factor.shape[-1], device=rows.position.device).unsqueeze(-1)
    picks = ((every == rows.position.unsqueeze(-2)) & rows.is_real.unsqueeze(-2)).double()
    whitened = torch.linalg.solve_triangular(model.factor, picks, upper=False)
    # A QR factor of the root keeps the digits that a Cholesky factor of the precision would lose.
    basis, root = torch.linalg.qr(whitened)
    errors = (basis * model.innovations).sum(-2)
    scale = model.scale[..., model.structure.sources.reference, None]
    log_precision = (root.diagonal(dim1=-2, dim2=-1) / scale).abs().log()
    by_row = log_precision - 0.5 * errors.square() - 0.5 * math.log(2 * math.pi)
    return by_row.where(rows.is_real, 0.0).sum(-1)


def _standardised(joint: Snapshot, rows: TargetRows, centre: Tensor, unit: Tensor) -> TrainingData:
    y = ((rows.y - centre) / unit).where(rows.is_real, 0.0)
    return TrainingData(joint.encode(rows.X), y, rows.noise / unit.square(), y.new_zeros(()))


def _fit(detached: ModelStructure, data: TrainingData) -> tuple[Tensor, Tensor]:
    """The `replicates x P` hyperparameters, and how far their log prior is off its peak."""
    alone = replace(
        detached,
        sources=Levels((detached.target,)),
        learned_noise=(0,) * len(detached.learned_noise),
    )
    points = data.points._replace(source=torch.ones_like(data.points.source[..., :1]))
    loss = Loss(alone, data._replace(points=points), with_bending=True)
    own = fit_from_prior(loss)

    vector = detached.initial_vector(own).repeat(len(own), 1)
    blocks = detached.split(vector)
    for name, values in alone.split(own).items():
        if name not in ("distance", "angle"):
            blocks[name].copy_(values)
    blocks["distance"].fill_(LIMITS["distance"][1])
    return vector, loss.penalty(own)
