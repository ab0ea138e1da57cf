"""First-stage rules for global fitting: where is the target predicted worst?"""

import math

import torch
from botorch.acquisition import AnalyticAcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.models.target_model import TargetModel
from mufasa_torch.utils.checks import DataError


class MeanSquaredError(AnalyticAcquisitionFunction):
    """The posterior variance, whose maximum is the MMSE rule (Eq. 13).

    Args:
        model: A single-output model, such as `model.target_model()`.

    Example:
        >>> MeanSquaredError(model.target_model())(X)  # b x 1 x d to b
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Map `b x 1 x d` inputs to `b` values."""
        return self.model.posterior(X).variance[..., 0, 0]


class _NearestObservationRule(AnalyticAcquisitionFunction):
    """A rule that reads the observation of the target nearest to `x`, on the scaled inputs."""

    def __init__(self, model: TargetModel) -> None:
        if not isinstance(model, TargetModel):
            raise TypeError(
                f"`model` must be a `model.target_model()`, but is a {type(model).__name__}."
            )
        super().__init__(model)

    def _at_nearest(self, X: Tensor, values: Tensor) -> Tensor:
        """Read `batch x n` values of the training rows at the target row nearest to `X`."""
        snapshot = self.model.model.snapshot()
        points = snapshot.encode(self.model.with_source(X.detach()))
        return _take(values, _nearest(points, snapshot.points, snapshot.is_target()))[..., 0]


class ExpectedImprovementForGlobalFit(_NearestObservationRule):
    """EIGF: `(mean(x) - y(x'))^2 + variance(x)`, where `x'` is the nearest observation.

    It jumps where `x'` changes, which ends a line search early. Give `optimize_acqf` the option
    `retry_on_optimization_warning=False`, for this rule and for `ExpectedPredictionError`.

    Args:
        model: A `model.target_model()`.

    Example:
        >>> ExpectedImprovementForGlobalFit(model.target_model())(X)  # b x 1 x d to b
    """

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Map `b x 1 x d` inputs to `b` values."""
        posterior = self.model.posterior(X)
        observed = self._at_nearest(X, self.model.model.snapshot().outcomes()).to(X)
        return (posterior.mean[..., 0, 0] - observed).square() + posterior.variance[..., 0, 0]


class ExpectedPredictionError(_NearestObservationRule):
    """MEPE: `a e(x')^2 + (1 - a) variance(x)`, with `e` the nearest leave-one-out error.

    Args:
        model: A `model.target_model()`.
        balance: The weight `a`, a number or one for each replicate. It is 0.5 on a start design,
            and `adapted_balance(model)` once the target has been sampled since.

    Example:
        >>> ExpectedPredictionError(model.target_model(), balance=0.5)(X)  # b x 1 x d to b
    """

    def __init__(self, model: TargetModel, balance: float | Tensor = 0.5) -> None:
        super().__init__(model)
        factor = model.model.snapshot().factor
        balance = torch.as_tensor(balance, dtype=factor.dtype, device=factor.device)
        if not ((balance >= 0) & (balance <= 1)).all():
            raise DataError(f"`balance` must lie between 0 and 1, but is {balance.tolist()}.")
        self.register_buffer("balance", balance)
        self._errors: tuple[Snapshot, Tensor] | None = None

    @staticmethod
    def adapted_balance(model: TargetModel) -> Tensor:
        """`0.99 min(0.5 e_true^2 / e_LOO^2, 1)` at the last target row, for each replicate.

        Both errors are those of the rows before it, under the present hyperparameters. Where
        none of these is the target's, the balance is 0.5.
        """
        snapshot = model.model.snapshot()
        is_target = snapshot.is_target()
        order = torch.arange(is_target.shape[-1], device=is_target.device)
        last = (order * is_target).argmax(-1, keepdim=True)
        earlier = is_target & (order < last)
        # A row of the factor predicts its observation from the rows before it.
        surprise = snapshot.innovations.squeeze(-1) * snapshot.factor.diagonal(dim1=-2, dim2=-1)
        true_error = _take(surprise * snapshot.points.take(snapshot.scale), last)
        latest = snapshot.points.map(lambda part: part.take_along_dim(last.unsqueeze(-1), dim=-2))
        errors, _ = snapshot.leave_one_out(among=order < last)
        expected_error = _take(errors, _nearest(latest, snapshot.points, earlier))
        ratio = (true_error / expected_error).square().nan_to_num(1.0).squeeze(-1)
        return torch.where(earlier.any(-1), 0.99 * (0.5 * ratio).clamp_max(1.0), 0.5)

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Map `b x 1 x d` inputs to `b` values."""
        variance = self.model.posterior(X).variance[..., 0, 0]
        value = self.balance * self._at_nearest(X, self._squared_errors())
        return (value + (1 - self.balance) * variance).to(X)

    def _squared_errors(self) -> Tensor:
        """The `batch x n` squared leave-one-out errors, which follow the model's fit."""
        snapshot = self.model.model.snapshot()
        if self._errors is None or self._errors[0] is not snapshot:
            self._errors = (snapshot, snapshot.leave_one_out()[0].square())
        return self._errors[1]


def _nearest(points: EncodedRows, data: EncodedRows, eligible: Tensor) -> Tensor:
    """The `... x q` indices of the nearest eligible rows. Different categories are 1 apart."""
    distance = torch.cdist(points.x, data.x).square()
    for own, theirs in zip(points.categories, data.categories, strict=True):
        distance = distance + 1 - own @ theirs.mT
    return distance.masked_fill(~eligible.unsqueeze(-2), math.inf).argmin(-1)


def _take(values: Tensor, index: Tensor) -> Tensor:
    return values.expand(*index.shape[:-1], -1).gather(-1, index)
