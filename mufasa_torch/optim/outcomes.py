"""What a step knows of several outcomes: a posterior for each, and the doubt about each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.acquisition.combined import LogFeasibleGain, LogWeightedReduction
from mufasa_torch.models.doubt import Doubt
from mufasa_torch.models.outcomes import OutcomeTable
from mufasa_torch.models.preposterior import one_row_reduction
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.utils.rows import join_rows


@dataclass(frozen=True)
class Outcomes:
    """The `m` outcomes of a step, under one hypothesis.

    Attributes:
        aims: What is wanted of them.
        table: What has been observed.
        models: The joint model of each, and then any rivals: `M` in all.
        outcome_of: The outcome that each of those describes.
        speaks: `batch x M` flags for those that hold under this hypothesis, one for each outcome.
        log_odds: `batch x m`, of each outcome's rival against its joint model.
    """

    aims: Aims
    table: OutcomeTable
    models: Sequence[Snapshot]
    outcome_of: Sequence[int]
    speaks: Tensor
    log_odds: Tensor

    @classmethod
    def of(
        cls, aims: Aims, table: OutcomeTable, joint: list[Snapshot], doubts: list[Doubt | None]
    ) -> "Outcomes":
        never = joint[0].factor.new_full(joint[0].batch_shape, -math.inf)
        log_odds = torch.stack([doubt.log_odds if doubt else never for doubt in doubts], dim=-1)
        rivals = {outcome: doubt.rival for outcome, doubt in enumerate(doubts) if doubt}
        outcome_of = [*range(len(joint)), *rivals]
        speaks = torch.arange(len(outcome_of), device=never.device) < len(joint)
        speaks = speaks.expand(*never.shape, -1)
        return cls(aims, table, [*joint, *rivals.values()], outcome_of, speaks, log_odds)

    def hypotheses(self, least_log_odds: float) -> list[tuple["Outcomes", Tensor]]:
        """These outcomes under the joint models, then in doubt, each with its log probability.

        In doubt, a rival speaks for the outcome that is doubted most, and wherever it is the
        likelier model. Doubt below `least_log_odds` counts as none.
        """
        most = self.log_odds.amax(-1, keepdim=True)
        most = most.masked_fill(most < least_log_odds, -math.inf)
        hypotheses = [(self._with_speakers(self.speaks), logsigmoid(-most[..., 0]))]
        is_doubted = (self.log_odds >= most.clamp_max(0.0)) & most.isfinite()
        if is_doubted.any():
            speaks = self.speaks ^ is_doubted[..., list(self.outcome_of)]
            hypotheses.append((self._with_speakers(speaks), logsigmoid(most[..., 0])))
        return hypotheses

    def believe(self, rows: Tensor) -> "Outcomes":
        """As `Snapshot.believe`, for every model."""
        return replace(self, models=[model.believe(rows) for model in self.models])

    def moments(self, rows: Tensor) -> Tensor:
        """The `2 x batch x n x m` means and standard deviations at `batch x n x (d+1)` rows."""
        each = []
        for model in self.models:
            seen = model.project(rows)
            each.append(torch.stack([model.projected_mean(seen), model.variance(seen).sqrt()]))
        return torch.stack(each, dim=-1) @ self.selection

    def shares(self, targets: Tensor, rows: Tensor) -> Tensor:
        """The means and standard deviations at `targets`, and the share of the variance there
        that `rows` would remove: `3 x r x batch x m`, for `r x batch x 1 x (d+1)` of each.
        """
        each = []
        for model in self.models:
            seen = model.project(join_rows(targets, rows))
            covariance, noise = model.own_covariance(seen), seen.points.take(model.noise)[..., 1]
            mean, variance = model.projected_mean(seen)[..., 0], covariance[..., 0, 0]
            reduction = one_row_reduction(covariance[..., 0, 1], covariance[..., 1, 1] + noise)
            each.append(torch.stack([mean, variance.sqrt(), reduction / variance]))
        return (torch.stack(each, dim=-1).unsqueeze(-2) @ self.selection).squeeze(-2)

    def log_gain(self, cells: Tensor) -> LogFeasibleGain:
        """The score of the first stage, beyond the front of these `cells`."""
        return LogFeasibleGain(self.models, self.selection, self.aims, cells)

    def log_reduction(self, target_X: Tensor, log_weights: Tensor) -> LogWeightedReduction:
        """Eq. 20 summed with `batch x m` weights, over the outcomes that a row's source gives."""
        weights = log_weights.unsqueeze(-2).where(self.table.is_given, -math.inf)
        weights = weights[..., list(self.outcome_of)].where(self.speaks.unsqueeze(-2), -math.inf)
        kept = weights.isfinite().reshape(-1, len(self.models)).any(0).nonzero().flatten().tolist()
        kept = kept or [0]
        return LogWeightedReduction([self.models[at] for at in kept], target_X, weights[..., kept])

    @cached_property
    def selection(self) -> Tensor:
        """`batch x M x m`, with a 1 for the model that speaks for each outcome."""
        identity = torch.eye(self.aims.count, dtype=torch.float64, device=self.speaks.device)
        return self.speaks.unsqueeze(-1) * identity[list(self.outcome_of)]

    def _with_speakers(self, speaks: Tensor) -> "Outcomes":
        kept = speaks.reshape(-1, len(self.models)).any(0).nonzero().flatten().tolist()
        return replace(
            self,
            models=[self.models[at] for at in kept],
            outcome_of=[self.outcome_of[at] for at in kept],
            speaks=speaks[..., kept],
        )
