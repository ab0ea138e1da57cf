"""What a model expects of the target, looking past the improvement that it already predicts.

One run of the target will collect that improvement whenever it is made. So the run is believed
made, and the location of interest is where most is uncertain beyond it. That needs no observation
of the target.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mufasa_torch.acquisition.closed_form import LogImprovement, LogVarianceReduction
from mufasa_torch.acquisition.improvement import log_improvement, log_improvement_reduction
from mufasa_torch.models.preposterior import one_row_reduction
from mufasa_torch.optim.rules.first_stage import locate, named_rule
from mufasa_torch.optim.rules.paper import Locate
from mufasa_torch.optim.search.climbs import Score
from mufasa_torch.optim.state import StepState

# How many of the best predicted inputs are checked for a place in the domain.
_MOST_LEADERS = 64
# Any value improves on none. A bar this many spreads down makes the best prediction the best run.
_STAND_IN_DEPTH = 100.0


@dataclass(frozen=True)
class Outlook:
    """The expectations under one hypothesis. Values have shape `batch`, and larger is better.

    Attributes:
        state: The state under this hypothesis.
        ahead: The same, with the target believed at the leader and at all pending inputs.
        log_weight: The probability of the hypothesis.
        leader: `batch x d`, the input with the best prediction among those that any source has.
        lead: The prediction there.
        incumbent: The best prediction among the target's own rows; minus infinity without any.
            Under noise, it is not the luckiest reading.
        spread: The standard deviation of the predictions at all rows.
        x_star: `batch x d`, the location of interest.
    """

    state: StepState
    ahead: StepState
    log_weight: Tensor
    leader: Tensor
    lead: Tensor
    incumbent: Tensor
    spread: Tensor
    x_star: Tensor

    @property
    def is_first(self) -> Tensor:
        """Whether the target has no row yet."""
        return self.incumbent.isinf()

    @property
    def predicted_gain(self) -> Tensor:
        return self.lead - self.incumbent

    def log_uncertain_gain(self) -> Tensor:
        """The improvement on the leader expected at the location of interest, weighted."""
        mean, variance = target_moments(self.ahead, self.x_star)
        return self.log_weight + log_improvement(mean - self.lead, variance.sqrt())

    def log_gain(self, x: Tensor) -> Tensor:
        """The improvement on the incumbent expected at `... x batch x d` inputs, weighted."""
        bar = self.incumbent.maximum(self.lead - _STAND_IN_DEPTH * self.spread)
        mean, variance = target_moments(self.state, x)
        return self.log_weight + log_improvement(mean - bar, variance.sqrt())

    def optimum(self) -> tuple[Tensor, Tensor]:
        """The `batch x d` predicted optimum, and its gain on the leader in any unit."""
        return locate(self.ahead, named_rule("mean", self.ahead))

    def information(self) -> tuple[Score, Score]:
        """Eq. 20, which is far easier to climb, and Eq. 19 weighted. Their best rows are alike."""
        log_reduction = LogVarianceReduction(self.ahead.model, self.x_star.unsqueeze(-2))
        mean, variance = target_moments(self.ahead, self.x_star)
        return log_reduction, lambda X: self._log_fall(mean, variance, log_reduction(X).exp())

    def log_worth(self, x: Tensor, X: Tensor) -> Tensor:
        """Eq. 19, weighted, for `r x batch x 1 x (d+1)` rows and as many locations of interest."""
        model = self.ahead.model
        rows = model.project(torch.cat([self.state.at_target(x), X], dim=-2))
        covariance = model.own_covariance(rows)
        noise = rows.points.take(model.noise)[..., 1]
        reduction = one_row_reduction(covariance[..., 0, 1], covariance[..., 1, 1] + noise)
        mean = self.state.sign * model.projected_mean(rows)[..., 0]
        return self._log_fall(mean, covariance[..., 0, 0], reduction)

    def _log_fall(self, mean: Tensor, variance: Tensor, reduction: Tensor) -> Tensor:
        return self.log_weight + log_improvement_reduction(mean - self.lead, variance, reduction)


def look_ahead(state: StepState, log_weight: Tensor, first_stage: Locate | None) -> Outlook:
    """Find the leader, believe the target there, and locate what is of interest beyond it."""
    inputs, is_target = state.taken_inputs, state.model.is_target()
    predicted = state.sign * state.model.mean(state.at_target(inputs))
    is_incumbent = is_target & state.domain.admits(inputs)
    incumbent = predicted.masked_fill(~is_incumbent, -math.inf).amax(-1)

    values, order = predicted.topk(min(_MOST_LEADERS, predicted.shape[-1]), dim=-1)
    options = inputs.take_along_dim(order.unsqueeze(-1), dim=-2).movedim(-2, 0)
    is_open = can_run(state, options) | is_incumbent.gather(-1, order).movedim(-1, 0)
    first = is_open.byte().argmax(0, keepdim=True)
    leader = options.take_along_dim(first.unsqueeze(-1), dim=0)[0]
    lead = values.movedim(-1, 0).gather(0, first)[0].maximum(incumbent)

    # What is under way is as good as settled too, which spreads the rows of a batch.
    believed = torch.cat([leader.unsqueeze(-2), inputs[..., state.observed :, :]], dim=-2)
    ahead = state.with_pending(state.at_target(believed))
    if first_stage is None:
        rule = LogImprovement(ahead.model, state.sign > 0, best=state.sign * lead)
        x_star = locate(ahead, rule)[0]
    else:
        x_star = first_stage(state if is_target.any(-1).all() else ahead)
    spread = predicted.std(-1, correction=0)
    return Outlook(state, ahead, log_weight, leader, lead, incumbent, spread, x_star)


def target_moments(state: StepState, x: Tensor) -> tuple[Tensor, Tensor]:
    """The target's mean, with larger as better, and its variance at `... x batch x d` inputs."""
    mean, variance = state.model.moments(state.at_target(x.unsqueeze(-2)))
    return state.sign * mean[..., 0], variance[..., 0, 0]


def can_run(state: StepState, X: Tensor) -> Tensor:
    """Flags for the `r x batch x d` inputs where the target may be run, and will probably work."""
    rows = state.at_target(X)
    is_open = state.domain.holds(X) & state.is_new(rows) & (state.cost(rows) <= state.budget)
    return is_open & state.is_safe(rows)
