"""What `suggest` does unless a second stage is named. It knows how much is left to spend."""

import math

import torch
from torch import Tensor

from mufasa_torch.acquisition import EIReductionPerCost
from mufasa_torch.acquisition.closed_form import LogVarianceReduction
from mufasa_torch.acquisition.improvement import (
    log_improvement,
    log_improvement_reduction,
)
from mufasa_torch.optim.rules.first_stage import locate, named_rule
from mufasa_torch.optim.rules.paper import Choice, Locate, because, integrated_variance
from mufasa_torch.optim.rules.second_stage import Offers, best_offers, target_offer
from mufasa_torch.optim.state import Situation
from mufasa_torch.utils.rows import without_source


def fit_rule(situation: Situation, first_stage: Locate | None) -> Choice:
    """The integrated variance, or Eq. 20 after a first stage, with a price on each step."""
    price = _price_of_a_step(situation)
    if first_stage is None:
        return integrated_variance(situation, None, price)
    x_star = first_stage(situation)
    log_benefit = LogVarianceReduction(situation.model, x_star.unsqueeze(-2))
    offers = best_offers(situation, log_benefit, x_star, price)
    return Choice(offers, x_star.unsqueeze(-2), because("variance", offers))


def optimisation_rule(situation: Situation, first_stage: Locate) -> Choice:
    """Eq. 19, in which the target also earns the improvement that only it can realise.

    Under Eq. 19 and 20 a sample earns only the uncertainty that it removes, so a source a
    thousand times cheaper can win for ever at a point that is already certain to improve.
    """
    x_star = first_stage(situation)
    target_cost = situation.cost(situation.at_target(x_star))
    can_confirm = target_cost <= situation.budget
    can_confirm &= situation.structure.target in situation.domains
    # The other sources leave the target enough of the budget, and the last iteration.
    reserve = target_cost.where(situation.iterations > 1, math.inf).where(can_confirm, 0.0)
    offers = _information_offers(situation, x_star, reserve)

    is_last = can_confirm & ((situation.budget < 2 * target_cost) | (situation.iterations <= 1))
    x_target = x_star
    if is_last.any():
        optimum, gain = locate(situation, named_rule("mean", situation))
        x_target = optimum.where((is_last & (gain > 0)).unsqueeze(-1), x_star)
    direct = target_offer(situation, x_target, _log_improvement(situation, x_target))
    is_direct = direct.log_scores.isfinite()
    reasons = because("confirmation", direct).where(is_last, because("improvement", direct))
    reasons = reasons.where(is_direct, because("ei", offers))
    offers = direct.where(is_direct, offers)
    target_wins = is_direct.gather(0, offers.log_scores.argmax(0, keepdim=True))[0]
    x_star = x_target.where(target_wins.unsqueeze(-1), x_star)

    # In a box the best rival is a neighbour of the location of interest, and tells nothing new.
    if situation.domain.candidates is not None and target_wins.any():
        rivals = _screening_offers(situation, x_star, reserve)
        is_better = target_wins & ~is_direct & (rivals.log_scores > offers.log_scores)
        offers = rivals.where(is_better, offers)
        reasons = because("screening", rivals).where(is_better, reasons)
    return Choice(offers, x_star.unsqueeze(-2), reasons)


def _screening_offers(situation: Situation, x_star: Tensor, reserve: Tensor) -> Offers:
    """Each source's best row under Eq. 19, with its own inputs as the location of interest.

    Once the cheap sources have told all they can about `x_star`, the runner-up may still be worth
    a cheap look before the target is paid for.
    """
    column, best = (
        situation.structure.source_column,
        situation.model.best(situation.goal == "maximize"),
    )

    def log_benefit(X: Tensor) -> Tensor:
        at_target = situation.at_target(without_source(X, column))
        model = situation.model
        rows = model.project(torch.cat([at_target, X], dim=-2))
        covariance = model.own_covariance(rows)
        noise = rows.points.take(model.noise)[..., 1]
        reduction = covariance[..., 0, 1].square() / (covariance[..., 1, 1] + noise)
        gain = model.projected_mean(rows)[..., 0] - best
        return log_improvement_reduction(gain, covariance[..., 0, 0], reduction)

    return best_offers(situation, log_benefit, x_star, reserve=reserve)


def _information_offers(situation: Situation, x_star: Tensor, reserve: Tensor) -> Offers:
    """Each source's best row under Eq. 19."""
    arguments = situation.model, x_star.unsqueeze(-2)
    # At a fixed cost Eq. 20 has the same best row, and is far easier to climb.
    rows, found = best_offers(situation, LogVarianceReduction(*arguments), x_star, reserve=reserve)
    benefit = EIReductionPerCost(
        *arguments, situation.costs.model, maximize=situation.goal == "maximize"
    )
    log_scores = benefit.log_benefit(rows.unsqueeze(-2)) - situation.cost(rows).log()
    log_scores = (log_scores + situation.log_chance(rows.unsqueeze(-2))).clamp_min(-1e300)
    return Offers(rows, log_scores.masked_fill(found.isinf(), -math.inf))


def _log_improvement(situation: Situation, x: Tensor) -> Tensor:
    """The logarithm of the target's expected improvement at `batch x d` inputs."""
    maximize = situation.goal == "maximize"
    mean, variance = situation.model.moments(situation.at_target(x.unsqueeze(-2)))
    gain = (mean[..., 0] - situation.model.best(maximize)) * (1 if maximize else -1)
    return log_improvement(gain, variance[..., 0, 0].sqrt())


def _price_of_a_step(situation: Situation) -> Tensor:
    """What a step is worth in budget, where both budget and steps are limited.

    Without it a run spends all its steps on cheap sources and leaves its budget unused. It starts
    at the budget for each step left, and outweighs every cost once that would buy the target.
    """
    per_step = situation.budget / situation.iterations.clamp_min(1)
    first = situation.model.is_target().byte().argmax(-1)[..., None, None]
    target_cost = situation.cost(situation.taken.take_along_dim(first, dim=-2).squeeze(-2))
    share = (per_step / target_cost).clamp_max(0.99)
    price = per_step / (1 - share)
    return price.where(price.isfinite(), 0.0)
