"""The default rule for a fit: the fall in the target's variance over the domain, for its price."""

import math
from functools import reduce

import torch
from torch import Tensor

from mufasa_torch.acquisition.closed_form import LogVarianceReduction
from mufasa_torch.optim.rules.paper import (
    Decision,
    Locate,
    because,
    integrated_variance,
    reference_points,
)
from mufasa_torch.optim.rules.second_stage import Offers, best_offers
from mufasa_torch.optim.state import StepState


def fit_rule(state: StepState, first_stage: Locate | None) -> Decision:
    """The integrated variance, or Eq. 20 after a first stage, with a price on each step."""
    price, reference = _price_of_a_step(state), reference_points(state)
    if first_stage is None:
        each = [
            integrated_variance(hypothesis, None, price).offers.weighted(log_weight)
            for hypothesis, log_weight in state.hypotheses()
        ]
        offers = reduce(Offers.better, each)
        target_X, reason = reference, "integrated"
    else:
        x_star = first_stage(state)
        target_X, reason = x_star.unsqueeze(-2), "variance"
        offers = best_offers(state, LogVarianceReduction(state.model, target_X), x_star, price)
    error = _predicted_error(state, state.at_target(reference))
    return Decision(offers, target_X, because(reason, offers), expected_gain=error)


def _predicted_error(state: StepState, rows: Tensor) -> Tensor:
    """The root mean square error that the model's mean is expected to have at the `rows`."""
    mean, squares = state.model.mean(rows), torch.zeros_like(state.budget)
    for hypothesis, log_weight in state.hypotheses():
        model = hypothesis.model
        seen = model.project(rows)
        by_row = model.variance(seen) + (model.projected_mean(seen) - mean).square()
        squares = squares + log_weight.exp() * by_row.mean(-1)
    return squares.sqrt()


def _price_of_a_step(state: StepState) -> Tensor:
    """What a step is worth in budget, where both budget and steps are limited.

    Without it a run spends all its steps on cheap sources and leaves its budget unused. It starts
    at the budget for each step left, and outweighs every cost once that would buy the target.
    """
    per_step = state.budget / state.iterations.clamp_min(1)
    first = state.model.is_target().byte().argmax(-1)[..., None, None]
    x = state.domain.snap(state.taken_inputs.take_along_dim(first, dim=-2).squeeze(-2))
    share = (per_step / state.cost(state.at_target(x))).clamp_max(0.99)
    price = per_step / (1 - share)
    return price.where(price < math.inf, 0.0)
