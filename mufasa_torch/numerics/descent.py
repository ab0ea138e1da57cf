"""A box-constrained quasi-Newton method for many small, independent problems at once.

SciPy's L-BFGS-B, and BoTorch's batched driver for it, step through the problems one by one in
Python, and cannot use a known curvature. Here every operation covers all problems, while each keeps
its own damping and leaves the batch when it has converged.

A step is a hundred operations on tiny arrays, which NumPy does in half of torch's time. The
objective may run on any device.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from mufasa_torch.numerics.polytope import shortest_solution

# The `b` values, `b x k` gradients and, if known, positive semi-definite `b x k x k` curvatures.
Derivatives = tuple[ndarray, ndarray, ndarray | None]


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


# A problem that is behind gets this many steps at its present pace to catch up.
_PATIENCE = 15


def descend(
    objective: Callable[[ndarray, ndarray], Derivatives],
    start: ndarray,
    lower: ndarray,
    upper: ndarray,
    schedule: Schedule,
    groups: ndarray | None = None,
    constraints: tuple[ndarray, ndarray] | None = None,
) -> tuple[ndarray, ndarray]:
    """Minimise `b` functions of `k` variables by damped, projected Newton steps.

    Args:
        objective: Takes points and the ascending indices of the problems that they belong to.
            BFGS stands in for a curvature of `None`. A value that is not finite marks a point to
            back away from.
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
    best_x, index = start.clip(lower, upper), np.arange(len(start))
    value, gradient, curvature = _with_failures_infinite(*objective(best_x, index))
    state = best_x.copy(), value, gradient, lower, upper, schedule.max_step
    descent = _Descent(*state) if constraints is None else _ConstrainedDescent(constraints, *state)
    descent.begin(curvature, schedule.first_step or schedule.max_step)
    best_value, active = value.copy(), np.isfinite(value)

    for iteration in range(schedule.max_iterations):
        if not active.any():
            break
        trial, promised = descent.propose()
        if curvature is not None:
            # Unlike that of BFGS, a known curvature's promise needs no trial to bear it out.
            active &= promised > schedule.tolerance
        if not active.all():
            index, trial, promised = index[active], trial[active], promised[active]
            descent.keep(active)
        if len(index) == 0:
            break
        gain = descent.update(trial, promised, *_with_failures_infinite(*objective(trial, index)))
        best_x[index], best_value[index] = descent.x, descent.value

        active = np.maximum(promised, gain) > schedule.tolerance
        if groups is not None and iteration >= schedule.head_start:
            leaders = np.full(groups.max() + 1, np.inf)
            np.minimum.at(leaders, groups, best_value)
            behind = descent.value - leaders[groups[index]]
            active &= behind <= schedule.margin + _PATIENCE * descent.pace
    return best_x, best_value


class _Descent:
    """The state of the `b` problems that are still running."""

    def __init__(
        self,
        x: ndarray,
        value: ndarray,
        gradient: ndarray,
        lower: ndarray,
        upper: ndarray,
        max_step: float,
    ) -> None:
        self.x, self.value, self.gradient = x, value, gradient
        self.lower, self.upper, self.max_step = lower, upper, max_step
        self.pace = np.full_like(value, np.nan)  # A running mean of the gain of a step.

    def begin(self, curvature: ndarray | None, first_step: float) -> None:
        """Set the curvature and damping so that the first step has a sensible length."""
        k = self.x.shape[-1]
        steepness = np.linalg.norm(self.gradient * self._free(), axis=-1) + 1e-12
        if curvature is None:
            # All variables move about equally far, or BFGS would take long to find the flat ones.
            slopes = 0.9 * k**0.5 * np.abs(self.gradient) + 0.1 * steepness[:, None]
            self.curvature = (slopes / first_step)[:, :, None] * np.eye(k)
            self.damping, self.caution = np.zeros_like(steepness), 0.0
        else:
            # Where the curvature is flat, this holds a variable back without slowing the others.
            self.caution = 3 / self.max_step
            self.curvature = curvature.copy()
            self.damping = np.minimum(0.05 * steepness / self.max_step, 1.0)

    def keep(self, flags: ndarray) -> None:
        """Drop the problems that are not flagged."""
        for name, state in vars(self).items():
            if isinstance(state, ndarray):
                setattr(self, name, state[flags])

    def propose(self) -> tuple[ndarray, ndarray]:
        """The `b x k` points to try next, and the `b` gains that the full steps promise."""
        free = self._free()
        system = self.curvature * (free[:, :, None] & free[:, None, :])
        diagonal = np.einsum("bii->bi", system)
        diagonal += 1e-12 * (diagonal + 1) + self.damping[:, None] + ~free
        pull = -self.gradient * free
        diagonal += self.caution * np.abs(pull)
        step, promised = self._newton_step(system, pull)
        step *= self.max_step / np.maximum(np.abs(step).max(-1, keepdims=True), self.max_step)
        return np.minimum(np.maximum(self.x + step, self.lower), self.upper), promised

    def update(
        self,
        trial: ndarray,
        promised: ndarray,
        value: ndarray,
        gradient: ndarray,
        curvature: ndarray | None,
    ) -> ndarray:
        """Learn from the objective at `trial`, move there if it is better, and return the gains."""
        step, gain = trial - self.x, self.value - value
        accepted = gain > 0
        expected = -_dot(self.gradient + 0.5 * _times(self.curvature, step), step)
        # Damping of this size would about halve the step just taken.
        halving = 2 * np.abs(promised) / np.maximum(_dot(step, step), 1e-100)
        agrees = gain > 0.25 * np.maximum(expected, 0.0)
        damping = np.where(agrees, self.damping / 4, self.damping * 2 + 0.25 * halving)
        self.damping = np.minimum(damping, 1e30)

        usable = np.isfinite(value)
        if curvature is not None:
            self.curvature = np.where(accepted[:, None, None], curvature, self.curvature)
            usable = accepted
        self.curvature += _secant_update(
            self.curvature, step, (gradient - self.gradient) * self._free(), usable
        )
        self.x = np.where(accepted[:, None], trial, self.x)
        self.gradient = np.where(accepted[:, None], gradient, self.gradient)
        self.value = np.minimum(self.value, value)
        progress = np.maximum(gain, 0.0)
        self.pace = np.where(np.isnan(self.pace), progress, 0.6 * self.pace + 0.4 * progress)
        return gain

    def _newton_step(self, system: ndarray, pull: ndarray) -> tuple[ndarray, ndarray]:
        step = _solve(system, pull)
        return step, 0.5 * _dot(step, pull)

    def _free(self) -> ndarray:
        """Flags for the variables that can move downhill, and are not held by a bound."""
        return (
            ((self.x > self.lower) | (self.gradient < 0))
            & ((self.x < self.upper) | (self.gradient > 0))
            & (self.lower < self.upper)
        )


class _ConstrainedDescent(_Descent):
    """Each step is the exact minimum of the quadratic model within the box and the constraints."""

    def __init__(self, constraints: tuple[ndarray, ndarray], *state: Any) -> None:
        super().__init__(*state)
        matrix, limits = constraints
        identity = np.broadcast_to(np.eye(self.x.shape[-1]), (*self.x.shape, self.x.shape[-1]))
        self.faces = np.concatenate([matrix, identity, -identity], axis=1)
        self.limits = np.concatenate([limits, self.lower, -self.upper], axis=1)

    def _newton_step(self, system: ndarray, pull: ndarray) -> tuple[ndarray, ndarray]:
        # In the coordinates in which the model is round, this is a projection.
        stiffness, axes = np.linalg.eigh(system)
        root = axes / np.maximum(stiffness, 1e-10 * stiffness[:, -1:])[:, None] ** 0.5
        root *= self._free()[:, :, None]
        faces, free_step = self.faces @ root, _times(root.transpose(0, 2, 1), pull)
        room = np.maximum(_times(self.faces, self.x) - self.limits, 0.0)
        step = free_step + shortest_solution(faces, -room - _times(faces, free_step))
        return _times(root, step), _dot(step, free_step - 0.5 * step)

    def _free(self) -> ndarray:
        return self.lower < self.upper


def _with_failures_infinite(
    value: ndarray, gradient: ndarray, curvature: ndarray | None
) -> Derivatives:
    failed = ~(np.isfinite(value) & np.isfinite(gradient).all(-1))
    if failed.any():
        value, gradient = np.where(failed, np.inf, value), np.where(failed[:, None], 0.0, gradient)
        if curvature is not None:
            curvature = np.where(failed[:, None, None], 0.0, curvature)
    return value, gradient, curvature


def _solve(system: ndarray, pull: ndarray) -> ndarray:
    try:
        step = np.linalg.solve(system, pull[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        # One singular system must not stop the others.
        step = _times(np.linalg.pinv(system, hermitian=True), pull)
    return np.where(np.isfinite(step), step, 0.0)


def _secant_update(curvature: ndarray, step: ndarray, change: ndarray, usable: ndarray) -> ndarray:
    """What BFGS adds to the curvature, with Powell's damping to keep that positive definite."""
    bend = _times(curvature, step)
    expected, observed = _dot(bend, step), _dot(change, step)
    usable = usable & (expected > 1e-200)
    expected = np.where(usable, expected, 1.0)
    trust = 0.8 * expected / np.maximum(expected - observed, 0.8 * expected)
    change = bend + trust[:, None] * (change - bend)
    pair = np.stack([change, bend], axis=1)
    weights = usable[:, None] / np.stack([np.maximum(observed, 0.2 * expected), -expected], axis=1)
    return (pair * weights[:, :, None]).transpose(0, 2, 1) @ pair


def _dot(first: ndarray, second: ndarray) -> ndarray:
    return np.einsum("bi,bi->b", first, second)


def _times(matrix: ndarray, vector: ndarray) -> ndarray:
    return (matrix @ vector[:, :, None])[:, :, 0]
