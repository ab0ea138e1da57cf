"""`descent.py` for objectives on tensors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from mufasa_torch.numerics.descent import Derivatives, Schedule, descend


class Evaluation(NamedTuple):
    """An objective at `b` points. A value that is not finite marks a point to back away from."""

    value: Tensor  # b
    gradient: Tensor | None = None  # b x k
    curvature: Tensor | None = None  # b x k x k, positive semi-definite; BFGS stands in for None


def minimize(
    objective: Callable[[Tensor, Tensor], Evaluation],
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    groups: Tensor | None = None,
    **schedule: Any,
) -> tuple[Tensor, Tensor]:
    """As `descend`, with bounds that broadcast to `b x k` and the fields of `Schedule`."""

    def on_arrays(x: ndarray, index: ndarray) -> Derivatives:
        value, gradient, curvature = objective(
            torch.from_numpy(x).to(start), torch.from_numpy(index).to(start.device)
        )
        assert gradient is not None
        return (
            as_array(value),
            as_array(gradient),
            None if curvature is None else as_array(curvature),
        )

    x, value = descend(
        on_arrays,
        as_array(start),
        as_array(lower.expand_as(start)),
        as_array(upper.expand_as(start)),
        Schedule(**schedule),
        None if groups is None else groups.numpy(force=True),
    )
    return torch.from_numpy(x).to(start), torch.from_numpy(value).to(start)


def as_array(tensor: Tensor) -> ndarray:
    """The values in float64, on the CPU."""
    return tensor.double().numpy(force=True)
