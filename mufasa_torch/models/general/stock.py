"""A stock BoTorch model with a source column, seen as `suggest` sees our own."""

from collections.abc import Collection
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.model import Model
from botorch.posteriors import Posterior
from botorch.utils.transforms import is_ensemble
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.models import ExactGP
from torch import Tensor

from mufasa_torch.kernels.levels import Levels
from mufasa_torch.models.columns import Columns
from mufasa_torch.models.general.freeze import freeze_general
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.utils.checks import DataError


class StockView(Model):
    """The columns, data and `Snapshot` of a model that does not change while it is viewed.

    Args:
        model: A single-output exact GP.
        structure: Its columns. The source ids may be fractional, as fidelities are.
    """

    def __init__(self, model: ExactGP, structure: Columns) -> None:
        super().__init__()
        self.model, self.structure = model.eval(), structure
        self._frozen: list[Snapshot] = []  # In a list, or it would become a submodule.

    @classmethod
    def of(
        cls,
        model: Any,
        listed: Collection[float] | None,
        source_feature: int | None,
        target_source: float | None,
    ) -> "StockView":
        """Find the columns of `model`.

        Args:
            model: What the user passed.
            listed: The sources that the user named. A model of tasks knows its own.
            source_feature, target_source: As for `find_source_column`.
        """
        _check_kind(model)
        column, target = find_source_column(model, source_feature, target_source)
        X = _train_X(model)
        width = X.shape[-1]
        if not -width <= column < width:
            raise DataError(f"`source_feature` is {column}, but the model has {width} columns.")
        column %= width
        ids = getattr(model, "_expected_task_values", None)
        if ids is None:
            if listed is None:
                raise DataError(
                    f"List the fidelity values to choose among, which a {type(model).__name__} "
                    "does not tell: as `sources`, or as the keys of `costs`."
                )
            # In float32 an observed 0.1 is not the 0.1 that was listed.
            ids, seen = {target, *listed}, X[..., column].unique()
            ids |= set(seen[~torch.isin(seen, seen.new_tensor(list(ids)))].tolist())
        if not (X[..., column] == target).any(-1).all():
            raise DataError(f"The model has no observation of the target source, {target}.")
        ids = tuple(sorted(ids))
        sources = Levels(ids, ids.index(target), "source id")
        return cls(model, Columns(column, sources, (*range(column), *range(column + 1, width)), ()))

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.train_targets.shape[:-1]

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def sources(self) -> tuple[int, ...]:
        return self.structure.sources.ids

    @property
    def has_tasks(self) -> bool:
        """Whether the sources are tasks, rather than values of a continuous fidelity."""
        return hasattr(self.model, "_task_feature")

    @property
    def likelihood(self) -> Likelihood:
        return self.model.likelihood

    @property
    def is_linear(self) -> bool:
        """Whether the outcome transform, if any, leaves the posterior Gaussian."""
        return (
            not hasattr(self.model, "outcome_transform") or self.model.outcome_transform._is_linear
        )

    @property
    def train_X(self) -> Tensor:
        """The `batch x n x (d+1)` training inputs, as given."""
        return _train_X(self.model).expand(*self.batch_shape, -1, -1)

    @property
    def train_Y(self) -> Tensor:
        """The `batch x n x 1` training outcomes, in their own units."""
        Y = self.model.train_targets.unsqueeze(-1)
        if hasattr(self.model, "outcome_transform"):
            Y, _ = self.model.outcome_transform.untransform(Y, X=self.train_X)
        return Y

    def snapshot(self) -> Snapshot:
        if not self._frozen:
            rows = self.model.train_inputs[0].expand(*self.batch_shape, -1, -1)
            self._frozen += [
                freeze_general(self.model, self.structure, self.train_X, rows, self.is_linear)
            ]
        return self._frozen[0]

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> Posterior:
        return self.model.posterior(X, *args, **kwargs)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> "StockView":
        if isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            known = self.snapshot().encode(X).take(self.snapshot().known_noise)
            kwargs = {"noise": known.unsqueeze(-1).to(X)} | kwargs
        return StockView(self.model.condition_on_observations(X, Y, **kwargs), self.structure)


def find_source_column(
    model: Model, source_feature: int | None, target_source: float | None
) -> tuple[int, float]:
    """The source column of a BoTorch model, and the target's value there.

    Args:
        model: The model.
        source_feature: By default the task feature of a `MultiTaskGP`, the one fidelity of a
            `SingleTaskMultiFidelityGP`, or else the last column.
        target_source: By default the first output task of a `MultiTaskGP`, which is 0 unless it
            was given others, and 1 for a `SingleTaskMultiFidelityGP`.
    """
    column, target = -1, None
    if hasattr(model, "_task_feature"):
        column, target = model._task_feature, int(model._output_tasks[0])
    elif isinstance(structure := getattr(model, "structure", None), Columns):
        column, target = structure.source_column, structure.target
    elif isinstance(model, SingleTaskMultiFidelityGP):
        named = model._init_args["iteration_fidelity"], *(model._init_args["data_fidelities"] or ())
        fidelities = [each for each in named if each is not None]
        column, target = fidelities[0] if len(fidelities) == 1 else -1, 1
    source = target if target_source is None else target_source
    if source is None:
        raise UnsupportedError(
            f"Pass `target_source`: the value that marks the target in the source column of "
            f"this {type(model).__name__}."
        )
    return column if source_feature is None else source_feature, source


def _check_kind(model: Any) -> None:
    if not (isinstance(model, Model) and isinstance(model, ExactGP)):
        raise TypeError(
            "`model` must be a MultiFidelityEnsemble, a MultiFidelityLVGP or an exact BoTorch GP "
            f"with a source column, but is a {type(model).__name__}."
        )
    # The outputs of a model of tasks are its sources.
    if is_ensemble(model) or (model.num_outputs > 1 and not hasattr(model, "_task_feature")):
        raise UnsupportedError(
            f"`model` must be one GP of one outcome, which this {type(model).__name__} is not."
        )


def _train_X(model: ExactGP) -> Tensor:
    return model._original_train_inputs if model._has_transformed_inputs else model.train_inputs[0]
