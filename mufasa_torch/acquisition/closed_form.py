"""The scores that `suggest` climbs most, at single rows, with their gradients in closed form.

A step asks for them some fifty times, at a few dozen rows each. At that size the time goes to the
number of operations, and autograd through a `Snapshot` needs several times as many. The
derivatives here end at the prior, which takes them on to the rows: by hand, or by autograd.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.process import PriorMoments
from mufasa_torch.models.snapshot import SMALLEST_VARIANCE, Snapshot
from mufasa_torch.numerics.device import chunk_size
from mufasa_torch.numerics.improvement import log_improvement, log_improvement_slopes
from mufasa_torch.numerics.workspace import Workspace
from mufasa_torch.utils.rows import Rescaling, without_source


class _Prediction(NamedTuple):
    """What is known of `r` rows, relative to the scale of their source."""

    source: Tensor  # batch x r x sources
    whitened: Tensor  # batch x r x n: R(rows, data) L^-T
    variance: Tensor  # batch x r x 1
    prior_cross: Tensor  # batch x r x m: R(rows, targets)
    trend: Tensor | None  # batch x r x 1


class _Result(NamedTuple):
    """A score and, where they are wanted, its derivatives in the fields of `_Prediction`."""

    value: Tensor  # batch x r x 1
    by_whitened: Tensor | None = None  # with the variance as a function of it
    by_variance: Tensor | None = None
    by_prior_cross: Tensor | None = None
    by_trend: Tensor | None = None


class DirectScore(ABC):
    """A score of single rows that can give its gradient without autograd."""

    @property
    @abstractmethod
    def has_direct_gradient(self) -> bool:
        """Whether the model's input transform is simple enough for `with_gradient`."""

    @abstractmethod
    def __call__(self, X: Tensor) -> Tensor:
        """Map `r x batch x 1 x k` rows to `r x batch` values."""

    @abstractmethod
    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and their gradients in the shape of `X`."""


class ClosedFormScore(DirectScore):
    """A score of single rows. Autograd can differentiate it once, in the rows.

    Args:
        model: The posterior.
        targets: The `m` points, besides the data, whose covariance with a row the score reads.
            Without them it is a score of the target's `d` inputs, and takes no source column.
    """

    def __init__(self, model: Snapshot, targets: EncodedRows | None = None) -> None:
        self.model, self._anchors, self._is_of_target = model, model.anchors, targets is None
        self._sizes = [model.factor.shape[-1], 0 if targets is None else targets.x.shape[-2]]
        if targets is not None:
            self._anchors = model.prior.anchors(model.points.extend(targets))
        self._memory = Workspace(model.factor)
        self._chunk = chunk_size(model.batch_shape.numel() * sum(self._sizes), model.factor)

    @property
    def has_direct_gradient(self) -> bool:
        return isinstance(self.model.input_map, Rescaling)

    def __call__(self, X: Tensor) -> Tensor:
        rows = self._transform(X)
        if rows.requires_grad:
            return _WithKnownGradient.apply(rows, self)
        return self.evaluate(rows, with_gradient=False)[0]

    @torch.inference_mode()
    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        rows = self._transform(X)
        value, gradient = (self.evaluate if len(rows) > self._chunk else self._evaluate)(rows, True)
        return value, self._untransform(gradient)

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
            X = self.model.structure.at_target(X)
        return self.model.transform(X)

    def _untransform(self, gradient: Tensor) -> Tensor:
        """A gradient in the transformed rows as one in the rows that were given."""
        assert isinstance(self.model.input_map, Rescaling)
        gradient = gradient / self.model.input_map.width
        if self._is_of_target:
            gradient = without_source(gradient, self.model.structure.source_column)
        return gradient

    def _evaluate(self, rows: Tensor, with_gradient: bool) -> list[Tensor]:
        prediction, to_rows = self._predict(rows, with_gradient)
        result = self._score(prediction, with_gradient)
        value = result.value.squeeze(-1).movedim(-1, 0)
        return [value, to_rows(result)] if with_gradient else [value]

    def _predict(
        self, rows: Tensor, with_gradient: bool
    ) -> tuple[_Prediction, Callable[[_Result], Tensor]]:
        """The prediction, and the function that takes a score's derivatives on to the rows."""
        factor = self.model.factor
        points, prior, pullback = self.model.prior.linearise(
            rows.squeeze(-2).movedim(0, -2), self._anchors, self._memory, with_gradient
        )
        with_data, with_targets = prior.cross.split_with_sizes(self._sizes, -1)
        whitened = torch.linalg.solve_triangular(factor, with_data.mT, upper=False).mT
        explained = torch.linalg.vector_norm(whitened, dim=-1, keepdim=True)
        variance = prior.variance.addcmul(explained, explained, value=-1)
        variance = variance.clamp_min_(SMALLEST_VARIANCE)

        def to_rows(result: _Result) -> Tensor:
            assert pullback and result.by_whitened is not None and result.by_variance is not None
            by_cross = torch.linalg.solve_triangular(
                factor.mT, result.by_whitened.mT, upper=True
            ).mT
            if result.by_prior_cross is not None:
                by_cross = torch.cat([by_cross, result.by_prior_cross], dim=-1)
            gradient = pullback(PriorMoments(by_cross, result.by_variance, result.by_trend))
            return gradient.movedim(-2, 0).unsqueeze(-2)

        return _Prediction(points.source, whitened, variance, with_targets, prior.trend), to_rows


class LogVariance(ClosedFormScore):
    """The logarithm of the posterior variance over the source's squared scale (Eq. 13)."""

    def _score(self, prediction: _Prediction, with_derivatives: bool) -> _Result:
        value = prediction.variance.log()
        if not with_derivatives:
            return _Result(value)
        by_variance = prediction.variance.reciprocal()
        return _Result(value, prediction.whitened * (-2.0 * by_variance), by_variance)


class LogImprovement(ClosedFormScore):
    """The logarithm of the expected improvement at the target's rows, in units of its scale.

    The `batch` of values to improve on are `best`, by default the target's best outcomes.
    """

    def __init__(self, model: Snapshot, maximize: bool, best: Tensor | None = None) -> None:
        super().__init__(model)
        best = model.best(maximize) if best is None else best
        target = slice(model.structure.sources.reference, model.structure.sources.reference + 1)
        unit = model.scale[..., target].abs() * (1 if maximize else -1)
        prior_gain = model.prior_mean[..., target] - best.unsqueeze(-1)
        self._prior_gain = (prior_gain / unit).unsqueeze(-1)
        self._sign = (model.scale[..., target] / unit).unsqueeze(-1)
        self._weights = model.innovations * self._sign

    def _score(self, prediction: _Prediction, with_derivatives: bool) -> _Result:
        gain = self._prior_gain + prediction.whitened @ self._weights
        if prediction.trend is not None:
            gain = gain + self._sign * prediction.trend
        std = prediction.variance.sqrt()
        value = log_improvement(gain, std)
        if not with_derivatives:
            return _Result(value)
        by_gain, by_std = log_improvement_slopes(gain, std, value)
        slope = by_std / std
        by_whitened = (by_gain * self._weights.mT).addcmul_(prediction.whitened, slope, value=-1)
        by_trend = None if prediction.trend is None else by_gain * self._sign
        return _Result(value, by_whitened, slope.mul_(0.5), by_trend=by_trend)


class LogVarianceReduction(ClosedFormScore):
    """The logarithm of the benefit in Eq. 20, for `batch x m x d` locations of interest.

    It is the mean over them, with `batch x m` weights if those are given.
    """

    def __init__(self, model: Snapshot, target_X: Tensor, weights: Tensor | None = None) -> None:
        targets = model.project(model.structure.at_target(target_X))
        super().__init__(model, targets.points)
        self._targets = targets.whitened
        self._weights = None if weights is None else weights.unsqueeze(-2)
        self._noise = (model.noise / model.scale.square()).unsqueeze(-1)
        self._unit = (targets.scale[..., :1].square() / target_X.shape[-2]).unsqueeze(-1)

    def _score(self, prediction: _Prediction, with_derivatives: bool) -> _Result:
        cross = prediction.whitened @ self._targets.mT
        cross = torch.sub(prediction.prior_cross, cross, out=cross)
        # Far from all targets the sum underflows. The floor leaves the gradient finite, and zero.
        weighted = cross if self._weights is None else cross * self._weights
        squares = torch.linalg.vecdot(weighted, cross).unsqueeze(-1).clamp_min_(1e-200)
        own = prediction.variance + prediction.source @ self._noise
        value = (squares / own).mul_(self._unit).log_()
        if not with_derivatives:
            return _Result(value)
        by_cross, inverse = weighted.div_(squares.mul_(0.5)), own.reciprocal_()
        by_whitened = (prediction.whitened * (inverse + inverse)).sub_(by_cross @ self._targets)
        by_variance = inverse.neg_()
        return _Result(value, by_whitened, by_variance, by_cross)


class _WithKnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, score: ClosedFormScore) -> Tensor:
        value, ctx.gradient = score.evaluate(rows, with_gradient=True)
        return value

    @staticmethod
    def backward(ctx: Any, by_value: Tensor) -> tuple[Tensor, None]:
        return by_value[..., None, None] * ctx.gradient, None
