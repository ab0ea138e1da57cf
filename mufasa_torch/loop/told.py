"""What `MuFASa.tell` is given: its checks, and the pending rows that it answers."""

import math

import torch
from torch import Tensor

from mufasa_torch.loop.problem import Problem
from mufasa_torch.utils.checks import DataError, ShapeError

# A told row answers a pending one within this share of each input's range.
_ROUNDING = 1e-3


def read_told(
    problem: Problem,
    batch_shape: torch.Size,
    X: Tensor,
    Y: Tensor,
    Yvar: Tensor | None,
    cost: Tensor | None,
    is_first: bool,
) -> list[Tensor]:
    """The arguments of `tell`, checked, with one leading dimension of replicates."""
    count = problem.aims.count
    width = problem.bounds.shape[-1] + 1
    if X.dim() < 2 or X.shape[:-2] != batch_shape or X.shape[-1] != width:
        wanted = " x ".join(map(str, (*batch_shape, "q", width)))
        raise ShapeError(f"`X` must have shape {wanted}, but has {tuple(X.shape)}.")
    m = max(Y.shape[-1], count) if is_first and Y.dim() == X.dim() else count
    Yvar = torch.full_like(Y, math.nan, dtype=torch.float64) if Yvar is None else Yvar
    cost = torch.full_like(X[..., 0], math.nan) if cost is None else cost
    for name, given, last in (("Y", Y, [m]), ("Yvar", Yvar, [m]), ("cost", cost, [])):
        if given.shape != (shape := (*X.shape[:-1], *last)):
            raise ShapeError(f"`{name}` must have shape {shape}, but has {tuple(given.shape)}.")
        if name != "Y" and ((given < 0) | given.isinf()).any():
            raise DataError(f"`{name}` must be finite and not negative, or NaN.")
    parts = (part.detach().to(problem.bounds) for part in (X, Y, Yvar, cost))
    return [part if batch_shape else part[None] for part in parts]


def unanswered(problem: Problem, pending: Tensor, told: Tensor) -> Tensor:
    """The `p x (d+1)` pending rows, less the one that each told row answers."""
    unit = problem.to_unit
    for row in told if len(pending) else ():
        gaps = (unit(pending) - unit(row)).abs().amax(-1) + (pending[:, -1] != row[-1])
        if len(gaps) and gaps.min() <= _ROUNDING:
            pending = pending[torch.arange(len(gaps), device=gaps.device) != gaps.argmin()]
    return pending
