"""Multimodal problems with faults that the paper's sources do not have.

The targets are standard test functions. The cheap sources were made for this package.
"""

import math
from functools import partial

import torch
from torch import Tensor

from mufasa_torch.problems.base import MultiFidelityProblem, Source

_WELL_WIDTHS = (
    (10.0, 3.0, 17.0, 3.5, 1.7, 8.0),
    (0.05, 10.0, 17.0, 0.1, 8.0, 14.0),
    (3.0, 3.5, 1.7, 10.0, 17.0, 8.0),
    (17.0, 8.0, 0.05, 10.0, 0.1, 14.0),
)
_WELL_CENTRES = (
    (0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886),
    (0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991),
    (0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650),
    (0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381),
)


class Hartmann6(MultiFidelityProblem):
    """Narrow wells in six dimensions.

    `reweighted` makes the wrong well the deepest, and `blurred` widens them all.
    """

    def __init__(self) -> None:
        super().__init__(
            inputs={f"x{i}": (0.0, 1.0) for i in range(1, 7)},
            sources={
                "exact": Source(_hartmann, cost=100),
                "reweighted": Source(partial(_hartmann, depths=(1.1, 1.0, 2.6, 3.4)), cost=10),
                "blurred": Source(partial(_hartmann, sharpness=0.6), cost=2),
            },
            minimum=-3.322368,
        )


class Ishigami(MultiFidelityProblem):
    """Waves with a strong interaction, in three dimensions.

    `noisy` is the target under heavy noise, and `mirrored` is negatively correlated with it.
    """

    def __init__(self) -> None:
        super().__init__(
            inputs={f"x{i}": (-math.pi, math.pi) for i in range(1, 4)},
            sources={
                "exact": Source(_ishigami, cost=100),
                "noisy": Source(_ishigami, cost=5, noise_std=1.0),
                "mirrored": Source(_ishigami_mirrored, cost=5),
            },
            minimum=-1 - 0.1 * math.pi**4,
        )


class StyblinskiTang(MultiFidelityProblem):
    """Sixteen basins in four dimensions.

    `shifted` misplaces them, `level` makes them equally deep, and `unrelated` is of no use.
    """

    def __init__(self) -> None:
        super().__init__(
            inputs={f"x{i}": (-4.0, 4.0) for i in range(1, 5)},
            sources={
                "exact": Source(_styblinski_tang, cost=100),
                "shifted": Source(partial(_styblinski_tang, shift=0.2), cost=10),
                "level": Source(partial(_styblinski_tang, tilt=0.0), cost=4),
                "unrelated": Source(_ripple, cost=1),
            },
            minimum=-156.66466,
        )


def _hartmann(
    X: Tensor, depths: tuple[float, ...] = (1.0, 1.2, 3.0, 3.2), sharpness: float = 1.0
) -> Tensor:
    offsets = X.unsqueeze(-2) - X.new_tensor(_WELL_CENTRES)
    distances = (X.new_tensor(_WELL_WIDTHS) * offsets**2).sum(-1)
    return -torch.exp(-sharpness * distances) @ X.new_tensor(depths)


def _ishigami(X: Tensor, wave: float = 7.0, interaction: float = 0.1) -> Tensor:
    x1, x2, x3 = X.unbind(-1)
    return torch.sin(x1) * (1 + interaction * x3**4) + wave * torch.sin(x2) ** 2


def _ishigami_mirrored(X: Tensor) -> Tensor:
    return 20 - 2 * _ishigami(X, wave=6.0, interaction=0.08) + 0.5 * X[..., 1]


def _styblinski_tang(X: Tensor, shift: float = 0.0, tilt: float = 5.0) -> Tensor:
    X = X - shift
    return (X**4 - 16 * X**2 + tilt * X).sum(-1) / 2


def _ripple(X: Tensor) -> Tensor:
    x1, x2, x3, x4 = X.unbind(-1)
    return 30 * torch.sin(x1 - x2) * torch.cos(0.5 * (x3 + x4)) - 70
