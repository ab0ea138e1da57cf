"""A posterior at far more rows than it holds, a chunk at a time and in the same memory."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mufasa_torch.models.process import PriorMoments
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.numerics.device import chunk_size
from mufasa_torch.numerics.workspace import Workspace


@torch.no_grad()
def means_at(model: Snapshot, X: Tensor) -> Tensor:
    """`Snapshot.mean` at `N x (d+1)` rows."""
    coefficients = mean_coefficients(model)
    chunks = priors_at(model, X, torch.arange(len(X), device=X.device))
    return torch.cat(
        [mean + scale * (prior.cross @ coefficients) for _, mean, scale, prior in chunks]
    )


def priors_at(
    model: Snapshot, X: Tensor, rows: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor, PriorMoments]]:
    """For each chunk of some `rows` of `X`: itself, its prior mean and scale, and its moments.

    The next chunk overwrites those moments.
    """
    memory = Workspace(model.factor)
    for chunk in rows.split(chunk_size(len(model.factor), X)):
        transformed = model.transform(X[chunk])
        points, prior, _ = model.prior.linearise(transformed, model.anchors, memory, False)
        mean, scale = points.take(model.prior_mean), points.take(model.scale)
        yield chunk, mean if prior.trend is None else mean + scale * prior.trend[:, 0], scale, prior


def mean_coefficients(model: Snapshot) -> Tensor:
    """The `n` weights that the posterior mean gives to a row's covariances with the data."""
    return torch.linalg.solve_triangular(model.factor.mT, model.innovations, upper=True)[:, 0]
