"""Kernels that ignore the inputs: each source's scale, and its own variance."""

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from mufasa_torch.kernels.latent import look_up
from mufasa_torch.kernels.levels import Levels


class UnitKernel(Kernel):
    """What a stationary kernel is where there is no continuous column."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        ones = torch.ones_like(x1[..., :1]) @ torch.ones_like(x2[..., :1]).mT
        return ones[..., 0] if diag else ones


class SourceTableKernel(Kernel):
    """A kernel that reads the source column alone, through a `sources x sources` table."""

    def __init__(self, sources: Levels, column: int, batch_shape: torch.Size) -> None:
        super().__init__(batch_shape=batch_shape)
        self.sources, self.column = sources, column

    @property
    def table(self) -> Tensor:
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        sources, column = self.sources, self.column
        return look_up(
            self.table, sources.one_hot(x1[..., column]), sources.one_hot(x2[..., column]), diag
        )

    def _zeros(self, size: int) -> Parameter:
        return Parameter(torch.zeros(*self.batch_shape, size))


class SourceScaleKernel(SourceTableKernel):
    """`k(s, s') = a_s a_s'`: a shared amplitude, times each source's unit, scale and sign."""

    def __init__(
        self, sources: Levels, column: int, unit: Tensor, *, scales: bool, signs: bool
    ) -> None:
        super().__init__(sources, column, unit.shape[:-1])
        self.register_buffer("unit", unit.clone())
        size = len(sources)
        self.log_amplitude = self._zeros(1)
        self.log_scale = self._zeros(size) if scales else None
        self.sign = self._zeros(size).requires_grad_(False) if signs else None

    @property
    def scale(self) -> Tensor:
        """The signed `batch x sources` scales."""
        scale = self.log_amplitude.exp() * self.unit
        if self.log_scale is not None:
            scale = scale * self.log_scale.exp()
        return scale if self.sign is None else scale * self.sign

    @property
    def table(self) -> Tensor:
        return self.scale.unsqueeze(-1) * self.scale.unsqueeze(-2)


class OwnVarianceKernel(SourceTableKernel):
    """`k(s, s') = [s = s'] std_s^2 + c^2`: variation of a source's own, plus a shared variance."""

    def __init__(self, sources: Levels, column: int, batch_shape: torch.Size, shared: bool) -> None:
        super().__init__(sources, column, batch_shape)
        self.log_shared_std = self._zeros(1) if shared else None
        self.log_std = self._zeros(len(sources))

    @property
    def table(self) -> Tensor:
        own = (2 * self.log_std).exp().diag_embed()
        if self.log_shared_std is None:
            return own
        return own + (2 * self.log_shared_std).exp().unsqueeze(-1)
