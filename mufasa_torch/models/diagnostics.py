"""What each source has contributed, and how well the model predicts it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mufasa_torch.models.ensemble.model import mixture_of
from mufasa_torch.models.lvgp import MultiFidelityLVGP
from mufasa_torch.models.outcomes import OwnModel
from mufasa_torch.models.snapshot import Projection
from mufasa_torch.utils.costs import Costs, CostsOption
from mufasa_torch.utils.rows import with_source, without_source

_Z_95 = 1.959963984540054
# More inputs than this would add little to a correlation but its cost.
_MOST_INPUTS = 256


@dataclass(frozen=True)
class SourceDiagnostics:
    """Figures of shape `batch x sources`, in the order of `sources`.

    Attributes:
        sources: The source ids.
        count: The number of observations.
        correlation: The correlation that the source's values, noise included, are expected to
            have with the target's over the observed inputs; 1 for the target. Near zero, a source
            is not worth its cost.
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


def diagnose_sources(model: OwnModel, costs: CostsOption | None = None) -> SourceDiagnostics:
    """Diagnose each source of a fitted `MultiFidelityEnsemble` or `MultiFidelityLVGP`.

    Leave-one-out figures keep the fitted hyperparameters, so they flatter a source with few
    observations, and are NaN for one with none. Errors and noise are in the outcome's units, or,
    under a non-linear outcome transform, in those of the transformed outcome. Under a warp, the
    noise is that at the source's median, and the correlation that of the warped outcomes.

    Args:
        model: The fitted model.
        costs: A cost for each source id, or a BoTorch cost model, for the `spend`.

    Example:
        >>> diagnose_sources(model, {0: 10.0, 1: 1.0}).correlation  # batch x sources
    """
    mixture, structure = mixture_of(model, with_doubt=False), model.structure
    snapshot = mixture.joint
    joint = model if isinstance(model, MultiFidelityLVGP) else model.joint
    source = snapshot.points.source
    count = source.sum(-2)

    def total(by_row: Tensor) -> Tensor:
        return (source * by_row.unsqueeze(-1)).sum(-2)

    observed, predicted, lower, upper = held_out(model)
    spend = torch.full_like(count, math.nan)
    if costs is not None:
        spend = total(Costs(costs, structure.source_column)(model.train_X))
    rmse = (total((observed - predicted).square()) / count).sqrt()
    coverage = total((lower <= observed) & (observed <= upper)) / count
    # The kept rows of a summary were chosen for their errors, so the others are the fairer test.
    for at, X, z, mean, variance in joint.left_out_predictions():
        count[at] += len(X)
        if costs is not None:
            spend[at] += Costs(costs, structure.source_column)(X).sum()
        unwarp = mixture.warp.at(at).inverse
        rmse[at] = (unwarp(z) - unwarp(mean)).square().mean().sqrt()
        coverage[at] = ((z - mean).abs() <= _Z_95 * variance.sqrt()).double().mean()
    z = snapshot.outcomes().unsqueeze(-1).where(source > 0, math.nan).nanmedian(-2).values
    slope = mixture.warp.slope(mixture.warp.inverse(z)).nan_to_num(1.0)
    nugget = structure.nugget * snapshot.scale.square()
    return SourceDiagnostics(
        sources=model.sources,
        count=count.long(),
        correlation=_by_source(joint),
        noise_std=(snapshot.noise - nugget).clamp_min(0.0).sqrt() / slope,
        spend=spend,
        loo_rmse=rmse,
        loo_coverage=coverage,
    )


@torch.no_grad()
def held_out(model: OwnModel) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The `batch x n` outcomes, and the mean and 95 % interval that the other rows give each."""
    mixture = mixture_of(model, with_doubt=False)
    left_out = mixture.leave_one_out()
    observed = left_out.warp.inverse(mixture.joint.outcomes().unsqueeze(-1))[..., 0]
    lower, upper = left_out.quantiles([0.025, 0.975]).unbind(-1)
    return observed, left_out.moments()[0], lower, upper


def _by_source(model: MultiFidelityLVGP) -> Tensor:
    """Each source's correlation across the observed inputs, with any knobs at their targets."""
    structure, stride = model.structure, math.ceil(model.train_X.shape[-2] / _MOST_INPUTS)
    column = structure.source_column
    X = structure.at_full_fidelity(without_source(model.train_X[..., ::stride, :], column))
    correlation = correlation_with_target(model, [with_source(X, s, column) for s in model.sources])
    correlation[..., structure.sources.reference] = 1.0
    return correlation


def correlation_with_target(model: MultiFidelityLVGP, rows: Sequence[Tensor]) -> Tensor:
    """The `batch x k` posterior correlations across `k` sets of rows, each on the same inputs.

    The prior's correlation would not do: with long length scales it is mostly about variation
    beyond the domain, and can be 0.9 for a source that is pure noise.
    """
    snapshot, structure = model.snapshot(), model.structure

    def covariation(first: Projection, second: Projection) -> Tensor:
        left, right = (
            mean - mean.mean(-1, keepdim=True)
            for mean in map(snapshot.projected_mean, (first, second))
        )
        unknown = snapshot.cross_covariance(first, second)
        return (left * right + unknown.diagonal(dim1=-2, dim2=-1) - unknown.mean(-1)).mean(-1)

    target = snapshot.project(structure.at_target(without_source(rows[0], structure.source_column)))
    seen = list(map(snapshot.project, rows))
    shared = torch.stack([covariation(each, target) for each in seen], dim=-1)
    own = [covariation(each, each) + each.points.take(snapshot.noise)[..., 0] for each in seen]
    spread = (torch.stack(own, dim=-1) * covariation(target, target).unsqueeze(-1)).sqrt()
    # Where all inputs coincide there is no variation, and so no evidence of a correlation.
    return (shared / spread).nan_to_num(0, 0, 0).clamp(-1.0, 1.0)
