"""The default rule for an optimum: which sample does most for an `Outlook`, for its cost?

A cheap source earns Eq. 19, as far as it is trusted. The target earns all the improvement that is
still uncertain, and hardly any of that which is not. So the cheap sources survey the domain for as
long as they can settle a share of the question that exceeds their share of the target's cost.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mufasa_torch.optim.failures import CHEAP_SHARE
from mufasa_torch.optim.rules.feasible import FeasibleOutlook, look_ahead_feasibly
from mufasa_torch.optim.rules.outlook import Outlook, look_ahead
from mufasa_torch.optim.rules.paper import Decision, Locate, because
from mufasa_torch.optim.rules.second_stage import (
    Offers,
    best_offers,
    rows_before_the_target,
    target_offer,
)
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.rows import without_source

# The most that the target earns of a predicted gain, as a share of the predictions' spread. It
# keeps the cheap sources from polishing for ever an optimum that only the target can confirm.
_RESOLUTION = 0.006
# Two rows within this share of each range are as good as a pair.
_BESIDE = 0.012

AnyOutlook = Outlook | FeasibleOutlook


def optimisation_rule(state: StepState, first_stage: Locate | None) -> Decision:
    """Weigh each source's offer under the joint model and its rival.

    Args:
        state: The state of the step.
        first_stage: Takes the place of the expected improvement.
    """
    outlooks: list[AnyOutlook] = [
        look_ahead(*each, first_stage) if state.outcomes is None else look_ahead_feasibly(*each)
        for each in state.hypotheses()
    ]
    joint = outlooks[0]

    target_cost = state.cost(state.at_target(joint.x_star))
    can_confirm = (target_cost <= state.budget) & (state.structure.target in state.domains)
    is_last = can_confirm & ((state.budget < 2 * target_cost) | (state.iterations <= 1))
    # The other sources leave the target enough of the budget, and half the iterations.
    is_due = state.iterations <= _cheap_streak(state).clamp_min(1)
    reserve = target_cost.masked_fill(is_due, math.inf).where(can_confirm, 0.0)
    offers = _information_offers(joint, reserve)
    reasons = because("ei", offers)

    unconfirmed = joint.predicted_gain.clamp_max(_RESOLUTION * joint.spread)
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
    is_targets_turn = _wins(direct, offers)
    is_for_optimum = (joint.is_first | is_last) & is_targets_turn
    if state.outcomes is not None and is_targets_turn.any():
        # A leader may lie on a predicted limit, where it is as likely to miss as not.
        optimum, _ = _target_input(state, outlooks, [each.optimum()[0] for each in outlooks])
        x_target = optimum.where(is_targets_turn.unsqueeze(-1), x_target)
        direct = target_offer(state, x_target, log_benefit)
    elif is_for_optimum.any():
        optimum, gain = _predicted_optimum(outlooks)
        x_target = optimum.where((is_for_optimum & (gain > 0)).unsqueeze(-1), x_target)
        direct = target_offer(state, x_target, log_benefit)
        pairs = _pairing_offers(state, x_target, offers, direct)
        is_paired = joint.is_first & is_targets_turn & pairs.log_scores.isfinite()
        offers, reasons = (
            pairs.where(is_paired, offers),
            because("pairing", pairs).where(is_paired, reasons),
        )

    is_direct = direct.log_scores.isfinite()
    reasons = because("improvement", direct).where(is_direct, reasons)
    reasons = because("confirmation", direct).where(is_direct & is_last, reasons)
    offers = direct.where(is_direct, offers)
    target_wins = is_direct.gather(0, offers.log_scores.argmax(0, keepdim=True))[0]
    x_star = x_target.where(target_wins.unsqueeze(-1), joint.x_star)
    expected_gain = log_gain.exp().masked_fill(joint.is_first, math.inf)
    return Decision(offers, x_star.unsqueeze(-2), reasons, expected_gain=expected_gain)


def _target_input(
    state: StepState, outlooks: list[AnyOutlook], optima: Sequence[Tensor] = ()
) -> tuple[Tensor, Tensor]:
    """Where the target is expected to improve most, over all hypotheses, and by what logarithm.

    The options are their locations of interest and their leaders, and any `optima`, one for each.
    """
    options = torch.stack([x for each in outlooks for x in (each.x_star, each.leader)] + [*optima])
    rows = state.at_target(options)
    log_gains = _log_sum([each.log_gain(options) for each in outlooks]).clamp_min(-1e300)
    log_gains = log_gains + state.log_chance(rows.unsqueeze(-2))
    weights = torch.stack([each.log_weight for each in outlooks])
    weights = torch.cat([weights.repeat_interleave(2, dim=0), weights[: len(optima)]])
    is_open = state.is_new(rows) & state.domain.holds(options) & weights.isfinite()
    log_gains = log_gains.masked_fill(~is_open, -math.inf)
    best = log_gains.masked_fill(state.cost(rows) > state.budget, -math.inf).argmax(0, keepdim=True)
    return options.take_along_dim(best.unsqueeze(-1), dim=0)[0], log_gains.amax(0)


def _predicted_optimum(outlooks: list[AnyOutlook]) -> tuple[Tensor, Tensor]:
    """The likeliest hypothesis's `batch x d` optimum, and its gain on the leader in any unit."""
    found = [each.optimum() for each in outlooks]
    optima, gains = (torch.stack(parts) for parts in zip(*found, strict=True))
    likeliest = torch.stack([each.log_weight for each in outlooks]).argmax(0, keepdim=True)
    return optima.take_along_dim(likeliest.unsqueeze(-1), dim=0)[0], gains.gather(0, likeliest)[0]


def _information_offers(outlook: AnyOutlook, reserve: Tensor) -> Offers:
    """Each source's best row under Eq. 19."""
    state, (guide, log_benefit) = outlook.state, outlook.information()
    rows, found = best_offers(state, guide, outlook.x_star, reserve=reserve)
    X = rows.unsqueeze(-2)
    log_scores = log_benefit(X) - state.cost(rows).log() + state.log_chance(X)
    return Offers(rows, log_scores.clamp_min(-1e300).masked_fill(found.isinf(), -math.inf))


def _screening_offers(outlook: AnyOutlook, reserve: Tensor) -> Offers:
    """Each source's best row under Eq. 19, with its own inputs as the location of interest.

    Once the cheap sources have told all they can about the location of interest, the runner-up may
    still be worth a cheap look before the target is paid for.
    """
    state = outlook.state

    def log_benefit(X: Tensor) -> Tensor:
        return outlook.log_worth(without_source(X, state.structure.source_column), X)

    return best_offers(state, log_benefit, outlook.x_star, reserve=reserve)


def _pairing_offers(state: StepState, x: Tensor, offers: Offers, direct: Offers) -> Offers:
    """The best cheap source at the target's next `batch x d` input, unless it has been beside it.

    That checks the predicted optimum, which may then move, and gives the target's run its pair. The
    offer is the target's, at the cheap source's cost.
    """
    rows, is_open = rows_before_the_target(state, x, offers)
    ratio = state.cost(rows) / state.cost(state.at_target(x))
    log_scores = offers.log_scores.masked_fill(ratio > CHEAP_SHARE, -math.inf)
    is_open &= (log_scores == log_scores.amax(0)) & log_scores.isfinite() & state.is_safe(rows)
    is_open &= ~state.is_beside_taken(rows, _BESIDE)
    return Offers(rows, (direct.log_scores.amax(0) - ratio.log()).masked_fill(~is_open, -math.inf))


def _cheap_streak(state: StepState) -> Tensor:
    """How many rows of other sources have followed the target's last."""
    return (state.is_target.flip(-1).cumsum(-1) == 0).sum(-1)


def _wins(offers: Offers, others: Offers) -> Tensor:
    return offers.log_scores.amax(0) >= others.log_scores.amax(0)


def _log_sum(logarithms: list[Tensor]) -> Tensor:
    return torch.stack(logarithms).logsumexp(0)
