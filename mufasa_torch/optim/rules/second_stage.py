"""The second stage: each source's best offer for the location of interest (Eq. 19 and 20)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.acquisition.prices import Prices
from mufasa_torch.optim.search.climbs import Score
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.rows import with_source

# The most rows already sampled, and reference points, that are tried as starts.
_MOST_SAMPLES = 128


class Offers(NamedTuple):
    """The best row of each source in `state.domains`."""

    rows: Tensor  # sources x batch x (d+1)
    log_scores: Tensor  # sources x batch: benefit per cost, or minus infinity without an offer

    def where(self, condition: Tensor, other: "Offers") -> "Offers":
        """These offers where the `sources x batch` flags hold, and `other` elsewhere."""
        return Offers(
            self.rows.where(condition.unsqueeze(-1), other.rows),
            self.log_scores.where(condition, other.log_scores),
        )


def best_offers(
    state: StepState,
    log_benefit: Score,
    x_star: Tensor | None,
    prices: Prices | None = None,
    reference: Tensor | None = None,
    is_per_cost: bool = False,
) -> Offers:
    """Search all sources at once.

    Args:
        state: The state of the step.
        log_benefit: The logarithm of the benefit of `r x batch x 1 x (d+1)` rows.
        x_star: A `batch x d` start for every source. The benefit of one location of interest
            peaks at or near it, often too narrowly for raw samples to find.
        prices: Those of the default rule, in place of the plain costs.
        reference: The `batch x m x d` points that the benefit is a mean over. In many dimensions
            they lie far apart, and it has a peak at each.
        is_per_cost: Whether `log_benefit` has already taken the cost into account.
    """
    structure, column = state.structure, state.structure.source_column
    ids = [structure.target if each == structure.turned_down else each for each in state.domains]

    def log_score(X: Tensor) -> Tensor:
        if is_per_cost:
            return log_benefit(X) + state.log_chance(X)
        rows = X.squeeze(-2)
        log_price = state.cost(rows).log() if prices is None else prices.log_price(rows)
        return log_benefit(X) - log_price + state.log_chance(X)

    def allowed(rows: Tensor) -> Tensor:
        is_paid_for = state.cost(rows) <= state.budget if prices is None else prices.allows(rows)
        return state.is_new(rows) & is_paid_for

    samples = _observed_rows(state)
    if reference is not None and reference.shape[-1] > 2:
        peaks = state.at_target(reference[..., :_MOST_SAMPLES, :]).movedim(-2, 0)
        samples = torch.cat([samples[-_MOST_SAMPLES // 4 :], peaks])
    X, values = state.maximize(
        log_score,
        [
            each.with_source(id_, column)
            for id_, each in zip(ids, state.domains.values(), strict=True)
        ],
        purpose=3,
        allowed=allowed,
        seeds=None if x_star is None else state.at_target(x_star).unsqueeze(0),
        samples=samples,
        benefit=log_benefit,
        log_price=None if prices is None else lambda rows: prices.log_effort(state.cost(rows)),
        domains_compete=True,
    )
    X, values = (part.unflatten(0, (len(state.domains), -1)) for part in (X, values))
    log_scores, best = values.max(dim=1, keepdim=True)
    return Offers(X.take_along_dim(best.unsqueeze(-1), dim=1).squeeze(1), log_scores.squeeze(1))


def _observed_rows(state: StepState) -> Tensor:
    """`m x batch x (d+1)` rows already sampled, which end with the latest and then the target's.

    One source beside another's observation reveals their difference, in a narrow peak of benefit.
    """
    order = state.is_target.byte().argsort(dim=-1, stable=True)[..., -_MOST_SAMPLES:]
    return state.taken.take_along_dim(order.unsqueeze(-1), dim=-2).movedim(-2, 0)


def target_offer(state: StepState, x_star: Tensor, log_benefit: Tensor) -> Offers:
    """The target at the `batch x d` location of interest, and no offer from any other source."""
    row = state.at_target(x_star)
    cost = state.cost(row)
    available = (cost <= state.budget) & state.is_new(row.unsqueeze(0))[0]
    if state.structure.target in state.domains:
        available &= state.domains[state.structure.target].contains(x_star)
    log_score = (log_benefit.clamp_min(-1e300) - cost.log()).masked_fill(~available, -math.inf)
    nothing = torch.full_like(log_score, -math.inf)
    log_scores = [
        log_score if source == state.structure.target else nothing for source in state.domains
    ]
    return Offers(row.expand(len(log_scores), *row.shape), torch.stack(log_scores))


def rows_before_the_target(state: StepState, x: Tensor, offers: Offers) -> tuple[Tensor, Tensor]:
    """Each source's `sources x batch x (d+1)` row at `x`, and whether it may precede the target.

    A source that has none of the `offers` is barred by the rule, to keep to the budget.
    """
    rows = torch.stack([with_source(x, s, state.structure.source_column) for s in state.domains])
    inside = torch.stack([domain.contains(x) for domain in state.domains.values()])
    is_affordable = state.cost(rows) + state.cost(state.at_target(x)) <= state.budget
    return rows, inside & state.is_new(rows) & is_affordable & offers.log_scores.isfinite()
