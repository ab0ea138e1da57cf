"""Calling a source's function. This may run in another process, so it does not import torch."""

import math
from collections.abc import Callable
from typing import Any

from mufasa_torch.campaign.receipts import Outcome, Receipt

Function = Callable[..., float]


def evaluate(function: Function, inputs: dict[str, Any]) -> Outcome:
    """The response, or NaN and the reason."""
    try:
        value: Any = function(**inputs)
        if value is None:
            return Outcome(math.nan, "the function returned None")
        return Outcome(float(value.item() if hasattr(value, "item") else value))
    except Exception as error:
        return failure(error)


def failure(error: BaseException) -> Outcome:
    return Outcome(math.nan, f"{type(error).__name__}: {error}")


def evaluate_here(task: Callable[[], Outcome], receipt: Receipt) -> Outcome:
    """Call `task` in this process, and fill in its receipt."""
    receipt.note_start()
    outcome = task()
    receipt.note_outcome(outcome)
    return outcome
