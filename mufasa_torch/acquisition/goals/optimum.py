"""The goals "minimize" and "maximize": the default rule's two stages.

An improvement that the model already predicts is no reason for a cheap run. So the first stage
pretends that the target has been run at the best predicted point, and looks for what is still
uncertain beyond it. A run of the target earns its expected improvement, and a cheap run what it
gains as a screen for one. With several outcomes, the improvement is that of `Aims`.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.nn.functional import logsigmoid

from mufasa_torch.acquisition.aims import GoalOption, LimitsOption, spread_of
from mufasa_torch.acquisition.closed_form import LogVarianceReduction
from mufasa_torch.acquisition.combined import LogExpectedGain, LogWeightedReduction
from mufasa_torch.acquisition.posteriors import Posteriors
from mufasa_torch.acquisition.prices import Prices
from mufasa_torch.acquisition.screening import log_screening_benefit
from mufasa_torch.acquisition.stages import SecondStage, Stage, read_posteriors, read_prices
from mufasa_torch.utils.checks import DataError, ShapeError, check_rows
from mufasa_torch.utils.costs import CostsOption
from mufasa_torch.utils.rows import without_source

Flags = Callable[[Tensor], Tensor]

# How many of the best predicted inputs may join the front. Its cells grow as a power of this.
_MOST_LEADERS = 32
# The blur, as a share of the spread, that ranks predictions which gain nothing.
_BLUR = 1e-4
# An outcome with this little at stake beside the weightiest is not worth the time of a search.
_NEGLIGIBLE = math.log(0.01)


def _always(X: Tensor) -> Tensor:
    return torch.ones_like(X[..., 0], dtype=torch.bool)


class Outlook:
    """What the target has confirmed, and what the joint GPs predict beyond that.

    Args:
        posteriors: Those of the step.
        admits: Flags the `r x batch x d` inputs at which an observation of the target counts.
        can_run: Flags those at which the target may still be run.

    Attributes:
        is_first: `batch` flags for the replicates in which the target has no feasible row yet.
        confirmed: For each hypothesis, the cells beyond the front of those rows.
        predicted: The cells beyond the front of all that is predicted to be feasible.
        best: `2 x batch x d`: the best predicted input that any source has, and the target's own.
        log_predicted_gain: Of the first of those on `confirmed`, of shape `batch`.
        ahead: The joint GPs, with the target fantasized there and at all pending inputs.
    """

    @torch.no_grad()
    def __init__(
        self, posteriors: Posteriors, admits: Flags = _always, can_run: Flags = _always
    ) -> None:
        aims, inputs, observed = posteriors.aims, posteriors.inputs, posteriors.table.X.shape[-2]
        if not aims.has_optimum:
            raise DataError(f'An improvement needs `goal` "minimize" or "maximize": {aims.goal!r}.')
        means, stds = posteriors.moments(inputs, with_std=bool(aims.limits))
        mean, std, self.posteriors = means[0], stds[0], posteriors
        merits, reference = aims.merits(means), aims.reference_point(mean)

        # Only what was observed can be confirmed. What is under way is taken at its prediction.
        is_feasible = aims.are_met(mean)
        is_met = torch.cat(
            [aims.plain.are_met(posteriors.table.Y), is_feasible[..., observed:]], -1
        )
        is_inside = admits(inputs.movedim(-2, 0)).movedim(0, -1)
        is_incumbent = posteriors.is_target & is_met & is_inside
        self.is_first = ~is_incumbent.any(-1)
        # Until a run beats a given reference point, a small gain is no sign of convergence.
        counts = (merits[0] > reference.unsqueeze(-2)).all(-1) | (not aims.reference)
        self._has_bar = (is_incumbent & counts).any(-1)
        self.confirmed = aims.cells(
            merits, is_incumbent, reference.expand(len(merits), *reference.shape)
        )

        std = (_BLUR * spread_of(mean)).unsqueeze(-2).where(aims.is_objective(std), std)
        log_gains = aims.log_gain(mean.movedim(-2, 0), std.movedim(-2, 0), self.confirmed[0]).value
        log_gains = log_gains.movedim(0, -1)
        is_open = is_inside & (is_incumbent | ~posteriors.is_target)
        rank = (log_gains + 1e3 * aims.is_on_front(mean, is_open)).masked_fill(~is_open, -math.inf)
        order = rank.argsort(dim=-1, descending=True, stable=True)[..., :_MOST_LEADERS]
        options = inputs.take_along_dim(order.unsqueeze(-1), dim=-2).movedim(-2, 0)
        is_leading = is_open & is_open.scatter(-1, order, can_run(options).movedim(0, -1))
        is_leading &= torch.zeros_like(is_open).scatter(-1, order, True)
        self.predicted = aims.cells(merits[0], is_incumbent | (is_leading & is_feasible), reference)

        among = torch.stack([is_leading | is_incumbent, is_incumbent])
        log_gain, best = log_gains.masked_fill(~among, -math.inf).max(-1, keepdim=True)
        self.log_predicted_gain = log_gain[0, ..., 0]
        self.best = inputs.unsqueeze(0).take_along_dim(best.unsqueeze(-1), dim=-2)[..., 0, :]
        fantasized = torch.cat([self.best[0].unsqueeze(-2), inputs[..., observed:, :]], dim=-2)
        self.ahead = posteriors.trusting.believe(posteriors.at_target(fantasized))
        is_on_front = aims.is_on_front(mean, is_incumbent).unsqueeze(-1)
        self._level = (mean * is_on_front).sum(-2) / is_on_front.sum(-2).clamp_min(1)

    def in_own_units(self, gain: Tensor) -> Tensor:
        """A `batch` of gains on the confirmed front, from the warped scale into the outcomes'.

        A shifted logarithm has its pole just beyond the best results. That would make any gain look
        small, and end a search too soon. So its slope counts only where it is under 1.
        """
        aims, warp = self.posteriors.aims, self.posteriors.aims.warp
        slope = warp.slope(warp.inverse(self._level))
        slope = slope.where(warp.is_logarithm, slope.clamp_max(1.0))[..., aims.objectives]
        own = gain / slope.prod(-1)
        if len(aims.objectives) == 1:  # A positive outcome has no more to lose than itself.
            at, moved = aims.objectives[0], self._level + aims.signs(gain) * gain.unsqueeze(-1)
            most = (warp.inverse(moved) - warp.inverse(self._level)).abs()[..., at]
            own = own.minimum(most).where(warp.is_logarithm[..., at], own)
        return own.masked_fill(~self._has_bar, math.inf)


class LogLookaheadImprovement(Stage):
    """The default first stage: the improvement expected beyond the best predicted point.

    It needs no observation of the target. With constraints it is weighted by the chance of being
    feasible, and with several objectives it is that in hypervolume. The value is a logarithm.

    Args:
        model: A `MultiFidelityEnsemble`, or a `ModelList` with one for each outcome.
        goal, outcome_constraints, ref_point, X_pending: As for `suggest`.

    Example:
        >>> acqf = LogLookaheadImprovement(model, "minimize")
        >>> x_star, _ = optimize_acqf(acqf, bounds, q=1, num_restarts=8, raw_samples=256)
    """

    def __init__(
        self,
        model: Model | Outlook,
        goal: GoalOption = "minimize",
        outcome_constraints: LimitsOption = None,
        ref_point: Mapping[int, float] | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        outlook = _read_outlook(model, goal, outcome_constraints, ref_point, X_pending)
        rebuild = partial(type(self), model, goal, outcome_constraints, ref_point)
        super().__init__(outlook.ahead, X_pending, rebuild)
        self.guide = LogExpectedGain(outlook.ahead, outlook.predicted.unsqueeze(0))

    def score(self, X: Tensor) -> Tensor:
        return self.guide(X)


class LogBenefitPerCost(SecondStage):
    """The default second stage: what a run of any source is worth, over its price.

    A run of the target earns its expected improvement, over both members of the search. A cheap
    run earns what it adds to that of the target's next run, by showing whether `target_X` deserves
    it, as far as the cheap sources are trusted. The price is the cost, raised for a cheap run by
    the step that it takes and by any overdraft of their credit. The value is a logarithm.

    Args:
        model: A `MultiFidelityEnsemble`, or a `ModelList` with one for each outcome.
        target_X: The `(model batch) x 1 x d` location of interest.
        costs: A cost for each source id, or a BoTorch cost model.
        goal, outcome_constraints, ref_point, X_pending: As for `suggest`.
        remaining_budget, remaining_iterations: Likewise.

    Example:
        >>> acqf = LogBenefitPerCost(model, x_star, {0: 10.0, 1: 1.0}, "minimize")
        >>> row, _ = optimize_acqf_mixed(acqf, box, q=1, fixed_features_list=sources, **effort)
    """

    def __init__(
        self,
        model: Model | Outlook,
        target_X: Tensor,
        costs: CostsOption | Prices,
        goal: GoalOption = "minimize",
        outcome_constraints: LimitsOption = None,
        ref_point: Mapping[int, float] | None = None,
        X_pending: Tensor | None = None,
        *,
        remaining_budget: Any = None,
        remaining_iterations: Any = None,
    ) -> None:
        outlook = _read_outlook(model, goal, outcome_constraints, ref_point, X_pending, costs)
        limits = {
            "remaining_budget": remaining_budget,
            "remaining_iterations": remaining_iterations,
        }
        arguments = model, target_X, costs, goal, outcome_constraints, ref_point
        super().__init__(outlook.ahead, X_pending, partial(type(self), *arguments, **limits))
        posteriors, structure = outlook.posteriors, outlook.posteriors.structure
        check_rows("target_X", target_X, structure.num_columns - 1, ", without the source")
        if target_X.shape[-2] != 1:
            raise ShapeError(f"`target_X` must have one row, but has {target_X.shape[-2]}.")
        if not isinstance(costs, Prices):
            costs = read_prices(posteriors, costs, remaining_budget, remaining_iterations)
        self.outlook, self.prices = outlook, costs
        self.target_X = target_X.detach().expand(*self.model.batch_shape, -1, -1)
        self.target_guide = LogExpectedGain(posteriors, outlook.confirmed)

        with torch.no_grad():
            self._moments = outlook.ahead.moments(self.target_X)[:, 0, ..., 0, :]
            mean, std = self._moments
            uncertain = posteriors.aims.log_gain(mean, std, outlook.predicted).value
        # Any first result is a great improvement on none, and can be had at any time. So the
        # target's first run earns only what is uncertain, and the cheap sources survey before it.
        share = logsigmoid(uncertain - outlook.log_predicted_gain)
        self._log_share = share.where(outlook.is_first, 0.0)

    def log_benefit(self, X: Tensor) -> Tensor:
        structure = self.outlook.posteriors.structure
        is_target = structure.is_target(X[..., 0, :])
        if not is_target.any():
            return self.log_worth(self.target_X, X)
        of_target = self.target_guide(without_source(X, structure.source_column)) + self._log_share
        if is_target.all():
            return of_target
        return of_target.where(is_target, self.log_worth(self.target_X, X))

    def log_worth(self, x: Tensor, X: Tensor, is_ahead: bool = True) -> Tensor:
        """What cheap `r x batch x 1 x (d+1)` rows earn as screens of as many inputs `x`.

        Unless it `is_ahead`, the target is not taken to have run at the best predicted point.
        """
        outlook, posteriors = self.outlook, self.outlook.posteriors
        mean, std, share = (outlook.ahead if is_ahead else posteriors).shares(x, X)
        # The worth goes with the most trusted outcome, and a doubted one tells less beside it.
        log_trust = logsigmoid(-posteriors.log_odds)
        most = log_trust.amax(-1, keepdim=True)
        share = share * (log_trust - most).exp() * posteriors.is_given(X)
        log_benefit = log_screening_benefit(posteriors.aims, mean, std, outlook.predicted, share)
        return log_benefit + most[..., 0]

    def log_check(self, rows: Tensor) -> Tensor:
        """The scores of cheap `r x batch x (d+1)` rows at the best predicted point.

        Until the target has run, the fit only guesses which source it follows, and its unknown
        level hides what a check would tell. So a check then scores at least what is uncertain
        there, for the target's cost.
        """
        outlook, posteriors, prices = self.outlook, self.outlook.posteriors, self.prices
        x = outlook.best[0].unsqueeze(-2)
        score = self.log_worth(x, rows.unsqueeze(-2), is_ahead=False) - prices.log_price(rows)
        mean, std = posteriors.moments(x)[:, 0, ..., 0, :]
        least = posteriors.aims.log_gain(mean, std, outlook.predicted).value
        least = least - prices.log_price(posteriors.at_target(outlook.best[0])) - prices.interest
        return score.maximum(least).where(outlook.is_first, score)

    def cheap_guide(self) -> LogWeightedReduction:
        """Eq. 20, which is far easier to climb than `log_worth`, with much the same best rows."""
        outlook, posteriors, (mean, std) = self.outlook, self.outlook.posteriors, self._moments
        at_stake = torch.zeros_like(std)
        if posteriors.aims.count > 1:
            at_stake = posteriors.aims.log_worth(mean, std, outlook.predicted, at_stake + 0.5)
            at_stake = at_stake + logsigmoid(-posteriors.log_odds)
            # The search's tolerances and floors suit values near zero.
            at_stake = at_stake - at_stake.amax(-1, keepdim=True)
        log_weights = (at_stake - 2 * std.log()).masked_fill(at_stake < _NEGLIGIBLE, -math.inf)
        log_weights = log_weights.unsqueeze(-2).where(posteriors.table.is_given, -math.inf)
        parts = [LogVarianceReduction(each, self.target_X) for each in outlook.ahead.members]
        return LogWeightedReduction(parts, log_weights)


def _read_outlook(
    model: Model | Outlook,
    goal: GoalOption,
    outcome_constraints: LimitsOption,
    ref_point: Mapping[int, float] | None,
    X_pending: Tensor | None,
    costs: Any = None,
) -> Outlook:
    if isinstance(model, Outlook):
        return model
    aims = {"outcome_constraints": outcome_constraints, "ref_point": ref_point}
    return Outlook(read_posteriors(model, goal, X_pending, costs, **aims))
