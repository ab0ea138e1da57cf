"""An average over plausible hyperparameters, for intervals that hold what they promise.

One fit treats its hyperparameters as known, which a few target observations cannot justify.
"""

from dataclasses import replace

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from mufasa_torch.models.dense.loss import Loss
from mufasa_torch.models.fitting import FitOptions, fit_hyperparameters
from mufasa_torch.models.lvgp import MultiFidelityLVGP
from mufasa_torch.models.snapshot import Snapshot, normal_posterior
from mufasa_torch.models.structure import KERNELS
from mufasa_torch.utils.checks import DataError, check_rows

# Above this many rows the hyperparameters are well determined, and the draws are dear.
_MOST_ROWS_TO_SAMPLE = 400
_STEPS = 30


class ModelAverage(Model):
    """The Gaussian with the mean and covariance of a mixture of fits to a model's data.

    The members are draws from the posterior of the hyperparameters, under both the RBF and the
    Matérn kernel. The average describes the model as it is now, and does not follow a refit.

    Args:
        model: A fitted model.
        draws: The number of members for each kernel.
        seed: Seeds the draws.
    """

    def __init__(self, model: MultiFidelityLVGP, *, draws: int = 8, seed: int = 0) -> None:
        super().__init__()
        if not model.is_linear:
            raise UnsupportedError("`ModelAverage` needs a linear `outcome_transform`.")
        if draws < 1:
            raise DataError(f"`draws` must be at least 1, but is {draws}.")
        self._members: list[Snapshot] = []
        self._dtype = model.train_targets.dtype
        data = model.eval().dense_data().flatten()
        fitted = model.hyperparameter_vector().double()
        start = fitted.reshape(-1, fitted.shape[-1])
        unfrozen = torch.zeros_like(start[0], dtype=torch.bool)
        evidence = []
        with torch.no_grad():
            for kernel in KERNELS:
                structure, mode = replace(model.structure, kernel=kernel), start
                if kernel != model.structure.kernel:
                    mode = fit_hyperparameters(structure, data, start, unfrozen, True, FitOptions())
                loss = Loss(structure, data)
                vectors = mode.unsqueeze(0)
                if data.y.shape[-1] <= _MOST_ROWS_TO_SAMPLE and "priors" in structure.parts:
                    vectors = _sample(loss, mode, draws, np.random.default_rng(seed))
                self._members += [
                    model.snapshot_at(vector.view_as(fitted), structure) for vector in vectors
                ]
                replicates = torch.arange(len(mode), device=mode.device)
                evidence.append(-loss(mode, replicates, order=0).value.expand(len(vectors), -1))
        # Tempered by the size of the data, since neither kernel is the true one.
        weights = (torch.cat(evidence) / data.y.shape[-1] ** 0.5).softmax(dim=0)
        self._weights = weights.view(-1, *fitted.shape[:-1], 1)

    @property
    def batch_shape(self) -> torch.Size:
        return self._members[0].batch_shape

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
        for weight, member in zip(self._weights, self._members, strict=True):
            mean, covariance = member.moments(X, observation_noise)
            means.append(mean)
            within = within + weight.unsqueeze(-1) * covariance
        stacked, weights = torch.stack(means, dim=-1), self._weights.movedim(0, -1)
        mean = (stacked * weights).sum(-1)
        deviation = stacked - mean.unsqueeze(-1)
        covariance = within + (deviation * weights) @ deviation.mT
        posterior = normal_posterior(mean.to(self._dtype), covariance.to(self._dtype))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)


def _sample(loss: Loss, mode: Tensor, draws: int, rng: np.random.Generator) -> Tensor:
    """`draws x replicates x P` ends of short Langevin chains from the `replicates x P` modes.

    The curvature at the mode shapes the proposals, and a Metropolis test corrects them.
    """
    structure = loss.structure
    replicates = torch.arange(len(mode), device=mode.device)
    curvature = loss(mode, replicates).curvature
    assert curvature is not None
    movable = torch.ones_like(mode[0])
    if "sign" in structure.blocks:
        structure.split(movable)["sign"].zero_()
    # The floor keeps proposals finite along directions that neither data nor prior pin down.
    values, vectors = torch.linalg.eigh(curvature)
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
