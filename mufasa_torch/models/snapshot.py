"""A fitted model frozen with its Cholesky factor: all prediction goes through here."""

import math
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn.functional import pad

from mufasa_torch.models.dense.covariance import Covariance
from mufasa_torch.models.encoding import EncodedRows, TrainingData
from mufasa_torch.utils.checks import ShapeError
from mufasa_torch.utils.rows import join_rows

# Rounding can leave a posterior variance, relative to the prior's, below zero.
SMALLEST_VARIANCE = 1e-14
_JITTER = 1e-12


class Normal(MultivariateNormal):
    """GPyTorch's normal without its floor of 1e-10 on variances, which is not in their units."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.expand(*self.batch_shape, -1)


def normal_posterior(mean: Tensor, covariance: Tensor) -> GPyTorchPosterior:
    """The posterior with this `batch x q` mean and `batch x q x q` covariance."""
    covariance = covariance.expand(*mean.shape, -1)
    return GPyTorchPosterior(Normal(mean, DenseLinearOperator(covariance)))


class Projection(NamedTuple):
    """Rows seen from the training data."""

    points: EncodedRows
    whitened: Tensor  # batch x q x n: R(rows, data) L^-T
    scale: Tensor  # batch x q: the signed scale of each row's source, in outcome units


class Snapshot(Model):
    """The posterior for fixed hyperparameters and data, computed in float64.

    It is a BoTorch model without submodules, so that acquisition functions can call it thousands
    of times at little cost. It is differentiable in the rows asked for and in the data.

    Args:
        covariance: The prior covariance.
        data: The transformed training data. Its outcomes may have more batch dimensions than
            its points, as those of fantasies do.
        known_noise: The `batch x sources` known variance of a new row.
        transform: Maps the user's rows to the model's.
        outcome: The `batch x sources` shift and scale from the model's outcomes to the user's.
    """

    def __init__(
        self,
        covariance: Covariance,
        data: TrainingData,
        known_noise: Tensor,
        transform: Callable[[Tensor], Tensor],
        outcome: tuple[Tensor, Tensor],
    ) -> None:
        super().__init__()
        self.covariance, self.structure, self.points = covariance, covariance.structure, data.points
        self.input_map, self.known_noise = transform, known_noise
        self.prior_mean = outcome[0] + outcome[1] * covariance.mean
        self._scale = outcome[1] * covariance.scale
        self._variance = covariance.variance()
        self._noise = covariance.noise() + known_noise / covariance.scale.square()

        scale = data.points.take(covariance.scale)
        noise = data.points.take(covariance.noise()) + data.known_noise / scale.square()
        self.anchors = covariance.anchors(data.points)
        R = covariance(data.points, self.anchors) + noise.diag_embed()
        self.factor = _cholesky(R)
        residual = ((data.y - covariance.mean) / scale).unsqueeze(-1)
        self.innovations = torch.linalg.solve_triangular(self.factor, residual, upper=False)

    @property
    def batch_shape(self) -> torch.Size:
        return self.innovations.shape[:-2]

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def scale(self) -> Tensor:
        """The signed `batch x sources` prior scale, in outcome units."""
        return self._scale

    @property
    def noise(self) -> Tensor:
        """The `batch x sources` noise variance of a new row, in outcome units."""
        return self._noise * self._scale.square()

    def snapshot(self) -> "Snapshot":
        return self

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        if isinstance(observation_noise, Tensor):
            raise UnsupportedError("A snapshot takes `observation_noise` as true or false only.")
        posterior = normal_posterior(*self.moments(X, observation_noise))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def moments(self, X: Tensor, with_noise: bool = False) -> tuple[Tensor, Tensor]:
        """The `batch x q` mean and `batch x q x q` covariance at `batch x q x (d+1)` rows."""
        rows = self.project(X)
        return self.projected_mean(rows), self.own_covariance(rows, with_noise)

    def mean(self, X: Tensor) -> Tensor:
        """The `batch x q` mean alone, which needs no solve for each row."""
        points = self.encode(X)
        alpha = torch.linalg.solve_triangular(self.factor.mT, self.innovations, upper=True)
        update = (self.covariance(points, self.anchors) @ alpha).squeeze(-1)
        return points.take(self.prior_mean) + points.take(self._scale) * update

    def transform(self, X: Tensor) -> Tensor:
        """Map the user's `batch x q x (d+1)` rows to the model's, in float64."""
        if X.dim() < 2 or X.shape[-1] != self.structure.num_columns:
            raise ShapeError(
                f"`X` must have shape `batch x q x {self.structure.num_columns}`, the source "
                f"column included, but has shape {tuple(X.shape)}."
            )
        return self.input_map(X).double()

    def encode(self, X: Tensor) -> EncodedRows:
        """Transform and split `batch x q x (d+1)` rows."""
        return EncodedRows.of(self.transform(X), self.structure)

    def project(self, X: Tensor) -> Projection:
        """Whiten the covariance of `batch x q x (d+1)` rows with the data."""
        points = self.encode(X)
        fold = _Fold(points.x.shape[:-1], self.factor.shape[:-2])
        prior = self.covariance(points.map(fold), self.anchors)
        whitened = torch.linalg.solve_triangular(self.factor, prior.mT, upper=False).mT
        return Projection(points, fold.undo(whitened), points.take(self._scale))

    def projected_mean(self, rows: Projection) -> Tensor:
        """The `batch x q` posterior mean."""
        update = (rows.whitened * self.innovations.mT).sum(-1)
        return rows.points.take(self.prior_mean) + rows.scale * update

    def variance(self, rows: Projection) -> Tensor:
        """The `batch x q` posterior variance."""
        return self._relative_variance(rows) * rows.scale.square()

    def own_covariance(self, rows: Projection, with_noise: bool = False) -> Tensor:
        """The `batch x q x q` posterior covariance among `rows`."""
        relative = self._relative_covariance(rows, with_noise)
        return relative * rows.scale.unsqueeze(-1) * rows.scale.unsqueeze(-2)

    def cross_covariance(self, rows: Projection, others: Projection) -> Tensor:
        """The `batch x q x m` posterior covariance. `others` should have the smaller batch."""
        fold = _Fold(rows.whitened.shape[:-1], others.whitened.shape[:-2])
        relative = self.covariance(rows.points.map(fold), others.points)
        relative = fold.undo(relative - fold(rows.whitened) @ others.whitened.mT)
        return relative * rows.scale.unsqueeze(-1) * others.scale.unsqueeze(-2)

    def believe(self, X: Tensor) -> "Snapshot":
        """Add `batch x p x (d+1)` rows at their predicted outcomes (Eq. 8 to 10).

        The mean stays as it is, and the factor gains one block row.
        """
        rows = self.project(X.expand(*self.batch_shape, -1, -1))
        corner = _cholesky(self._relative_covariance(rows, with_noise=True))
        believed = copy(self)
        believed.factor = join_rows(
            pad(self.factor, (0, X.shape[-2])), torch.cat([rows.whitened, corner], -1)
        )
        believed.innovations = pad(self.innovations, (0, 0, 0, X.shape[-2]))
        believed.points = self.points.extend(rows.points)
        believed.anchors = self.covariance.anchors(believed.points)
        return believed

    def rescale(self, origin: Tensor, unit: Tensor) -> "Snapshot":
        """The same model of `(outcome - origin) / unit`, both of shape `batch x 1`."""
        rescaled = copy(self)
        rescaled.prior_mean = (self.prior_mean - origin) / unit
        rescaled._scale = self._scale / unit
        return rescaled

    def outcomes(self) -> Tensor:
        """The `batch x n` outcomes conditioned on, observed or believed."""
        residual = (self.factor @ self.innovations).squeeze(-1)
        return self.points.take(self.prior_mean) + self.points.take(self._scale) * residual

    def is_target(self) -> Tensor:
        """`batch x n` flags for the target's rows."""
        return self.points.is_target(self.structure).expand(*self.batch_shape, -1)

    def best(self, maximize: bool) -> Tensor:
        """The best of the target's outcomes, of shape `batch`."""
        sign = 1.0 if maximize else -1.0
        return sign * (sign * self.outcomes()).masked_fill(~self.is_target(), -math.inf).amax(-1)

    def leave_one_out(self, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The `batch x n` errors and variances of predicting each row from the others.

        Args:
            among: `batch x n` flags for a leading run of the rows, to pretend that the data
                end there. Results for the later rows are then meaningless.
        """
        identity = torch.eye(self.factor.shape[-1], dtype=torch.float64, device=self.factor.device)
        inverse = torch.linalg.solve_triangular(self.factor, identity, upper=False)
        if among is not None:
            inverse = inverse * among.unsqueeze(-1)
        variance = 1 / inverse.square().sum(-2).clamp_min(SMALLEST_VARIANCE)
        error = (inverse * self.innovations).sum(-2) * variance
        scale = self.points.take(self._scale)
        return error * scale, variance * scale.square()

    def _relative_variance(self, rows: Projection) -> Tensor:
        variance = rows.points.take(self._variance) - rows.whitened.square().sum(-1)
        return variance.clamp_min(SMALLEST_VARIANCE)

    def _relative_covariance(self, rows: Projection, with_noise: bool) -> Tensor:
        diagonal = self._relative_variance(rows)
        if with_noise:
            diagonal = diagonal + rows.points.take(self._noise)
        if diagonal.shape[-1] == 1:
            return diagonal.unsqueeze(-1)
        # Repeated rows would otherwise get GPyTorch's jitter, which is not in the outcome's units.
        diagonal = diagonal + _JITTER
        full = self.covariance(rows.points, rows.points) - rows.whitened @ rows.whitened.mT
        return full.expand(*diagonal.shape, -1).diagonal_scatter(diagonal, dim1=-2, dim2=-1)


class _Fold:
    """Moves the batch dimensions that the other operand lacks into the rows, and back.

    A broadcast matrix product would copy that operand, `n x n` here, for each batch entry.
    """

    def __init__(self, rows_shape: torch.Size, batch_shape: torch.Size) -> None:
        self.leading = rows_shape[: max(len(rows_shape) - 1 - len(batch_shape), 0)]
        self.q = rows_shape[-1]

    def __call__(self, rows: Tensor) -> Tensor:
        if not self.leading:
            return rows
        return rows.flatten(0, len(self.leading) - 1).movedim(0, -3).flatten(-3, -2)

    def undo(self, rows: Tensor) -> Tensor:
        if not self.leading:
            return rows
        rows = rows.unflatten(-2, (math.prod(self.leading), self.q)).movedim(-3, 0)
        return rows.unflatten(0, self.leading)


def _cholesky(matrix: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed.any():
        raise NotPSDError(
            "The covariance of the data is not positive definite. Fit the model, or pass a "
            "larger `nugget`."
        )
    return factor
