"""The multi-fidelity latent-variable Gaussian process (MF-LVGP) of the paper's section 2."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from mufasa_torch.models import arguments
from mufasa_torch.models.columns import BEND
from mufasa_torch.models.dense.covariance import Covariance
from mufasa_torch.models.fitting.model_fit import fit_mll, fit_model
from mufasa_torch.models.general.process import ModuleProcess
from mufasa_torch.models.knobs import Fidelities, SourceInputs, lacks_source_column, with_knobs
from mufasa_torch.models.module_tree import ModuleTree
from mufasa_torch.models.moments import source_units
from mufasa_torch.models.structure import ModelStructure
from mufasa_torch.models.summary.model import SummarisedGP
from mufasa_torch.models.target_model import TargetModel
from mufasa_torch.utils.checks import DataError, ShapeError, check_observations, check_rows
from mufasa_torch.utils.rows import creating_on, with_source, without_source


class MultiFidelityLVGP(SummarisedGP):
    """One exact GP over all sources, with a learned latent position for each.

    With over 2,000 cheap rows and no batch, it holds a `summary` of them.

    Args:
        train_X: `batch x n x (d+1)` inputs, with an integer source id in one column.
        train_Y: `batch x n x 1` outcomes.
        train_Yvar: `batch x n x 1` known noise variances.
        source_feature: The column of the source id; `None` if all rows are of one source.
        target_source: The id of the expensive source of truth.
        target_fidelities: For each column that is a fidelity knob, its target setting. A source's
            latent position is a learned curve of its knobs, which ends at that setting. If the
            last column is a knob or holds fractions, the rows need no source column.
        source_inputs: For each source id that takes only some columns, those columns. The model
            ignores its values in the others. A knob is the target's unless it is listed here.
        costs: The cost of each source id. With it, the robust variant expects the dearer of
            several cheap sources to be the nearer to the target, until the data say otherwise.
        cat_dims: Columns of `train_X` that hold integer category codes. Each is embedded as the
            sources are.
        variant: `"paper"` is Eq. 1 to 7: one mean, one variance and maximum likelihood.
            `"robust"` adds priors, and for each source a scale, a sign, an offset, a discrepancy
            term and learned noise.
        sources: All source ids, where some have no observation yet.
        cat_levels: All codes of a categorical column, where some have no observation yet.
        bounds: The `2 x d` domain, knobs included, which the default input transform maps to
            the unit cube. By default the range of the data.
        kernel: `"rbf"` or `"matern"` (5/2), on the continuous inputs.
        covar_module: Any GPyTorch kernel on the scaled inputs, knobs aside, in place of `kernel`
            and the detail. The discrepancy gets a copy of it. It sees a category as its code,
            unless its `active_dims` leave that out. For batched data, a kernel without a batch
            shape is copied for each replicate.
        noise: `"learned"`, `"none"` or a fixed variance, or a mapping from source ids to these.
            It adds to `train_Yvar`. By default it is learned by the robust variant unless
            `train_Yvar` is given.
        nugget: A variance added to every observation, relative to its source's prior variance.
        without: Parts of the robust variant to leave out: `"priors"`, `"scales"`, `"signs"`,
            `"offsets"`, `"discrepancy"`, `"detail"` or `"doubt"`.
        input_transform: Replaces the default scaling; `None` for none. It must leave the source,
            categorical and knob columns as they are. The priors expect inputs in the unit cube.
        outcome_transform: Replaces the default standardisation; `None` for none.

    Example:
        >>> model = MultiFidelityLVGP(train_X, train_Y)
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.target_model().posterior(test_X)
        >>> MultiFidelityLVGP(rows_with_a_knob, train_Y, target_fidelities={7: 1.0}).fit()
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        source_feature: int | None = -1,
        target_source: int = 0,
        target_fidelities: Fidelities = None,
        source_inputs: SourceInputs = None,
        costs: Mapping[int, float] | None = None,
        cat_dims: Sequence[int] = (),
        variant: str = "robust",
        sources: Collection[int] | None = None,
        cat_levels: Mapping[int, Collection[int]] | None = None,
        bounds: Tensor | None = None,
        kernel: str | None = None,
        covar_module: Kernel | None = None,
        noise: arguments.NoiseOption = None,
        nugget: float = 1e-8,
        without: Collection[str] = (),
        input_transform: InputTransform | None = DEFAULT,
        outcome_transform: OutcomeTransform | None = DEFAULT,
    ) -> None:
        _check_training_data(train_X, train_Y, train_Yvar)
        if not 0 <= nugget < 1:
            raise DataError(f"`nugget` must be at least 0 and below 1, but is {nugget}.")
        width = train_X.shape[-1]
        if is_implied := lacks_source_column(train_X, source_feature, target_fidelities):
            if input_transform not in (DEFAULT, None):
                raise UnsupportedError("An `input_transform` needs rows with a source column.")
            train_X, source_feature = with_source(train_X, target_source, width), width
        assert source_feature is not None
        columns = arguments.read_columns(
            train_X, width, source_feature, target_source, sources, cat_dims, cat_levels
        )
        columns = with_knobs(columns, target_fidelities, source_inputs, bounds, train_X, width)
        column, levels = columns.source_column, columns.sources
        inputs = columns.without_knobs(without_source(train_X[..., :3, :], column))
        covar_module = arguments.read_covar_module(covar_module, kernel, inputs)
        learns_noise = variant == "robust" and train_Yvar is None
        learned_noise, fixed_noise = arguments.read_noise(
            noise, "learned" if learns_noise else "none", levels
        )
        structure = ModelStructure(
            source_column=column,
            sources=levels,
            continuous=columns.continuous,
            categories=columns.categories,
            knobs=columns.knobs,
            lacked=columns.lacked,
            is_source_implied=is_implied,
            kernel=arguments.read_kernel(kernel, variant),
            parts=arguments.read_parts(variant, without, columns),
            learned_noise=learned_noise,
            nugget=nugget,
            has_own_kernel=covar_module is not None,
            remoteness=arguments.read_remoteness(costs, columns) if variant == "robust" else (),
        )

        if input_transform is DEFAULT:
            input_transform = arguments.default_input_transform(train_X, bounds, structure)
        elif bounds is not None:
            raise DataError("`bounds` sets the default input transform; pass only one of the two.")
        else:
            transform = None if input_transform is None else input_transform.to(train_X)
            kept = [column, *dict(columns.categories), *(knob.column for knob in columns.knobs)]
            arguments.check_input_transform(transform, train_X, kept)
        Y, Yvar = train_Y, train_Yvar
        with creating_on(train_X.device):
            if outcome_transform is DEFAULT:
                outcome_transform = arguments.default_outcome_transform(train_Y)
            if outcome_transform is not None:
                Y, Yvar = outcome_transform.train()(Y, Yvar, X=train_X)
                check_rows("outcome_transform(train_Y)", Y)
                outcome_transform.eval()

        shift, unit = source_units(
            Y.detach().squeeze(-1), levels.one_hot(train_X[..., column]), structure
        )
        fixed = shift.new_tensor(fixed_noise).expand_as(shift)
        super().__init__(train_X, Y, ModuleTree(structure, shift, unit, fixed, covar_module))
        if input_transform is not None:
            self.input_transform = input_transform
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform.to(train_X)
        if any(fixed_noise) and not self.is_linear:
            raise UnsupportedError("A fixed `noise` needs a linear `outcome_transform`.")
        self._parts.noise.fixed = fixed / self.outcome_map()[1].square().to(fixed)
        self._set_noise_rows(train_X, (torch.zeros_like(Y) if Yvar is None else Yvar).squeeze(-1))
        self._summarise(train_X, train_Y, train_Yvar)

    @property
    def sources(self) -> tuple[int, ...]:
        """The source ids in ascending order, which is the order of all results by source."""
        return self.structure.sources.ids

    @property
    def target_source(self) -> int:
        return self.structure.target

    def target_model(self) -> TargetModel:
        """A BoTorch model of the target alone, on the input columns without the knobs."""
        return TargetModel(self)

    def latent_positions(self) -> Tensor:
        """The `batch x sources x 2` latent positions, with the target at the origin."""
        if not any(module is self._parts.source_kernel for module in self.modules()):
            raise UnsupportedError("The latent kernel of the sources has been replaced.")
        return self._parts.source_kernel.positions.detach().expand(*self.batch_shape, -1, -1)

    def latent_curve(self, settings: Tensor, column: int) -> Tensor:
        """Where `m` settings of the knob in a column move its source: `batch x m x 2`.

        The target setting is at the origin, and distances mean what they do between sources.
        """
        structure = self.structure
        knobs = [knob.column for knob in structure.knobs]
        if column not in knobs:
            raise DataError(f"Column {column} is no knob; those are {knobs}.")
        at = knobs.index(column)
        lengths = structure.split(self._parts.read())["lengthscale"][..., -2 * len(knobs) :].exp()
        gap = (settings.to(lengths) - structure.knobs[at].target) / structure.knobs[at].reach
        curve = torch.stack([gap, gap.pow(BEND)], dim=-1) / lengths[..., None, at :: len(knobs)]
        # Near zero the kernel on the coordinates falls as `exp(-r^2 / 2)`, or Matérn's `5 r^2 / 6`.
        return curve * (0.5 if structure.kernel == "rbf" else 5 / 6) ** 0.5

    def source_correlation(self) -> Tensor:
        """The `batch x sources x sources` prior correlation of the sources' variation in `x`.

        For the paper's variant this is `exp(-|z - z'|^2)`. In the robust one it takes the sign of
        the scales, and a source's own discrepancy lowers it.
        """
        prior = self.snapshot().prior
        if isinstance(prior, Covariance):
            correlation = prior.source_correlation()
        else:
            assert isinstance(prior, ModuleProcess)
            covariance = prior.source_covariance() - self._parts.offset_covariance(self)
            spread = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
            correlation = covariance / (spread.unsqueeze(-1) * spread.unsqueeze(-2))
        return correlation.to(self.train_targets).expand(*self.batch_shape, -1, -1)

    def fit(self, warm_start: "Tensor | MultiFidelityLVGP | None" = None, **options: Any) -> Self:
        """Fit the hyperparameters, as `fit_gpytorch_mll` does, and return the model.

        The present hyperparameters are one start among fresh ones. The result depends on the
        data and the arguments alone.

        Args:
            warm_start: A model fitted to nearly the same data, or its `hyperparameter_vector`.
                It replaces the present hyperparameters as a start, and most of the fresh starts.
            **options: The fields of `FitOptions`: `fresh_starts`, `max_iterations`, `tolerance`
                and `seed`.
        """
        fit_model(self, warm_start, options)
        return self.eval()

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        closure: Callable[..., Any] | None = None,
        optimizer: Callable[..., Any] | None = None,
        closure_kwargs: dict[str, Any] | None = None,
        optimizer_kwargs: dict[str, Any] | None = None,
        **options: Any,
    ) -> MarginalLogLikelihood:
        """What `fit_gpytorch_mll` calls. It takes the keywords of `fit` and of `Attempts`.

        An optimiser or its options, a closure or another objective hands the fit to BoTorch's
        optimiser.
        """
        fit_mll(mll, closure, optimizer, closure_kwargs, optimizer_kwargs, options)
        return mll.eval()


def _check_training_data(train_X: Tensor, train_Y: Tensor, train_Yvar: Tensor | None) -> None:
    check_observations(train_X, train_Y, train_Yvar, ("train_X", "train_Y", "train_Yvar"))
    if train_X.shape[-1] < 2:
        raise ShapeError("`train_X` needs at least two columns: an input and the source id.")
    for name, values in (("train_Y", train_Y), ("train_Yvar", train_Yvar)):
        if values is not None and values.shape[:-2] != train_X.shape[:-2]:
            raise ShapeError(
                f"`{name}` has batch shape {tuple(values.shape[:-2])}, "
                f"but `train_X` has {tuple(train_X.shape[:-2])}."
            )
