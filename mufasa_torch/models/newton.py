"""A box-constrained quasi-Newton method for many small, independent problems at once.

SciPy's L-BFGS-B, and BoTorch's batched driver for it, step through the problems one by one in
Python, on the CPU, and cannot use a known curvature. Here every operation covers all problems,
while each keeps its own damping and leaves the batch when it has converged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Evaluation(NamedTuple):
    """An objective at `b` points. A value that is not finite marks a point to back away from."""

    value: Tensor  # b
    gradient: Tensor | None = None  # b x k
    curvature: Tensor | None = None  # b x k x k, positive semi-definite; BFGS stands in for None


Objective = Callable[[Tensor, Tensor], Evaluation]


def minimize(
    objective: Objective,
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    *,
    max_iterations: int,
    tolerance: float,
    max_step: float,
    first_step: float | None = None,
    groups: Tensor | None = None,
    margin: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Minimise `b` functions of `k` variables by damped, projected Newton steps.

    Args:
        objective: Takes points and the ascending indices of the problems that they belong to.
        start: The `b x k` starting points.
        lower: Lower bounds that broadcast to `b x k`. Equal bounds fix a variable.
        upper: The upper bounds.
        max_iterations: The most evaluations of a problem after its first.
        tolerance: A problem has converged when a step promises and gains less than this.
        max_step: The most that a variable may move in a step.
        first_step: The length of the first step where `objective` gives no curvature.
        groups: `b` indices. Where only the best of a group is wanted, this lets a problem stop
            once it is too far behind, at its present pace, to become that.
        margin: How far behind a problem may be even at no pace.

    Returns:
        The `b x k` minimisers and their `b` values; infinite where the start could not be
        evaluated.
    """
    x = start.clamp(lower, upper)
    index = torch.arange(len(x), device=x.device)
    lower, upper = lower.expand_as(x), upper.expand_as(x)
    value, gradient, curvature = _evaluate(objective, x, index)
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    steepness = (gradient * _free(x, gradient, lower, upper)).norm(dim=-1) + 1e-12
    if curvature is None:
        curvature = (steepness / (first_step or max_step))[:, None, None] * identity
        damping = torch.zeros_like(value)
    else:
        damping = (0.05 * steepness / max_step).clamp_max(1.0)
    best_x, best_value = x.clone(), value.clone()
    active, pace = value.isfinite(), torch.full_like(value, math.inf)
    leaders = value.new_full((1 if groups is None else int(groups.max()) + 1,), math.inf)

    for iteration in range(max_iterations):
        if not active.all():
            keep = active.nonzero().squeeze(-1)
            if len(keep) == 0:
                break
            index, x, value, gradient, curvature, damping, lower, upper, pace = (
                state[keep]
                for state in (index, x, value, gradient, curvature, damping, lower, upper, pace)
            )
        free = _free(x, gradient, lower, upper)
        system = curvature * (free.unsqueeze(-1) * free.unsqueeze(-2))
        diagonal = system.diagonal(dim1=-2, dim2=-1)
        diagonal.mul_(1 + 1e-12).add_(damping.unsqueeze(-1) + (1 - free) + 1e-12)
        pull = -gradient * free
        step = torch.linalg.solve_ex(system, pull).result.nan_to_num_(0.0, 0.0, 0.0)
        promised = 0.5 * (step * pull).sum(-1)
        step = step * (max_step / step.abs().amax(-1, keepdim=True)).clamp_max(1.0)
        trial = (x + step).clamp(lower, upper)
        step = trial - x
        new_value, new_gradient, new_curvature = _evaluate(objective, trial, index)

        gain = value - new_value
        accepted = gain > 0
        bend = (curvature @ step.unsqueeze(-1)).squeeze(-1)
        slope = (gradient * step).sum(-1)
        agreement = gain / (-slope - 0.5 * (bend * step).sum(-1)).clamp_min(1e-300)
        # Damping of this size would about halve the step just taken.
        halving = 2 * promised.abs() / step.square().sum(-1).clamp_min(1e-300)
        damping = torch.where(agreement > 0.25, damping / 4, damping * 2 + 0.25 * halving)
        damping = damping.clamp_max(1e30)

        if new_curvature is not None:
            curvature = torch.where(accepted[:, None, None], new_curvature, curvature)
        change = (new_gradient - gradient) * free
        usable = accepted if new_curvature is not None else new_value.isfinite()
        curvature = _secant_update(curvature, step, change, usable)
        x = torch.where(accepted.unsqueeze(-1), trial, x)
        gradient = torch.where(accepted.unsqueeze(-1), new_gradient, gradient)
        value = torch.minimum(value, new_value)
        best_x[index], best_value[index] = x, value

        active = (promised > tolerance) | (gain > tolerance)
        if groups is not None:
            progress = gain.clamp_min(0.0)
            pace = progress if iteration == 0 else torch.lerp(pace, progress, 0.4)
            leaders.scatter_reduce_(0, groups, best_value, "amin")
            leader = leaders[groups[index]]
            active &= (value - leader <= margin + 30 * pace) | (iteration < 5)
    return best_x, best_value


def _evaluate(
    objective: Objective, x: Tensor, index: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Call the objective, and reduce each kind of failure to an infinite value."""
    value, gradient, curvature = objective(x, index)
    assert gradient is not None
    failed = ~(value + gradient.sum(-1)).isfinite()
    if failed.any():
        value = value.masked_fill(failed, math.inf)
        gradient = gradient.masked_fill(failed.unsqueeze(-1), 0.0)
    return value, gradient, curvature


def _free(x: Tensor, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """One for each variable that can move downhill, zero for one held by a bound."""
    held = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
    return (~held).to(x.dtype)


def _secant_update(curvature: Tensor, step: Tensor, change: Tensor, usable: Tensor) -> Tensor:
    """The BFGS update, with Powell's damping to keep the matrix positive definite."""
    bend = (curvature @ step.unsqueeze(-1)).squeeze(-1)
    expected = (bend * step).sum(-1, keepdim=True)
    observed = (change * step).sum(-1, keepdim=True)
    trust = torch.where(observed < 0.2 * expected, 0.8 * expected / (expected - observed), 1.0)
    change = torch.lerp(bend, change, trust)
    added = change * (change * step).sum(-1, keepdim=True).rsqrt()
    removed = bend * expected.rsqrt()
    usable = (usable.unsqueeze(-1) & (expected > 1e-200)).unsqueeze(-1)
    left = torch.where(usable, torch.stack([added, removed], dim=-1), 0.0)
    return torch.baddbmm(curvature, left, (left * left.new_tensor([1.0, -1.0])).mT)
