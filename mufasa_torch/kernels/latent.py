"""The latent-variable kernel of Chen, Wang, Comlek and Chen, "A Latent Variable Approach for
Non-Hierarchical Multi-Fidelity Adaptive Sampling". Equation numbers in this package are theirs.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter
from torch.nn.functional import pad

from mufasa_torch.kernels.levels import Levels

INITIAL_DISTANCE = 0.3
# Its square is lost in rounding, and yet its logarithm is finite, as priors and fits need.
_NO_SEPARATION = 1e-9


def embed(log_distance: Tensor, angle: Tensor, reference: int) -> Tensor:
    """Turn polar coordinates about the reference level into points of the complex plane.

    Args:
        log_distance: `batch x (levels - 1)`, for every level but the reference.
        angle: `batch x (levels - 2)`; the first of those levels lies on the real axis.
        reference: The position of the level at the origin.

    Returns:
        A complex `batch x levels` tensor.
    """
    others = torch.polar(
        log_distance.exp(), pad(angle, (log_distance.shape[-1] - angle.shape[-1], 0))
    )
    origin = others.new_zeros(*others.shape[:-1], 1)
    return torch.cat([others[..., :reference], origin, others[..., reference:]], dim=-1)


def log_correlation(positions: Tensor, log_separation: Tensor | None = None) -> Tensor:
    """Map complex `batch x levels` positions to `batch x levels x levels` log correlations.

    `log_separation`, of shape `batch x 1`, sets any two levels further apart.
    """
    difference = positions.unsqueeze(-1) - positions.unsqueeze(-2)
    squared = (difference * difference.conj()).real
    if log_separation is not None:
        apart = 1 - torch.eye(squared.shape[-1], dtype=squared.dtype, device=squared.device)
        squared = squared + (2 * log_separation).exp().unsqueeze(-1) * apart
    return -squared


def initial_angles(num_levels: int) -> list[float]:
    """Angles that spread the levels over the upper half-plane."""
    return [math.pi * step / num_levels for step in range(1, num_levels - 1)]


class LatentKernel(Kernel):
    r"""A kernel on a qualitative column, with a learned position in the plane for each level.

    .. math:: k(s, s') = \exp(-\lVert z_s - z_{s'} \rVert^2 - \delta^2 [s \ne s'])

    Only distances matter, so the frame is fixed: the reference level is at the origin, the
    lowest other level on the positive first axis, and the next in the upper half-plane. Several
    active columns share one embedding, and their kernels multiply.

    Args:
        levels: The integer ids that the column holds, or their number for `0, 1, ...`.
        reference: The id at the origin; by default the lowest.
        separated: Whether to learn the separation, which is zero otherwise. A plane cannot hold
            more than three levels equally far apart, as unrelated ones are.
        batch_shape: The batch shape of the embedding.
        active_dims: The column to read.

    Example:
        >>> kernel = RBFKernel(active_dims=[0, 1]) * LatentKernel([3, 7, 20], active_dims=[2])
    """

    def __init__(
        self,
        levels: int | Iterable[int] | Levels,
        *,
        reference: int | None = None,
        separated: bool = False,
        batch_shape: torch.Size | None = None,
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(batch_shape=batch_shape, active_dims=active_dims)
        if not isinstance(levels, Levels):
            levels = Levels.of(range(levels) if isinstance(levels, int) else levels, reference)
        self.levels = levels
        distance = torch.full((*self.batch_shape, len(levels) - 1), math.log(INITIAL_DISTANCE))
        angle = distance.new_tensor(initial_angles(len(levels))).repeat(*self.batch_shape, 1)
        # With few levels these are empty, and BoTorch's batched fit cannot optimise an empty one.
        self.log_distance = Parameter(distance, requires_grad=distance.numel() > 0)
        self.angle = Parameter(angle, requires_grad=angle.numel() > 0)
        separation = distance.new_full((*self.batch_shape, 1), math.log(INITIAL_DISTANCE))
        self.log_separation = Parameter(separation) if separated else None

    @property
    def positions(self) -> Tensor:
        """The `batch x levels x 2` latent positions, by ascending id."""
        angle: Tensor = self.angle
        if angle.shape[-1]:
            angle = torch.where(angle[..., :1].sin() < 0, -angle, angle)
        return torch.view_as_real(embed(self.log_distance, angle, self.levels.reference))

    @property
    def correlation(self) -> Tensor:
        """The `batch x levels x levels` values of the kernel."""
        positions = embed(self.log_distance, self.angle, self.levels.reference)
        return log_correlation(positions, self.log_separation).exp()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        table = self.correlation.to(x1.dtype)
        factors = [
            look_up(table, self.levels.one_hot(first), self.levels.one_hot(second), diag)
            for first, second in zip(x1.unbind(-1), x2.unbind(-1), strict=True)
        ]
        return math.prod(factors[1:], start=factors[0])

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # An embedding that was saved without a separation must give the kernel that it gave then.
        if self.log_separation is not None and f"{prefix}log_distance" in state:
            none = torch.full_like(self.log_separation, math.log(_NO_SEPARATION))
            state.setdefault(f"{prefix}log_separation", none)
        super()._load_from_state_dict(state, prefix, *rest)


def look_up(table: Tensor, rows: Tensor, columns: Tensor, diag: bool = False) -> Tensor:
    """Read a `batch x levels x levels` table at one-hot `rows` and `columns`.

    Returns:
        `batch x n x m` for `n` rows and `m` columns, or the `batch x n` diagonal of that.
    """
    return ((rows @ table) * columns).sum(-1) if diag else rows @ table @ columns.mT
