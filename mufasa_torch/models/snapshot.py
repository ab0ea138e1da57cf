"""A fitted model frozen with its Cholesky factor: all prediction goes through here."""

import math
from collections.abc import Callable
from copy import copy
from operator import itemgetter
from typing import Any, NamedTuple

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

from mufasa_torch.models.encoding import EncodedRows, TrainingData
from mufasa_torch.models.process import PriorMoments, PriorProcess
from mufasa_torch.utils.checks import ShapeError
from mufasa_torch.utils.rows import join_rows

# Rounding can leave a posterior variance, relative to the prior's, below zero.
SMALLEST_VARIANCE = 1e-14
# A noise variance this many times the prior's hides a row.
HIDDEN = 1e20
_JITTER = 1e-12
_MOST_ROWS_AT_ONCE, _BAND = 1200, 64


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
    variance: Tensor  # batch x q: the diagonal of R(rows, rows)
    trend: Tensor | None  # batch x q, as in `PriorProcess`


class Snapshot(Model):
    """The posterior for fixed hyperparameters and data, computed in float64.

    It is a BoTorch model without submodules, so that acquisition functions can call it thousands
    of times at little cost. It is differentiable in the rows asked for and in the data.
    It is all that the rules see of a model, whichever path that model is on.

    Args:
        prior: The prior, in the model's units.
        data: The transformed training data. Its outcomes may have more batch dimensions than
            its points, as those of fantasies do.
        known_noise: The `batch x sources` known variance of a new row.
        transform: Maps the user's rows to the model's.
        outcome: The `batch x sources` shift and scale from the model's outcomes to the user's.
    """

    def __init__(
        self,
        prior: PriorProcess,
        data: TrainingData,
        known_noise: Tensor,
        transform: Callable[[Tensor], Tensor],
        outcome: tuple[Tensor, Tensor],
    ) -> None:
        super().__init__()
        self.prior, self.structure, self.points = prior, prior.structure, data.points
        self.input_map, self.known_noise = transform, known_noise
        self.prior_mean, self._scale = torch.broadcast_tensors(
            outcome[0] + outcome[1] * prior.mean, outcome[1] * prior.scale
        )
        self._noise = prior.noise() + known_noise / prior.scale.square()

        scale = data.points.take(prior.scale)
        noise = data.points.take(prior.noise()) + data.known_noise / scale.square()
        self.anchors = prior.anchors(data.points)
        R, _, trend = _in_bands(prior, data.points, self.anchors)
        self.factor = _cholesky(R + noise.diag_embed())
        residual = ((data.y - data.points.take(prior.mean)) / scale).unsqueeze(-1)
        self._trend = None if trend is None else trend.squeeze(-1)
        residual = residual if trend is None else residual - trend
        self.innovations = torch.linalg.solve_triangular(self.factor, residual, upper=False)

    @property
    def batch_shape(self) -> torch.Size:
        return self.innovations.shape[:-2]

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def scale(self) -> Tensor:
        """The `batch x sources` prior scale, in outcome units. It may be negative."""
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
        cross, _, trend = self.prior.moments(points, self.anchors)
        trend = None if trend is None else trend.squeeze(-1)
        return self._in_outcome_units(points, (cross @ alpha).squeeze(-1), trend)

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
        return self.prior.encode(self.transform(X))

    def project(self, X: Tensor) -> Projection:
        """Whiten the covariance of `batch x q x (d+1)` rows with the data."""
        points = self.encode(X)
        fold = _Fold(points.x.shape[:-1], self.factor.shape[:-2])
        cross, variance, trend = self.prior.moments(points.map(fold), self.anchors)
        whitened = torch.linalg.solve_triangular(self.factor, cross.mT, upper=False).mT
        return Projection(
            points,
            fold.undo(whitened),
            points.take(self._scale),
            fold.undo(variance).squeeze(-1),
            None if trend is None else fold.undo(trend).squeeze(-1),
        )

    def projected_mean(self, rows: Projection) -> Tensor:
        """The `batch x q` posterior mean."""
        update = (rows.whitened * self.innovations.mT).sum(-1)
        return self._in_outcome_units(rows.points, update, rows.trend)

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
        relative = self.prior(rows.points.map(fold), others.points)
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
        believed.anchors = self.prior.anchors(believed.points)
        if self._trend is not None and rows.trend is not None:
            believed._trend = join_rows(self._trend[..., None], rows.trend[..., None])[..., 0]
        return believed

    def without(self, hidden: Tensor) -> "Snapshot":
        """The posterior as if the rows that `batch x n` flags mark had not been observed."""
        hidden = hidden[(0,) * (hidden.dim() - self.factor.dim() + 1)]  # Fantasies share theirs.
        without = copy(self)
        without.factor = _cholesky(
            self.factor @ self.factor.mT + HIDDEN * hidden.double().diag_embed()
        )
        residual = self.factor @ self.innovations
        without.innovations = torch.linalg.solve_triangular(without.factor, residual, upper=False)
        return without

    def rescale(self, origin: Tensor, unit: Tensor) -> "Snapshot":
        """The same model of `(outcome - origin) / unit`, both of shape `batch x 1`."""
        rescaled = copy(self)
        rescaled.prior_mean = (self.prior_mean - origin) / unit
        rescaled._scale = self._scale / unit
        return rescaled

    def outcomes(self) -> Tensor:
        """The `batch x n` outcomes conditioned on, observed or believed."""
        residual = (self.factor @ self.innovations).squeeze(-1)
        return self._in_outcome_units(self.points, residual, self._trend)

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

    def _in_outcome_units(
        self, points: EncodedRows, residual: Tensor, trend: Tensor | None
    ) -> Tensor:
        relative = residual if trend is None else residual + trend
        return points.take(self.prior_mean) + points.take(self._scale) * relative

    def _relative_variance(self, rows: Projection) -> Tensor:
        variance = rows.variance - rows.whitened.square().sum(-1)
        return variance.clamp_min(SMALLEST_VARIANCE)

    def _relative_covariance(self, rows: Projection, with_noise: bool) -> Tensor:
        diagonal = self._relative_variance(rows)
        if with_noise:
            diagonal = diagonal + rows.points.take(self._noise)
        if diagonal.shape[-1] == 1:
            return diagonal.unsqueeze(-1)
        # Repeated rows would otherwise get GPyTorch's jitter, which is not in the outcome's units.
        diagonal = diagonal + _JITTER
        full = self.prior(rows.points, rows.points) - rows.whitened @ rows.whitened.mT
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


def _in_bands(prior: PriorProcess, points: EncodedRows, anchors: Any) -> PriorMoments:
    """The prior at many rows, without the ten intermediate results of its own size."""
    if (n := points.x.shape[-2]) <= _MOST_ROWS_AT_ONCE:
        return prior.moments(points, anchors)
    bands = (itemgetter((..., slice(at, at + _BAND), slice(None))) for at in range(0, n, _BAND))
    cross, variance, trend = zip(
        *(prior.moments(points.map(b), anchors) for b in bands), strict=True
    )
    joined = None if trend[0] is None else torch.cat(trend, dim=-2)
    return PriorMoments(torch.cat(cross, dim=-2), torch.cat(variance, dim=-2), joined)


def _cholesky(matrix: Tensor) -> Tensor:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed.any():
        raise NotPSDError(
            "The covariance of the data is not positive definite. Fit the model, or pass a "
            "larger `nugget`."
        )
    return factor
