"""What a row costs: a guess at each setting of a knob, and a model of the costs that were told."""

import math
from collections.abc import Collection, Mapping
from functools import partial
from itertools import product

import torch
from torch import Tensor

from mufasa_torch.models.columns import Columns
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.utils.costs import Costs, CostsOption
from mufasa_torch.utils.knobs import share_of_cost

# Costs within this much of the declared ones, on a logarithmic scale, teach nothing.
_AS_DECLARED = 1e-3
_MOST_ROWS = 256
# The standard deviations of a source's level, and of the power to which its declared cost is wrong.
_LEVEL, _POWER = 4.0, 0.7
# Each hypothesis has those of a slope across an input's range, of the bends, and of the noise.
_HYPOTHESES = tuple(product((0.03, 0.5, 2.0), (0.03, 0.2, 0.8), (0.02, 0.1, 0.4)))
# The share of their variance that the sources have in common.
_SHARED = 0.8
# The declared cost and its power describe most of what a knob does, so its gap counts this little.
_KNOB_WEIGHT = 0.3
# The log odds that costs vary widely with the inputs, until some runs show that they do not.
_ODDS_OF_SLOPES = 1.0
# A cost is taken to lie this many standard deviations below its median, or one dear run could end
# a search whose next run would have been cheap.
_OPTIMISM = 0.5


def read_costs(costs: CostsOption, structure: Columns, needed: Collection[int] = ()) -> Costs:
    """The user's costs on a model's rows. In a mapping they are those of the target settings."""
    given = Costs(costs, structure.source_column, needed)
    if isinstance(costs, Mapping) and structure.knobs:
        return Costs(partial(_by_setting, given, structure), structure.source_column)
    if structure.is_source_implied and not isinstance(costs, Mapping):
        return Costs(lambda X: given(structure.as_given(X)), structure.source_column)
    return given


def _by_setting(full: Costs, structure: Columns, X: Tensor) -> Tensor:
    cost, takes = full(X), structure.takes(X)
    for column, *settings in structure.knobs:
        cost = cost * share_of_cost(X[..., column], *settings).where(takes[..., column], 1.0)
    return cost


class LearnedCosts:
    """A GP on the logarithm of the told cost over the declared one, as a function of rows.

    Run times are mostly products of powers of the inputs, so the kernel is mainly linear, and
    the sources share most of it. Its hyperparameters are the likeliest of a few, which takes no
    search. A source that has told no cost keeps its declared one.

    Args:
        declared: The first guess.
        structure: The columns of a row.
        box: The `2 x (d+1)` corners that are scaled to the unit cube.
        X: `n x (d+1)` rows.
        cost: Their `n` positive costs.
    """

    @torch.no_grad()
    def __init__(
        self, declared: Costs, structure: Columns, box: Tensor, X: Tensor, cost: Tensor
    ) -> None:
        self._declared, self._structure, self._box = declared, structure, box
        source = structure.sources.one_hot(X[:, structure.source_column])
        # The latest rows of each source.
        kept = (source.flip(0).cumsum(0).flip(0) * source).sum(-1) <= _MOST_ROWS / source.any(
            0
        ).sum()
        X, source, guess = X[kept], source[kept], declared(X[kept]).log()
        y = cost[kept].log() - guess
        self._is_learned = ((y.abs() > _AS_DECLARED).to(y) @ source > 0).to(y)
        self._usual, self._level = torch.stack([guess, y]) @ source / source.sum(0).clamp_min(1)
        y = y - source @ self._level
        self._x, self._source, self._power = self._features(X, guess)

        hypotheses = X.new_tensor(_HYPOTHESES).square()
        slope, bend, noise = hypotheses.T[..., None, None]
        noise = noise * torch.eye(len(y)).to(y)
        covariance = self._covariance(self._x, self._source, slope, bend)
        factor = torch.linalg.cholesky(covariance + self._power @ self._power.T + noise)
        weights = torch.cholesky_solve(y.unsqueeze(-1), factor)[..., 0]
        loss = weights @ y / 2 + factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        best = (loss - _ODDS_OF_SLOPES * (slope == slope.max()).flatten()).argmin()
        self._variances, self._weights = hypotheses[best, :2], weights[best]
        of_inputs = self._covariance(self._x, self._source, *self._variances)
        self._whitener = torch.linalg.cholesky(of_inputs + noise[best]).inverse().T

    @property
    def is_as_declared(self) -> bool:
        return not self._is_learned.any()

    def __call__(self, X: Tensor) -> Tensor:
        """The `... x q` costs of `... x q x (d+1)` rows."""
        cost = self._declared(X)
        x, source, power = self._features(X.reshape(-1, X.shape[-1]), cost.flatten().log())
        slope, bend = self._variances
        cross = self._covariance(x, source, slope, bend)
        # Only doubt about the inputs is a reason for hope: the target's setting cannot be chosen.
        variance = slope * x.square().sum(-1) + bend + _LEVEL**2
        std = (variance - (cross @ self._whitener).square().sum(-1)).clamp_min(1e-12).sqrt()
        log_ratio = (cross + power @ self._power.T) @ self._weights - _OPTIMISM * std
        log_ratio = log_ratio + source @ self._level
        return cost * (log_ratio * (source @ self._is_learned)).exp().view_as(cost)

    def _features(self, X: Tensor, guess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        lower, upper = self._box
        points = EncodedRows.of((X - lower) / (upper - lower), self._structure)
        inputs, gaps = points.x.tensor_split([len(self._structure.continuous)], dim=-1)
        x = points._replace(x=torch.cat([inputs, _KNOB_WEIGHT * gaps], dim=-1)).features()
        return x, points.source, _POWER * points.source * (guess.unsqueeze(-1) - self._usual)

    def _covariance(self, x: Tensor, source: Tensor, slope: Tensor, bend: Tensor) -> Tensor:
        inner, same = x @ self._x.T, source @ self._source.T
        squares = x.square().sum(-1, keepdim=True) + self._x.square().sum(-1) - 2 * inner
        shape = slope * inner + bend * (-squares * (2 / math.sqrt(x.shape[-1]))).exp()
        return shape * (_SHARED + (1 - _SHARED) * same) + _LEVEL**2 * same
