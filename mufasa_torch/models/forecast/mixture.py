"""The average over structures and warps, weighted by how well each predicts the target's rows."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.models.average import ModelAverage
from mufasa_torch.models.forecast.layered import LayeredGP
from mufasa_torch.models.forecast.member import JointDraws, Member, Normals
from mufasa_torch.models.lvgp import MultiFidelityLVGP
from mufasa_torch.models.priors import student_t_log_density
from mufasa_torch.models.responses.warp import Warp

_DRAWS = 4
# Scores on a few rows are noisy, and no member is the true model, so they are not taken at full.
_TEMPERING, _FREEDOM = 0.3, 4.0
# Leaving a row out flatters a joint fit, whose hyperparameters were tuned on it.
_LOG_ODDS_OF_LAYERS = 1.5
_FEWEST_ROWS_TO_SCORE = 3
# Beyond this the target's rows fix the relation, and the layers' draws become dear.
_MOST_ROWS_FOR_LAYERS = 64
# Two rows cannot check the priors, which are guesses too. This multiple of the variance is added
# then, and fades as rows come.
_UNCHECKED_VARIANCE = 2.0
_NEGLIGIBLE_WEIGHT = 1e-6
# A warp is trusted this far beyond the target's rows, in their range: for each row, and at most.
_REACH = (0.02, 0.5)
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_CHUNK = 256


class Prediction(NamedTuple):
    """The target at `m` rows, in the units of its response."""

    mean: Tensor
    std: Tensor
    std_observed: Tensor


class _Unwarp:
    """The inverse of the target's warp, continued as a line beyond the rows that vouch for it.

    An exponential of a wide normal distribution would have a mean far beyond anything seen.
    """

    def __init__(self, warp: Warp, z: Tensor) -> None:
        self.warp = warp
        margin = min(_REACH[0] * len(z), _REACH[1]) * (z.max() - z.min())
        self._limits = (None, z.max() + margin) if warp.bend > 0 else (z.min() - margin, None)

    def __call__(self, z: Tensor) -> Tensor:
        trusted = z.clamp(*self._limits)
        growth = (self.warp.bend * (trusted - self.warp.centre)).exp()
        return self.warp.inverse(trusted) + (z - trusted) * growth

    def inverse(self, y: Tensor) -> Tensor:
        trusted = y.clamp(*(None if z is None else self.warp.inverse(z) for z in self._limits))
        return self.warp(trusted) + (y - trusted) * self.warp.slope(trusted).nan_to_num(0, 0, 0)

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of what normal variables become."""
        if self.warp.bend == 0:
            return mean, variance
        values = self(mean.unsqueeze(-1) + variance.sqrt().unsqueeze(-1) * mean.new_tensor(_NODES))
        weights = mean.new_tensor(_NODE_WEIGHTS / _NODE_WEIGHTS.sum())
        centre = values @ weights
        return centre, (values - centre.unsqueeze(-1)).square() @ weights


class _Entry(NamedTuple):
    member: Member
    unwarp: _Unwarp
    log_weight: float


class Forecast:
    """The target's marginal distribution under a mixture of models.

    Each fit gives three members: its `ModelAverage` draws for each kernel, and a `LayeredGP` on
    those draws.

    Args:
        fits: Fitted models without a batch, on the same rows of the target, each with the warp that
            its responses went through before it saw them.
        seed: Seeds the draws.
    """

    def __init__(self, fits: Sequence[tuple[MultiFidelityLVGP, Warp]], seed: int = 0) -> None:
        entries = [entry for model, warp in fits for entry in _entries(model, warp, seed)]
        weights = fits[0][1].bend.new_tensor([each.log_weight for each in entries]).softmax(0)
        is_kept = weights > _NEGLIGIBLE_WEIGHT
        self._entries = [each for each, kept in zip(entries, is_kept, strict=True) if kept]
        self.weights = weights[is_kept] / weights[is_kept].sum()
        spare_rows = max(int(fits[0][0].snapshot().is_target().sum()) - 1, 1)
        self._widening = 1 + _UNCHECKED_VARIANCE / spare_rows**2

    @torch.no_grad()
    def predict(self, X: Tensor) -> Prediction:
        """The moments at `m x (d+1)` rows of the target."""
        chunks = [self._moments(rows) for rows in X.split(_CHUNK) if len(rows)]
        return Prediction(*torch.cat([X.new_zeros(3, 0), *chunks], dim=-1))

    @torch.no_grad()
    def quantiles(self, X: Tensor, shares: Sequence[float]) -> Tensor:
        """The `shares x m` quantiles at `m x (d+1)` rows of the target, without noise."""
        levels = X.new_tensor(shares).unsqueeze(-1)
        chunks = [self._quantiles(rows, levels) for rows in X.split(_CHUNK) if len(rows)]
        return torch.cat([X.new_zeros(len(shares), 0), *chunks], dim=-1)

    def _moments(self, X: Tensor) -> Tensor:
        parts, shares = [], []
        for weight, unwarp, (mean, variance, noise) in self._predictions(X):
            both = torch.stack([variance, variance + noise])
            parts.append(torch.stack(unwarp.moments(mean.expand_as(both), both)))
            shares.append(weight.expand(len(mean)) / len(mean))
        (means, variances), weights = torch.cat(parts, dim=-2), torch.cat(shares)
        centre = weights @ means
        std = (weights @ (variances + (means - centre.unsqueeze(-2)).square())).sqrt()
        return torch.stack([centre[0], std[0], std.amax(0)])

    def _quantiles(self, X: Tensor, levels: Tensor) -> Tensor:
        predictions = list(self._predictions(X))
        # A quantile of the mixture lies among those of its parts.
        deviates = torch.special.ndtri(levels).unsqueeze(-1)
        each = [
            unwarp(mean + deviates * variance.sqrt())
            for _, unwarp, (mean, variance, _) in predictions
        ]
        low, high = torch.cat(each, dim=-2).aminmax(dim=-2)
        for _ in range(40):
            middle = (low + high) / 2
            below = sum(
                weight
                * torch.special.ndtr((unwarp.inverse(middle)[:, None] - mean) / var.sqrt()).mean(-2)
                for weight, unwarp, (mean, var, _) in predictions
            )
            low, high = middle.where(below < levels, low), high.where(below < levels, middle)
        return (low + high) / 2

    def _predictions(self, X: Tensor) -> Iterator[tuple[Tensor, _Unwarp, Normals]]:
        for weight, entry in zip(self.weights, self._entries, strict=True):
            normals = entry.member.predict(X)
            yield weight, entry.unwarp, normals._replace(variance=self._widening * normals.variance)


def _entries(model: MultiFidelityLVGP, warp: Warp, seed: int) -> list[_Entry]:
    by_kernel = ModelAverage(model, draws=_DRAWS, seed=seed).members_by_kernel()
    is_target, structure = model.snapshot().is_target(), model.structure
    z = model.train_Y[is_target, 0]
    with torch.no_grad():
        members: list[tuple[Member, float]] = [(JointDraws(draws), 0.0) for draws in by_kernel]
        if len(z) <= _MOST_ROWS_FOR_LAYERS:
            layers = LayeredGP(
                [draw for draws in by_kernel for draw in draws],
                model.train_X[is_target],
                model.known_variance[is_target, 0],
                structure.sources.reference in structure.learned_noise,
                seed,
            )
            members.append((layers, _LOG_ODDS_OF_LAYERS))
        log_slope = -(warp.bend * (z - warp.centre)).sum().item()
        trust = _TEMPERING * (len(z) >= _FEWEST_ROWS_TO_SCORE)
        return [
            _Entry(member, _Unwarp(warp, z), odds + trust * (_log_score(member) + log_slope))
            for member, odds in members
        ]


def _log_score(member: Member) -> float:
    """The log density of each target row given all the others, summed, up to a constant.

    The draws have seen the row. The harmonic mean of their densities takes it back out. Student's
    tails keep one odd row from deciding.
    """
    error, variance = member.leave_one_out()
    density = student_t_log_density(error, variance.sqrt(), _FREEDOM) - 0.5 * variance.log()
    return (math.log(len(error)) - (-density).logsumexp(0)).sum().item()
