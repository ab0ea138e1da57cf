"""The retry policy of `fit_gpytorch_mll`, which BoTorch leaves to a model with its own fit."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import filterfalse

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.fit import DEFAULT_WARNING_HANDLER
from gpytorch.mlls import MarginalLogLikelihood
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from mufasa_torch.utils.checks import DataError


@dataclass(frozen=True)
class Attempts:
    """BoTorch's keywords, with its defaults.

    Attributes:
        max_attempts: The most attempts.
        pick_best_of_all_attempts: Whether to make them all, rather than stop at a success.
        warning_handler: Says whether a warning is harmless. Any other is raised again, and fails
            its attempt.
        caught_exception_types: Errors that only fail their attempt.
    """

    max_attempts: int = 5
    pick_best_of_all_attempts: bool = False
    warning_handler: Callable[[warnings.WarningMessage], bool] = DEFAULT_WARNING_HANDLER
    caught_exception_types: tuple[type[BaseException], ...] = (NotPSDError,)

    def run(self, mll: MarginalLogLikelihood, attempt: Callable[[int], None]) -> None:
        """Call `attempt` with 0, 1, ..., each time from the present parameters, and keep the best.

        Raises:
            ModelFittingError: If all fail. The parameters are then as they were.
        """
        if self.max_attempts < 1:
            raise DataError(f"`max_attempts` must be at least 1, but is {self.max_attempts}.")
        initial, best, best_value, cause = _save(mll), None, -math.inf, None
        for number in range(self.max_attempts):
            try:
                if self._succeeds(attempt, number):
                    value = _value(mll) if self.pick_best_of_all_attempts else math.inf
                    if value > best_value:
                        best, best_value = _save(mll), value
            except (ModelFittingError, *self.caught_exception_types) as error:
                cause = error
            finally:
                _restore(mll, initial)
            if best_value == math.inf:
                break
        if best is None:
            reason = f" The last error was: {cause}" if cause else ""
            raise ModelFittingError(f"All attempts to fit the model have failed.{reason}")
        _restore(mll, best)

    def _succeeds(self, attempt: Callable[[int], None], number: int) -> bool:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", OptimizationWarning)
            attempt(number)
        unresolved = list(filterfalse(self.warning_handler, caught))
        for each in unresolved:
            warnings.warn_explicit(str(each.message), each.category, each.filename, each.lineno)
        return not unresolved


@torch.no_grad()
def _value(mll: MarginalLogLikelihood) -> float:
    model = mll.train().model
    rows = model.transform_inputs(model.train_inputs[0])
    return mll(model(*model.train_inputs), model.train_targets, rows).sum().item()


def _save(mll: MarginalLogLikelihood) -> list[Tensor]:
    return [parameter.detach().clone() for parameter in mll.parameters()]


def _restore(mll: MarginalLogLikelihood, values: list[Tensor]) -> None:
    # In training mode the inputs are raw, so they follow a transform that learns.
    for parameter, value in zip(mll.train().parameters(), values, strict=True):
        parameter.data.copy_(value)
