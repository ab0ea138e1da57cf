"""The target source of a multi-fidelity model, as a BoTorch model of its own."""

from collections.abc import Mapping
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import Posterior
from botorch.sampling.pathwise import PathDict, SamplePath, draw_matheron_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from mufasa_torch.models.exact_gp import CachedExactGP
from mufasa_torch.models.general.stock import StockView
from mufasa_torch.models.paths import PriorPath
from mufasa_torch.numerics.device import chunk_size
from mufasa_torch.utils.checks import ShapeError
from mufasa_torch.utils.rows import with_source, without_source


class TargetModel(GPyTorchModel, FantasizeMixin):
    """A view of a model's target source, on the input columns. It follows the model's fit.

    Knobs are at their target settings, whether the inputs have columns for them or not.
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model
        self._num_outputs = 1
        # BoTorch caches the Cholesky factor of a posterior only where that is Gaussian.
        self._supports_cache_root = getattr(model, "is_linear", True)

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.batch_shape

    @property
    def likelihood(self) -> Likelihood:
        return self.model.likelihood

    @property
    def train_X(self) -> Tensor:
        """The `batch x n_target x d` inputs at which the target was observed."""
        rows = self._target_rows(self.model.train_X)
        structure = self.model.structure
        return structure.without_knobs(without_source(rows, structure.source_column))

    @property
    def train_Y(self) -> Tensor:
        """The `batch x n_target x 1` observations of the target."""
        return self._target_rows(self.model.train_Y)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """`train_X` under GPyTorch's name. The view has no transforms of its own."""
        return (self.train_X,)

    @property
    def train_targets(self) -> Tensor:
        return self.train_Y.squeeze(-1)

    def with_source(self, X: Tensor) -> Tensor:
        """Add the target's source column to `batch x q x d` inputs."""
        structure = self.model.structure
        d = structure.num_columns - 1 - len(structure.knobs)
        for at, knob in structure.input_knobs.items() if X.shape[-1:] == (d,) else ():
            X = with_source(X, knob.target, at)
        if X.dim() < 2 or X.shape[-1] != structure.num_columns - 1:
            raise ShapeError(
                f"Inputs of the target model must have shape `batch x q x "
                f"{d}`, without the source column, but have shape "
                f"{tuple(X.shape)}."
            )
        return structure.at_target(X)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The target's posterior at `batch x q x d` inputs."""
        posterior = self.model.posterior(self.with_source(X), output_indices, observation_noise)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def mean(self, X: Tensor) -> Tensor:
        """The `batch x m` posterior mean at `m x d` inputs, without the cost of a covariance."""
        if not self._supports_cache_root:
            return self.posterior(X).mean.squeeze(-1)
        if hasattr(self.model, "mixture"):
            return self.model.mixture().marginals(self.with_source(X)).moments()[0].to(X.dtype)
        snapshot = self.model.snapshot()
        size = chunk_size(snapshot.innovations.numel(), X)
        chunks = self.with_source(X).split(size, dim=-2)
        return torch.cat([snapshot.mean(chunk) for chunk in chunks], dim=-1).to(X.dtype)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> "TargetModel":
        """The view of the model that has also seen the target at `batch x q x d` inputs."""
        return TargetModel(self.model.condition_on_observations(self.with_source(X), Y, **kwargs))

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> None:
        # Only the model's own method makes its training data follow the loaded transforms.
        state = {key.removeprefix("model."): value for key, value in state_dict.items()}
        self.model.load_state_dict(state, *args, **kwargs)

    def _target_rows(self, values: Tensor) -> Tensor:
        is_target = self.model.structure.is_target(self.model.train_X)
        if is_target.sum(-1).unique().numel() > 1:
            raise ShapeError("The replicates have different numbers of target observations.")
        return values[is_target].view(*values.shape[:-2], -1, values.shape[-1])


@DrawKernelFeaturePaths.register(CachedExactGP)
def _draw_prior_paths(model: CachedExactGP, **options: Any) -> SamplePath:
    if not model.has_plain_forward:
        raise UnsupportedError("Pathwise sampling would ignore the model's own `forward`.")
    return PriorPath(model, **options)


@DrawMatheronPaths.register(TargetModel)
def _draw_target_paths(target: TargetModel, **options: Any) -> SamplePath:
    """Paths of all sources, since the others' data bear on the target, read at the target."""
    model = target.model.model if isinstance(target.model, StockView) else target.model
    paths = draw_matheron_paths(model.eval(), **options)
    return PathDict({"all_sources": paths}, join=sum, input_transform=target.with_source)
