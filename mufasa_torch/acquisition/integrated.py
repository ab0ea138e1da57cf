"""The default rule's second stage for a goal that concerns the whole domain."""

import math
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from mufasa_torch.acquisition.aims import GoalOption
from mufasa_torch.acquisition.closed_form import LogVarianceReduction
from mufasa_torch.acquisition.combined import LogWeightedReduction
from mufasa_torch.acquisition.goals import GLOBAL_GOALS
from mufasa_torch.acquisition.posteriors import Posteriors
from mufasa_torch.acquisition.prices import Prices
from mufasa_torch.acquisition.stages import SecondStage, read_posteriors, read_prices
from mufasa_torch.utils.checks import DataError, check_rows
from mufasa_torch.utils.costs import CostsOption


class LogIntegratedBenefitPerCost(SecondStage):
    """The fall in the target's variance over the domain, weighted as the goal asks, per price.

    Args:
        model: A `MultiFidelityEnsemble`, or a `ModelList` with one for each outcome.
        target_X: `(model batch) x n x d` inputs that stand for the domain. For a threshold, a
            sixteenth of them become the locations of interest: those near the crossing.
        costs: A cost for each source id, or a BoTorch cost model.
        goal: `"fit"` or `"threshold"`.
        threshold, X_pending, remaining_budget, remaining_iterations: As for `suggest`.

    Attributes:
        target_X: The locations of interest.

    Example:
        >>> acqf = LogIntegratedBenefitPerCost(model, sobol_points, {0: 10.0, 1: 1.0})
        >>> row, _ = optimize_acqf_mixed(acqf, box, q=1, fixed_features_list=sources, **effort)
    """

    def __init__(
        self,
        model: Model | Posteriors,
        target_X: Tensor,
        costs: CostsOption | Prices,
        goal: GoalOption = "fit",
        *,
        threshold: float | None = None,
        X_pending: Tensor | None = None,
        remaining_budget: Any = None,
        remaining_iterations: Any = None,
    ) -> None:
        limits = {
            "remaining_budget": remaining_budget,
            "remaining_iterations": remaining_iterations,
        }
        rebuild = partial(type(self), model, target_X, costs, goal, threshold=threshold, **limits)
        if not isinstance(model, Posteriors):
            model = read_posteriors(model, goal, X_pending, costs, threshold=threshold)
        super().__init__(model, X_pending, rebuild)
        self.posteriors, aims = model, model.aims
        if aims.has_optimum:
            raise DataError(f"`goal` must be one of {list(GLOBAL_GOALS)}, but is {goal!r}.")
        check_rows("target_X", target_X, model.structure.num_columns - 1, ", without the source")
        if not isinstance(costs, Prices):
            costs = read_prices(model, costs, remaining_budget, remaining_iterations)
        self.prices, self.goal = costs, GLOBAL_GOALS[aims.goal](aims)

        with torch.no_grad():
            X = target_X.detach().expand(*model.X.shape[:-2], -1, -1)
            self.target_X, log_weights = self._locate(X)
            share = (model.log_weights.exp()[..., None, None] * model.selection).sum(0)
            is_wanted = model.table.is_given & aims.is_objective(share)
            by_source = (is_wanted.double() @ share.mT).log()
            parts = [
                LogVarianceReduction(member, self.target_X, log_weights[..., at].exp())
                for member, at in zip(model.members, model.outcome_of, strict=True)
            ]
        self.guide = LogWeightedReduction(parts, by_source)

    def log_benefit(self, X: Tensor) -> Tensor:
        return self.guide(X)

    def _locate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The locations of interest among `batch x n x d` inputs, and each outcome's log weight."""
        weights = self.posteriors.log_weights.exp()[..., None, None]
        means, stds = self.posteriors.moments(X)
        mean = (weights * means).sum(0)
        std = (weights * (stds.square() + (means - mean).square())).sum(0).sqrt()
        if self.goal.oversampling > 1:
            count = math.ceil(X.shape[-2] / self.goal.oversampling)
            marks = (torch.arange(count, device=X.device) + 0.5) / count
            shares = self.goal.log_interest(mean, std).logsumexp(-1).softmax(-1).cumsum(-1)
            chosen = torch.searchsorted(
                shares, marks.to(shares).expand(*X.shape[:-2], -1).contiguous()
            )
            chosen = chosen.clamp_max(X.shape[-2] - 1).unsqueeze(-1)
            X, mean, std = (each.take_along_dim(chosen, dim=-2) for each in (X, mean, std))
        return X, self.goal.log_weight(mean, std)
