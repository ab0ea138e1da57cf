"""When a loop around `suggest` should end before its budget does."""

from collections.abc import Callable

from mufasa_torch.acquisition.goals import GLOBAL_GOALS
from mufasa_torch.models.ensemble.single_fidelity import FEWEST_ROWS

# A run that gains more than the tolerance with a chance p is expected to gain more than p times it.
_CHANCE_OF_MORE = 0.02


def is_settled(goal: str, expected_gain: float, tolerance: float, target_rows: int) -> bool:
    """Whether the best is probably within `tolerance` of the optimum, or another gain under it.

    Until the target has enough rows to doubt the other sources, nothing is settled.
    """
    enough = tolerance if goal in GLOBAL_GOALS else _CHANCE_OF_MORE * tolerance
    return target_rows >= FEWEST_ROWS and expected_gain <= enough


def is_confirmed(goal: str, ended_on_target: bool, can_afford_target: Callable[[], bool]) -> bool:
    """Whether an optimisation has just made the last target run that it can afford.

    Cheap runs after it could move the predicted optimum, with no way left to confirm that.
    """
    return goal not in GLOBAL_GOALS and ended_on_target and not can_afford_target()
