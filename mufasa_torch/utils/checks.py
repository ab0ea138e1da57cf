"""Checks of the tensors that users pass in. Each error names the argument and the cause."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from torch import Tensor


class ShapeError(BotorchTensorDimensionError, ValueError):
    """A tensor has the wrong shape."""


class DataError(InputDataError, ValueError):
    """A tensor or an option holds a value that cannot be used."""


def check_rows(name: str, rows: Tensor, num_columns: int | None = None, meaning: str = "") -> None:
    """Require a finite floating-point `batch x n x num_columns` tensor."""
    if not isinstance(rows, Tensor):
        raise TypeError(f"`{name}` must be a tensor, but is a {type(rows).__name__}.")
    if rows.dim() < 2 or num_columns not in (None, rows.shape[-1]):
        raise ShapeError(
            f"`{name}` must have shape `batch x n x {num_columns or 'columns'}`{meaning}, "
            f"but has shape {tuple(rows.shape)}."
        )
    if not rows.is_floating_point():
        raise DataError(f"`{name}` must have a floating-point dtype, but has {rows.dtype}.")
    if rows.is_mps:
        raise DataError(f"`{name}` is on MPS, which lacks float64. Use the CPU or a CUDA device.")
    finite = rows.isfinite()
    if not finite.all():
        where = tuple((~finite).nonzero()[0].tolist())
        cause = "a NaN" if rows[where].isnan() else "an infinite value"
        raise DataError(f"`{name}` holds {cause} at index {where}.")


def check_bounds(name: str, bounds: Tensor, num_inputs: int) -> None:
    """Require a finite `2 x d` box whose lower row does not exceed its upper row."""
    if isinstance(bounds, Tensor) and bounds.shape != (2, num_inputs):
        raise ShapeError(
            f"`{name}` must have shape `2 x {num_inputs}`, without the source column, "
            f"but has shape {tuple(bounds.shape)}."
        )
    check_rows(name, bounds)
    reversed_columns = (bounds[0] > bounds[1]).nonzero().flatten().tolist()
    if reversed_columns:
        raise DataError(
            f"`{name}` is reversed: the lower bound exceeds the upper "
            f"in columns {reversed_columns}."
        )


def is_number(value: Any) -> bool:
    """Whether `value` is one real number. A flag is not: `noise=True` names no variance."""
    if isinstance(value, Tensor):
        return value.numel() == 1 and value.dtype != torch.bool
    return isinstance(value, Real) and not isinstance(value, bool)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of `choices`."""
    if value not in choices:
        raise DataError(f"`{name}` must be one of {list(choices)}, but is {value!r}.")


def check_observations(
    X: Tensor, Y: Tensor, Yvar: Tensor | None, names: tuple[str, str, str]
) -> None:
    """Require finite inputs, one finite outcome a row, and variances that are not negative."""
    check_rows(names[0], X)
    for name, values in zip(names[1:], (Y, Yvar), strict=True):
        if values is None:
            continue
        check_rows(name, values, 1)
        if values.shape[-2] != X.shape[-2]:
            raise ShapeError(
                f"`{name}` has {values.shape[-2]} rows, but `{names[0]}` has {X.shape[-2]}."
            )
        if values.dtype != X.dtype or values.device != X.device:
            raise DataError(
                f"`{name}` is {values.dtype} on {values.device}, "
                f"but `{names[0]}` is {X.dtype} on {X.device}."
            )
    if Yvar is not None and (Yvar < 0).any():
        raise DataError(f"`{names[2]}` holds a negative variance.")


def check_whole(name: str, column: Tensor, meaning: str) -> None:
    """Require integer values."""
    fractional = column != torch.round(column)
    if fractional.any():
        raise DataError(
            f"`{name}` holds the fractional {meaning} {column[fractional][0].item():g}; "
            "ids must be integers."
        )


def read_limit(name: str, limit: float | Tensor | None, rows: Tensor) -> Tensor:
    """A budget or a number of iterations for each replicate of `rows`; infinite for none."""
    batch_shape = rows.shape[:-2]
    values = torch.as_tensor(
        math.inf if limit is None else limit, dtype=torch.float64, device=rows.device
    )
    if values.shape not in ((), batch_shape):
        raise ShapeError(f"`{name}` must be a number or have shape {tuple(batch_shape)}.")
    if not (values >= 0).all():
        raise DataError(f"`{name}` must not be negative or NaN, but is {values.tolist()}.")
    return values.detach().expand(batch_shape)
