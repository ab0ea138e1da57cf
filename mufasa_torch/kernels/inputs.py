"""Kernels that hand another a changed view of the rows."""

from collections.abc import Callable, Sequence
from typing import Any

from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from mufasa_torch.utils.rows import without_source


class InputKernel(Kernel):
    """`base_kernel` on all columns but the source's, so its `active_dims` count the `d` inputs."""

    def __init__(
        self, base_kernel: Kernel, source_column: int, active_dims: Sequence[int] | None = None
    ) -> None:
        super().__init__(active_dims=active_dims)
        self.base_kernel, self.source_column = base_kernel, source_column

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        inputs = (without_source(x, self.source_column) for x in (x1, x2))
        # GPyTorch would approximate a product of two lazy matrices by their roots.
        return to_dense(self.base_kernel(*inputs, diag=diag, **params))


class ViewKernel(Kernel):
    """`base_kernel` on `view(rows)`, which may have further columns after those of the rows."""

    def __init__(self, base_kernel: Kernel, view: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.base_kernel, self.view = base_kernel, view

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        return to_dense(self.base_kernel(self.view(x1), self.view(x2), diag=diag, **params))
