"""A box-constrained quasi-Newton method for many small, independent problems at once.

SciPy's L-BFGS-B, and BoTorch's batched driver for it, step through the problems one by one in
Python, and cannot use a known curvature. Here every operation covers all problems, while each keeps
its own damping and leaves the batch when it has converged. The state stays on the device, and the
host reads one thing in each iteration: which problems go on.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import torch
from numpy import ndarray
from torch import Tensor

from mufasa_torch.numerics.descent import ConstrainedDescent, Descent

# A problem that is behind gets this many steps at its present pace to catch up.
_PATIENCE = 15


class Evaluation(NamedTuple):
    """An objective at `b` points. A value that is not finite marks a point to back away from."""

    value: Tensor  # b
    gradient: Tensor | None = None  # b x k
    curvature: Tensor | None = None  # b x k x k, positive semi-definite; BFGS stands in for None


class Running(NamedTuple):
    """The ascending numbers of the problems still running: on the device, and for the host."""

    on_device: Tensor
    on_host: list[int]


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How far the steps go, and when they end.

    Attributes:
        max_iterations: The most evaluations of a problem after its first.
        tolerance: A problem has converged when a step promises and gains less than this.
        max_step: The most that a variable may move in a step.
        first_step: The length of the first step where the objective gives no curvature.
        margin: In a race, how far behind its group's leader a problem may be even at no pace.
        head_start: The steps before the race begins, since a problem's pace says little at first.
    """

    max_iterations: int
    tolerance: float
    max_step: float
    first_step: float | None = None
    margin: float = 0.0
    head_start: int = 5


def minimize(
    objective: Callable[[Tensor, Tensor], Evaluation],
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    groups: Tensor | None = None,
    **schedule: Any,
) -> tuple[Tensor, Tensor]:
    """As `descend`, in the dtype of `start`, with the fields of `Schedule`.

    The bounds broadcast to `b x k`, and the objective takes the problems' numbers as a tensor.
    """
    x, lower, upper = (part.detach().double().expand_as(start) for part in (start, lower, upper))
    x, value = descend(
        lambda x, running: objective(x.to(start.dtype), running.on_device),
        x,
        lower,
        upper,
        Schedule(**schedule),
        groups,
    )
    return x.to(start.dtype), value.to(start.dtype)


def descend(
    objective: Callable[[Tensor, Running], Evaluation],
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    schedule: Schedule,
    groups: Tensor | None = None,
    constraints: tuple[Tensor, Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """Minimise `b` functions of `k` variables by damped, projected Newton steps, in float64.

    Args:
        objective: Takes points, and the problems that they belong to.
        start: The `b x k` starting points.
        lower: `b x k` lower bounds. Equal bounds fix a variable.
        upper: The upper bounds.
        schedule: The effort.
        groups: `b` indices. Where only the best of a group is wanted, its problems race, and one
            stops once it is too far behind to win.
        constraints: A `b x c x k` matrix and `b x c` limits, for `matrix @ x >= limits`. The
            starts must meet them.

    Returns:
        The `b x k` minimisers and their `b` values; infinite where the start could not be
        evaluated.
    """
    running = Running(torch.arange(len(start), device=start.device), list(range(len(start))))

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        value, gradient, curvature = objective(x.squeeze(1), running)
        assert gradient is not None
        curvature = None if curvature is None else curvature.double()
        return value.double().view(-1, 1, 1), gradient.double().unsqueeze(1), curvature

    ends = start.clamp(lower, upper).unsqueeze(1)
    first, box = evaluate(ends), (lower.unsqueeze(1), upper.unsqueeze(1))
    state = ends.clone(), *first, *box, schedule.max_step, schedule.first_step or schedule.max_step
    descent = Descent(*state) if constraints is None else ConstrainedDescent(*constraints, *state)
    values, active = descent.value.clone(), descent.value < math.inf
    race = None if groups is None else _Race(groups, descent.value, schedule)

    for _ in range(schedule.max_iterations):
        trial, promised = descent.propose()
        if first[2] is not None:
            # Unlike that of BFGS, a known curvature's promise needs no trial to bear it out.
            active &= promised > schedule.tolerance
        flags = active.view(-1).tolist()
        if not any(flags):
            break
        if not all(flags):
            ends.index_copy_(0, running.on_device, descent.x)
            values.index_copy_(0, running.on_device, descent.value)
            # Unlike `nonzero`, this does not wait for the device to tell its length.
            kept = active.view(-1).byte().argsort(descending=True, stable=True)[: sum(flags)]
            trial, promised, index = (
                part.index_select(0, kept) for part in (trial, promised, running.on_device)
            )
            running = Running(index, list(compress(running.on_host, flags)))
            descent.keep(kept)
            if race is not None:
                race.keep(kept)
        gain = descent.update(trial, promised, *evaluate(trial))
        active = promised.maximum(gain) > schedule.tolerance
        if race is not None:
            race.judge(active, descent.value, gain)
    ends.index_copy_(0, running.on_device, descent.x)
    return ends.squeeze(1), values.index_copy_(0, running.on_device, descent.value).view(-1)


class _Race:
    """The best value of each group, and each running problem's mean gain in a step."""

    def __init__(self, groups: Tensor, value: Tensor, schedule: Schedule) -> None:
        self._groups, self._schedule, self._steps = groups.view(-1, 1, 1), schedule, 0
        self._leaders = value.new_full((int(groups.max()) + 1, 1, 1), math.inf)
        self._leaders.scatter_reduce_(0, self._groups, value, "amin")
        self._pace = torch.zeros_like(value)

    def keep(self, positions: Tensor) -> None:
        self._groups = self._groups.index_select(0, positions)
        self._pace = self._pace.index_select(0, positions)

    def judge(self, active: Tensor, value: Tensor, gain: Tensor) -> None:
        """Take note of a step, and clear the `active` flags of those that can no longer win."""
        self._pace.lerp_(gain.relu(), 0.4 if self._steps else 1.0)
        self._leaders.scatter_reduce_(0, self._groups, value, "amin")
        self._steps += 1
        if self._steps > self._schedule.head_start:
            behind = (value - self._leaders.gather(0, self._groups)).sub_(
                self._pace, alpha=_PATIENCE
            )
            active &= behind <= self._schedule.margin


def as_array(tensor: Tensor) -> ndarray:
    """The values in float64, on the CPU."""
    return tensor.double().numpy(force=True)
