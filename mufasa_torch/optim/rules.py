"""How the two stages are put together: as the paper does it, and as the default does."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.acquisition import EIReductionPerCost, VarianceReductionPerCost
from mufasa_torch.acquisition.improvement import log_uncertain_improvement
from mufasa_torch.optim.first_stage import locate, named_rule
from mufasa_torch.optim.second_stage import Offers, best_offers, target_offer
from mufasa_torch.optim.situation import Situation

SECOND_STAGES = ("variance", "ei", "integrated", "target")

REASONS = (
    "greatest reduction in variance at the location of interest for its cost",
    "greatest reduction in expected improvement at the location of interest for its cost",
    "greatest reduction in variance over the whole domain for its cost",
    "the rule samples the target alone",
    "the improvement expected of the target outweighs what another source would reveal",
    "the last chance to confirm the predicted optimum on the target",
)
_TARGET_PAYS, _CONFIRMATION = 4, 5

KAPPA = 1.0
Locate = Callable[[Situation], Tensor]


class Choice(NamedTuple):
    """The outcome of both stages for one row of a step."""

    offers: Offers
    target_X: Tensor  # batch x m x d
    reasons: Tensor  # sources x batch: for each offer, the index in REASONS of why it would win


def paper_rule(situation: Situation, first_stage: Locate | None, second_stage: str) -> Choice:
    """A first stage, then the named second stage, at the plain costs."""
    if second_stage == "integrated":
        return _integrated_variance(situation, first_stage, surcharge=0.0)
    assert first_stage is not None
    x_star = first_stage(situation)
    model, target_X, costs = situation.model, x_star.unsqueeze(-2), situation.costs.model
    if second_stage == "ei":
        acqf = EIReductionPerCost(model, target_X, costs, maximize=situation.goal != "minimize")
    else:
        acqf = VarianceReductionPerCost(model, target_X, costs)
    if second_stage == "target":
        offers = target_offer(situation, x_star, acqf.log_benefit(situation.at_target(target_X)))
    else:
        offers = best_offers(situation, acqf, x_star)
    return Choice(offers, target_X, _all(offers, SECOND_STAGES.index(second_stage)))


def default_fit_rule(situation: Situation, first_stage: Locate | None) -> Choice:
    """The integrated variance, or Eq. 20 after a first stage, with a price on each step."""
    price = _price_of_a_step(situation)
    if first_stage is None:
        return _integrated_variance(situation, None, price)
    x_star = first_stage(situation)
    acqf = VarianceReductionPerCost(situation.model, x_star.unsqueeze(-2), situation.costs.model)
    offers = best_offers(situation, acqf, x_star, price)
    return Choice(offers, x_star.unsqueeze(-2), _all(offers, SECOND_STAGES.index("variance")))


def default_optimisation_rule(situation: Situation, first_stage: Locate) -> Choice:
    """Eq. 19, in which the target also earns the improvement that only it can realise.

    Under Eq. 19 and 20 a sample earns only the uncertainty that it removes, so a source a
    thousand times cheaper can win for ever at a point that is already certain to improve.
    """
    model, maximize = situation.model, situation.goal == "maximize"
    target = situation.structure.target
    x_star = first_stage(situation)
    target_cost = situation.cost(situation.at_target(x_star))
    can_confirm = (target_cost <= situation.budget) & (target in situation.domains)
    is_last = can_confirm & ((situation.budget < 2 * target_cost) | (situation.iterations <= 1))
    if is_last.any():
        optimum, gain = locate(situation, named_rule("mean", situation))
        x_star = optimum.where((is_last & (gain > 0)).unsqueeze(-1), x_star)
        target_cost = situation.cost(situation.at_target(x_star))

    target_X, costs = x_star.unsqueeze(-2), situation.costs.model
    reserve = target_cost.where(situation.iterations > 1, math.inf).where(can_confirm, 0.0)
    # Eq. 20 finds the same row for a source as Eq. 19 does, and is far easier to climb.
    rows, found = best_offers(
        situation,
        VarianceReductionPerCost(model, target_X, costs),
        x_star,
        reserve=reserve,
    )
    benefit = EIReductionPerCost(model, target_X, costs, maximize=maximize)
    log_scores = benefit.log_benefit(rows.unsqueeze(-2)) - situation.cost(rows).log()
    log_scores = (log_scores + situation.log_chance(rows.unsqueeze(-2))).clamp_min(-1e300)
    log_scores = log_scores.masked_fill(found.isinf(), -math.inf)

    mean, variance = model.moments(situation.at_target(target_X))
    gain = (mean[..., 0] - benefit.best_f) * (1 if maximize else -1)
    log_improvement = torch.logaddexp(
        (KAPPA * gain).clamp_min(0.0).log(),
        log_uncertain_improvement(gain, variance[..., 0, 0].sqrt()),
    )
    direct = target_offer(situation, x_star, log_improvement)
    is_direct = direct.log_scores.isfinite()
    offers = Offers(
        direct.rows.where(is_direct.unsqueeze(-1), rows),
        direct.log_scores.where(is_direct, log_scores),
    )

    reasons = torch.where(is_last, _CONFIRMATION, _TARGET_PAYS)
    return Choice(offers, target_X, reasons.where(is_direct, SECOND_STAGES.index("ei")))


def _integrated_variance(
    situation: Situation, first_stage: Locate | None, surcharge: Tensor | float
) -> Choice:
    """Eq. 20 over the whole domain. A first stage only adds a start to the search."""
    generators = situation.generators(purpose=4)
    reference = situation.domain.sample(situation.search.reference_points, generators, blur=False)
    reference = reference.movedim(0, 1).reshape(*situation.model.batch_shape, len(reference), -1)
    acqf = VarianceReductionPerCost(situation.model, reference, situation.costs.model)
    x_star = None if first_stage is None else first_stage(situation)
    offers = best_offers(situation, acqf, x_star, surcharge)
    return Choice(offers, reference, _all(offers, SECOND_STAGES.index("integrated")))


def _price_of_a_step(situation: Situation) -> Tensor:
    """The budget that a step stands for, where both budget and steps are limited.

    Without it a run spends all its steps on cheap sources and leaves its budget unused.
    """
    price = situation.budget / situation.iterations.clamp_min(1)
    return price.where(price.isfinite(), 0.0)


def _all(offers: Offers, reason: int) -> Tensor:
    return torch.full_like(offers.log_scores, reason, dtype=torch.long)
