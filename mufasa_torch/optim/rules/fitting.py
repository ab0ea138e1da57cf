"""The default rule for a fit: the fall in the target's variance over the domain, for its price."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from mufasa_torch.acquisition.closed_form import LogVarianceReduction
from mufasa_torch.models.snapshot import Projection, Snapshot
from mufasa_torch.optim.rules.paper import Decision, Locate, because, reference_points
from mufasa_torch.optim.rules.second_stage import Offers, best_offers
from mufasa_torch.optim.state import StepState


def fit_rule(state: StepState, first_stage: Locate | None) -> Decision:
    """The integrated variance, or Eq. 20 after a first stage, with a price on each step."""
    price, reference = _price_of_a_step(state), reference_points(state)
    hypotheses, rows = state.hypotheses(), state.at_target(reference)
    target_X, reason = reference, "integrated"
    if state.outcomes is not None:
        offers = reduce(Offers.better, _offers_for_several(state, reference, price))
        objectives = state.outcomes.aims.objectives
        moments = [h.outcomes.moments(rows)[..., objectives] for h, _ in hypotheses if h.outcomes]
    elif first_stage is None:
        benefits = [LogVarianceReduction(each.model, reference) for each, _ in hypotheses]
        offers = reduce(Offers.better, _offers_for_one(hypotheses, benefits, reference, price))
        moments = [_moments(each.model, each.targets) for each in benefits]
    else:
        x_star = first_stage(state)
        target_X, reason = x_star.unsqueeze(-2), "variance"
        offers = best_offers(state, LogVarianceReduction(state.model, target_X), x_star, price)
        moments = [_moments(each.model, each.model.project(rows)) for each, _ in hypotheses]
    error = _predicted_error(moments, [log_weight for _, log_weight in hypotheses])
    offers = _sparing_the_target(state, offers)
    return Decision(offers, target_X, because(reason, offers), expected_gain=error)


def _sparing_the_target(state: StepState, offers: Offers) -> Offers:
    """There is no fit without a row of the target, so the other sources must leave it one.

    Until then they may take half the iterations, and the budget but for that row.
    """
    is_target = offers.rows[..., state.structure.source_column] == state.structure.target
    costs, is_open = state.cost(offers.rows), is_target & offers.log_scores.isfinite()
    is_waiting = is_open.any(0) & ~state.is_target.any(-1)
    is_too_dear = costs + costs.where(is_open, 0.0).sum(0) > state.budget
    is_barred = (
        is_waiting & ~is_target & (is_too_dear | (state.iterations <= state.taken.shape[-2]))
    )
    return Offers(offers.rows, offers.log_scores.masked_fill(is_barred, -math.inf))


def _offers_for_one(
    hypotheses: list[tuple[StepState, Tensor]],
    benefits: list[LogVarianceReduction],
    reference: Tensor,
    price: Tensor,
) -> Iterator[Offers]:
    """Under the joint model, and then under the rival, to which only the target tells anything."""
    (state, log_weight), target = hypotheses[0], hypotheses[0][0].structure.target
    yield best_offers(state, benefits[0], None, price, reference=reference).weighted(log_weight)
    if len(hypotheses) > 1 and target in state.domains:
        rival, log_weight = hypotheses[1]
        alone = replace(rival, domains={target: state.domains[target]})
        rows, own = best_offers(alone, benefits[1], None, price, reference=reference)
        log_scores = [
            own if s == target else torch.full_like(own, -math.inf) for s in state.domains
        ]
        yield Offers(rows, torch.cat(log_scores)).weighted(log_weight)


def _offers_for_several(state: StepState, reference: Tensor, price: Tensor) -> Iterator[Offers]:
    """Under each hypothesis, by the sum of the outcomes' falls as shares of their spreads."""
    assert state.outcomes is not None
    mean, std = state.outcomes.moments(state.at_target(reference))
    aims = state.outcomes.aims
    log_units = (mean.var(-2, correction=0) + std.square().mean(-2)).log()
    log_weights = torch.full_like(log_units, -math.inf)
    log_weights[..., aims.objectives] = -log_units[..., aims.objectives]
    for hypothesis, log_weight in state.hypotheses():
        assert hypothesis.outcomes is not None
        log_benefit = hypothesis.outcomes.log_reduction(reference, log_weights)
        offers = best_offers(hypothesis, log_benefit, None, price, reference=reference)
        yield offers.weighted(log_weight)


def _predicted_error(moments: list[Tensor], log_weights: list[Tensor]) -> Tensor:
    """The root mean square error that the model's mean is expected to have.

    It takes each hypothesis's `2 x batch x n x o` means and standard deviations of the outcomes
    that are fitted. Of several outcomes it is the greatest.
    """
    joint_mean = moments[0][0]
    squares = [
        log_weight.exp().unsqueeze(-1) * (std.square() + (mean - joint_mean).square()).mean(-2)
        for (mean, std), log_weight in zip(moments, log_weights, strict=True)
    ]
    return torch.stack(squares).sum(0).amax(-1).sqrt()


def _moments(model: Snapshot, seen: Projection) -> Tensor:
    return torch.stack([model.projected_mean(seen), model.variance(seen).sqrt()]).unsqueeze(-1)


def _price_of_a_step(state: StepState) -> Tensor:
    """What a step is worth in budget, where both budget and steps are limited.

    Without it a run spends all its steps on cheap sources and leaves its budget unused. It starts
    at the budget for each step left, and outweighs every cost once that would buy the target.
    """
    per_step = state.budget / state.iterations.clamp_min(1)
    first = state.is_target.byte().argmax(-1)[..., None, None]
    x = state.domain.snap(state.taken_inputs.take_along_dim(first, dim=-2).squeeze(-2))
    share = (per_step / state.cost(state.at_target(x))).clamp_max(0.99)
    price = per_step / (1 - share)
    return price.where(price < math.inf, 0.0)
