"""Autoregressive co-kriging: the target on top of a cheap source, which its own rows have fixed.

With `f` the standardised source and `m` its posterior mean, the target is

    level + slope f(x) + varying(x) m(x) + bent(m(x)) + others' means + a GP of its own

Given the relation's hyperparameters this is a GP on the target's few rows. So a thousand relations
can be weighed by importance sampling, and neither a sign nor a scale needs to be settled.
"""

from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.models.columns import Columns
from mufasa_torch.models.ensemble.relation import DRAWS, Relation
from mufasa_torch.models.ensemble.target_rows import TargetRows
from mufasa_torch.models.moments import source_moments
from mufasa_torch.models.responses.bank import matern
from mufasa_torch.models.snapshot import Projection, Snapshot
from mufasa_torch.utils.rows import with_source, without_source

KEPT_DRAWS = 32
# The variances of the level and of the slope about their draws, which are integrated out.
_LEVEL, _SLOPE = 9.0, 0.15**2
_BEND_LENGTH = 2.0
_NUGGET = 1e-10
_MOST_ENTRIES = 2**18  # Of the covariances that are worked on at once.


class _Rows(NamedTuple):
    """`q` inputs, and the cheap sources there."""

    x: Tensor  # batch x q x inputs, centred
    mean: Tensor  # batch x q x sources, standardised
    seen: list[Projection]  # for each source


class _Pairs(NamedTuple):
    """What the covariance reads of `p` pairs of inputs, each `batch x p x ...`."""

    squares: Tensor  # inputs: the squared differences
    inner: Tensor  # 1: the inner product
    left: Tensor  # sources: the standardised means at one input
    right: Tensor  # sources: and at the other
    cross: Tensor  # sources: the standardised posterior covariance
    alike: Tensor  # sources: the prior correlation


class _Solution(NamedTuple):
    factor: Tensor  # batch x D x t x t
    innovations: Tensor  # batch x D x t x 1
    level: Tensor  # batch x 1 x D, relative to the scale
    log_likelihood: Tensor  # batch x D


class CoKrigingDraws:
    """`D` equally likely relations between the target and the cheap sources, given the data.

    Args:
        joint: The joint GP, whose cheap rows alone give the sources.
        rows: Its rows of the target.
        learns_noise: Whether those may have noise beyond the known.
    """

    @torch.no_grad()
    def __init__(self, joint: Snapshot, rows: TargetRows, learns_noise: bool) -> None:
        sources = joint.structure.sources
        # The target's own rows come last. When it is turned down, it is a cheap source as well.
        is_target = joint.is_target().unsqueeze(-1)
        kinds = torch.cat([joint.points.source * ~is_target, is_target], dim=-1)
        counts, centres, spreads = source_moments(joint.outcomes(), kinds)
        # Without a cheap source the target stands in for one, which is never followed.
        cheap = joint.structure.cheap or [sources.reference]
        self._ids = [sources.ids[each] for each in cheap]
        self._is_usable = counts[..., cheap] > 1
        self._centres, self._spreads = centres[..., None, cheap], spreads[..., None, cheap]
        self._origin = centres[..., -1:]
        self._lacks = _lacked_features(joint.structure, self._ids, centres)
        self._hold(joint, rows)

        own_spread = spreads[..., -1:]
        prior = Relation.prior(
            self._train.x.shape[-1], spreads[..., cheap], self._is_usable, own_spread
        )
        prior = prior._replace(noise=prior.noise * learns_noise)
        size = max(_MOST_ENTRIES // self._among_rows.inner.numel(), KEPT_DRAWS)
        parts = zip(*(part.split(size, dim=-1) for part in prior), strict=True)
        values = torch.cat([self._solve(Relation(*part)).log_likelihood for part in parts], dim=-1)
        marks = (torch.arange(KEPT_DRAWS, device=values.device) + 0.5).to(values) / KEPT_DRAWS
        kept = (values.softmax(-1).cumsum(-1).unsqueeze(-1) < marks).sum(-2)
        self.relation = prior.at(kept.clamp_max(DRAWS - 1))
        self._solution = self._solve(self.relation)

    def given(self, joint: Snapshot, rows: TargetRows) -> "CoKrigingDraws":
        """The same relations, with more data."""
        draws = copy(self)
        draws._hold(joint, rows)
        draws._solution = draws._solve(self.relation)
        return draws

    @property
    def noise(self) -> Tensor:
        """The `batch x 1 x D` variance that a reading of the target adds."""
        known = self._rows.average(self._rows.noise).unsqueeze(-1)
        return self.relation.noise * self.relation.scale.square() + known

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The target's `batch x q x D` means and variances at the inputs of `batch x q x (d+1)`."""
        relation, rows = self.relation, self._read(X)
        factor, innovations, level, _ = self._solution
        cross = self._covariance(relation, self._pairs(rows, self._train))
        cross = cross.unflatten(-2, (X.shape[-2], factor.shape[-1])).transpose(-1, -3)
        whitened = torch.linalg.solve_triangular(factor, cross, upper=False)
        mean = level + relation.slope * (rows.mean @ relation.followed)
        mean = mean + (whitened * innovations).sum(-2).mT
        variance = self._covariance(relation, self._diagonal(rows)) - whitened.square().sum(-2).mT
        mean = self._origin.unsqueeze(-1) + relation.scale * mean
        return mean, relation.scale.square() * variance.clamp_min(_NUGGET)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The `batch x t x D` errors and variances of predicting each target row from the rest."""
        factor, scale = self._solution.factor, self.relation.scale
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        variance = 1 / inverse.square().sum(-2).mT
        error = (inverse * self._solution.innovations).sum(-2).mT * variance
        return scale * error, scale.square() * variance

    def _hold(self, joint: Snapshot, rows: TargetRows) -> None:
        self._cheap, self._rows = joint.without(joint.is_target()), rows
        self._train = self._read(rows.X)
        self._among_rows = self._pairs(self._train, self._train)

    def _solve(self, relation: Relation) -> _Solution:
        rows, t = self._rows, self._rows.y.shape[-1]
        noise = _NUGGET + relation.noise + rows.noise.unsqueeze(-1) / relation.scale.square()
        covariance = self._covariance(relation, self._among_rows).mT.unflatten(-1, (t, t))
        factor, failed = torch.linalg.cholesky_ex(covariance + noise.mT.diag_embed())
        residual = (rows.y - self._origin).unsqueeze(-1) / relation.scale
        residual = residual - relation.slope * (self._train.mean @ relation.followed)
        level = (rows.is_real.double() / rows.size.clamp_min(1)).unsqueeze(-2) @ residual
        residual = (residual - level).mT.unsqueeze(-1)
        whitened = torch.linalg.solve_triangular(factor, residual, upper=False)
        # One row goes to the level, whose prior is meant to be flat in the target's own units.
        volume = (t - 1) * relation.scale[..., 0, :].log()
        volume = volume + factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        value = -0.5 * whitened.square().sum((-2, -1)) - volume
        return _Solution(factor, whitened, level, value.where(failed == 0, -1e30))

    def _covariance(self, relation: Relation, pairs: _Pairs) -> Tensor:
        """`batch x p x D`, relative to the squared scale."""
        own, linear, alike, varying, bent, others = relation.variances.split(1, dim=-2)
        followed, slope = relation.followed, relation.slope.square()
        distance = pairs.squares @ relation.lengths.pow(-2)
        kernel = (-0.7 * distance.clamp_max(100.0)).exp()
        kernel = kernel.where(relation.is_smooth, matern(distance))
        products = pairs.left * pairs.right
        bend = (-0.5 * ((pairs.left - pairs.right) / _BEND_LENGTH).square().clamp_max(100.0)).exp()
        terms = (
            (pairs.cross, slope * followed),
            (products, _SLOPE * slope * followed + others * (1 - followed)),
            (pairs.alike, alike * followed),
            (bend, bent * followed),
            (pairs.inner * (12 / pairs.squares.shape[-1]), linear),
        )
        features, weights = zip(*terms, strict=True)
        plain = torch.cat(features, dim=-1) @ torch.cat(weights, dim=-2)
        if self._lacks is not None:
            apart = pairs.squares @ (relation.lengths.pow(-2) * (self._lacks @ followed))
            plain = torch.addcmul(plain, relation.unseen, matern(apart))
        return torch.addcmul(plain + _LEVEL, kernel, own + products @ (varying * followed))

    def _read(self, X: Tensor) -> _Rows:
        view, column = self._cheap, self._cheap.structure.source_column
        X = X.expand(*torch.broadcast_shapes(X.shape[:-2], view.batch_shape), -1, -1)
        seen = [view.project(with_source(without_source(X, column), s, column)) for s in self._ids]
        mean = torch.stack(list(map(view.projected_mean, seen)), dim=-1)
        mean = (mean - self._centres) / self._spreads * self._is_usable.unsqueeze(-2)
        points = seen[0].points
        if view.structure.lacked:  # A source sees only its own inputs, and the target all.
            points = view.encode(view.structure.at_target(without_source(X, column)))
        return _Rows(points.features(), mean, seen)

    def _pairs(self, rows: _Rows, others: _Rows) -> _Pairs:
        """Each of `rows` with each of `others`, which change fastest."""
        crosses, alikes = [], []
        for first, second in zip(rows.seen, others.seen, strict=True):
            crosses.append(self._cheap.cross_covariance(first, second))
            prior = crosses[-1] / (first.scale.unsqueeze(-1) * second.scale.unsqueeze(-2))
            prior = prior + first.whitened @ second.whitened.mT
            variances = first.variance.unsqueeze(-1) * second.variance.unsqueeze(-2)
            alikes.append(prior * variances.rsqrt())
        parts = (
            (rows.x.unsqueeze(-2) - others.x.unsqueeze(-3)).square(),
            (rows.x @ others.x.mT).unsqueeze(-1),
            *torch.broadcast_tensors(rows.mean.unsqueeze(-2), others.mean.unsqueeze(-3)),
            torch.stack(crosses, dim=-1) / self._spreads.unsqueeze(-2).square(),
            torch.stack(alikes, dim=-1),
        )
        return _Pairs(*(part.flatten(-3, -2) for part in parts))

    def _diagonal(self, rows: _Rows) -> _Pairs:
        """Each of `rows` with itself."""
        variance = torch.stack(list(map(self._cheap.variance, rows.seen)), dim=-1)
        inner, cross = rows.x.square().sum(-1, keepdim=True), variance / self._spreads.square()
        return _Pairs(0 * rows.x, inner, rows.mean, rows.mean, cross, torch.ones_like(cross))


def _lacked_features(structure: Columns, sources: list[int], like: Tensor) -> Tensor | None:
    """`features x sources`, with a 1 where a source lacks an input; None if none does."""
    lacked, knobs = dict(structure.lacked), {knob.column for knob in structure.knobs}
    columns = [*structure.coordinates, *(c for c, each in structure.categories for _ in each.ids)]
    flags = [[c in {*lacked.get(source, ())} - knobs for source in sources] for c in columns]
    return like.new_tensor(flags) if any(map(any, flags)) else None
