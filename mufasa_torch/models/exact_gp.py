"""What BoTorch expects of an exact GP, served from a cached factorisation."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms import Standardize
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from mufasa_torch.models.dense.freeze import freeze_dense, training_data
from mufasa_torch.models.dense.process import DenseProcess
from mufasa_torch.models.encoding import TrainingData
from mufasa_torch.models.fingerprint import Watch
from mufasa_torch.models.general.freeze import freeze_general
from mufasa_torch.models.general.hyperparameters import Hyperparameters
from mufasa_torch.models.module_tree import ModuleTree
from mufasa_torch.models.snapshot import Snapshot, normal_posterior
from mufasa_torch.models.structure import ModelStructure
from mufasa_torch.utils.checks import (
    DataError,
    ShapeError,
    check_observations,
    check_whole,
)
from mufasa_torch.utils.rows import join_rows

# The attributes of a model that say nothing of its prior.
_DATA = ("train_inputs", "_train_targets", "_original_train_inputs", "_summary")
_CACHES = ("prediction_strategy", "_cache", "_watch")


class CachedExactGP(BatchedMultiOutputGPyTorchModel, ExactGP, FantasizeMixin):
    """The base of `MultiFidelityLVGP`: training data, prediction and conditioning.

    Calling the model takes GPyTorch's own path, and gives what `posterior` gives.
    """

    _original_train_inputs: Tensor

    def __init__(self, train_X: Tensor, train_Y: Tensor, modules: ModuleTree) -> None:
        ExactGP.__init__(self, train_X, train_Y.squeeze(-1), modules.likelihood)
        self._set_dimensions(train_X, train_Y)
        self.mean_module, self.covar_module = modules.mean, modules.kernel
        self._parts = modules
        # In a tuple, or the snapshot would become a submodule.
        self._cache: tuple[Snapshot] | None = None
        self._watch = Watch(skip=_DATA + _CACHES)

    @property
    def structure(self) -> ModelStructure:
        return self._parts.structure

    @property
    def uses_fast_path(self) -> bool:
        """Whether closed forms serve the model, as they do while its modules are the stock ones.

        Otherwise the fit and the posterior call the modules themselves, and take longer.
        """
        children = dict(self._modules)
        transforms = [children.pop(f"{kind}_transform", None) for kind in ("input", "outcome")]
        learned = (
            each for module in transforms if module is not None for each in module.parameters()
        )
        return (
            self.has_plain_forward
            and not any(parameter.requires_grad for parameter in learned)
            and self._parts.is_stock(child for _, child in sorted(children.items()))
        )

    @property
    def has_plain_forward(self) -> bool:
        """Whether the prior is that of `mean_module` and `covar_module`."""
        return getattr(self.forward, "__func__", None) is CachedExactGP.forward

    @property
    def is_linear(self) -> bool:
        """Whether the outcome transform, if any, leaves the posterior Gaussian."""
        return type(getattr(self, "outcome_transform", None)) in (type(None), Standardize)

    @property
    def train_X(self) -> Tensor:
        """The `batch x n x (d+1)` training inputs, as given."""
        return self._original_train_inputs if self._has_transformed_inputs else self.train_inputs[0]

    @property
    def train_Y(self) -> Tensor:
        """The `batch x n x 1` training outcomes, in their own units."""
        Y = self.train_targets.unsqueeze(-1)
        if hasattr(self, "outcome_transform"):
            Y, _ = self.outcome_transform.untransform(Y, X=self.train_X)
        return Y

    @property
    def known_variance(self) -> Tensor:
        """The `batch x n x 1` noise variance that was given, in the units of `posterior`."""
        return (self._parts.noise.known_for_training() * self.outcome_map()[1].square())[..., None]

    @property
    def fixed_noise(self) -> Tensor:
        """The `batch x sources` part of that which `noise` gave for whole sources."""
        return self._parts.noise.fixed * self.outcome_map()[1].square()

    def forward(self, x: Tensor) -> MultivariateNormal:
        if self.training:
            x = self.transform_inputs(x)
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def transform_inputs(self, X: Tensor, input_transform: Module | None = None) -> Tensor:
        return super().transform_inputs(self.structure.completed(X), input_transform)

    def __call__(self, *args: Any, **kwargs: Any) -> MultivariateNormal:
        if not self.training:
            self._drop_stale_caches()
        args = tuple(self.structure.completed(X) if isinstance(X, Tensor) else X for X in args)
        return super().__call__(*args, **kwargs)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior at `batch x q x (d+1)` rows, each with its source id.

        Args:
            X: The rows.
            output_indices: Unused, as the model has one output.
            observation_noise: True adds the noise of each row's source. A `batch x q x 1` tensor
                adds that variance instead; as in all of BoTorch, it is in the units of the
                transformed outcome.
            posterior_transform: Applied to the result.
        """
        X = self.structure.checked("X", X)
        mean, covariance = self.snapshot().moments(X, with_noise=observation_noise is True)
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.squeeze(-1) * self.outcome_map()[1].square()
            covariance = covariance + noise.expand(*noise.shape[:-1], mean.shape[-1]).diag_embed()
            mean = mean.expand(torch.broadcast_shapes(mean.shape, covariance.shape[:-1]))
        dtype = self.train_targets.dtype
        posterior = normal_posterior(mean.to(dtype), covariance.to(dtype))
        if not self.is_linear:
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def snapshot(self) -> Snapshot:
        """The factorised posterior, rebuilt only when something that it depends on has changed.

        Under a non-linear outcome transform it describes the transformed outcome.
        """
        if self.training:
            self.eval()
        X, y = self.train_inputs[0], self.train_targets
        if X.requires_grad or y.requires_grad:
            # A cached graph could be differentiated only once.
            return self._freeze()
        self._drop_stale_caches()
        if self._cache is None:
            with torch.inference_mode(False):
                self._cache = (self._freeze(),)
        return self._cache[0]

    def snapshot_at(self, vector: Tensor, structure: ModelStructure | None = None) -> Snapshot:
        """The fast path's posterior on this model's data, for other hyperparameters or kernel."""
        prior = DenseProcess(structure or self.structure, vector.double())
        return freeze_dense(self, self._parts, prior, self.dense_data(), self.outcome_map())

    def dense_data(self) -> TrainingData:
        """The training data in the model's units."""
        X = self.transform_inputs(self.train_inputs[0]) if self.training else self.train_inputs[0]
        rows = unexpanded(X, self._parts.batch_shape)
        return training_data(self._parts, rows, self.train_targets)

    def fitting_data(self) -> TrainingData:
        """Those of them that the hyperparameters are fitted to."""
        return self.dense_data()

    def hyperparameter_vector(self) -> Tensor:
        """All hyperparameters as a `batch x P` tensor, to warm-start another fit with."""
        return self.hyperparameters().read()

    def hyperparameters(self) -> Hyperparameters:
        """Where each of the parameters that the model has now lies in that vector."""
        return Hyperparameters(self, self._parts)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A copy of the model that has also seen `Y` at `X`, with the same hyperparameters.

        Args:
            X: `batch x q x (d+1)` rows.
            Y: `(fantasies) x batch x q x 1` outcomes, in their own units.
            noise: Their known variance; as in all of BoTorch, in the units of the transformed
                outcome. By default the mean known variance of each row's source.
        """
        X = self.structure.checked("X", X)
        check_observations(X, Y, None, ("X", "Y", "noise"))
        for column, levels in (
            (self.structure.source_column, self.structure.sources),
            *self.structure.categories,
        ):
            check_whole("X", X[..., column], levels.name)
            levels.index(X[..., column])
        if self.training:
            self.eval()
        X, Y = X.to(self.train_targets), Y.to(self.train_targets)
        if hasattr(self, "outcome_transform"):
            Y, _ = self.outcome_transform(Y, X=X)
        return self._with_rows(X, Y, noise)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        """The same as `ModelListGP` calls it: `batch x q` targets and noise, both transformed."""
        (X,), noise = [inputs] if isinstance(inputs, Tensor) else inputs, kwargs.get("noise")
        noise = None if noise is None else noise.unsqueeze(-1)
        return self.eval()._with_rows(self.structure.completed(X), targets.unsqueeze(-1), noise)

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy of the model, which has one output."""
        if list(idcs) != [0]:
            raise DataError(f"The model has the one output 0, so `idcs` cannot be {idcs}.")
        return deepcopy(self)

    def _with_rows(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> Self:
        """A copy with these rows too. `Y` is transformed already."""
        source_noise = self._parts.noise
        if noise is None:
            variance = source_noise.known_for_new_rows() - source_noise.fixed
            if isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
                variance = self.snapshot().known_noise.to(X)
            noise = self._one_hot(X) @ variance.unsqueeze(-1)
        else:
            check_observations(X, noise.to(X), noise.to(X), ("X", "noise", "noise"))

        variance = join_rows(source_noise.train_variance.unsqueeze(-1), noise.to(X)).squeeze(-1)
        targets = join_rows(self.train_targets.unsqueeze(-1), Y).squeeze(-1)
        raw = join_rows(unexpanded(self.train_X, self._parts.batch_shape), X)
        inputs = join_rows(
            unexpanded(self.train_inputs[0], self._parts.batch_shape), self.transform_inputs(X)
        )

        # The data are replaced below, and may be part of a graph, which cannot be copied.
        data = (*self.train_inputs, self.train_targets, self.train_X, source_noise.train_variance)
        model = deepcopy(self, {id(tensor): tensor for tensor in data})
        model._set_rows(raw, inputs, targets, variance)
        if isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            model.likelihood = self.likelihood.get_fantasy_likelihood(noise=noise.squeeze(-1))
        return model

    def set_train_data(
        self,
        inputs: Tensor | Iterable[Tensor] | None = None,
        targets: Tensor | None = None,
        strict: bool = True,
    ) -> None:
        """Replace `train_inputs` and `train_targets`, in the units that those are in.

        As in all of BoTorch, `targets` are transformed outcomes, and `inputs` are transformed
        while the model is in evaluation mode.
        """
        if targets is not None and not targets.isfinite().all():
            raise DataError("`targets` holds a NaN or an infinite value.")
        if inputs is not None:
            (X,) = [inputs] if isinstance(inputs, Tensor) else inputs
            X = self.structure.checked("inputs", X)
            source = self._one_hot(unexpanded(X, self._parts.batch_shape))
            variance = self._parts.noise.train_variance
            if variance.shape[-1] != X.shape[-2]:
                if variance.any():
                    raise ShapeError("`inputs` must have as many rows as `train_Yvar` has.")
                variance = X.new_zeros(X.shape[-2])
            super().set_train_data(X, strict=strict)
            self._parts.noise.train_source, self._parts.noise.train_variance = source, variance
            self._input_batch_shape = self._aug_batch_shape = X.shape[:-2]
            if self._has_transformed_inputs and X is not self._original_train_inputs:
                self._original_train_inputs = self.input_transform.untransform(X)
        super().set_train_data(targets=targets, strict=strict)
        self._cache = None

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> None:
        if "warp_bend" in state_dict:  # An ensemble's.
            if state_dict["warp_bend"].any():
                raise DataError(
                    "This is the state of an ensemble with a warp. Load it into a "
                    "`MultiFidelityEnsemble`, or take that of its `unwarped()`."
                )
            state_dict = {k[6:]: v for k, v in state_dict.items() if k.startswith("joint.")}
        # Transformed inputs and known variances must follow the transforms that are loaded.
        was_training, old_unit = self.training, self.outcome_map()[1].clone()
        self.train()
        super().load_state_dict(state_dict, strict, keep_transforms, assign)
        if keep_transforms:
            noise = self._parts.noise
            ratio = (old_unit / self.outcome_map()[1]).square().to(noise.fixed)
            noise.fixed, noise.train_variance = noise.fixed * ratio, noise.train_variance * ratio
        if not was_training:
            self.eval()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": None, "prediction_strategy": None}

    def _apply(self, fn: Any) -> Self:
        if self._original_train_inputs is not None:
            self._original_train_inputs = fn(self._original_train_inputs)
        return super()._apply(fn)

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._cache = None

    def _drop_stale_caches(self) -> None:
        """Forget our factor and GPyTorch's, if a module or the data have changed."""
        if self._watch.has_changed(self, unexpanded(self.train_inputs[0]), self.train_targets):
            self._clear_cache()

    def _freeze(self) -> Snapshot:
        if self.uses_fast_path:
            return self.snapshot_at(self._parts.read())
        X, rows = (
            unexpanded(each, self._parts.batch_shape)
            for each in (self.train_X, self.train_inputs[0])
        )
        return freeze_general(self, self.structure, X, rows, self.is_linear)

    def _one_hot(self, X: Tensor) -> Tensor:
        return self.structure.sources.one_hot(X[..., self.structure.source_column])

    def _set_rows(self, raw: Tensor, inputs: Tensor, targets: Tensor, variance: Tensor) -> None:
        """Replace the data. `inputs` are the `raw` ones as the present mode has them."""
        batch_shape = torch.broadcast_shapes(targets.shape[:-1], inputs.shape[:-2])
        self._original_train_inputs = raw.expand(*batch_shape, -1, -1)
        self.train_inputs = (inputs.expand(*batch_shape, -1, -1),)
        self.train_targets = targets.expand(*batch_shape, -1)
        self._input_batch_shape = self._aug_batch_shape = batch_shape
        self._set_noise_rows(raw, variance)

    def _set_noise_rows(self, X: Tensor, variance: Tensor) -> None:
        self._parts.noise.train_source = self._one_hot(X)
        self._parts.noise.train_variance = variance

    def outcome_map(self) -> tuple[Tensor, Tensor]:
        """The `batch x 1` shift and scale that undo a linear outcome transform."""
        if self.is_linear and hasattr(self, "outcome_transform"):
            transform = self.outcome_transform
            return transform.means.squeeze(-1).double(), transform.stdvs.squeeze(-1).double()
        zero = self.train_targets.new_zeros(1, dtype=torch.float64)
        return zero, zero + 1


def unexpanded(X: Tensor, keep: tuple[int, ...] = ()) -> Tensor:
    """Drop the leading dimensions along which rows are mere repeats, as they are for fantasies."""
    while X.dim() > len(keep) + 2 and X.stride(0) == 0:
        X = X[0]
    return X
