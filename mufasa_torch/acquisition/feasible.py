"""Both stages for a model of several outcomes, with constraints and one objective or several."""

import math
from collections.abc import Mapping

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import ModelList
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims, GoalOption, LimitsOption
from mufasa_torch.models.ensemble.model import mixture_of
from mufasa_torch.models.outcomes import OutcomeTable, read_outcome_models
from mufasa_torch.models.preposterior import Preposterior
from mufasa_torch.utils.checks import DataError, check_rows
from mufasa_torch.utils.costs import Costs, CostsOption
from mufasa_torch.utils.rows import without_source


class _OfSeveralOutcomes(AcquisitionFunction):
    """Holds the aims, and the front of the target's feasible observations."""

    cells: Tensor

    def __init__(
        self,
        model: ModelList,
        goal: GoalOption,
        outcome_constraints: LimitsOption,
        ref_point: Mapping[int, float] | None,
    ) -> None:
        super().__init__(model)
        models = read_outcome_models(model)
        self.structure = models[0].structure
        self.aims = Aims(len(models), goal, outcome_constraints, ref_point)
        if not self.aims.has_optimum:
            goal = self.aims.goal
            raise DataError(f'An improvement needs `goal` "minimize" or "maximize", not "{goal}".')
        self.table = OutcomeTable.of(models)
        with torch.no_grad():
            is_target = self.structure.is_target(self.table.X)
            inputs = without_source(self.table.X, self.structure.source_column)
            rows = self.structure.at_target(inputs)
            predicted = torch.stack(
                [mixture_of(each, False).marginals(rows).moments()[0] for each in models], -1
            )
            reference = self.aims.reference_point(predicted)
            is_counted = is_target & self.aims.are_met(self.table.Y)
            cells = self.aims.cells(self.aims.merits(self.table.Y.double()), is_counted, reference)
        self.register_buffer("cells", cells)


class LogFeasibleImprovement(_OfSeveralOutcomes):
    """The first stage: the target's expected improvement times its chance of being feasible.

    With several objectives the improvement is that in hypervolume. While no observation is
    feasible it is taken over the reference point, so the chance decides. The value is a logarithm.

    Args:
        model: A `ModelListGP` with a multi-fidelity model for each outcome.
        goal, outcome_constraints, ref_point: As for `suggest`.

    Example:
        >>> acqf = LogFeasibleImprovement(model, "maximize", {1: (None, 36.0)})
        >>> x_star, _ = optimize_acqf(acqf, bounds, q=1, num_restarts=8, raw_samples=256)
    """

    _log = True

    def __init__(
        self,
        model: ModelList,
        goal: GoalOption = "minimize",
        outcome_constraints: LimitsOption = None,
        ref_point: Mapping[int, float] | None = None,
    ) -> None:
        super().__init__(model, goal, outcome_constraints, ref_point)

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """Map `b x (model batch) x 1 x d` inputs to `b x (model batch)` values."""
        rows = self.structure.at_target(X)
        posteriors = [each.posterior(rows) for each in self.model.models]
        mean = torch.cat([each.mean for each in posteriors], dim=-1)[..., 0, :].double()
        variance = torch.cat([each.variance for each in posteriors], dim=-1)[..., 0, :].double()
        return self.aims.attached_log_gain(mean, variance.sqrt(), self.cells).to(X.dtype)


class FeasibleImprovementReductionPerCost(_OfSeveralOutcomes):
    """The second stage: Eq. 19, summed over what rows tell about each objective and constraint.

    A source that has observations, and none of some outcome, tells nothing about that one.

    Args:
        model, goal, outcome_constraints, ref_point: As for `LogFeasibleImprovement`.
        target_X, costs, X_pending: As for `VarianceReductionPerCost`.

    Example:
        >>> limits = {1: (None, 36.0)}
        >>> acqf = FeasibleImprovementReductionPerCost(model, x_star, costs, "maximize", limits)
        >>> acqf(rows)  # b x 1 x (d+1) to b
    """

    def __init__(
        self,
        model: ModelList,
        target_X: Tensor,
        costs: CostsOption,
        goal: GoalOption = "minimize",
        outcome_constraints: LimitsOption = None,
        ref_point: Mapping[int, float] | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, goal, outcome_constraints, ref_point)
        self.preposteriors = [Preposterior(each, target_X.detach()) for each in model.models]
        self.costs = Costs(costs, self.structure.source_column)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None:
            width = self.structure.num_columns
            check_rows("X_pending", X_pending, width, ", the source column included")
        super().set_X_pending(X_pending)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Map `b x (model batch) x q x (d+1)` rows to `b x (model batch)` benefits per cost."""
        by_outcome = [(each.mean(), *each(X, self.X_pending)) for each in self.preposteriors]
        # Each is `locations x b x (model batch) x outcomes`.
        mean, variance, reduction = (
            torch.stack([part.expand_as(by_outcome[0][1]) for part in parts], -1).movedim(-2, 0)
            for parts in zip(*by_outcome, strict=True)
        )
        source = self.structure.sources.one_hot(X[..., self.structure.source_column]).double()
        is_told = (source @ self.table.is_given.double()).sum(-2) > 0
        mean, variance = mean.double(), variance.double()
        log_worth = self.aims.log_worth(mean, variance.sqrt(), self.cells, reduction / variance)
        benefit = log_worth.masked_fill(~is_told, -math.inf).exp().sum(-1).mean(0)
        return (benefit / self.costs(X).sum(-1)).to(X.dtype)
