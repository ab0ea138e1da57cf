"""While all results are equal, a model has nothing to go on, and the space is filled instead."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from mufasa_torch.models.outcomes import SourceModel
from mufasa_torch.optim.rules.paper import Decision, because
from mufasa_torch.optim.rules.second_stage import Offers
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.rows import with_source

# Each cheap source gets this much for every unit that the target does, which may differ from them.
_CHEAP_LEAD = 4.0
_SAMPLES = 128


def is_flat(model: SourceModel) -> Tensor:
    """`batch` flags for the replicates in which no source has given two different results."""
    sources, order = model.train_X[..., model.structure.source_column].sort(-1)
    is_same_source = sources.diff() == 0
    differs = is_same_source & (model.train_Y.squeeze(-1).gather(-1, order).diff() != 0)
    return is_same_source.any(-1) & ~differs.any(-1)


def fill_while_flat(
    state: StepState, rule: Callable[[StepState], Decision], is_flat: Tensor
) -> Decision:
    """The decision of `rule`, but in flat replicates each offer is moved to the widest gap.

    The source that has had least of its share of the spending wins. One that the rule bars, to
    keep to the budget, stays barred.
    """
    decision = rule(state)
    column = state.structure.source_column
    costs = state.cost(
        state.taken.where(_is_on_offer(state), decision.offers.rows[0, ..., None, :])
    )
    rows, log_scores = [], []
    for source in state.domains:
        row, is_open = _widest_gap(state, source)
        spent = (costs * (state.taken[..., column] == source)).sum(-1) + state.cost(row)
        weight = _CHEAP_LEAD if source == state.structure.target else 1.0
        rows.append(row)
        log_scores.append((-(weight * spent).log()).masked_fill(~is_open, -math.inf))
    filling = Offers(torch.stack(rows), torch.stack(log_scores))
    filling.log_scores.masked_fill_(decision.offers.log_scores.isinf(), -math.inf)

    fills = (is_flat & filling.log_scores.isfinite().any(0)).expand_as(decision.reasons)
    gain = decision.expected_gain
    assert gain is not None
    return decision._replace(
        offers=filling.where(fills, decision.offers),
        reasons=because("flat", filling).where(fills, decision.reasons),
        expected_gain=lambda: gain().masked_fill(is_flat, math.inf),
    )


def _is_on_offer(state: StepState) -> Tensor:
    """`batch x t x 1` flags for the taken rows of the sources on offer. Others may have no cost."""
    ids = state.taken[..., [state.structure.source_column]]
    return torch.isin(ids, ids.new_tensor(list(state.domains)))


def _widest_gap(state: StepState, source: int) -> tuple[Tensor, Tensor]:
    """The source's `batch x (d+1)` row farthest from all inputs tried, and whether it has one."""
    domain = state.domains[source]
    X = domain.sample(_SAMPLES, state.generators(purpose=5), blur=False)
    X = X.view(len(X), *state.model.batch_shape, -1)
    # Distances wrap round the box, or its corners would always lie farthest.
    apart = ((X.unsqueeze(-2) - state.taken_inputs) / state.domain.width).abs()
    is_wrapped = torch.ones_like(domain.width, dtype=torch.bool)
    is_wrapped[[*domain.categories, *domain.stepped]] = False
    gap = apart.minimum(1 - apart).where(is_wrapped, apart).norm(dim=-1).amin(-1)
    rows = with_source(X, source, state.structure.source_column)
    is_open = state.is_new(rows) & (state.cost(rows) <= state.budget) & domain.contains(X)
    gap, best = gap.masked_fill(~(is_open & state.is_safe(rows)), -1).max(0, keepdim=True)
    return rows.take_along_dim(best.unsqueeze(-1), dim=0)[0], gap[0] >= 0
