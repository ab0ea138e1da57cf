"""An average over plausible hyperparameters, for intervals that hold what they promise.

One fit treats its hyperparameters as known, which a few target observations cannot justify.
"""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from mufasa_torch.models.dense.loss import Loss
from mufasa_torch.models.ensemble.model import MultiFidelityEnsemble
from mufasa_torch.models.fitting import FitOptions, fit_hyperparameters
from mufasa_torch.models.general.loss import AutogradLoss
from mufasa_torch.models.lvgp import MultiFidelityLVGP
from mufasa_torch.models.snapshot import Snapshot, normal_posterior
from mufasa_torch.models.structure import KERNELS
from mufasa_torch.utils.checks import DataError, check_rows

# Above this many rows the hyperparameters are well determined, and the draws are dear.
_MOST_ROWS_TO_SAMPLE = 400
# With more, one kernel's fit is too far from the other's to lead there.
_MOST_ROWS_TO_SHARE_A_START = 200
_STEPS = 30
# The step of the differences that stand in for a curvature where autograd gives none.
_DIFFERENCE = 1e-3


class ModelAverage(Model):
    """The Gaussian with the mean and covariance of a mixture of fits to a model's data.

    The members are draws from the posterior of the hyperparameters, under both the RBF and the
    Matérn kernel, or off the fast path under the model's own. The average describes the model as
    it is now, and does not follow a refit. Its `state_dict` holds the draws and their weights.

    Args:
        model: A fitted model. Of an ensemble, the `unwarped` joint GP is taken.
        draws: The number of members for each kernel.
        seed: Seeds the draws.

    Example:
        >>> ModelAverage(model).posterior(rows).variance  # q x (d+1) to q x 1
    """

    def __init__(
        self, model: MultiFidelityLVGP | MultiFidelityEnsemble, *, draws: int = 8, seed: int = 0
    ) -> None:
        super().__init__()
        model = model.unwarped() if isinstance(model, MultiFidelityEnsemble) else model
        if not model.is_linear:
            raise UnsupportedError("`ModelAverage` needs a linear `outcome_transform`.")
        if draws < 1:
            raise DataError(f"`draws` must be at least 1, but is {draws}.")
        self.model = deepcopy(model).eval()
        self._snapshots: list[Snapshot] = []
        evidence, members = [], []
        with torch.no_grad():
            for loss, mode in _modes(self.model):
                vectors, n = mode.unsqueeze(0), loss.data.y.shape[-1]
                if n <= _MOST_ROWS_TO_SAMPLE and "priors" in loss.structure.parts:
                    frozen = mode.new_tensor(self.model.hyperparameters().frozen, dtype=torch.bool)
                    vectors = _sample(loss, mode, frozen, draws, np.random.default_rng(seed))
                replicates = torch.arange(len(mode), device=mode.device)
                evidence.append(-loss(mode, replicates, order=0).value.expand(len(vectors), -1))
                members.append(vectors)
        self.model.eval()
        # Tempered by the size of the data, since neither kernel is the true one.
        weights = (torch.cat(evidence) / n**0.5).softmax(dim=0)
        self.register_buffer("weights", weights.view(-1, *model.batch_shape, 1))
        self.register_buffer("draws", torch.cat(members).view(len(weights), *model.batch_shape, -1))

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.batch_shape

    @property
    def num_outputs(self) -> int:
        return 1

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The averaged posterior at `batch x q x (d+1)` rows."""
        if isinstance(observation_noise, Tensor):
            raise UnsupportedError(
                "`ModelAverage` takes `observation_noise` as true or false only."
            )
        check_rows("X", X)
        means, within = [], torch.zeros((), dtype=torch.float64, device=X.device)
        for weight, member in zip(self.weights.double(), self._members(), strict=True):
            mean, covariance = member.moments(X, observation_noise)
            means.append(mean)
            within = within + weight.unsqueeze(-1) * covariance
        stacked, weights = torch.stack(means, dim=-1), self.weights.double().movedim(0, -1)
        mean = (stacked * weights).sum(-1)
        deviation = stacked - mean.unsqueeze(-1)
        covariance = within + (deviation * weights) @ deviation.mT
        dtype = self.model.train_targets.dtype
        posterior = normal_posterior(mean.to(dtype), covariance.to(dtype))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> None:
        # Only the model's own method makes its training data follow the loaded transforms.
        of_model = {k.removeprefix("model."): v for k, v in state_dict.items() if "." in k}
        self.model.load_state_dict(of_model, *args, **kwargs)
        super().load_state_dict(state_dict, *args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._snapshots = []
        super()._load_from_state_dict(*args, **kwargs)

    def _apply(self, fn: Any) -> Self:
        self._snapshots = []
        return super()._apply(fn)

    def _members(self) -> list[Snapshot]:
        """The posterior under each draw."""
        model = self.model.eval() if self.model.training else self.model
        if not self._snapshots:
            with torch.inference_mode(False):
                if model.uses_fast_path:
                    for kernel, vectors in zip(
                        KERNELS, self.draws.chunk(len(KERNELS)), strict=True
                    ):
                        structure = replace(model.structure, kernel=kernel)
                        self._snapshots += [model.snapshot_at(each, structure) for each in vectors]
                else:
                    member = deepcopy(model)
                    for vector in self.draws:
                        member.train().hyperparameters().write(vector)
                        self._snapshots.append(member.snapshot())
        return self._snapshots


def _modes(model: MultiFidelityLVGP) -> Iterator[tuple[Loss | AutogradLoss, Tensor]]:
    """For each kernel, the loss and the `replicates x P` hyperparameters that minimise it."""
    parameters, data = model.hyperparameters(), model.fitting_data().flatten()
    start = parameters.read().double().reshape(len(data.y), -1)
    if not model.uses_fast_path:
        yield AutogradLoss(model.train(), parameters, data), start
        return
    unfrozen = torch.zeros_like(start[0], dtype=torch.bool)
    for kernel in KERNELS:
        structure, mode = replace(model.structure, kernel=kernel), start
        if kernel != model.structure.kernel:
            newton = Loss(structure, data, with_bending=True)
            is_warm = data.y.shape[-1] <= _MOST_ROWS_TO_SHARE_A_START
            mode = fit_hyperparameters(newton, start, unfrozen, is_warm, FitOptions())
        yield Loss(structure, data), mode


def _curvature(loss: Loss | AutogradLoss, mode: Tensor, movable: Tensor) -> Tensor:
    """The `replicates x P x P` curvature at the modes."""
    replicates, size = torch.arange(len(mode), device=mode.device), mode.shape[-1]
    if isinstance(loss, Loss):
        curvature = loss(mode, replicates).curvature
        assert curvature is not None
        return curvature
    # Each step leads into the box, outside of which a constraint may not hold.
    step = _DIFFERENCE * (1 - 2 * (mode + _DIFFERENCE > loss.structure.limits(mode)[1]).to(mode))
    moved = torch.cat([mode[None], mode + step.diag_embed().movedim(1, 0)])
    gradient = loss(moved.flatten(0, 1), replicates.repeat(size + 1)).gradient
    assert gradient is not None
    at_mode, nearby = gradient.view_as(moved).split([1, size])
    hessian = ((nearby - at_mode).movedim(0, -1) / step.unsqueeze(-2)).nan_to_num(0, 0, 0)
    return 0.5 * (hessian + hessian.mT) * movable * movable.unsqueeze(-1)


def _sample(
    loss: Loss | AutogradLoss, mode: Tensor, frozen: Tensor, draws: int, rng: np.random.Generator
) -> Tensor:
    """`draws x replicates x P` ends of short Langevin chains from the `replicates x P` modes.

    The curvature at the mode shapes the proposals, and a Metropolis test corrects them.
    """
    structure = loss.structure
    replicates = torch.arange(len(mode), device=mode.device)
    movable = (~frozen).to(mode)
    if "sign" in structure.blocks:
        structure.split(movable)["sign"].zero_()
    # The floor keeps proposals finite along directions that neither data nor prior pin down.
    values, vectors = torch.linalg.eigh(_curvature(loss, mode, movable))
    root = movable.unsqueeze(-1) * vectors * (values.clamp_min(0.0) + 0.25).rsqrt().unsqueeze(-2)
    root = root @ vectors.mT  # The symmetric root does not depend on the choice of eigenvectors.
    lower, upper = structure.limits(mode)

    def evaluate(position: Tensor) -> tuple[Tensor, Tensor]:
        inside = position.clamp(lower, upper)
        value, gradient, _ = loss(inside.flatten(0, 1), replicates.repeat(draws), order=1)
        assert gradient is not None
        value = value.view(draws, -1).masked_fill((inside != position).any(-1), torch.inf)
        return value, (gradient.view_as(position).unsqueeze(-2) @ root).squeeze(-2)

    position = mode.clamp(lower, upper).expand(draws, -1, -1)
    value, force = evaluate(position)
    size = torch.full_like(value, 0.5).unsqueeze(-1)
    for _ in range(_STEPS):
        momentum = mode.new_tensor(rng.standard_normal((draws, 1, mode.shape[-1])))
        halfway = momentum - 0.5 * size * force
        proposal = position + size * (root @ halfway.unsqueeze(-1)).squeeze(-1)
        new_value, new_force = evaluate(proposal)
        kinetic = (halfway - 0.5 * size * new_force).square() - momentum.square()
        threshold = mode.new_tensor(rng.exponential(size=(draws, 1)))
        accepted = (new_value - value + 0.5 * kinetic.sum(-1) < threshold).unsqueeze(-1)
        position, force = proposal.where(accepted, position), new_force.where(accepted, force)
        value = new_value.where(accepted.squeeze(-1), value)
        size = size * torch.where(accepted, 1.15, 0.75)
    return position
