"""A user's kernel on the inputs, as a kernel on rows."""

from typing import Any

from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from mufasa_torch.utils.rows import without_source


class InputKernel(Kernel):
    """`base_kernel` on all columns but the source's, so its `active_dims` count the `d` inputs."""

    def __init__(self, base_kernel: Kernel, source_column: int) -> None:
        super().__init__()
        self.base_kernel, self.source_column = base_kernel, source_column

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        inputs = (without_source(x, self.source_column) for x in (x1, x2))
        # GPyTorch would approximate a product of two lazy matrices by their roots.
        return to_dense(self.base_kernel(*inputs, diag=diag, **params))
