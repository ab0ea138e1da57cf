"""The target as a layer on top of a cheap source, whose own rows alone have fixed it.

With `f` the standardised source and `m` its posterior mean, the target is

    level + slope f(x) + varying(x) m(x) + bent(m(x)) + others' means + a GP of its own

Given the relation's hyperparameters this is a GP on the target's few rows, so thousands of
relations can be scored, and neither a sign nor a scale needs to be settled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.models.forecast.member import Normals
from mufasa_torch.models.forecast.particles import draw_posterior
from mufasa_torch.models.forecast.relation import Relation
from mufasa_torch.models.moments import source_moments
from mufasa_torch.models.responses.bank import matern
from mufasa_torch.models.snapshot import Projection, Snapshot
from mufasa_torch.utils.rows import with_source, without_source

_PARTICLES = 128
# Neighbouring particles are mostly copies of one another, so every other one will do.
_THINNING = 2
# The variances of the level and of the slope about their draws, which are integrated out.
_LEVEL, _SLOPE = 9.0, 0.15**2
_BEND_LENGTH = 2.0
_NUGGET = 1e-10


class _Rows(NamedTuple):
    """`m` inputs, and the standardised cheap sources there, in each view."""

    x: Tensor  # m x inputs, centred
    mean: Tensor  # views x sources x m
    variance: Tensor  # views x sources x m
    cross: Tensor  # views x sources x n x m: the posterior covariance with the target's inputs
    alike: Tensor  # views x sources x n x m: the prior correlation with them


class _Solution(NamedTuple):
    factor: Tensor  # draws x n x n
    innovations: Tensor  # draws x n x 1
    level: Tensor  # draws x 1, relative to the scale
    log_likelihood: Tensor  # draws


class LayeredGP:
    """Draws of the relation between the target and the cheap sources.

    Args:
        joint: Fits of all sources to the same data. Each gives one view of the cheap sources.
        train_X: The `n x (d+1)` rows of the target.
        known_noise: Their `n` known variances.
        learns_noise: Whether there may be noise beyond that.
        seed: Seeds the draws.
    """

    def __init__(
        self,
        joint: Sequence[Snapshot],
        train_X: Tensor,
        known_noise: Tensor,
        learns_noise: bool,
        seed: int,
    ) -> None:
        first = self._first = joint[0]
        is_target, target = first.is_target(), first.structure.sources.reference
        outcomes = first.outcomes()
        counts, centres, spreads = source_moments(outcomes, first.points.source)
        cheap = [each for each in first.structure.sources.others if counts[each] > 1]
        self._ids = [first.structure.sources.ids[each] for each in cheap]
        self._centres, self._spreads = centres[cheap, None], spreads[cheap]
        self._own_spread, self._origin = spreads[target], centres[target]
        self._y = outcomes[is_target] - self._origin
        self._known_noise, self._learns_noise = known_noise, learns_noise

        self._views = [each.given(~is_target) for each in joint] if cheap else []
        self._anchors = [self._project(view, train_X) for view in self._views]
        self._train = self._rows(train_X)
        particles = draw_posterior(
            lambda normal: self._solve(self._relation(normal)).log_likelihood,
            (_PARTICLES, Relation.size(self._train.x.shape[-1])),
            np.random.default_rng(seed),
            like=self._y,
        )
        self.relation = self._relation(particles[::_THINNING])
        self._solution = self._solve(self.relation)

    def predict(self, X: Tensor) -> Normals:
        relation, rows = self.relation, self._rows(X)
        factor, innovations, level, _ = self._solution
        cross = torch.linalg.solve_triangular(factor, self._covariance(relation, rows), upper=False)
        followed = rows.mean[relation.view, relation.source]
        mean = level + relation.slope * followed + (cross * innovations).sum(-2)
        variance = (self._variance(relation, rows) - cross.square().sum(-2)).clamp_min(_NUGGET)
        unit = relation.scale.square()
        noise = relation.noise * unit + self._known_noise.mean()
        return Normals(self._origin + relation.scale * mean, unit * variance, noise)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        factor, scale = self._solution.factor, self.relation.scale
        identity = torch.ones_like(self._y).diag()
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        variance = 1 / inverse.square().sum(-2)
        error = (inverse * self._solution.innovations).sum(-2) * variance
        return scale * error, scale.square() * variance

    def _relation(self, normal: Tensor) -> Relation:
        relation = Relation.of(normal, len(self._train.mean), self._spreads, self._own_spread)
        return relation._replace(noise=relation.noise * self._learns_noise)

    def _solve(self, relation: Relation) -> _Solution:
        noise = _NUGGET + relation.noise + self._known_noise / relation.scale.square()
        covariance = self._covariance(relation, self._train) + noise.diag_embed()
        factor, failed = torch.linalg.cholesky_ex(covariance)
        followed = self._train.mean[relation.view, relation.source]
        residual = self._y / relation.scale - relation.slope * followed
        level = residual.mean(-1, keepdim=True)
        whitened = torch.linalg.solve_triangular(factor, (residual - level)[..., None], upper=False)
        # One row goes to the level, whose prior is meant to be flat in the target's own units.
        volume = (len(self._y) - 1) * relation.scale[:, 0].log()
        volume = volume + factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        value = -0.5 * whitened.square().sum((-2, -1)) - volume
        return _Solution(factor, whitened, level, value.where(failed == 0, -1e30))

    def _covariance(self, relation: Relation, rows: _Rows) -> Tensor:
        """`draws x n x m`, between the target's rows and `rows`."""
        train, pick = self._train, (relation.view, relation.source)
        own, linear, alike, varying, bent, others = relation.variances.T[..., None, None]
        lengths = relation.lengths.unsqueeze(-2)
        distance = torch.cdist(train.x / lengths, rows.x / lengths).square()
        smooth = (-0.7 * distance.clamp_max(100.0)).exp()
        kernel = smooth.where(relation.is_smooth[:, None, None], matern(distance))
        left, right = train.mean.unsqueeze(-1), rows.mean.unsqueeze(-2)
        products = left * right
        bend = (-0.5 * ((left - right) / _BEND_LENGTH).square().clamp_max(100.0)).exp()
        return (
            _LEVEL
            + relation.slope.square().unsqueeze(-1) * (rows.cross + _SLOPE * products)[pick]
            + kernel * (own + varying * products[pick])
            + linear * (12 / rows.x.shape[-1] * train.x @ rows.x.T)
            + alike * rows.alike[pick]
            + bent * bend[pick]
            + others * (products.sum(1, keepdim=True) - products)[pick]
        )

    def _variance(self, relation: Relation, rows: _Rows) -> Tensor:
        """`draws x m`: the diagonal that goes with `_covariance`."""
        pick, squares = (relation.view, relation.source), rows.mean.square()
        own, linear, alike, varying, bent, others = relation.variances.T[..., None]
        return (
            (_LEVEL + own + alike + bent)
            + relation.slope.square() * (rows.variance + _SLOPE * squares)[pick]
            + varying * squares[pick]
            + linear * (12 * rows.x.square().mean(-1))
            + others * (squares.sum(1, keepdim=True) - squares)[pick]
        )

    def _rows(self, X: Tensor) -> _Rows:
        x = self._first.encode(X).features()
        if not self._views:
            nothing = x.new_zeros(1, 1, len(self._y), len(X))
            return _Rows(x, nothing[..., 0, :], nothing[..., 0, :], nothing, nothing)
        parts, spreads = [], self._spreads.unsqueeze(-1)
        for view, anchors in zip(self._views, self._anchors, strict=True):
            rows = self._project(view, X)
            deviations = anchors.variance.sqrt().unsqueeze(-1) * rows.variance.sqrt().unsqueeze(-2)
            mean = (view.projected_mean(rows) - self._centres) / spreads
            cross = view.cross_covariance(anchors, rows) / spreads.square().unsqueeze(-1)
            alike = view.prior(anchors.points, rows.points) / deviations
            parts.append((mean, view.variance(rows) / spreads.square(), cross, alike))
        return _Rows(x, *map(torch.stack, zip(*parts, strict=True)))

    def _project(self, view: Snapshot, X: Tensor) -> Projection:
        """The inputs of `m x (d+1)` rows at each cheap source, `sources x m`."""
        column = view.structure.source_column
        inputs = without_source(X, column)
        return view.project(torch.stack([with_source(inputs, each, column) for each in self._ids]))
