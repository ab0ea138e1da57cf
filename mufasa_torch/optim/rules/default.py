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
from mufasa_torch.optim.rules.paper import Decision, Locate, because, integrated_variance
from mufasa_torch.optim.rules.second_stage import Offers, best_offers, target_offer
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.rows import without_source


def fit_rule(state: StepState, first_stage: Locate | None) -> Decision:
    """The integrated variance, or Eq. 20 after a first stage, with a price on each step."""
    price = _price_of_a_step(state)
    if first_stage is None:
        return integrated_variance(state, None, price)
    x_star = first_stage(state)
    log_benefit = LogVarianceReduction(state.model, x_star.unsqueeze(-2))
    offers = best_offers(state, log_benefit, x_star, price)
    return Decision(offers, x_star.unsqueeze(-2), because("variance", offers))


def optimisation_rule(state: StepState, first_stage: Locate) -> Decision:
    """Eq. 19, in which the target also earns the improvement that only it can realise.

    Under Eq. 19 and 20 a sample earns only the uncertainty that it removes, so a source a
    thousand times cheaper can win for ever at a point that is already certain to improve.
    """
    x_star = first_stage(state)
    target_cost = state.cost(state.at_target(x_star))
    can_confirm = target_cost <= state.budget
    can_confirm &= state.structure.target in state.domains
    # The other sources leave the target enough of the budget, and the last iteration.
    reserve = target_cost.where(state.iterations > 1, math.inf).where(can_confirm, 0.0)
    offers = _information_offers(state, x_star, reserve)

    is_last = can_confirm & ((state.budget < 2 * target_cost) | (state.iterations <= 1))
    x_target = x_star
    if is_last.any():
        optimum, gain = locate(state, named_rule("mean", state))
        x_target = optimum.where((is_last & (gain > 0)).unsqueeze(-1), x_star)
    direct = target_offer(state, x_target, _log_improvement(state, x_target))
    is_direct = direct.log_scores.isfinite()
    reasons = because("confirmation", direct).where(is_last, because("improvement", direct))
    reasons = reasons.where(is_direct, because("ei", offers))
    offers = direct.where(is_direct, offers)
    target_wins = is_direct.gather(0, offers.log_scores.argmax(0, keepdim=True))[0]
    x_star = x_target.where(target_wins.unsqueeze(-1), x_star)

    # In a box the best rival is a neighbour of the location of interest, and tells nothing new.
    if state.domain.candidates is not None and target_wins.any():
        rivals = _screening_offers(state, x_star, reserve)
        is_better = target_wins & ~is_direct & (rivals.log_scores > offers.log_scores)
        offers = rivals.where(is_better, offers)
        reasons = because("screening", rivals).where(is_better, reasons)
    return Decision(offers, x_star.unsqueeze(-2), reasons)


def _screening_offers(state: StepState, x_star: Tensor, reserve: Tensor) -> Offers:
    """Each source's best row under Eq. 19, with its own inputs as the location of interest.

    Once the cheap sources have told all they can about `x_star`, the runner-up may still be worth
    a cheap look before the target is paid for.
    """
    column, best = (
        state.structure.source_column,
        state.model.best(state.goal == "maximize"),
    )

    def log_benefit(X: Tensor) -> Tensor:
        at_target = state.at_target(without_source(X, column))
        model = state.model
        rows = model.project(torch.cat([at_target, X], dim=-2))
        covariance = model.own_covariance(rows)
        noise = rows.points.take(model.noise)[..., 1]
        reduction = covariance[..., 0, 1].square() / (covariance[..., 1, 1] + noise)
        gain = model.projected_mean(rows)[..., 0] - best
        return log_improvement_reduction(gain, covariance[..., 0, 0], reduction)

    return best_offers(state, log_benefit, x_star, reserve=reserve)


def _information_offers(state: StepState, x_star: Tensor, reserve: Tensor) -> Offers:
    """Each source's best row under Eq. 19."""
    arguments = state.model, x_star.unsqueeze(-2)
    # At a fixed cost Eq. 20 has the same best row, and is far easier to climb.
    rows, found = best_offers(state, LogVarianceReduction(*arguments), x_star, reserve=reserve)
    benefit = EIReductionPerCost(*arguments, state.costs.model, maximize=state.goal == "maximize")
    log_scores = benefit.log_benefit(rows.unsqueeze(-2)) - state.cost(rows).log()
    log_scores = (log_scores + state.log_chance(rows.unsqueeze(-2))).clamp_min(-1e300)
    return Offers(rows, log_scores.masked_fill(found.isinf(), -math.inf))


def _log_improvement(state: StepState, x: Tensor) -> Tensor:
    """The logarithm of the target's expected improvement at `batch x d` inputs."""
    maximize = state.goal == "maximize"
    mean, variance = state.model.moments(state.at_target(x.unsqueeze(-2)))
    gain = (mean[..., 0] - state.model.best(maximize)) * (1 if maximize else -1)
    return log_improvement(gain, variance[..., 0, 0].sqrt())


def _price_of_a_step(state: StepState) -> Tensor:
    """What a step is worth in budget, where both budget and steps are limited.

    Without it a run spends all its steps on cheap sources and leaves its budget unused. It starts
    at the budget for each step left, and outweighs every cost once that would buy the target.
    """
    per_step = state.budget / state.iterations.clamp_min(1)
    first = state.model.is_target().byte().argmax(-1)[..., None, None]
    target_cost = state.cost(state.taken.take_along_dim(first, dim=-2).squeeze(-2))
    share = (per_step / target_cost).clamp_max(0.99)
    price = per_step / (1 - share)
    return price.where(price.isfinite(), 0.0)
