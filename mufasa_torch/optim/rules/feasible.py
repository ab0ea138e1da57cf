"""The outlook of `outlook.py` for several outcomes, with the gain of `Aims` as the improvement.

The incumbent becomes the front of the target's feasible rows, and the lead the front of all that
is predicted to be feasible. A cheap run earns what it tells about each outcome, as far as that
outcome's joint model is trusted.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mufasa_torch.acquisition.aims import spread_of
from mufasa_torch.optim.outcomes import Outcomes
from mufasa_torch.optim.rules.first_stage import locate
from mufasa_torch.optim.rules.outlook import can_run
from mufasa_torch.optim.search.climbs import Score
from mufasa_torch.optim.state import StepState

# How many of the best predicted inputs may join the front. Its cells grow as a power of this.
_MOST_LEADERS = 32
# The blur, as a share of the spread, that ranks predictions which gain nothing.
_BLUR = 1e-4
_SEEDS = 3
# An outcome with this little at stake beside the weightiest is not worth the time of a search.
_NEGLIGIBLE = math.log(0.01)


@dataclass(frozen=True)
class FeasibleOutlook:
    """The expectations under one hypothesis. Values have shape `batch`.

    Attributes:
        state, ahead, log_weight, x_star: As in `Outlook`.
        leader: `batch x d`, the input with the greatest predicted gain times its chance of being
            feasible, among those that any source has.
        predicted_gain: That product, or zero if the target has been run there.
        spread: The product of the objectives' standard deviations over all rows.
        is_first: Whether the target has no feasible row yet.
        confirmed: The cells beyond the front of those rows.
        predicted: The cells beyond the predicted front.
        seeds: `s x batch x d` inputs on that front.
    """

    state: StepState
    ahead: StepState
    log_weight: Tensor
    leader: Tensor
    predicted_gain: Tensor
    spread: Tensor
    is_first: Tensor
    confirmed: Tensor
    predicted: Tensor
    seeds: Tensor
    x_star: Tensor

    def log_uncertain_gain(self) -> Tensor:
        return self.log_weight + _log_gain(self.ahead, self.x_star[None], self.predicted)[0]

    def log_gain(self, x: Tensor) -> Tensor:
        return self.log_weight + _log_gain(self.state, x, self.confirmed)

    def optimum(self) -> tuple[Tensor, Tensor]:
        """Where the target is expected to gain most on its own front, and by what logarithm."""
        return locate(self.state, _outcomes(self.state).log_gain(self.confirmed), seeds=self.seeds)

    def information(self) -> tuple[Score, Score]:
        """A score that is easy to climb, and the logarithm of the worth of rows, weighted."""
        outcomes, x_star = _outcomes(self.ahead), self.x_star.unsqueeze(-2)
        mean, std = outcomes.moments(self.state.at_target(x_star))[..., 0, :]
        at_stake = outcomes.aims.log_worth(mean, std, self.predicted, torch.full_like(std, 0.5))
        at_stake = at_stake + logsigmoid(-outcomes.log_odds)
        # The search's tolerances and floors suit values near zero.
        at_stake = at_stake - at_stake.amax(-1, keepdim=True)
        log_weights = (at_stake - 2 * std.log()).masked_fill(at_stake < _NEGLIGIBLE, -math.inf)
        return outcomes.log_reduction(x_star, log_weights), lambda X: self.log_worth(x_star, X)

    def log_worth(self, x: Tensor, X: Tensor) -> Tensor:
        """What `r x batch x 1 x (d+1)` rows tell about `(r) x batch x 1 x d` inputs, weighted."""
        outcomes, structure = _outcomes(self.ahead), self.state.structure
        mean, std, share = outcomes.shares(self.state.at_target(x), X)
        log_worth = outcomes.aims.log_worth(mean, std, self.predicted, share)
        source = structure.sources.one_hot(X[..., structure.source_column]).double()
        is_given = (source @ outcomes.table.is_given.double())[..., 0, :] > 0
        log_worth = log_worth + logsigmoid(-outcomes.log_odds)
        return log_worth.masked_fill(~is_given, -math.inf).logsumexp(-1)


def look_ahead_feasibly(state: StepState, log_weight: Tensor) -> FeasibleOutlook:
    """Find the leader, believe the target there, and locate what is of interest beyond it."""
    outcomes, inputs = _outcomes(state), state.taken_inputs
    aims = outcomes.aims
    mean, std = outcomes.moments(state.at_target(inputs))
    merits, reference = aims.merits(mean), aims.reference_point(mean)
    spread = spread_of(merits)

    # Only what was observed can be confirmed. What is under way is taken at its prediction.
    is_feasible, is_inside = aims.are_met(mean), state.domain.admits(inputs)
    is_met = torch.cat([aims.are_met(outcomes.table.Y), is_feasible[..., state.observed :]], dim=-1)
    is_incumbent = state.is_target & is_met & is_inside
    confirmed = aims.cells(merits, is_incumbent, reference)

    std[..., aims.objectives] = _BLUR * spread.unsqueeze(-2)
    log_gains = aims.log_gain(mean.movedim(-2, 0), std.movedim(-2, 0), confirmed).value
    is_new = state.is_new(state.at_target(inputs).movedim(-2, 0)).movedim(0, -1)
    is_open = (is_new & is_inside) | is_incumbent
    rank = log_gains.movedim(0, -1) + 1e3 * aims.is_on_front(mean, is_open)
    order = rank.masked_fill(~is_open, -math.inf).argsort(dim=-1, descending=True, stable=True)
    order = order[..., :_MOST_LEADERS]
    options = inputs.take_along_dim(order.unsqueeze(-1), dim=-2).movedim(-2, 0)
    is_runnable = can_run(state, options)
    is_leading = torch.zeros_like(is_open).scatter(-1, order, is_runnable.movedim(0, -1))
    predicted = aims.cells(merits, is_incumbent | (is_leading & is_feasible), reference)

    log_gains = log_gains.masked_fill(~(is_leading | is_incumbent).movedim(-1, 0), -math.inf)
    log_gain, best = log_gains.max(0)
    leader = inputs.take_along_dim(best[..., None, None], dim=-2)
    is_first = ~is_incumbent.any(-1)
    gain = log_gain.exp().masked_fill(is_incumbent.gather(-1, best[..., None])[..., 0], 0.0)
    gain = gain.masked_fill(~state.is_target.any(-1), math.inf)

    believed = torch.cat([leader, inputs[..., state.observed :, :]], dim=-2)
    ahead = state.with_pending(state.at_target(believed))
    seeds = torch.cat([leader.movedim(-2, 0), options[: _SEEDS - 1]])
    x_star = locate(ahead, _outcomes(ahead).log_gain(predicted), seeds=seeds)[0]
    return FeasibleOutlook(
        state,
        ahead,
        log_weight,
        leader.squeeze(-2),
        gain,
        spread.prod(-1),
        is_first,
        confirmed,
        predicted,
        seeds,
        x_star,
    )


def _outcomes(state: StepState) -> Outcomes:
    assert state.outcomes is not None
    return state.outcomes


def _log_gain(state: StepState, x: Tensor, cells: Tensor) -> Tensor:
    """The gain expected beyond `cells` at `r x batch x d` inputs."""
    return _outcomes(state).log_gain(cells)(x.unsqueeze(-2))
