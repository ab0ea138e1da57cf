"""Student's t as a GPyTorch prior, and its density on plain tensors."""

import math

import torch
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution, StudentT, constraints
from torch.nn import Module


def student_t_log_density(deviation: Tensor, scale: Tensor, df: Tensor) -> Tensor:
    """The log density at `deviation` from the centre, less `student_t_log_normaliser`."""
    return -0.5 * (df + 1) * ((deviation / scale).square() / df).log1p()


def student_t_log_normaliser(scale: Tensor, df: Tensor) -> Tensor:
    """The log density at the centre."""
    return ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (scale * (math.pi * df).sqrt()).log()


class StudentTPrior(Prior):
    """A scalar Student's t prior, which GPyTorch lacks."""

    arg_constraints = {}  # noqa: RUF012 (torch declares it so)
    support = constraints.real
    has_rsample = True

    def __init__(self, loc: float, scale: float, df: float) -> None:
        Module.__init__(self)
        Distribution.__init__(self, validate_args=False)  # type: ignore[arg-type]
        self.register_buffer("fields", torch.tensor([df, loc, scale], dtype=torch.float64), False)

    def log_prob(self, x: Tensor) -> Tensor:
        return StudentT(*self.fields, validate_args=False).log_prob(x)

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        return StudentT(*self.fields).rsample(sample_shape)
