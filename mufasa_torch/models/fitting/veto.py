"""The target's veto: cheap sources that predict it worse than it predicts itself are cut loose.

The joint fit serves all rows alike, so many rows of a useless source impose their length scales
on a few of the target, however far apart the two lie in the latent space. The likelihood cannot
notice that, but a comparison on the target's rows alone can.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mufasa_torch.kernels.levels import Levels
from mufasa_torch.models.dense.loss import Loss
from mufasa_torch.models.encoding import TrainingData
from mufasa_torch.models.moments import source_moments
from mufasa_torch.models.structure import LIMITS, ModelStructure

# The log evidence by which the joint fit must win. It too was tuned on the target's rows, but only
# the target's own fit is charged for that, by its prior.
_MARGIN = 1.5
# Fewer rows cannot overrule the user's belief that the cheap sources are of use.
_FEWEST_ROWS = 3
# A joint fit that beats white noise by this much log density a row is not worth challenging.
_CLEARLY_USEFUL = 1.5
# A known noise this large hides a row from the likelihood.
_HIDDEN = 1e16
_LOSS_OF_A_HIDDEN_ROW = 0.5 * math.log(2 * math.pi * _HIDDEN)


def apply_veto(
    loss: Loss, joint: Tensor, fit: Callable[[ModelStructure, TrainingData], Tensor]
) -> Tensor:
    """Detach the cheap sources in those of the `replicates x P` fits where they do harm.

    Args:
        loss: The loss of the joint fit.
        joint: The hyperparameters of the joint fit.
        fit: Fits another model.
    """
    structure, data = loss.structure, loss.data
    target = structure.sources.reference
    is_target = data.points.source[..., target] > 0
    rows, _, spread = (part[:, target] for part in source_moments(data.y, data.points.source))
    if not (rows >= _FEWEST_ROWS).any():
        return joint
    given_cheap = loss.likelihood(joint) - loss.on(_hide(data, is_target)).likelihood(joint)
    given_cheap += rows * _LOSS_OF_A_HIDDEN_ROW
    white_noise = rows * (0.5 * math.log(2 * math.pi * math.e) + spread.log())
    suspect = (given_cheap > white_noise - _CLEARLY_USEFUL * rows) & (rows >= _FEWEST_ROWS)
    if not suspect.any():
        return joint

    alone, own_data = _target_alone(structure, data.select(suspect), is_target[suspect])
    own = fit(alone, own_data)
    padding = own_data.y.shape[-1] - rows[suspect]
    own_loss = Loss(alone, own_data)
    by_itself = own_loss.likelihood(own) + own_loss.penalty(own) - padding * _LOSS_OF_A_HIDDEN_ROW
    vetoed = (by_itself < given_cheap[suspect] + _MARGIN).unsqueeze(-1)
    result = joint.clone()
    result[suspect] = _detach(structure, joint[suspect], alone.split(own)).where(
        vetoed, joint[suspect]
    )
    return result


def _hide(data: TrainingData, hidden: Tensor) -> TrainingData:
    return data._replace(known_noise=data.known_noise.masked_fill(hidden, _HIDDEN))


def _target_alone(
    structure: ModelStructure, data: TrainingData, is_target: Tensor
) -> tuple[ModelStructure, TrainingData]:
    """A model of the target, and its rows; hidden ones pad all replicates to one length."""
    alone = replace(
        structure,
        sources=Levels((structure.target,)),
        parts=structure.parts & {"priors", "detail"},
        learned_noise=(0,) * (structure.sources.reference in structure.learned_noise),
    )
    order = (~is_target).byte().argsort(dim=-1, stable=True)[:, : int(is_target.sum(-1).max())]
    data = _hide(data, ~is_target)
    points = data.points.map(lambda part: part.take_along_dim(order.unsqueeze(-1), dim=-2))
    points = points._replace(source=torch.ones_like(points.source[..., :1]))
    y, known_noise = data.y.gather(-1, order), data.known_noise.gather(-1, order)
    # The evidence given the cheap rows is a difference, from which the Jacobian has cancelled.
    return alone, TrainingData(points, y, known_noise, torch.zeros_like(data.log_jacobian))


def _detach(structure: ModelStructure, joint: Tensor, own: dict[str, Tensor]) -> Tensor:
    """Give the main kernel to the target, and move the joint fit into the others' discrepancy."""
    target, largest = structure.sources.reference, LIMITS["discrepancy"][1]
    detached = joint.clone()
    raw, old = structure.split(detached), structure.split(joint)
    for name in own.keys() - {"distance", "angle", "noise"}:
        raw[name].copy_(own[name])
    raw["distance"].fill_(LIMITS["distance"][1])
    raw["discrepancy_lengthscale"].copy_(old["lengthscale"])
    raw["discrepancy"].fill_(largest)
    raw["discrepancy"][:, target] = LIMITS["discrepancy"][0]
    raw["shared_discrepancy"].fill_(LIMITS["shared_discrepancy"][0])
    raw["scale"] += old["amplitude"] - own["amplitude"] - largest
    raw["scale"][:, target] = 0.0
    for name in raw.keys() & {"offset", "noise"}:
        raw[name] += largest
    if "offset" in raw:
        raw["offset"][:, target] = old["offset"][:, target]
    if "noise" in own:
        raw["noise"][:, structure.learned_noise.index(target)] = own["noise"][:, 0]
    return detached.clamp(*structure.limits(detached))
