"""What a setting of a fidelity knob is taken to cost. This does not import torch."""

from typing import Any

# The share of the full cost that is guessed at the far end of a knob that has no ratios.
_LEAST_SHARE = 0.01


def share_of_cost(setting: Any, target: float, low: float, high: float) -> Any:
    """A first guess of the share of its full cost that a source takes, for an array or a tensor.

    It is in proportion to the setting, as for cells or epochs, or above the target setting to its
    inverse, as for a step size. In a range that is not positive it falls in a straight line.
    """
    setting = setting.clip(low, high)
    if low > 0:
        return (setting / target) ** (1 - 2 * (setting > target))
    return 1 - (1 - _LEAST_SHARE) * abs(setting - target) / (max(high - target, target - low) or 1)
