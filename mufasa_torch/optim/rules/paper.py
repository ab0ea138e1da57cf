"""The two stages put together as the paper does it. The default rules build on this."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.acquisition import EIReductionPerCost
from mufasa_torch.acquisition.closed_form import LogVarianceReduction
from mufasa_torch.optim.rules.second_stage import Offers, best_offers, target_offer
from mufasa_torch.optim.search.climbs import Score
from mufasa_torch.optim.state import StepState

SECOND_STAGES = ("variance", "ei", "integrated", "target")

REASONS = {
    "variance": "greatest reduction in variance at the location of interest for its cost",
    "ei": "greatest reduction in expected improvement at the location of interest for its cost",
    "integrated": "greatest reduction in variance over the whole domain for its cost",
    "custom": "highest value of the second stage that was passed",
    "target": "the rule samples the target alone",
    "screening": "greatest addition to the improvement expected of the target, for its cost",
    "improvement": "the improvement expected of the target outweighs what others would reveal",
    "credit": "the cheap sources have used their credit, until the target bears them out",
    "scouting": "the target may fail at its next input, and a cheap run would show it",
    "flat": "all results so far are equal, so the space is still being filled",
    "confirmation": "the last chance to confirm an improvement on the target",
}

Locate = Callable[[StepState], Tensor]


class Decision(NamedTuple):
    """The outcome of both stages for one row of a step."""

    offers: Offers
    target_X: Tensor  # batch x m x d
    reasons: Tensor  # sources x batch: for each offer, the index in REASONS of why it would win
    scores: Tensor | None = None  # sources x batch, where they are not those of the offers
    expected_gain: Callable[[], Tensor] | None = None  # batch, as in `Step`


def paper_rule(state: StepState, first_stage: Locate | None, second_stage: str) -> Decision:
    """A first stage, then the named second stage, at the plain costs."""
    if second_stage == "integrated":
        return _integrated_variance(state, first_stage)
    assert first_stage is not None
    x_star = first_stage(state)
    model, target_X, costs = state.model, x_star.unsqueeze(-2), state.costs.model
    log_benefit: Score
    if second_stage == "ei":
        maximize = state.goal != "minimize"
        log_benefit = EIReductionPerCost(model, target_X, costs, maximize=maximize).log_benefit
    else:
        log_benefit = LogVarianceReduction(model, target_X)
    if second_stage == "target":
        row = state.at_target(target_X).unsqueeze(0)
        offers = target_offer(state, x_star, log_benefit(row)[0])
    else:
        offers = best_offers(state, log_benefit, x_star)
    return Decision(offers, target_X, because(second_stage, offers))


def _integrated_variance(state: StepState, first_stage: Locate | None) -> Decision:
    """Eq. 20 over the whole domain. A first stage only adds a start to the search."""
    reference = reference_points(state, state.search.reference_points)
    x_star = None if first_stage is None else first_stage(state)
    log_benefit = LogVarianceReduction(state.model, reference)
    offers = best_offers(state, log_benefit, x_star, reference=reference)
    return Decision(offers, reference, because("integrated", offers))


def reference_points(state: StepState, count: int) -> Tensor:
    """`batch x count x d` inputs that stand for all the domain in which the target can be run."""
    generators = state.generators(purpose=4)
    reference = state.domain.sample(count, generators, blur=False)
    reference = reference.view(len(reference), *state.model.batch_shape, -1)
    if state.failures is not None:
        # The safe points are repeated in place of the others, so that all replicates have `m`.
        is_safe = state.is_safe(state.at_target(reference))
        is_safe |= ~is_safe.any(0)
        ranks = torch.ones_like(is_safe).cumsum(0) - 1
        order = (~is_safe).byte().argsort(dim=0, stable=True).gather(0, ranks % is_safe.sum(0))
        reference = reference.take_along_dim(order.unsqueeze(-1), dim=0)
    return reference.movedim(0, -2).contiguous()


def because(reason: str, offers: Offers) -> Tensor:
    """The same one of `REASONS` for all offers."""
    return torch.full_like(offers.log_scores, list(REASONS).index(reason), dtype=torch.long)
