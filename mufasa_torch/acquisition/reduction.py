"""Second-stage rules: which sample does most for the location of interest, for its cost?"""

import math
from abc import abstractmethod

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mufasa_torch.models.preposterior import Preposterior
from mufasa_torch.numerics.improvement import log_improvement_reduction
from mufasa_torch.utils.checks import DataError, check_rows
from mufasa_torch.utils.costs import Costs, CostsOption


class ReductionPerCost(AcquisitionFunction):
    """The pre-posterior benefit of `q` rows, beyond that of the pending rows, over their cost."""

    def __init__(
        self,
        model: Model,
        target_X: Tensor,
        costs: CostsOption,
        X_pending: Tensor | None = None,
        *,
        source_feature: int | None = None,
        target_source: float | None = None,
    ) -> None:
        super().__init__(model)
        if isinstance(target_X, Tensor):
            target_X = target_X.detach()
        self.preposterior = Preposterior(model, target_X, source_feature, target_source)
        self.costs = Costs(costs, self.preposterior.source_column)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None:
            width = self.preposterior.rows.shape[-1]
            check_rows("X_pending", X_pending, width, ", the source column included")
        super().set_X_pending(X_pending)

    @abstractmethod
    def log_benefit(self, X: Tensor) -> Tensor:
        """The logarithm of the benefit, of shape `b`, for `b x q x (d+1)` rows."""

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """Map `b x q x (d+1)` rows to `b` benefits per cost."""
        return (self.log_benefit(X).exp() / self.costs(X).sum(-1)).to(X.dtype)


class VarianceReductionPerCost(ReductionPerCost):
    """Eq. 20: the mean reduction in the target's variance at `target_X`, per cost.

    With one location of interest this is the paper's rule. With many, spread over the domain,
    it is the integrated variance.

    BoTorch's optimisers have absolute tolerances, and stop at once on values as small as 1e-6.
    Divide all costs by one number to raise the values; `suggest` works on their logarithm.

    Args:
        model: A `MultiFidelityLVGP`, or any single-output BoTorch GP with a source column.
        target_X: `(model batch) x m x d` locations of interest.
        costs: A cost for each source id, or a BoTorch cost model.
        X_pending: `p x (d+1)` rows under way. Only the benefit beyond theirs counts.
        source_feature: The source column of a model that does not tell it.
        target_source: The target's value in that column.

    Example:
        >>> acqf = VarianceReductionPerCost(model, x_star, costs={0: 1000.0, 1: 10.0})
    """

    def log_benefit(self, X: Tensor) -> Tensor:
        _, reduction = self.preposterior(X, self.X_pending)
        return reduction.mean(-1).clamp_min(torch.finfo(reduction.dtype).tiny).log()


class EIReductionPerCost(ReductionPerCost):
    """Eq. 19: the mean reduction in the target's expected improvement at `target_X`, per cost.

    Args:
        model, target_X, costs, X_pending, source_feature, target_source: As for
            `VarianceReductionPerCost`.
        best_f: The best observed value of the target, a number or one for each replicate. By
            default it is read from a model of ours.
        maximize: Whether larger outcomes are better.

    Example:
        >>> acqf = EIReductionPerCost(model, x_star, {0: 1000.0, 1: 10.0}, maximize=False)
        >>> acqf(rows)  # b x 1 x (d+1) to b
    """

    def __init__(
        self,
        model: Model,
        target_X: Tensor,
        costs: CostsOption,
        best_f: float | Tensor | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
        *,
        source_feature: int | None = None,
        target_source: float | None = None,
    ) -> None:
        super().__init__(
            model,
            target_X,
            costs,
            X_pending,
            source_feature=source_feature,
            target_source=target_source,
        )
        if best_f is None:
            if not (self.preposterior.has_snapshot or hasattr(model, "mixture")):
                raise TypeError(f"Pass `best_f`, which a {type(model).__name__} does not tell.")
            if self.preposterior.has_snapshot:
                best_f = model.snapshot().best(maximize)
            else:
                mixture = model.mixture()
                best_f = mixture.target_warp.inverse(mixture.joint.best(maximize)[..., None])[
                    ..., 0
                ]
        self.maximize = maximize
        best_f = torch.as_tensor(best_f, dtype=torch.float64, device=target_X.device)
        if not best_f.isfinite().all():
            raise DataError(f"`best_f` must be finite, but is {best_f.tolist()}.")
        self.register_buffer("best_f", best_f.detach())

    def log_benefit(self, X: Tensor) -> Tensor:
        variance, reduction = self.preposterior(X, self.X_pending)
        gain = self.preposterior.mean() - self.best_f.unsqueeze(-1)
        variance = variance.clamp_min(torch.finfo(variance.dtype).tiny)
        # Only the size of the gain matters to the reduction, so both directions are alike here.
        by_target = log_improvement_reduction(gain.double(), variance.double(), reduction.double())
        return by_target.logsumexp(-1) - math.log(by_target.shape[-1])
