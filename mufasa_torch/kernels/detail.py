"""A stationary kernel with fine detail on top."""

from typing import Any

import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor
from torch.nn import Parameter

# How many times shorter the length scales of the detail are.
FINENESS = 10.0


class DetailKernel(Kernel):
    """`k(r) + std^2 exp(-(FINENESS r)^2 / 2)`, for the scaled distance `r` of a base kernel `k`.

    Real responses vary in ways that their inputs do not explain, and sources share much of that
    variation. Noise cannot describe it, being independent between sources, and without this term
    the fit shortens the length scales to follow it.
    """

    def __init__(self, base_kernel: Kernel) -> None:
        super().__init__(batch_shape=base_kernel.batch_shape)
        self.base_kernel = base_kernel
        self.log_std = Parameter(torch.zeros_like(base_kernel.raw_lengthscale[..., 0, :1]))

    def fine(self) -> Kernel:
        """The detail alone, at its present parameters, as one of GPyTorch's kernels."""
        base, options = self.base_kernel, {"batch_shape": self.batch_shape}
        fine = RBFKernel(base.lengthscale.shape[-1], active_dims=base.active_dims, **options)
        scaled = ScaleKernel(fine, **options).to(self.log_std)
        fine.lengthscale = base.lengthscale.detach() / FINENESS
        scaled.outputscale = (2 * self.log_std.detach()).exp().squeeze(-1)
        return scaled

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        base = self.base_kernel
        scaled = (x[..., base.active_dims] * (FINENESS / base.lengthscale) for x in (x1, x2))
        distance = self.covar_dist(*scaled, diag=diag, square_dist=True)
        log_std = self.log_std if diag else self.log_std.unsqueeze(-1)
        return to_dense(base(x1, x2, diag=diag)) + (2 * log_std - distance / 2).exp()
