"""Small operations on tensors of rows."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Rescaling:
    """An input transform that only shifts and scales each column."""

    offset: Tensor  # (batch) x 1 x (d+1)
    width: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        return (X.to(self.offset.dtype) - self.offset) / self.width


def creating_on(device: torch.device) -> AbstractContextManager[object]:
    """A context for code that creates tensors on the default device, as GPyTorch's modules do."""
    # The device context slows every torch call within it.
    return nullcontext() if torch.empty(0).device == device else device


def with_source(X: Tensor, source: float, column: int) -> Tensor:
    """Insert a source column into `... x d` inputs."""
    ids = X.new_full((*X.shape[:-1], 1), source)
    if column == X.shape[-1]:
        return torch.cat([X, ids], dim=-1)
    return torch.cat([X[..., :column], ids, X[..., column:]], dim=-1)


def without_source(X: Tensor, column: int) -> Tensor:
    """Drop the source column from `... x (d+1)` rows."""
    return torch.cat([X[..., :column], X[..., column + 1 :]], dim=-1)


def by_row(values: Tensor, source: Tensor) -> Tensor:
    """Spread `batch x sources` values over one-hot `batch x n x sources` rows."""
    return (source * values.unsqueeze(-2)).sum(-1)


def join_rows(rows: Tensor, more: Tensor) -> Tensor:
    """Stack `batch x n x k` rows on `batch x m x k` rows, broadcasting the batch."""
    if rows.shape[:-2] == more.shape[:-2]:
        return torch.cat([rows, more], dim=-2)
    batch_shape = torch.broadcast_shapes(rows.shape[:-2], more.shape[:-2])
    return torch.cat([part.expand(*batch_shape, -1, -1) for part in (rows, more)], dim=-2)
