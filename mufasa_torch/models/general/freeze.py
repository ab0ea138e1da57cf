"""Makes the `Snapshot` of any exact GP with a source column."""

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from mufasa_torch.models.columns import Columns
from mufasa_torch.models.encoding import TrainingData
from mufasa_torch.models.general.process import ModuleProcess
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.utils.rows import Rescaling


def freeze_general(
    model: ExactGP, structure: Columns, train_X: Tensor, train_rows: Tensor, is_linear: bool
) -> Snapshot:
    """The posterior that the model's `forward` and likelihood imply.

    Args:
        model, structure, train_X, train_rows: As for `ModuleProcess`.
        is_linear: Whether the outcome transform only shifts and scales each source. If not, the
            snapshot describes the transformed outcome.
    """
    y = model.train_targets.double()
    with torch.set_grad_enabled(train_rows.requires_grad or y.requires_grad):
        prior = ModuleProcess(model, structure, train_X, train_rows)
        origin, unit = torch.zeros_like(prior.scale), torch.ones_like(prior.scale)
        if is_linear and hasattr(model, "outcome_transform"):
            origin, unit = _outcome_map(model, prior.probes[..., 0, :].movedim(0, -2))
        data = TrainingData(prior.points, y, prior.known_noise.train, y.new_zeros(()))
        # The input transform is left to the prior, whose autograd then passes through it.
        unchanged = Rescaling(y.new_zeros(1), y.new_ones(1))
        return Snapshot(prior, data, prior.known_noise.new, unchanged, (origin, unit))


def _outcome_map(model: ExactGP, X: Tensor) -> tuple[Tensor, Tensor]:
    """The `batch x sources` shift and scale that undo the transform, for a row of each source."""
    zero = torch.zeros_like(X[..., :1])
    origin, variance = model.outcome_transform.untransform(zero, zero + 1, X=X)
    return origin.squeeze(-1), variance.squeeze(-1).sqrt()
