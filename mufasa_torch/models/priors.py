"""Student's t as a GPyTorch prior, and its density on plain tensors."""

import math
from functools import cache
from typing import ClassVar

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution, StudentT, constraints
from torch.nn import Module


def student_t_log_density(deviation: Tensor, scale: Tensor | float, df: Tensor | float) -> Tensor:
    """The log density at `deviation` from the centre, less `student_t_log_normaliser`."""
    return -0.5 * (df + 1) * ((deviation / scale).square() / df).log1p()


def student_t_log_normaliser(scale: Tensor, df: Tensor) -> Tensor:
    """The log density at the centre."""
    return ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (scale * (math.pi * df).sqrt()).log()


@cache
def _log_normaliser(scale: float, df: float) -> float:
    return student_t_log_normaliser(
        *torch.tensor([scale, df], dtype=torch.float64, device="cpu")
    ).item()


class StudentTPrior(Prior):
    """Student's t prior, which GPyTorch lacks, with the dtype and device of `like`.

    `loc` is one centre for all entries of a parameter, or a list with one for each.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real
    has_rsample = True

    def __init__(self, loc: float | list[float], scale: float, df: float, like: Tensor) -> None:
        Module.__init__(self)
        Distribution.__init__(self, validate_args=False)
        self.scale, self.df = scale, df
        self._normaliser = _log_normaliser(scale, df)
        self.register_buffer("zero", like.new_zeros(()), persistent=False)
        self._loc = tuple(loc) if isinstance(loc, list) else loc

    @property
    def loc(self) -> Tensor | float:
        return self.zero.new_tensor(self._loc) if isinstance(self._loc, tuple) else self._loc

    def log_prob(self, x: Tensor) -> Tensor:
        return student_t_log_density(x - self.loc, self.scale, self.df) + self._normaliser

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        # Entries have centres of their own only along the last dimension of a parameter.
        return StudentT(self.zero + self.df, 0.0, self.scale).rsample(sample_shape) + self.loc
