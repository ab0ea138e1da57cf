"""Expected improvement, split into what is certain and what is owed to the uncertainty.

For a predicted gain `g` and a standard deviation `s`, `EI = max(g, 0) + s h(|g| / s)`, where
`h(t) = phi(t) - t Phi(-t)`. A sample that lowers `s` changes only the second part, so Eq. 17 is
a difference of two such parts. They underflow far from the incumbent, hence the logarithms.
"""

import math

import torch
from torch import Tensor

# Beyond this the bracket below cancels to rounding error, and its limit 1 / t^2 is exact enough.
_ASYMPTOTE = 1e4


def log_uncertain_improvement(gain: Tensor, std: Tensor) -> Tensor:
    """`log(s h(|g| / s))`."""
    t = gain.abs() / std
    near = t.clamp_max(_ASYMPTOTE)
    mills_ratio = torch.special.erfcx(near * math.sqrt(0.5)) * math.sqrt(math.pi / 2)
    bracket = (near * mills_ratio).neg().log1p().sub(t.clamp_min(_ASYMPTOTE).log(), alpha=2)
    return (std.log() + bracket).addcmul(t, t, value=-0.5) + math.log(
        _ASYMPTOTE**2 / math.sqrt(2 * math.pi)
    )


def log_improvement(gain: Tensor, std: Tensor) -> Tensor:
    """`log EI`. Its derivatives are `log_improvement_slopes`; autograd fails where `g <= 0`."""
    return torch.logaddexp(gain.clamp_min(0.0).log(), log_uncertain_improvement(gain, std))


def log_improvement_slopes(gain: Tensor, std: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """The derivatives of `value = log EI` in `g` and `s`: `Phi` and `phi` of `g / s`, over EI."""
    z = gain / std
    by_gain = (torch.special.log_ndtr(z) - value).exp()
    return by_gain, (-value).addcmul(z, z, value=-0.5).exp() / math.sqrt(2 * math.pi)


def log_improvement_reduction(gain: Tensor, variance: Tensor, reduction: Tensor) -> Tensor:
    """The logarithm of Eq. 17, where a sample takes `reduction` off `variance`."""
    share = (reduction / variance).clamp(1e-300, 1 - 1e-12)
    std = variance.sqrt()
    before = log_uncertain_improvement(gain, std)
    drop = before - log_uncertain_improvement(gain, std * (1 - share).sqrt())
    # A tiny drop is lost in the difference; there it is the derivative `phi(t) ds` to first order.
    t_squared = gain.square() / variance
    linear = (0.5 * std * share).log() - 0.5 * t_squared - 0.5 * math.log(2 * math.pi)
    is_tiny = share * (1 + t_squared) < 1e-6
    return torch.where(is_tiny, linear, before + (-torch.expm1(-drop.clamp_min(1e-300))).log())
