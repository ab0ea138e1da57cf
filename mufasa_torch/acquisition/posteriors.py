"""What a step knows: for each of `m` outcomes, the posteriors of the members that the search uses.

Those are the joint GP and the single-fidelity GP, which have gradients in closed form. They make up
to two hypotheses: that the cheap sources can be trusted, and that they cannot.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.models.columns import Columns
from mufasa_torch.models.ensemble.mixture import Mixture
from mufasa_torch.models.ensemble.model import mixture_of
from mufasa_torch.models.outcomes import OutcomeTable
from mufasa_torch.models.preposterior import one_row_reduction
from mufasa_torch.models.responses.warp import Warp
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.numerics.device import select
from mufasa_torch.utils.rows import join_rows, without_source

# A single-fidelity GP less likely than this is not worth the time of a search.
_NEGLIGIBLE_LOG_ODDS = -9.0


@dataclass(frozen=True)
class Posteriors:
    """The posteriors of a step, on the warped scale.

    Attributes:
        aims: What is wanted of the outcomes, with its limits on that scale.
        table: What has been observed, in the outcomes' own units.
        mixtures: The whole model of each outcome.
        members: The joint GP of each, and then any single-fidelity GPs: `M` in all.
        outcome_of: The outcome that each member describes.
        log_odds: `batch x m`, of each outcome's single-fidelity GP against its joint GP.
        X: The `batch x t x (d+1)` rows of the table, and then those that are pending.
    """

    aims: Aims
    table: OutcomeTable
    mixtures: Sequence[Mixture]
    members: Sequence[Snapshot]
    outcome_of: Sequence[int]
    log_odds: Tensor
    X: Tensor

    @classmethod
    def of(cls, models: Sequence[Any], aims: Aims, with_doubt: bool = True) -> "Posteriors":
        """Those of a model for each outcome. Without doubt, only the joint GPs are members."""
        mixtures, table = list(map(mixture_of, models)), OutcomeTable.of(models, aims.is_plain)
        members = [each.joint for each in mixtures]
        log_odds = members[0].factor.new_full((*members[0].batch_shape, len(models)), -math.inf)
        if with_doubt:
            log_odds = torch.stack([each.log_odds for each in mixtures], dim=-1)
            # A replicate must fare alike whether or not others in its batch keep a member in play.
            log_odds = log_odds.masked_fill(log_odds < _NEGLIGIBLE_LOG_ODDS, -math.inf)
        doubted = log_odds.isfinite().reshape(-1, len(models)).any(0).nonzero()[:, 0].tolist()
        members += [mixtures[at].single for at in doubted]
        aims = aims.warped(Warp.joined([each.target_warp for each in mixtures]))
        outcome_of = [*range(len(models)), *doubted]
        return cls(aims, table, mixtures, members, outcome_of, log_odds, table.X)

    @property
    def structure(self) -> Columns:
        return self.members[0].structure

    @property
    def inputs(self) -> Tensor:
        """The `batch x t x d` inputs of `X`, with any knobs at their target settings."""
        return self.structure.at_full_fidelity(without_source(self.X, self.structure.source_column))

    @cached_property
    def is_target(self) -> Tensor:
        """`batch x t` flags for the target's rows."""
        return self.structure.is_target(self.X)

    @property
    def pending(self) -> Tensor:
        return self.X[..., self.table.X.shape[-2] :, :]

    @property
    def trusting(self) -> "Posteriors":
        """These posteriors under the first hypothesis alone."""
        count = self.aims.count
        never = torch.full_like(self.log_odds, -math.inf)
        return replace(self, members=self.members[:count], outcome_of=range(count), log_odds=never)

    @cached_property
    def log_weights(self) -> Tensor:
        """`H x batch`: the log probability of each hypothesis."""
        most = self.log_odds.amax(-1)
        return logsigmoid(torch.stack([-most, most][: len(self.selection)]))

    @cached_property
    def selection(self) -> Tensor:
        """`H x batch x M x m`, with a 1 for the member that speaks for each outcome.

        In doubt, a single-fidelity GP speaks for the outcome that is doubted most, and wherever it
        is the likelier member.
        """
        count, log_odds, outcome_of = self.aims.count, self.log_odds, list(self.outcome_of)
        is_joint = torch.arange(len(outcome_of), device=log_odds.device) < count
        speaks = [is_joint.expand(*log_odds.shape[:-1], -1)]
        if len(outcome_of) > count:
            is_doubted = log_odds >= log_odds.amax(-1, keepdim=True).clamp_max(0.0)
            speaks.append(is_joint ^ select(is_doubted & log_odds.isfinite(), outcome_of))
        identity = torch.eye(count, dtype=torch.float64, device=log_odds.device)
        return torch.stack(speaks).unsqueeze(-1) * select(identity, outcome_of, 0)

    def at_target(self, X: Tensor) -> Tensor:
        """Add the target's source column to `... x d` inputs."""
        return self.structure.at_target(X)

    def believe(self, rows: Tensor | None) -> "Posteriors":
        """With `batch x p x (d+1)` rows pending, which each member fantasizes at its mean."""
        if rows is None or rows.shape[-2] == 0:
            return self
        members = [member.believe(rows) for member in self.members]
        return replace(self, members=members, X=join_rows(self.X, rows))

    def moments(self, X: Tensor, with_std: bool = True) -> Tensor:
        """The target's `2 x H x batch x n x m` means and deviations at `batch x n x d` inputs."""
        rows, each = self.at_target(X), []
        for member in self.members:
            if with_std:
                seen = member.project(rows)
                mean, std = member.projected_mean(seen), member.variance(seen).sqrt()
            else:
                mean = member.mean(rows)
                std = torch.ones_like(mean)
            each.append(torch.stack([mean, std]))
        return torch.stack(each, dim=-1).unsqueeze(1) @ self.selection

    def shares(self, x: Tensor, rows: Tensor) -> Tensor:
        """The joint GPs' view of what `r x batch x 1 x (d+1)` rows tell about as many inputs `x`.

        Returns:
            `3 x r x batch x m`: the target's means and deviations at `x`, and the shares of the
            variances there that the rows would remove.
        """
        each = []
        for member in self.members[: self.aims.count]:
            seen = member.project(join_rows(self.at_target(x), rows))
            covariance, noise = member.own_covariance(seen), seen.points.take(member.noise)[..., 1]
            mean, variance = member.projected_mean(seen)[..., 0], covariance[..., 0, 0]
            reduction = one_row_reduction(covariance[..., 0, 1], covariance[..., 1, 1] + noise)
            each.append(torch.stack([mean, variance.sqrt(), reduction / variance]))
        return torch.stack(each, dim=-1)

    def is_given(self, rows: Tensor) -> Tensor:
        """`r x batch x m` flags for the outcomes that `r x batch x 1 x (d+1)` rows would give."""
        source = self.structure.sources.one_hot(rows[..., self.structure.source_column].detach())
        return (source.double() @ self.table.is_given.double())[..., 0, :] > 0
