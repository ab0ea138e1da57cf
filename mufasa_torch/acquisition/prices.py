"""What a run really costs: its own cost, the step that it takes, and the cheap sources' credit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mufasa_torch.acquisition.posteriors import Posteriors
from mufasa_torch.models.ensemble.single_fidelity import FEWEST_ROWS, PRIOR_LOG_ODDS
from mufasa_torch.numerics.device import constant
from mufasa_torch.utils.costs import Costs

# All in runs of the target. Under full trust the cheap sources start with the first amount times
# the root of the number of inputs, and earn the second with each run of the target. Both shrink
# with the square of the trust.
_FIRST_CREDIT, _EARNED_CREDIT = 2.8, 1.0
# An overdraft multiplies their price by `exp(rate * overdraft)`. Beyond the most it is written
# off, or a table of old cheap runs would bar new ones for ever.
_OVERDRAFT_RATE, _MOST_OVERDRAFT = 4.0, 1.0
# The price of a step where nobody has said how many there are.
_USUAL_STEP = 0.02
_REMEMBERED_ROWS = 256


class Prices:
    """The prices of rows at one step.

    Only the target can show that a source misleads. So the cheap sources run on credit, which the
    target's runs renew as far as they bear the sources out. That bounds what a bad source can
    waste, whatever the model makes of it.

    Args:
        posteriors: Those of the step.
        costs: The cost of a row.
        budget: What may still be spent, of shape `batch`; infinite without a limit.
        iterations: How many rows may still be sampled, likewise.
        sources: The ids of the sources on offer.

    Attributes:
        overdraft: How far the cheap sources have overspent, in runs of the target.
        interest: What that adds to the logarithm of their prices.
    """

    def __init__(
        self,
        posteriors: Posteriors,
        costs: Costs,
        budget: Tensor,
        iterations: Tensor,
        sources: Sequence[float],
    ) -> None:
        self._costs, self._budget, self._structure = costs, budget, posteriors.structure
        X = posteriors.X[..., -_REMEMBERED_ROWS:, :].double()
        is_target = posteriors.is_target[..., -_REMEMBERED_ROWS:]
        at_target = posteriors.at_target(posteriors.inputs[..., -_REMEMBERED_ROWS:, :]).double()
        self._unit = costs(at_target[..., -8:, :]).mean(-1)

        # Without a budget, the target is taken to need the root of the number of steps.
        share = (budget / self._unit).where(budget.isfinite(), iterations.sqrt())
        share = share / iterations.clamp_min(1)
        # A step costs what half the budget comes to over the steps that the target can spare.
        self._step = (share / (2 - share.clamp_max(1.0))).clamp_max(1.0)
        self._step = self._step.where(iterations.isfinite(), _USUAL_STEP)

        is_offered = torch.isin(X[..., self._structure.source_column], constant(tuple(sources), X))
        spent = costs(X.where(is_offered.unsqueeze(-1), at_target)).movedim(-1, 0)
        spent = (self._with_step(spent) / self._unit).movedim(0, -1) * is_offered
        if self._structure.knobs:  # The rows of a learning curve come with its last, at no cost.
            runs = torch.cat([at_target, X[..., [self._structure.source_column]]], dim=-1)
            spent[..., :-1] *= runs.diff(dim=-2).any(-1)
        count = posteriors.is_target.sum(-1)
        log_odds = posteriors.log_odds.amin(-1).where(count >= FEWEST_ROWS, PRIOR_LOG_ODDS)
        trust = (-log_odds).sigmoid().square().unsqueeze(-1)
        first = trust * _FIRST_CREDIT * math.sqrt(posteriors.inputs.shape[-1])
        balance = first + (trust * _EARNED_CREDIT).where(is_target, -spent).cumsum(-1)
        written_off = (-balance.amin(-1) - _MOST_OVERDRAFT).relu()
        self.overdraft = (-balance[..., -1] - written_off).relu()
        self.interest = _OVERDRAFT_RATE * self.overdraft

        is_owed = (count == 0) | posteriors.aims.has_optimum
        is_owed &= (self._unit <= budget) & (self._structure.target in sources)
        self._reserve = self._unit.where(iterations > 1, math.inf).where(is_owed, 0.0)

    def log_price(self, rows: Tensor) -> Tensor:
        """Of shape `r x batch`, for `r x batch x (d+1)` rows."""
        interest = self.interest * ~self._structure.is_target(rows)
        return self.log_effort(self._costs.of_rows(rows)) + interest

    def log_effort(self, cost: Tensor) -> Tensor:
        """The logarithm of `r x batch` costs, with the price of the steps that they take."""
        return self._with_step(cost).log()

    def allows(self, rows: Tensor) -> Tensor:
        """Flags for the rows that can be paid for, and leave the target a run if it is owed one."""
        needed = self._costs.of_rows(rows) + self._reserve.where(
            ~self._structure.is_target(rows), 0.0
        )
        return (needed <= self._budget) & needed.isfinite()

    def _with_step(self, cost: Tensor) -> Tensor:
        return cost + self._step * (self._unit - cost).relu()
