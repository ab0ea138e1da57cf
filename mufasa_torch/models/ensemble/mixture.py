"""The posterior of an ensemble: its members, their weights, and what they predict together.

The joint GP and the single-fidelity GP share one weight by their evidence. The co-kriging draws
get the rest, by how well each side predicts the target's rows when they are left out.
"""

import math
from copy import copy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from mufasa_torch.models.ensemble.cokriging import KEPT_DRAWS, CoKrigingDraws
from mufasa_torch.models.ensemble.marginals import Marginals
from mufasa_torch.models.ensemble.single_fidelity import (
    FEWEST_ROWS,
    SingleFidelityGP,
    fit_single_fidelity,
)
from mufasa_torch.models.ensemble.target_rows import TargetRows
from mufasa_torch.models.moments import source_moments
from mufasa_torch.models.priors import student_t_log_density
from mufasa_torch.models.responses.warp import Warp
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.utils.rows import by_row, join_rows, with_source, without_source

# Scores on a few rows are noisy, and no member is the true model, so they are not taken at full.
_TEMPERING, _FREEDOM = 0.3, 4.0
# Leaving a row out flatters the two exact GPs, whose hyperparameters were tuned on it.
_LOG_ODDS_OF_COKRIGING = 1.25
# Beyond this the target's rows fix the relation, and weighing the draws becomes dear.
_MOST_ROWS_FOR_COKRIGING = 64
# A few rows cannot check the priors, which are guesses too. With `n` of the target, its variances
# grow by this over `n`.
_UNCHECKED_VARIANCE = 3.0
# A warp is trusted this far beyond all that a source has shown or is predicted to, in that range.
_REACH = 0.25
_FARTHEST = 2.0
_MOST_EXTREME_ROWS = 128
_MOST_ENTRIES = 2**20  # Of the covariances that are worked on at once.


class Mixture:
    """A cached posterior. Each member is fitted when it is first needed.

    Args:
        model: The joint GP, or the view of a stock model.
        warp: The `batch x sources` warps that its outcomes went through. Without them the model
            is a plain one, which gets no co-kriging and no wider variances.
        with_doubt: Whether there may be a single-fidelity GP.

    Attributes:
        joint: The posterior of the joint GP, on the warped scale.
    """

    def __init__(self, model: Any, warp: Warp | None = None, with_doubt: bool = True) -> None:
        self.joint: Snapshot = model.snapshot()
        self.is_plain, self._with_doubt = warp is None, with_doubt
        self._bends = warp or Warp(
            *torch.zeros_like(self.joint.scale).expand(2, *self.joint.scale.shape)
        )
        self._X = model.train_X
        known = getattr(model, "known_variance", None)
        self._known_noise = self.joint.factor.new_zeros(1) if known is None else known[..., 0]

    @cached_property
    def rows(self) -> TargetRows:
        return TargetRows.of(self.joint, self._X, self._known_noise.double())

    @cached_property
    def single(self) -> Snapshot | None:
        """The posterior of the single-fidelity GP, if there is one."""
        return self._single_fit and self._single_fit.posterior(self.joint, self.rows)

    @property
    def log_odds(self) -> Tensor:
        """Of the single-fidelity GP against the joint one, of shape `batch`."""
        if self._single_fit is None:
            return self.joint.factor.new_full(self.joint.batch_shape, -math.inf)
        return self._single_fit.log_odds.expand(self.joint.batch_shape)

    @cached_property
    @torch.no_grad()
    def warp(self) -> Warp:
        """Each source's warp, which goes on as a line where nothing vouches for it.

        An exponential of a wide normal distribution would have a mean far beyond anything seen.
        """
        if not self._bends.bend.any():
            return self._bends
        joint, structure = self.joint, self.joint.structure
        z, source = joint.outcomes(), joint.points.source
        _, centre, spread = source_moments(z, source)
        distance = ((z - by_row(centre, source)) / by_row(spread, source)).abs()
        extreme = distance.topk(min(z.shape[-1], _MOST_EXTREME_ROWS)).indices.unsqueeze(-1)
        X = self._X.expand(*joint.batch_shape, -1, -1).take_along_dim(extreme, dim=-2)
        inputs = without_source(X, structure.source_column)
        rows = [
            with_source(inputs, each, structure.source_column) for each in structure.sources.ids
        ]
        predicted = torch.stack(list(map(joint.mean, rows)), dim=-1)
        shown = z.unsqueeze(-1).where(source > 0, predicted[..., :1, :])
        centre, bend, _ = self._bends
        bent = bend.unsqueeze(-2) * (torch.cat([shown, predicted], dim=-2) - centre.unsqueeze(-2))
        low, high = bent.aminmax(dim=-2)
        return self._bends._replace(reach=high + _REACH * (high - low))

    @cached_property
    def target_warp(self) -> Warp:
        """The target's, with fields of shape `batch x 1`."""
        return self.warp.map(lambda part: part[..., self.joint.structure.sources.reference, None])

    @cached_property
    @torch.no_grad()
    def weights(self) -> Tensor:
        """`batch x 3`: of the joint GP, the single-fidelity GP, and all the co-kriging draws."""
        doubt = self.log_odds.sigmoid()
        exact = torch.stack([1 - doubt, doubt], dim=-1)
        if self._cokriging is None:
            return pad(exact, (0, 1))
        error, variance = self._left_out()
        # Student's tails keep one odd row from deciding.
        density = student_t_log_density(error, variance.sqrt(), _FREEDOM) - 0.5 * variance.log()
        # The draws have seen each row. The harmonic mean of their densities takes it back out.
        of_draws = math.log(KEPT_DRAWS) - (-density[..., 2:]).logsumexp(-1)
        lead = of_draws - (density[..., :2] * exact.unsqueeze(-2)).sum(-1)
        count = self.rows.size
        lead = self.rows.average(lead) * count * (count >= FEWEST_ROWS)
        share = (_LOG_ODDS_OF_COKRIGING + _TEMPERING * lead).sigmoid()
        share = share.where((count > 0) & (count <= _MOST_ROWS_FOR_COKRIGING), 0.0)
        return torch.cat([exact * (1 - share), share], dim=-1)

    def marginals(self, X: Tensor, with_noise: bool = False) -> Marginals:
        """The distributions at `batch x q x (d+1)` rows. Only the joint GP knows cheap sources."""
        size = max(_MOST_ENTRIES // (self.joint.innovations.numel() + self._entries(X)), 16)
        parts = [self._normals(rows, with_noise) for rows in X.split(size, dim=-2)]
        mean, variance = (torch.cat(each, dim=-2) for each in zip(*parts, strict=True))
        return self._mixed(mean, variance, self.joint.encode(X).source)

    def moments(self, X: Tensor, noise: bool | Tensor = False) -> tuple[Tensor, Tensor]:
        """The `batch x q` mean and `batch x q x q` covariance at `batch x q x (d+1)` rows.

        Within a member, rows are taken to be correlated as they are under the two exact GPs.
        A tensor of `noise` holds `batch x q` variances on the warped scale.
        """
        marginals = self.marginals(X, noise is True)
        within = self.joint.moments(X, noise is True)[1]
        if self.single is not None:
            is_target = self.joint.structure.is_target(X)
            doubt = self.log_odds.sigmoid().unsqueeze(-1) * is_target
            within = _scaled(within, (1 - doubt).sqrt())
            within = within + _scaled(self.single.moments(X, noise is True)[1], doubt.sqrt())
        if isinstance(noise, Tensor):
            marginals = marginals._replace(variance=marginals.variance + noise.unsqueeze(-1))
            within = within + noise.expand(*noise.shape[:-1], X.shape[-2]).diag_embed()
        means, variances = marginals.by_member()
        mean = (marginals.weight * means).sum(-1)
        deviations = (means - mean.unsqueeze(-1)) * marginals.weight.sqrt()
        ratio = (marginals.weight * variances).sum(-1) / within.diagonal(dim1=-2, dim2=-1)
        return mean, _scaled(within, ratio.sqrt()) + deviations @ deviations.mT

    @torch.no_grad()
    def leave_one_out(self) -> Marginals:
        """The distribution of each of the `n` rows, given all the others."""
        error, variance = (each.unsqueeze(-1) for each in self.joint.leave_one_out())
        own_error, own_variance = self._left_out()
        index = self.rows.position.unsqueeze(-1).expand_as(own_error)
        is_target = self.joint.is_target().unsqueeze(-1)

        def spread(values: Tensor, own: Tensor) -> Tensor:
            values = values.expand(*values.shape[:-1], own.shape[-1])
            return values.scatter(-2, index, own).where(is_target, values)

        mean = self.joint.outcomes().unsqueeze(-1) - spread(error, own_error)
        variance = spread(variance, own_variance * self._widening)
        return self._mixed(mean, variance, self.joint.points.source)

    def given(self, model: Any) -> "Mixture":
        """The same members and weights, with the data of a `model` that has seen more."""
        more = Mixture(model, self._bends)
        return self._with(more.joint, more._X, more._known_noise)

    def believe(self, X: Tensor) -> "Mixture":
        """The same, with `batch x p x (d+1)` rows fantasized at the joint GP's mean."""
        if X.shape[-2] == 0:
            return self
        known = pad(self._known_noise.expand_as(self.joint.is_target()), (0, X.shape[-2]))
        return self._with(self.joint.believe(X), join_rows(self._X, X), known)

    @cached_property
    def _single_fit(self) -> SingleFidelityGP | None:
        return fit_single_fidelity(self.joint, self.rows) if self._with_doubt else None

    @cached_property
    def _cokriging(self) -> CoKrigingDraws | None:
        count = self.rows.size
        if self.is_plain or not ((count > 0) & (count <= _MOST_ROWS_FOR_COKRIGING)).any():
            return None
        structure: Any = self.joint.structure
        learns_noise = structure.sources.reference in structure.learned_noise
        return CoKrigingDraws(self.joint, self.rows, learns_noise)

    @cached_property
    def _widening(self) -> Tensor:
        """`batch x 1 x 1`."""
        extra = 0.0 if self.is_plain else _UNCHECKED_VARIANCE
        return 1 + extra / self.rows.size.clamp_min(1).double().unsqueeze(-1)

    def _with(self, joint: Snapshot, X: Tensor, known_noise: Tensor) -> "Mixture":
        more = copy(self)
        more.joint, more._X, more._known_noise = joint, X, known_noise
        more.rows = TargetRows.of(joint, X, known_noise.double())
        more.warp, more.weights, more._widening = self.warp, self.weights, self._widening
        more._single_fit = self._single_fit
        more.single = self._single_fit and self._single_fit.posterior(joint, more.rows)
        more._cokriging = self._cokriging and self._cokriging.given(joint, more.rows)
        return more

    def _entries(self, X: Tensor) -> int:
        """How many numbers the co-kriging draws need for one row."""
        batch = torch.broadcast_shapes(X.shape[:-2], self.joint.batch_shape).numel()
        return batch * self.rows.y.shape[-1] * (KEPT_DRAWS + X.shape[-1])

    def _normals(self, X: Tensor, with_noise: bool) -> tuple[Tensor, Tensor]:
        """The members' `batch x q x K` means and variances."""

        def exact(model: Snapshot) -> tuple[Tensor, ...]:
            rows = model.project(X)
            parts = model.projected_mean(rows), model.variance(rows), rows.points.take(model.noise)
            return tuple(part.unsqueeze(-1) for part in torch.broadcast_tensors(*parts))

        members = [exact(self.joint)]
        members.append(members[0] if self.single is None else exact(self.single))
        if self._cokriging is not None:
            members.append(
                torch.broadcast_tensors(*self._cokriging.predict(X), self._cokriging.noise)
            )
        mean, variance, noise = (torch.cat(parts, dim=-1) for parts in zip(*members, strict=True))
        noise = noise * with_noise
        is_target = self.joint.structure.is_target(X).unsqueeze(-1)
        variance = (self._widening * variance + noise).where(is_target, (variance + noise)[..., :1])
        return mean.where(is_target, mean[..., :1]), variance

    def _left_out(self) -> tuple[Tensor, Tensor]:
        """The members' `batch x t x K` errors and variances at the target's rows."""
        joint = [each.gather(-1, self.rows.position) for each in self.joint.leave_one_out()]
        single = joint if self.single is None else self.single.leave_one_out()
        members = [[each.unsqueeze(-1) for each in member] for member in (joint, single)]
        if self._cokriging is not None:
            members.append(list(self._cokriging.leave_one_out()))
        error, variance = (torch.cat(parts, dim=-1) for parts in zip(*members, strict=True))
        return error, variance

    def _mixed(self, mean: Tensor, variance: Tensor, source: Tensor) -> Marginals:
        exact, draws = self.weights.unsqueeze(-2).split(2, dim=-1)
        draws = draws.expand(*draws.shape[:-1], mean.shape[-1] - 2) / KEPT_DRAWS
        warp = self.warp.map(lambda part: by_row(part, source).unsqueeze(-1))
        weight = torch.cat([exact, draws], dim=-1)
        if warp.reach is not None:
            # The members' consensus vouches for the warp too, however far out it lies.
            consensus = warp.bend * ((weight * mean).sum(-1, keepdim=True) - warp.centre)
            warp = warp._replace(
                reach=warp.reach.maximum(consensus.clamp_max(_FARTHEST * warp.reach + 1))
            )
        return Marginals(weight, mean, variance, warp)


def _scaled(covariance: Tensor, factor: Tensor) -> Tensor:
    return covariance * factor.unsqueeze(-1) * factor.unsqueeze(-2)
