"""The scores of `closed_form.py` for several outcomes, each of which has its own posterior."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mufasa_torch.acquisition.closed_form import (
    DirectScore,
    LogVariance,
    LogVarianceReduction,
    _Result,
)
from mufasa_torch.acquisition.posteriors import Posteriors
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.numerics.device import select


class LogExpectedGain(DirectScore):
    """The logarithm of the gain expected of the target at `d` inputs, as `Aims` measures it.

    Args:
        posteriors: The members, and the hypotheses to average over.
        cells: For each hypothesis, the front to improve on.
    """

    def __init__(self, posteriors: Posteriors, cells: Tensor) -> None:
        self._parts = [_TargetMoments(member) for member in posteriors.members]
        self._aims, self._cells = posteriors.aims, cells
        self._selection, self._log_weights = posteriors.selection, posteriors.log_weights

    @property
    def has_direct_gradient(self) -> bool:
        return all(part.has_direct_gradient for part in self._parts)

    def __call__(self, X: Tensor) -> Tensor:
        rows = [part._transform(X) for part in self._parts]
        with torch.inference_mode():
            value, *gradients = self._evaluate(rows, with_gradient=rows[0].requires_grad)
        # Zero in value, these terms give the result its gradient. A copy leaves the inference mode.
        pairs = zip(rows, gradients, strict=False)
        return value.clone() + sum(((x - x.detach()) * by.clone()).sum((-2, -1)) for x, by in pairs)

    @torch.inference_mode()
    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        value, *gradients = self._evaluate([part._transform(X) for part in self._parts], True)
        each = [part._untransform(by) for part, by in zip(self._parts, gradients, strict=True)]
        return value, sum(each[1:], start=each[0])

    def _evaluate(self, rows: list[Tensor], with_gradient: bool) -> list[Tensor]:
        pairs = zip(self._parts, rows, strict=True)
        moments, pullbacks = zip(
            *(part.moments(x, with_gradient) for part, x in pairs), strict=True
        )
        # Each is `r x H x batch x m`.
        mean, std = (torch.cat(moments, dim=-1).unsqueeze(1) @ self._selection).movedim(-2, 1)
        by_hypothesis, *slopes = self._aims.log_gain(mean, std, self._cells)
        value, slope = by_hypothesis[:, 0], torch.stack(slopes)
        if len(self._log_weights) > 1:
            by_hypothesis = by_hypothesis + self._log_weights
            value = torch.logaddexp(*by_hypothesis.unbind(1))
            slope = slope * (by_hypothesis - value.unsqueeze(1)).exp().unsqueeze(-1)
        if not with_gradient:
            return [value]
        by_member = (slope.movedim(1, -2) @ self._selection.mT).sum(1).split(1, dim=-1)
        return [value, *(pull(*by) for pull, by in zip(pullbacks, by_member, strict=True))]


class LogWeightedReduction(DirectScore):
    """The logarithm of a weighted sum of Eq. 20 over several posteriors.

    Args:
        parts: Eq. 20 under each of `M` posteriors.
        log_weights: `batch x sources x M`, by the source of the row that is scored.
    """

    def __init__(self, parts: Sequence[LogVarianceReduction], log_weights: Tensor) -> None:
        self._structure = parts[0].model.structure
        kept = log_weights.isfinite().reshape(-1, len(parts)).any(0).nonzero()[:, 0].tolist() or [0]
        self._parts = [parts[at] for at in kept]
        self._log_weights = select(log_weights, kept).clamp_min(-1e9)

    @property
    def has_direct_gradient(self) -> bool:
        return all(part.has_direct_gradient for part in self._parts)

    def __call__(self, X: Tensor) -> Tensor:
        return self._terms(X, [part(X) for part in self._parts]).logsumexp(-1)

    @torch.inference_mode()
    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*(part.with_gradient(X) for part in self._parts), strict=True)
        if len(values) == 1:  # A guide may differ from the score by a constant for each source.
            return values[0], gradients[0]
        terms = self._terms(X, values, is_checked=True)
        shares = terms.softmax(-1)[..., None, None, :]
        return terms.logsumexp(-1), (torch.stack(gradients, dim=-1) * shares).sum(-1)

    def _terms(self, X: Tensor, values: Sequence[Tensor], is_checked: bool = False) -> Tensor:
        ids = X[..., self._structure.source_column].detach()
        source = self._structure.sources.one_hot(ids, is_checked)
        return torch.stack(list(values), dim=-1) + (source.double() @ self._log_weights)[..., 0, :]


class _TargetMoments(LogVariance):
    def __init__(self, model: Snapshot) -> None:
        super().__init__(model)
        target = slice(model.structure.sources.reference, model.structure.sources.reference + 1)
        self._level = model.prior_mean[..., target].unsqueeze(-1)
        self._scale = model.scale[..., target].unsqueeze(-1)
        self._weights = model.innovations * self._scale

    def moments(
        self, rows: Tensor, with_gradient: bool
    ) -> tuple[Tensor, Callable[[Tensor, Tensor], Tensor]]:
        """The `2 x batch x r x 1` mean and standard deviation, and the way back to the rows."""
        prediction, to_rows = self._predict(rows, with_gradient)
        mean = self._level + prediction.whitened @ self._weights
        if prediction.trend is not None:
            mean = mean + self._scale * prediction.trend
        std = prediction.variance.sqrt() * self._scale.abs()

        def pullback(by_mean: Tensor, by_std: Tensor) -> Tensor:
            slope = by_std * std / prediction.variance
            by_whitened = (by_mean * self._weights.mT).addcmul_(
                prediction.whitened, slope, value=-1
            )
            by_trend = None if prediction.trend is None else by_mean * self._scale
            return to_rows(_Result(mean, by_whitened, 0.5 * slope, by_trend=by_trend))

        return torch.stack([mean, std]), pullback
