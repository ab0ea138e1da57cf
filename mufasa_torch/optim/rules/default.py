"""The default rule: the searches that maximise its two stages."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mufasa_torch.acquisition.goals import GLOBAL_GOALS
from mufasa_torch.acquisition.goals.optimum import (
    LogBenefitPerCost,
    LogLookaheadImprovement,
    Outlook,
)
from mufasa_torch.acquisition.integrated import LogIntegratedBenefitPerCost
from mufasa_torch.acquisition.prices import Prices
from mufasa_torch.optim.rules.first_stage import locate
from mufasa_torch.optim.rules.paper import Decision, Locate, because, reference_points
from mufasa_torch.optim.rules.second_stage import Offers, best_offers
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.rows import without_source


def default_rule(state: StepState, first_stage: Locate | None) -> Decision:
    """Each source's best offer. A `first_stage` takes the place of the default one."""
    posteriors, sources = state.posteriors, list(state.domains)
    prices = Prices(posteriors, state.costs, state.budget, state.iterations, sources)
    rule = _for_an_optimum if posteriors.aims.has_optimum else _for_the_domain
    return rule(state, prices, first_stage)


def _for_an_optimum(state: StepState, prices: Prices, first_stage: Locate | None) -> Decision:
    target, column = state.structure.target, state.structure.source_column
    outlook = Outlook(state.posteriors, state.domain.admits, state.can_run)
    ahead = replace(state, posteriors=outlook.ahead)
    cheap = {source: domain for source, domain in state.domains.items() if source != target}
    if first_stage is not None:
        x_star = first_stage(state if state.is_target.any(-1).all() else ahead)
    elif cheap:
        x_star = locate(ahead, LogLookaheadImprovement(outlook).guide, seeds=outlook.best)[0]
    else:
        x_star = outlook.best[0]
    stage = LogBenefitPerCost(outlook, x_star.unsqueeze(-2), prices)

    if first_stage is None:
        seeds = torch.cat([outlook.best, x_star.unsqueeze(0)])
        x_target, log_gain = locate(state, stage.target_guide, seeds=seeds, is_per_cost=True)
    else:
        x_target, log_gain = _the_better(state, stage, torch.stack([x_star, outlook.best[0]]))
    rows = {target: state.at_target(x_target)}
    is_found = {target: log_gain.isfinite() & prices.allows(rows[target])}

    # A pool is scored row by row anyway, so there each row is its own location of interest. That
    # gives a runner-up its cheap look before the target is paid for.
    is_screening = state.domain.candidates is not None and first_stage is None

    def own_worth(X: Tensor) -> Tensor:
        return stage.log_worth(without_source(X, column), X)

    if cheap:
        benefit = own_worth if is_screening else stage.cheap_guide()
        found = best_offers(replace(ahead, domains=cheap), benefit, x_star, prices)
        rows |= dict(zip(cheap, found.rows, strict=True))
        is_found |= dict(zip(cheap, found.log_scores.isfinite(), strict=True))
    X = torch.stack([rows[source] for source in state.domains]).unsqueeze(-2)
    is_target = state.structure.is_target(X[..., 0, :])
    log_benefits = stage.log_benefit(X)
    if is_screening and cheap:
        log_benefits = log_benefits.where(is_target, own_worth(X))
    log_scores = log_benefits - prices.log_price(X[..., 0, :]) + state.log_chance(X)
    is_open = torch.stack([is_found[source] for source in state.domains])
    offers = Offers(X[..., 0, :], log_scores.clamp_min(-1e300).masked_fill(~is_open, -math.inf))

    is_last = (state.budget < 2 * state.cost(rows[target])) | (state.iterations <= 1)
    reasons = because("credit", offers).where(prices.overdraft > 0, because("improvement", offers))
    reasons = because("confirmation", offers).where(is_last, reasons)
    reasons = reasons.where(is_target, because("ei", offers))
    winner = offers.log_scores.argmax(0, keepdim=True)
    is_own = is_target.gather(0, winner)[0] | is_screening
    x_won = without_source(offers.rows.take_along_dim(winner.unsqueeze(-1), dim=0)[0], column)
    gain = stage.target_guide(x_target[None, ..., None, :])[0].where(log_gain.isfinite(), -math.inf)
    return Decision(
        offers,
        x_won.where(is_own.unsqueeze(-1), x_star).unsqueeze(-2),
        reasons,
        expected_gain=lambda: outlook.in_own_units(gain.exp()),
    )


def _the_better(state: StepState, stage: LogBenefitPerCost, X: Tensor) -> tuple[Tensor, Tensor]:
    """The `batch x d` input among `r x batch x d` where the target gains most, and the log gain."""
    log_gains = stage.target_guide(X.unsqueeze(-2)).clamp_min(-1e300)
    is_open = state.is_new(state.at_target(X)) & state.domain.holds(X)
    log_gain, best = log_gains.masked_fill(~is_open, -math.inf).max(0, keepdim=True)
    return X.take_along_dim(best.unsqueeze(-1), dim=0)[0], log_gain[0]


def _for_the_domain(state: StepState, prices: Prices, first_stage: Locate | None) -> Decision:
    posteriors, effort = state.posteriors, state.search.reference_points
    goal = GLOBAL_GOALS[posteriors.aims.goal](posteriors.aims)
    reference = reference_points(state, effort * goal.oversampling)
    if first_stage is None:
        stage = LogIntegratedBenefitPerCost(posteriors, reference, prices)
        offers = best_offers(state, stage.guide, None, prices, reference=stage.target_X)
    else:
        x_star = first_stage(state)
        stage = LogIntegratedBenefitPerCost(posteriors, x_star.unsqueeze(-2), prices)
        offers = best_offers(state, stage.guide, x_star, prices)

    def remaining() -> Tensor:
        rows = state.at_target(reference)
        mixtures = (posteriors.mixtures[at] for at in posteriors.aims.objectives)
        each = [goal.remaining(m.believe(posteriors.pending).marginals(rows)) for m in mixtures]
        return torch.stack(each).amax(0)

    reason = "integrated" if first_stage is None else "variance"
    return Decision(offers, stage.target_X, because(reason, offers), expected_gain=remaining)
