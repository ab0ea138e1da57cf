"""The scores that `suggest` climbs most, at single rows, with their gradients in closed form.

A step asks for them some fifty times, at a few dozen rows each. At that size the time goes to the
number of operations, and autograd through a `Snapshot` needs several times as many.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mufasa_torch.acquisition.improvement import log_improvement, log_improvement_slopes
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.snapshot import SMALLEST_VARIANCE, Snapshot
from mufasa_torch.numerics.workspace import Workspace
from mufasa_torch.utils.rows import Rescaling, with_source, without_source

# How many covariances to work on at once: what stays in a CPU's cache, or keeps a GPU busy.
_CHUNK_ENTRIES = {"cpu": 2**16, "other": 2**25}
_FEWEST_CHUNK_ROWS = 32


class _Prediction(NamedTuple):
    """What is known of `r` rows, relative to the scale of their source."""

    source: Tensor  # batch x r x sources
    whitened: Tensor  # batch x r x n: R(rows, data) L^-T
    variance: Tensor  # batch x r x 1
    prior_cross: Tensor  # batch x r x m: R(rows, targets)


class _Result(NamedTuple):
    """A score and, where they are wanted, its derivatives in the fields of `_Prediction`."""

    value: Tensor  # batch x r x 1
    by_whitened: Tensor | None = None  # with the variance as a function of it
    by_prior_cross: Tensor | None = None


class ClosedFormScore(ABC):
    """A score of single rows. Autograd can differentiate it once, in the rows.

    Args:
        model: The posterior.
        targets: The `m` points, besides the data, whose covariance with a row the score reads.
            Without them it is a score of the target's `d` inputs, and takes no source column.
    """

    def __init__(self, model: Snapshot, targets: EncodedRows | None = None) -> None:
        self.model, self._rows = model, model.factor.shape[-1]
        self._anchors, self._is_of_target = model.anchors, targets is None
        if targets is not None:
            self._anchors = model.covariance.anchors(model.points.extend(targets))
        self._prior_variance = model.covariance.variance().unsqueeze(-1)
        self._memory = Workspace(model.factor)
        entries = _CHUNK_ENTRIES["cpu" if model.factor.is_cpu else "other"]
        entries //= model.batch_shape.numel() * self._anchors.distance.shape[-1]
        self._chunk = max(entries, _FEWEST_CHUNK_ROWS)
        identity = torch.eye(model.structure.num_columns, device=model.factor.device)
        self._to_columns = identity[list(model.structure.continuous)].double()

    @property
    def has_direct_gradient(self) -> bool:
        """Whether the model's input transform is simple enough for `with_gradient`."""
        return isinstance(self.model.input_map, Rescaling)

    def __call__(self, X: Tensor) -> Tensor:
        """Map `r x batch x 1 x k` rows to `r x batch` values."""
        rows = self._transform(X)
        if rows.requires_grad:
            return _WithKnownGradient.apply(rows, self)
        return self.evaluate(rows, with_gradient=False)[0]

    @torch.inference_mode()
    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their gradients in the shape of `X`."""
        assert isinstance(self.model.input_map, Rescaling)
        value, gradient = self.evaluate(self._transform(X), with_gradient=True)
        gradient = gradient / self.model.input_map.width
        if self._is_of_target:
            gradient = without_source(gradient, self.model.structure.source_column)
        return value, gradient

    def evaluate(self, rows: Tensor, with_gradient: bool) -> list[Tensor]:
        """The values at transformed rows and, if asked for, the gradients in the rows' shape."""
        with torch.inference_mode():
            chunks = [self._evaluate(chunk, with_gradient) for chunk in rows.split(self._chunk)]
        # Joining them also makes ordinary tensors of those of the inference mode.
        return [torch.cat(parts) for parts in zip(*chunks, strict=True)]

    @abstractmethod
    def _score(self, prediction: _Prediction, with_derivatives: bool) -> _Result: ...

    def _transform(self, X: Tensor) -> Tensor:
        if self._is_of_target:
            X = with_source(X, self.model.structure.target, self.model.structure.source_column)
        return self.model.transform(X)

    def _evaluate(self, rows: Tensor, with_gradient: bool) -> list[Tensor]:
        covariance, factor, anchors = self.model.covariance, self.model.factor, self._anchors
        points = EncodedRows.of(rows.squeeze(-2).movedim(0, -2), self.model.structure)
        terms = covariance.terms(points, anchors, with_gradient, self._memory)
        shape = *points.x.shape[:-1], anchors.distance.shape[-1]
        prior = covariance.total(terms, points, anchors, self._memory.take("R", shape))
        with_data, with_targets = prior.tensor_split([self._rows], dim=-1)
        whitened = torch.linalg.solve_triangular(factor, with_data.mT, upper=False).mT
        variance = points.source @ self._prior_variance - (whitened * whitened).sum(-1, True)
        variance = variance.clamp_min_(SMALLEST_VARIANCE)
        result = self._score(
            _Prediction(points.source, whitened, variance, with_targets), with_gradient
        )
        value = result.value.squeeze(-1).movedim(-1, 0)
        if result.by_whitened is None or terms.slope is None:
            return [value]

        by_prior = torch.linalg.solve_triangular(factor.mT, result.by_whitened.mT, upper=True).mT
        if result.by_prior_cross is not None:
            by_prior = torch.cat([by_prior, result.by_prior_cross], dim=-1)
        by_power = (terms.slope.mul_(by_prior.unsqueeze(-3)) @ anchors.distance.mT).sum(-3)
        _, linear, quadratic = by_power.tensor_split([1, 1 + points.x.shape[-1]], dim=-1)
        by_x = linear.addcmul(quadratic, points.x, value=2).mul_(-covariance.steepness)
        return [value, (by_x @ self._to_columns).movedim(-2, 0).unsqueeze(-2)]


class LogVariance(ClosedFormScore):
    """The logarithm of the posterior variance over the source's squared scale (Eq. 13)."""

    def _score(self, prediction: _Prediction, with_derivatives: bool) -> _Result:
        value = prediction.variance.log()
        if not with_derivatives:
            return _Result(value)
        return _Result(value, prediction.whitened * (-2 / prediction.variance))


class LogImprovement(ClosedFormScore):
    """The logarithm of the expected improvement at the target's rows, in units of its scale."""

    def __init__(self, model: Snapshot, maximize: bool) -> None:
        super().__init__(model)
        target = [model.structure.sources.reference]
        unit = model.scale[..., target].abs() * (1 if maximize else -1)
        prior_gain = model.prior_mean[..., target] - model.best(maximize).unsqueeze(-1)
        self._prior_gain = (prior_gain / unit).unsqueeze(-1)
        self._weights = model.innovations * (model.scale[..., target] / unit).unsqueeze(-1)

    def _score(self, prediction: _Prediction, with_derivatives: bool) -> _Result:
        gain = self._prior_gain + prediction.whitened @ self._weights
        std = prediction.variance.sqrt()
        value = log_improvement(gain, std)
        if not with_derivatives:
            return _Result(value)
        by_gain, by_std = log_improvement_slopes(gain, std, value)
        by_whitened = (by_gain * self._weights.mT).addcmul_(
            prediction.whitened, by_std / std, value=-1
        )
        return _Result(value, by_whitened)


class LogVarianceReduction(ClosedFormScore):
    """The logarithm of the benefit in Eq. 20, for `batch x m x d` locations of interest."""

    def __init__(self, model: Snapshot, target_X: Tensor) -> None:
        structure = model.structure
        targets = model.project(with_source(target_X, structure.target, structure.source_column))
        super().__init__(model, targets.points)
        self._targets = targets.whitened
        self._noise = (model.noise / model.scale.square()).unsqueeze(-1)
        self._unit = (targets.scale[..., :1].square() / target_X.shape[-2]).unsqueeze(-1)

    def _score(self, prediction: _Prediction, with_derivatives: bool) -> _Result:
        cross = prediction.prior_cross - prediction.whitened @ self._targets.mT
        # Far from all targets the sum underflows. The floor leaves the gradient finite, and zero.
        squares = (cross * cross).sum(-1, True).clamp_min_(1e-200)
        own = prediction.variance + prediction.source @ self._noise
        value = (squares / own).mul_(self._unit).log_()
        if not with_derivatives:
            return _Result(value)
        by_cross = cross.mul_(2 / squares)
        by_whitened = (prediction.whitened * (2 / own)).sub_(by_cross @ self._targets)
        return _Result(value, by_whitened, by_cross)


class _WithKnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, score: ClosedFormScore) -> Tensor:
        value, ctx.gradient = score.evaluate(rows, with_gradient=True)
        return value

    @staticmethod
    def backward(ctx: Any, by_value: Tensor) -> tuple[Tensor, None]:
        return by_value[..., None, None] * ctx.gradient, None
