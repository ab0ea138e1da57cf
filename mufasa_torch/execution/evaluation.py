"""Calling a source's function. This may run in another process, so it does not import torch."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

from mufasa_torch.execution.receipts import Outcome, Receipt

Function = Callable[..., float | Mapping[str, Any]]


def evaluate(function: Function, inputs: dict[str, Any]) -> Outcome:
    """The response, or NaN and the reason."""
    try:
        value: Any = function(**inputs)
        if value is None:
            return Outcome(math.nan, "the function returned None")
        # A pandas Series is no Mapping, and one of a single unnamed value stands for that value.
        if hasattr(value, "keys") and all(isinstance(name, str) for name, _ in value.items()):
            return Outcome({name: _cell(each) for name, each in value.items()})
        return Outcome(float(value.item() if hasattr(value, "item") else value))
    except Exception as error:
        return failure(error)


def _cell(value: Any) -> Any:
    """A value as JSON can hold it, or None for one such as a whole field of stresses."""
    with suppress(AttributeError, TypeError, ValueError, RuntimeError):
        value = value.item()
    if isinstance(value, str | int | float):
        return value
    return float(value) if isinstance(value, Real | Decimal) else None


def failure(error: BaseException) -> Outcome:
    return Outcome(math.nan, f"{type(error).__name__}: {error}")


def evaluate_here(task: Callable[[], Outcome], receipt: Receipt) -> Outcome:
    """Call `task` in this process, and fill in its receipt."""
    receipt.note_start()
    outcome = task()
    receipt.note_outcome(outcome)
    return outcome
