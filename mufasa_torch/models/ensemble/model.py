"""`MultiFidelityEnsemble`, the BoTorch model behind every prediction of the target."""

from collections.abc import Mapping
from copy import copy, deepcopy
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior
from botorch.sampling.pathwise import SamplePath, draw_matheron_paths
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.ensemble.mixture import Mixture
from mufasa_torch.models.lvgp import MultiFidelityLVGP
from mufasa_torch.models.responses.warp import Warp, choose_warps
from mufasa_torch.models.snapshot import Snapshot, normal_posterior
from mufasa_torch.models.target_model import TargetModel
from mufasa_torch.utils.checks import check_observations
from mufasa_torch.utils.rows import by_row

# What the ensemble leaves to its joint GP to answer.
_OF_THE_JOINT_GP = frozenset(
    {
        *("structure", "sources", "target_source", "summary", "uses_fast_path", "is_linear"),
        *("latent_positions", "latent_curve", "source_correlation", "hyperparameter_vector"),
        *("train_X", "train_inputs", "train_targets", "mean_module", "covar_module"),
        *("input_transform", "outcome_transform", "known_variance", "set_train_data"),
    }
)


class MultiFidelityEnsemble(GPyTorchModel, GP, FantasizeMixin):
    """The default model: a `MultiFidelityLVGP` on warped outcomes, and members that guard it.

    Each source's outcomes go through a warp, such as the logarithm. The target is then predicted
    by a weighted mixture of the joint GP, a GP of the target alone, and co-kriging under many
    relations to the cheap sources. So a skewed response needs no transform by hand, a useless
    source does little harm, and intervals allow for how little a few rows can show.

    Args:
        train_X: `batch x n x (d+1)` inputs, with an integer source id in one column.
        train_Y: `batch x n x 1` outcomes.
        train_Yvar: `batch x n x 1` known noise variances.
        warp: `"auto"` to learn one for each source, `"log"` or `"none"`.
        **options: The keywords of `MultiFidelityLVGP`, such as `bounds`, `cat_dims`,
            `target_fidelities` and `source_inputs`.

    Attributes:
        joint: The `MultiFidelityLVGP`, which sees the warped outcomes.

    Example:
        >>> model = MultiFidelityEnsemble(train_X, train_Y, bounds=bounds).fit()
        >>> model.target_model().posterior(test_X).mean
    """

    warp_centre: Tensor
    warp_bend: Tensor
    _num_outputs = 1
    _told: tuple[tuple[Tensor, Tensor], ...] = ()  # What it has been conditioned on.

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        warp: str = "auto",
        **options: Any,
    ) -> None:
        super().__init__()
        self._data, self._options = (train_X, train_Y, train_Yvar), deepcopy(options)
        self.joint = MultiFidelityLVGP(train_X, train_Y, train_Yvar, **options)
        if not self.joint.is_linear:
            raise UnsupportedError("An ensemble needs a linear `outcome_transform`. Use `warp`.")
        points = EncodedRows.of(self.joint.transform_inputs(train_X).detach(), self.structure)
        y, source = train_Y.detach()[..., 0].double(), points.source.argmax(-1)
        chosen = choose_warps(warp, points.features().double(), y, source, len(self.sources))
        self.register_buffer("warp_centre", chosen.centre)
        self.register_buffer("warp_bend", chosen.bend)
        if chosen.bend.any():
            self.joint = self._build_joint(chosen)
        # In lists, which keep them out of the modules. The parent is the mixture of the model that
        # this one was conditioned from, and has the hyperparameters of the other members.
        self._cache: list[Mixture] = []
        self._parent: list[Mixture] = []
        self._plain: list[MultiFidelityLVGP] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.joint, name) if name in _OF_THE_JOINT_GP else super().__getattr__(name)

    @property
    def batch_shape(self) -> torch.Size:
        return self.joint.batch_shape

    @property
    def likelihood(self) -> Likelihood:
        return self.joint.likelihood

    @property
    def train_Y(self) -> Tensor:
        """The `batch x n x 1` training outcomes, in their own units."""
        z = self.joint.train_Y
        return self._by_row(self._warp, self.train_X).inverse(z).to(z)

    @property
    def weights(self) -> dict[str, Tensor]:
        """The weight of each kind of member, of shape `batch`."""
        names = "joint", "single_fidelity", "cokriging"
        return dict(zip(names, self.mixture().weights.unbind(-1), strict=True))

    def fit(self, warm_start: Any = None, **options: Any) -> Self:
        """Fit the model, with the arguments of `MultiFidelityLVGP.fit`, and return it."""
        self.joint.fit(warm_start, **options)
        self._parent = []
        return self.eval()

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls."""
        self.joint.custom_fit(type(mll)(self.likelihood, self.joint), **options)
        self._parent = []
        return mll.eval()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The normal distribution with the mixture's moments, at `batch x q x (d+1)` rows.

        It is in the outcome's own units. The arguments are as for `MultiFidelityLVGP`.
        """
        X = self.structure.checked("X", X)
        if isinstance(observation_noise, Tensor):
            observation_noise = observation_noise[..., 0] * self.joint.outcome_map()[1].square()
        mean, covariance = self.mixture().moments(X, observation_noise)
        dtype = self.joint.train_targets.dtype
        posterior = normal_posterior(mean.to(dtype), covariance.to(dtype))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def target_model(self) -> TargetModel:
        """A BoTorch model of the target alone, on the input columns without the knobs."""
        return TargetModel(self)

    def mixture(self) -> Mixture:
        """The cached posterior, which also has quantiles and chances."""
        if not self._cache or self._cache[0].joint is not self.joint.snapshot():
            parent = self._parent[0] if self._parent else None
            self._cache = [parent.given(self.joint) if parent else Mixture(self.joint, self._warp)]
        return self._cache[0]

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A copy that has also seen `Y` at `X`, with the same warps, hyperparameters and weights.

        The arguments are as for `MultiFidelityLVGP`. A value that the warp rules out, such as a
        negative one under a logarithm, counts as one far out on that side.
        """
        X = self.structure.checked("X", X)
        check_observations(X, Y, None, ("X", "Y", "noise"))
        z = self._by_row(self.mixture().warp, X).of_limits(Y)
        conditioned = self._with_joint(self.joint.condition_on_observations(X, z, noise))
        conditioned._parent = self._parent or [self.mixture()]
        conditioned._plain, conditioned._told = [], (*self._told, (X, Y))
        return conditioned

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        """`condition_on_observations`, as `ModelListGP` calls it: with `batch x q` targets."""
        (X,), noise = [inputs] if isinstance(inputs, Tensor) else inputs, kwargs.get("noise")
        noise = None if noise is None else noise.unsqueeze(-1)
        Y = targets.unsqueeze(-1)
        if hasattr(self, "outcome_transform"):  # The caller has applied it, to unwarped values.
            Y = self.outcome_transform.untransform(Y, X=X)[0]
        return self.condition_on_observations(X, Y, noise)

    def subset_output(self, idcs: list[int]) -> Self:
        return self._with_joint(self.joint.subset_output(idcs))

    def recalling(self, X: Tensor) -> Self:
        """As for the joint GP."""
        wider = self.joint.recalling(X)
        return self if wider is self.joint else self._with_joint(wider)

    def unwarped(self) -> MultiFidelityLVGP:
        """A plain fit to the outcomes as they were given, which is `joint` if nothing is warped."""
        if not self.warp_bend.any():
            return self.joint
        if not self._plain:
            plain = MultiFidelityLVGP(*self._data, **deepcopy(self._options)).fit()
            for X, Y in self._told:
                plain = plain.condition_on_observations(X, Y)
            self._plain = [plain]
        return self._plain[0]

    def snapshot(self) -> Snapshot:
        """That of `unwarped`, for the rules that read a single GP in the outcome's own units."""
        return self.unwarped().snapshot()

    def forward(self, X: Tensor) -> MultivariateNormal:
        """What calling the joint GP gives."""
        return self.joint(X)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> None:
        """Load the state of an ensemble, or that of a `MultiFidelityLVGP`, which has no warp."""
        own = Warp(*(state_dict.get(name, 0 * now) for name, now in self._buffers.items()))
        if not (own.centre.equal(self._warp.centre) and own.bend.equal(self._warp.bend)):
            if self._told:
                raise UnsupportedError("A conditioned ensemble cannot load another warp.")
            self.warp_centre, self.warp_bend = own.centre.clone(), own.bend.clone()
            self.joint = self._build_joint(own).train(self.joint.training)
        rest = {
            k.removeprefix("joint."): v for k, v in state_dict.items() if k not in self._buffers
        }
        self.joint.load_state_dict(rest, *args, **kwargs)

    def train(self, mode: bool = True) -> Self:
        self.training = mode
        self.joint.train(mode)
        return self

    def eval(self) -> Self:
        return self.train(False)  # BoTorch's own would transform the joint GP's inputs once more.

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_cache": []}

    @property
    def _warp(self) -> Warp:
        return Warp(self.warp_centre.double(), self.warp_bend.double())

    def _by_row(self, warp: Warp, X: Tensor) -> Warp:
        """The warp of each of `batch x q x (d+1)` rows, with fields of shape `batch x q x 1`."""
        ids = self.structure.completed(X)[..., self.structure.source_column].detach()
        source = self.structure.sources.one_hot(ids)
        return warp.map(lambda part: by_row(part, source.to(part)).unsqueeze(-1))

    def _build_joint(self, warp: Warp) -> MultiFidelityLVGP:
        """A joint GP of the warped outcomes. A known noise shrinks or grows with the warp."""
        (X, Y, Yvar), options = self._data, deepcopy(self._options)
        warp, structure = self._by_row(warp, X), self.structure
        if (fixed := self.joint.fixed_noise).any():
            source = structure.sources.one_hot(structure.completed(X)[..., structure.source_column])
            Yvar = by_row(fixed, source).unsqueeze(-1) + (0.0 if Yvar is None else Yvar)
            modes = (
                "learned" if at in structure.learned_noise else "none"
                for at in range(len(self.sources))
            )
            options["noise"] = dict(zip(self.sources, modes, strict=True))
        Yvar = None if Yvar is None else (Yvar * warp.slope(Y).square()).to(Y)
        return MultiFidelityLVGP(X, warp(Y).to(Y), Yvar, **options)

    def _with_joint(self, joint: MultiFidelityLVGP) -> Self:
        other = copy(self)
        other._modules, other._buffers = {"joint": joint}, dict(self._buffers)
        return other


class _UnwarpedPaths(SamplePath):
    """Draws of the joint GP, in the outcome's own units."""

    def __init__(self, model: MultiFidelityEnsemble, **options: Any) -> None:
        super().__init__()
        self.model, self.paths = model, draw_matheron_paths(model.joint.eval(), **options)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        self.paths.set_ensemble_as_batch(ensemble_as_batch)

    def forward(self, X: Tensor) -> Tensor:
        z = self.paths(X).unsqueeze(-1)
        return self.model._by_row(self.model.mixture().warp, X).inverse(z).squeeze(-1).to(z)


DrawMatheronPaths.register(MultiFidelityEnsemble)(_UnwarpedPaths)


def mixture_of(model: Any, with_doubt: bool = True) -> Mixture:
    """The cached posterior of an ensemble, a plain joint GP or the view of a stock model.

    With doubt, a plain joint GP gets a single-fidelity GP beside it too.
    """
    if isinstance(model, MultiFidelityEnsemble):
        return model.mixture()
    return Mixture(model, with_doubt=with_doubt)
