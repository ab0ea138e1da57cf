"""The four problems of Chen, Wang, Comlek and Chen, Tables 3 to 6."""

import math
from functools import partial

import torch
from torch import Tensor

from mufasa_torch.problems.base import MultiFidelityProblem, Source


class Simple1D(MultiFidelityProblem):
    """Table 3: three rational approximations of equal cost.

    The table prints LF2 with x² + x + 2, but the RRMSE beside it is that of x² + x + 1, used here.
    """

    def __init__(self) -> None:
        super().__init__(
            inputs={"x": (-2.0, 3.0)},
            sources={
                "HF": Source(partial(_rational, cubic=0.1), cost=100),
                "LF1": Source(partial(_rational, cubic=0.2, offset=0.2), cost=10),
                "LF2": Source(partial(_rational, offset=-0.1), cost=10),
                "LF3": Source(partial(_rational, linear=0.0), cost=10),
            },
        )


class Sasena(MultiFidelityProblem):
    """Table 4: the target's minimum is near x = 8, and both cheap sources put it near x = 2."""

    def __init__(self) -> None:
        super().__init__(
            inputs={"x": (0.0, 10.0)},
            sources={
                "HF": Source(_sasena, cost=1000),
                "LF1": Source(partial(_sasena_biased, frequency=0.95, offset=10.3), cost=1),
                "LF2": Source(partial(_sasena_biased, frequency=0.8, offset=8.0), cost=1),
            },
            minimum=6.782017,
        )


class Borehole(MultiFidelityProblem):
    """Table 5: the flow of water through a borehole, at the costs of the fitting case."""

    def __init__(self) -> None:
        super().__init__(
            inputs={
                "T_u": (100.0, 1000.0),
                "H_u": (990.0, 1110.0),
                "H_l": (700.0, 820.0),
                "r": (100.0, 10000.0),
                "r_w": (0.05, 0.15),
                "T_l": (10.0, 500.0),
                "L": (1000.0, 2000.0),
                "K_w": (6000.0, 12000.0),
            },
            sources={
                "HF": Source(_borehole, cost=1000),
                "LF1": Source(partial(_borehole, lower=0.8, length=1), cost=10),
                "LF2": Source(partial(_borehole, length=8, ratio=0.75), cost=10),
                "LF3": Source(partial(_borehole, upper=1.09, radius=4, length=3), cost=10),
                "LF4": Source(partial(_borehole, upper=1.05, radius=2, length=3), cost=10),
            },
            minimum=3.985464,
        )


class WingWeight(MultiFidelityProblem):
    """Table 6: the weight of a light aircraft's wing. The sweep angle is in degrees."""

    def __init__(self) -> None:
        super().__init__(
            inputs={
                "s_w": (150.0, 200.0),
                "w_fw": (220.0, 300.0),
                "A": (6.0, 10.0),
                "sweep": (-10.0, 10.0),
                "q": (16.0, 45.0),
                "taper": (0.5, 1.0),
                "t_c": (0.08, 0.18),
                "N_z": (2.5, 6.0),
                "W_dg": (1700.0, 2500.0),
                "w_p": (0.025, 0.08),
            },
            sources={
                "HF": Source(partial(_wing, paint_by_area=1), cost=1000),
                "LF1": Source(partial(_wing, paint=1), cost=100),
                "LF2": Source(partial(_wing, area_power=0.8, paint=1), cost=10),
                "LF3": Source(partial(_wing, area_power=0.9), cost=1),
            },
            minimum=123.25367,
        )


def _rational(X: Tensor, cubic: float = 0.0, linear: float = 1.0, offset: float = 0.0) -> Tensor:
    x = X[..., 0]
    return 1 / (cubic * x**3 + x**2 + linear * x + 1) + offset


def _sasena(X: Tensor) -> Tensor:
    x = X[..., 0]
    return -torch.sin(x) - torch.exp(x / 10) + 10


def _sasena_biased(X: Tensor, frequency: float, offset: float) -> Tensor:
    x = X[..., 0]
    return -torch.sin(frequency * x) - torch.exp(x / 50) + 0.03 * (x - 2) ** 2 + offset


def _borehole(
    X: Tensor,
    upper: float = 1.0,
    lower: float = 1.0,
    radius: float = 1.0,
    length: float = 2.0,
    ratio: float = 1.0,
) -> Tensor:
    T_u, H_u, H_l, r, r_w, T_l, L, K_w = X.unbind(-1)
    resistance = 1 + length * L * T_u / (torch.log(r / r_w) * r_w**2 * K_w) + ratio * T_u / T_l
    head = upper * H_u - lower * H_l
    return 2 * math.pi * T_u * head / (torch.log(radius * r / r_w) * resistance)


def _wing(
    X: Tensor, area_power: float = 0.758, paint: float = 0.0, paint_by_area: float = 0.0
) -> Tensor:
    s_w, w_fw, A, sweep, q, taper, t_c, N_z, W_dg, w_p = X.unbind(-1)
    cosine = torch.cos(torch.deg2rad(sweep))
    shape = (A / cosine**2) ** 0.6 * taper**0.04 * (100 * t_c / cosine) ** -0.3
    frame = 0.036 * s_w**area_power * w_fw**0.0035 * q**0.006 * shape * (N_z * W_dg) ** 0.49
    return frame + (paint + paint_by_area * s_w) * w_p
