"""What each source has contributed, and how well the model predicts it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mufasa_torch.models.costs import Costs, CostsOption
from mufasa_torch.models.lvgp import MultiFidelityLVGP

_Z_95 = 1.959963984540054


@dataclass(frozen=True)
class SourceDiagnostics:
    """Figures of shape `batch x sources`, in the order of `sources`.

    Attributes:
        sources: The source ids.
        count: The number of observations.
        correlation: The correlation with the target. Near zero, a source is not worth its cost.
        noise_std: The standard deviation of the noise, known and learned.
        spend: The cost of the observations; NaN where no costs were given.
        loo_rmse: The error of predicting each observation from all the others.
        loo_coverage: The share of those predictions whose 95 % interval held the observation.
            Far below 0.95, the model is overconfident about this source.
    """

    sources: tuple[int, ...]
    count: Tensor
    correlation: Tensor
    noise_std: Tensor
    spend: Tensor
    loo_rmse: Tensor
    loo_coverage: Tensor


def diagnose_sources(
    model: MultiFidelityLVGP, costs: CostsOption | None = None
) -> SourceDiagnostics:
    """Diagnose each source of a fitted model.

    Leave-one-out figures keep the fitted hyperparameters, so they flatter a source with few
    observations, and are NaN for one with none.
    """
    snapshot, structure = model.snapshot(), model.structure
    source = snapshot.points.source
    count = source.sum(-2)

    def total(by_row: Tensor) -> Tensor:
        return (source * by_row.unsqueeze(-1)).sum(-2)

    error, variance = snapshot.leave_one_out()
    spend = torch.full_like(count, math.nan)
    if costs is not None:
        spend = total(Costs(costs, structure.source_column)(model.train_X))
    nugget = structure.nugget * snapshot.scale.square()
    return SourceDiagnostics(
        sources=model.sources,
        count=count.long(),
        correlation=model.source_correlation()[..., structure.sources.reference, :],
        noise_std=(snapshot.noise - nugget).clamp_min(0.0).sqrt(),
        spend=spend,
        loo_rmse=(total(error.square()) / count).sqrt(),
        loo_coverage=total(error.abs() <= _Z_95 * variance.sqrt()) / count,
    )
