"""The default rule for an optimum: which sample does most for an `Outlook`, for its cost?

A cheap source earns Eq. 19, as far as it is trusted. The target earns all the improvement that is
still uncertain, and hardly any of that which is not. So the cheap sources survey the domain for as
long as they can settle a share of the question that exceeds their share of the target's cost.
"""

import math

import torch
from torch import Tensor

from mufasa_torch.acquisition.closed_form import LogVarianceReduction
from mufasa_torch.acquisition.improvement import log_improvement_reduction
from mufasa_torch.models.preposterior import one_row_reduction
from mufasa_torch.optim.rules.first_stage import locate, named_rule
from mufasa_torch.optim.rules.outlook import Outlook, look_ahead, target_moments
from mufasa_torch.optim.rules.paper import Decision, Locate, because
from mufasa_torch.optim.rules.second_stage import Offers, best_offers, target_offer
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.rows import without_source

# The most that the target earns of a predicted gain, as a share of the predictions' spread. It
# keeps the cheap sources from polishing for ever an optimum that only the target can confirm.
_RESOLUTION = 0.006


def optimisation_rule(state: StepState, first_stage: Locate | None) -> Decision:
    """Weigh each source's offer under the joint model and its rival.

    Args:
        state: The state of the step.
        first_stage: Takes the place of the expected improvement.
    """
    outlooks = [look_ahead(*hypothesis, first_stage) for hypothesis in state.hypotheses()]
    joint = outlooks[0]

    target_cost = state.cost(state.at_target(joint.x_star))
    can_confirm = (target_cost <= state.budget) & (state.structure.target in state.domains)
    is_last = can_confirm & ((state.budget < 2 * target_cost) | (state.iterations <= 1))
    # The other sources leave the target enough of the budget, and half the iterations.
    is_due = state.iterations <= _cheap_streak(state).clamp_min(1)
    reserve = target_cost.masked_fill(is_due, math.inf).where(can_confirm, 0.0)
    offers = _information_offers(joint, reserve)
    reasons = because("ei", offers)

    unconfirmed = (joint.lead - joint.incumbent).clamp_max(_RESOLUTION * joint.spread)
    log_gains = [each.log_uncertain_gain() for each in outlooks]
    log_benefit = _log_sum([joint.log_weight + unconfirmed.log(), *log_gains])
    x_target, log_gain = _target_input(state, outlooks)
    direct = target_offer(state, x_target, log_benefit)

    # In a box the best runner-up is a neighbour of the location of interest, and tells nothing new.
    if state.domain.candidates is not None and _wins(direct, offers).any():
        screening = _screening_offers(joint, reserve)
        is_better = _wins(direct, offers) & (screening.log_scores > offers.log_scores)
        offers = screening.where(is_better, offers)
        reasons = because("screening", offers).where(is_better, reasons)

    # The target's first and last runs are for the answer itself.
    is_first = joint.incumbent.isinf()
    is_for_optimum = (is_first | is_last) & _wins(direct, offers)
    if is_for_optimum.any():
        optimum, gain = _predicted_optimum(outlooks)
        x_target = optimum.where((is_for_optimum & (gain > 0)).unsqueeze(-1), x_target)
        direct = target_offer(state, x_target, log_benefit)

    is_direct = direct.log_scores.isfinite()
    reasons = because("improvement", direct).where(is_direct, reasons)
    reasons = because("confirmation", direct).where(is_direct & is_last, reasons)
    offers = direct.where(is_direct, offers)
    target_wins = is_direct.gather(0, offers.log_scores.argmax(0, keepdim=True))[0]
    x_star = x_target.where(target_wins.unsqueeze(-1), joint.x_star)
    expected_gain = log_gain.exp().masked_fill(is_first, math.inf)
    return Decision(offers, x_star.unsqueeze(-2), reasons, expected_gain=expected_gain)


def _target_input(state: StepState, outlooks: list[Outlook]) -> tuple[Tensor, Tensor]:
    """Where the target is expected to improve most, over all hypotheses, and by what logarithm.

    The options are their locations of interest and their leaders.
    """
    options = torch.stack([x for each in outlooks for x in (each.x_star, each.leader)])
    rows = state.at_target(options)
    log_gains = _log_sum([each.log_gain(options) for each in outlooks]).clamp_min(-1e300)
    log_gains = log_gains + state.log_chance(rows.unsqueeze(-2))
    weights = torch.stack([each.log_weight for each in outlooks]).repeat_interleave(2, dim=0)
    is_open = state.is_new(rows) & state.domain.holds(options) & weights.isfinite()
    log_gains = log_gains.masked_fill(~is_open, -math.inf)
    best = log_gains.masked_fill(state.cost(rows) > state.budget, -math.inf).argmax(0, keepdim=True)
    return options.take_along_dim(best.unsqueeze(-1), dim=0)[0], log_gains.amax(0)


def _predicted_optimum(outlooks: list[Outlook]) -> tuple[Tensor, Tensor]:
    """The likeliest hypothesis's `batch x d` optimum, and its gain on the leader in any unit."""
    found = [locate(each.ahead, named_rule("mean", each.ahead)) for each in outlooks]
    optima, gains = (torch.stack(parts) for parts in zip(*found, strict=True))
    likeliest = torch.stack([each.log_weight for each in outlooks]).argmax(0, keepdim=True)
    return optima.take_along_dim(likeliest.unsqueeze(-1), dim=0)[0], gains.gather(0, likeliest)[0]


def _information_offers(outlook: Outlook, reserve: Tensor) -> Offers:
    """Each source's best row under Eq. 19."""
    state, x_star = outlook.state, outlook.x_star
    # At a fixed cost Eq. 20 has the same best row, and is far easier to climb.
    log_reduction = LogVarianceReduction(outlook.ahead.model, x_star.unsqueeze(-2))
    rows, found = best_offers(state, log_reduction, x_star, reserve=reserve)
    mean, variance = target_moments(outlook.ahead, x_star)
    reduction = log_reduction(rows.unsqueeze(-2)).exp()
    log_benefit = log_improvement_reduction(mean - outlook.lead, variance, reduction)
    log_scores = log_benefit - state.cost(rows).log() + state.log_chance(rows.unsqueeze(-2))
    log_scores = log_scores.clamp_min(-1e300).masked_fill(found.isinf(), -math.inf)
    return Offers(rows, log_scores).weighted(outlook.log_weight)


def _screening_offers(outlook: Outlook, reserve: Tensor) -> Offers:
    """Each source's best row under Eq. 19, with its own inputs as the location of interest.

    Once the cheap sources have told all they can about the location of interest, the runner-up may
    still be worth a cheap look before the target is paid for.
    """
    state, model = outlook.state, outlook.ahead.model

    def log_benefit(X: Tensor) -> Tensor:
        at_target = state.at_target(without_source(X, state.structure.source_column))
        rows = model.project(torch.cat([at_target, X], dim=-2))
        covariance = model.own_covariance(rows)
        noise = rows.points.take(model.noise)[..., 1]
        reduction = one_row_reduction(covariance[..., 0, 1], covariance[..., 1, 1] + noise)
        gain = state.sign * model.projected_mean(rows)[..., 0] - outlook.lead
        return log_improvement_reduction(gain, covariance[..., 0, 0], reduction)

    offers = best_offers(state, log_benefit, outlook.x_star, reserve=reserve)
    return offers.weighted(outlook.log_weight)


def _cheap_streak(state: StepState) -> Tensor:
    """How many rows of other sources have followed the target's last."""
    return (state.model.is_target().flip(-1).cumsum(-1) == 0).sum(-1)


def _wins(offers: Offers, others: Offers) -> Tensor:
    return offers.log_scores.amax(0) >= others.log_scores.amax(0)


def _log_sum(logarithms: list[Tensor]) -> Tensor:
    return torch.stack(logarithms).logsumexp(0)
