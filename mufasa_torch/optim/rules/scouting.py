"""Where sources fail together, a cheap one goes first to an input at which the target may fail."""

import math
from collections.abc import Callable

from mufasa_torch.optim.rules.paper import Decision, because
from mufasa_torch.optim.rules.second_stage import Offers, rows_before_the_target
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.rows import without_source

# After so many cheap runs in a row, a scout must save more in proportion.
_USUAL_SCOUTS = 4


def scout_first(state: StepState, rule: Callable[[StepState], Decision]) -> Decision:
    """The decision of `rule`, unless a cheap run is expected to save the target more than it costs.

    Its offer is the target's, times the ratio of that saving to its own cost.
    """
    decision, structure = rule(state), state.structure
    if state.failures is None or structure.target not in state.domains:
        return decision
    position = list(state.domains).index(structure.target)
    row, log_score = (part[position] for part in decision.offers)
    saving = state.failures.shared_risk(row.unsqueeze(0))[0] * state.cost(row)

    x = without_source(row, structure.source_column)
    rows, is_open = rows_before_the_target(state, x, decision.offers)
    # Each scout moves a safe edge a little. Without a price on their number, they would creep on.
    since = (state.is_target.flip(-1).cumsum(-1) == 0).sum(-1)
    is_open &= saving > state.cost(rows) * (since / _USUAL_SCOUTS).clamp_min(1.0)
    is_open &= log_score >= decision.offers.log_scores.amax(0)
    log_scores = (log_score + (saving / state.cost(rows)).log()).masked_fill(~is_open, -math.inf)
    scouts = Offers(rows, log_scores)
    return decision._replace(
        offers=scouts.where(is_open, decision.offers),
        reasons=because("scouting", scouts).where(is_open, decision.reasons),
    )
