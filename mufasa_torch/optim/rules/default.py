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
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.optim.settings import WORTH_TURNING_DOWN, at_full_fidelity
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.rows import with_source, without_source

# The most by which a search commonly raises the logarithm of the best sample's score.
_GAIN_OF_A_SEARCH = 1.0
_UNAFFORDABLE = 1e6


def default_rule(state: StepState, first_stage: Locate | None) -> Decision:
    """Each source's best offer. A `first_stage` takes the place of the default one."""
    posteriors, sources = state.posteriors, list(state.domains)
    prices = Prices(posteriors, state.costs, state.budget, state.iterations, sources)
    rule = _for_an_optimum if posteriors.aims.has_optimum else _for_the_domain
    return rule(state, prices, first_stage)


def _for_an_optimum(state: StepState, prices: Prices, first_stage: Locate | None) -> Decision:
    target, column = state.structure.target, state.structure.source_column
    outlook = Outlook(state.posteriors, state.domain.admits, state.can_run)
    cheap = {kind: domain for kind, domain in _by_kind(state).items() if kind != target}
    # A cheap run need not be placed finely: the target's own search does that.
    ahead = replace(_hasty(state), posteriors=outlook.ahead, domains=cheap)
    if first_stage is not None:
        x_star = first_stage(state if state.is_target.any(-1).all() else ahead)
    elif cheap:
        x_star = locate(
            ahead, LogLookaheadImprovement(outlook).guide, seeds=outlook.best, prices=prices
        )[0]
    else:
        x_star = outlook.best[0]
    stage = LogBenefitPerCost(outlook, x_star.unsqueeze(-2), prices)

    # A pool is scored row by row anyway, so there each row is its own location of interest. That
    # gives a runner-up its cheap look before the target is paid for.
    is_screening = state.domain.candidates is not None and first_stage is None
    found = _cheap_offers(ahead, stage, is_screening)
    if first_stage is None and cheap:
        found = _or_checks(found, replace(state, domains=cheap), stage)
    to_beat = found.log_scores.amax(0) if cheap else torch.full_like(state.budget, -math.inf)
    own, log_gain = _target_offer(state, stage, to_beat, may_search=first_stage is None)
    offers = _by_source(
        state, dict(zip(cheap, zip(*found, strict=True), strict=True)) | {target: own}
    )

    is_target = state.structure.is_target(offers.rows)
    is_last = (state.budget < 2 * state.cost(own[0])) | (state.iterations <= 1)
    reasons = because("credit", offers).where(prices.overdraft > 0, because("improvement", offers))
    reasons = because("confirmation", offers).where(is_last, reasons)
    winner = offers.log_scores.argmax(0, keepdim=True)
    x_won = without_source(offers.rows.take_along_dim(winner.unsqueeze(-1), dim=0)[0], column)
    is_own = is_target.gather(0, winner)[0] | (x_won == outlook.best[0]).all(-1) | is_screening
    return Decision(
        offers,
        x_won.where(is_own.unsqueeze(-1), x_star).unsqueeze(-2),
        reasons.where(is_target, because("screening", offers)),
        expected_gain=lambda: outlook.in_own_units(log_gain.exp()),
    )


def _by_kind(state: StepState) -> dict[int, Domain]:
    """The domains on offer. A target with knobs is a cheap source too, when it is turned down."""
    structure, domains = state.structure, state.domains
    if structure.target not in domains or not structure.knobs_of(structure.target):
        return domains
    free = domains[structure.target]
    return domains | {
        structure.target: at_full_fidelity(free, structure),
        structure.turned_down: free,
    }


def _by_source(state: StepState, by_kind: dict[int, tuple[Tensor, Tensor]]) -> Offers:
    """The offer of each source, given the row and the score of each of its kinds."""
    target, turned_down = state.structure.target, by_kind.get(state.structure.turned_down)
    if turned_down is not None:
        full, low = Offers(*by_kind[target]), Offers(*turned_down)
        by_kind = by_kind | {target: low.where(low.log_scores > full.log_scores, full)}
    return Offers(*map(torch.stack, zip(*map(by_kind.get, state.domains), strict=True)))


def _cheap_offers(ahead: StepState, stage: LogBenefitPerCost, is_screening: bool) -> Offers:
    """The best row of each source in `ahead.domains`."""
    if not ahead.domains:
        return Offers(ahead.taken.movedim(-2, 0)[:0], ahead.budget.unsqueeze(0)[:0])
    x_star, column = stage.target_X[..., 0, :], ahead.structure.source_column

    def own_worth(X: Tensor) -> Tensor:
        return stage.log_worth(without_source(X, column), X)

    guide = own_worth if is_screening else stage.cheap_guide()
    rows, found = best_offers(ahead, guide, x_star, stage.prices)
    is_closed, structure = found.isinf(), ahead.structure
    if structure.turned_down in ahead.domains:
        full = ahead.cost(ahead.at_target(without_source(rows, column)))
        is_dear = ahead.cost(rows) > WORTH_TURNING_DOWN * full
        is_closed |= is_dear & (rows[..., column] == structure.target)
    scores = found if is_screening else _scored(ahead, stage, rows)
    return Offers(rows, scores.masked_fill(is_closed, -math.inf))


def _or_checks(found: Offers, state: StepState, stage: LogBenefitPerCost) -> Offers:
    """The offers of `state.domains`, or where it is worth more, a run at the best predicted point.

    One source has put that point in the lead. Another may show it wrong, and spare the target.
    """
    x, structure = stage.outlook.best[0], state.structure
    rows = with_source(x.expand(len(found.rows), *x.shape), 0, structure.source_column)
    rows[..., structure.source_column] = found.rows[..., structure.source_column]
    # Even a noisy source gets one check, and no more.
    differs = structure.blanked(rows).unsqueeze(-2) != structure.blanked(state.taken)
    is_open = differs.any(-1).all(-1)
    is_open &= ~structure.is_target(rows) & stage.prices.allows(rows) & state.is_new(rows)
    is_open &= torch.stack([each.holds(x) for each in state.domains.values()])
    if not (is_open := is_open & state.can_run(x[None])).any():
        return found
    log_scores = stage.log_check(rows) + state.log_chance(rows.unsqueeze(-2))
    return Offers(rows, log_scores).where(is_open & (log_scores > found.log_scores), found)


def _target_offer(
    state: StepState, stage: LogBenefitPerCost, to_beat: Tensor, may_search: bool
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """The target's `batch x (d+1)` row and its score, and the logarithm of its expected gain.

    Most steps go to a cheap source, so a search is made only where the target might beat it.
    """
    seeds = torch.cat([stage.outlook.best, stage.target_X.movedim(-2, 0)])
    X = seeds
    if may_search:
        sample = state.domain.sample(state.search.raw_samples, state.generators(6), blur=True)
        X = torch.cat([seeds, sample.view(len(sample), *seeds.shape[1:])])

    def best_of(X: Tensor) -> tuple[Tensor, Tensor]:
        rows = state.at_target(X)
        is_open = state.is_new(rows) & state.domain.holds(X)
        scores = _scored(state, stage, rows).masked_fill(~is_open, -math.inf)
        best = (scores - _UNAFFORDABLE * ~stage.prices.allows(rows)).argmax(0, keepdim=True)
        return X.take_along_dim(best.unsqueeze(-1), dim=0)[0], scores.gather(0, best)[0]

    x, log_score = best_of(X)
    is_due = (log_score + _GAIN_OF_A_SEARCH > to_beat) | log_score.isinf()
    if may_search and is_due.any():
        searched = locate(state, stage.target_guide, seeds=seeds, prices=stage.prices)[0]
        x, log_score = best_of(torch.stack([x, searched.where(is_due.unsqueeze(-1), x)]))
    row, log_gain = state.at_target(x), stage.target_guide(x[None, ..., None, :])[0]
    log_gain = log_gain.masked_fill(log_score.isinf(), -math.inf)
    return (row, log_score.masked_fill(~stage.prices.allows(row), -math.inf)), log_gain


def _hasty(state: StepState) -> StepState:
    """The state with shorter climbs, for a score whose last per cent is not worth the time."""
    iterations = math.ceil(state.search.max_iterations / 3)
    return replace(state, search=replace(state.search, max_iterations=iterations))


def _scored(state: StepState, stage: LogBenefitPerCost, rows: Tensor) -> Tensor:
    """The second stage at `r x batch x (d+1)` rows, with their chance of working."""
    X = rows.unsqueeze(-2)
    log_scores = stage.log_benefit(X) - stage.prices.log_price(rows) + state.log_chance(X)
    return log_scores.clamp_min(-1e300)


def _for_the_domain(state: StepState, prices: Prices, first_stage: Locate | None) -> Decision:
    posteriors, effort = state.posteriors, state.search.reference_points
    goal = GLOBAL_GOALS[posteriors.aims.goal](posteriors.aims)
    reference = reference_points(state, effort * goal.oversampling)
    split = replace(state, domains=_by_kind(state))
    if first_stage is None:
        stage = LogIntegratedBenefitPerCost(posteriors, reference, prices)
        offers = best_offers(_hasty(split), stage.guide, None, prices, reference=stage.target_X)
    else:
        x_star = first_stage(state)
        stage = LogIntegratedBenefitPerCost(posteriors, x_star.unsqueeze(-2), prices)
        offers = best_offers(split, stage.guide, x_star, prices)
    offers = _by_source(state, dict(zip(split.domains, zip(*offers, strict=True), strict=True)))

    def remaining() -> Tensor:
        rows = state.at_target(reference)
        mixtures = (posteriors.mixtures[at] for at in posteriors.aims.objectives)
        each = [goal.remaining(m.believe(posteriors.pending).marginals(rows)) for m in mixtures]
        return torch.stack(each).amax(0)

    reason = "integrated" if first_stage is None else "variance"
    return Decision(offers, stage.target_X, because(reason, offers), expected_gain=remaining)
