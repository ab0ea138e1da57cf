"""The damped quasi-Newton steps of `minimize.py`, for `b` problems of `k` variables at once.

A step's time goes to the number of its operations. So vectors are held as `b x 1 x k` and numbers
as `b x 1 x 1`, which broadcast and multiply without being reshaped.
"""

import math
from typing import Any

import torch
from torch import Tensor

from mufasa_torch.numerics.polytope import shortest_solution


class Descent:
    """The state of the problems that are still running, on the device of their starts.

    Args:
        x, value, gradient: The starts, and the objective there.
        curvature: `b x k x k`, or `None` for BFGS to learn it.
        lower, upper: The box.
        max_step: The most that a variable may move in a step.
        first_step: The length of the first step where there is no curvature.
    """

    def __init__(
        self,
        x: Tensor,
        value: Tensor,
        gradient: Tensor,
        curvature: Tensor | None,
        lower: Tensor,
        upper: Tensor,
        max_step: float,
        first_step: float,
    ) -> None:
        self.x, self.lower, self.upper, self.max_step = x, lower, upper, max_step
        self.value, self.gradient = _with_failures_infinite(value, gradient)
        self.free = self._free()
        steepness = (
            torch.linalg.vector_norm(self.gradient * self.free, dim=-1, keepdim=True) + 1e-12
        )
        if curvature is None:
            # All variables move about equally far, or BFGS would take long to find the flat ones.
            slopes = 0.9 * x.shape[-1] ** 0.5 * self.gradient.abs() + 0.1 * steepness
            self.curvature = (slopes / first_step).squeeze(1).diag_embed()
            self.damping, self.caution = torch.zeros_like(steepness), 0.0
        else:
            # Where the curvature is flat, this holds a variable back without slowing the others.
            self.caution = 3 / max_step
            self.curvature = curvature.where(self.value < math.inf, 0.0)
            self.damping = (0.05 / max_step * steepness).clamp_max(1.0)

    def keep(self, positions: Tensor) -> None:
        """Drop all problems but those at `positions`."""
        for name, state in vars(self).items():
            if isinstance(state, Tensor):
                setattr(self, name, state.index_select(0, positions))

    def propose(self) -> tuple[Tensor, Tensor]:
        """The points to try next, and the gains that the full steps promise."""
        slope = self.gradient * self.free
        system = (self.curvature * self.free).mul_(self.free.mT)
        diagonal = system.diagonal(0, 1, 2).unsqueeze(1)
        # A variable that is held has neither slope nor coupling, so any positive entry serves it.
        added = (1.0 - self.free).add_(diagonal, alpha=1e-12).add_(self.damping + 1e-12)
        diagonal.add_(added.add_(slope.abs(), alpha=self.caution) if self.caution else added)
        climb, promised = self._newton_step(system, diagonal, slope)
        longest = climb.abs().amax(-1, True).clamp_min_(self.max_step)
        trial = self.x.addcdiv(climb, longest, value=-self.max_step)
        return trial.clamp_(self.lower, self.upper), promised

    def update(
        self,
        trial: Tensor,
        promised: Tensor,
        value: Tensor,
        gradient: Tensor,
        curvature: Tensor | None,
    ) -> Tensor:
        """Learn from the objective at `trial`, move there if it is better, and return the gains."""
        value, gradient = _with_failures_infinite(value, gradient)
        step, gain, accepted = trial - self.x, self.value - value, value < self.value
        change, bend = (gradient - self.gradient).mul_(self.free), torch.bmm(step, self.curvature)
        products = torch.bmm(torch.cat([self.gradient, bend, change, step], dim=1), step.mT)
        slope, curved, observed, length = products.split_with_sizes([1, 1, 1, 1], 1)
        # The model agrees if the step gains a quarter of what it predicts.
        agrees = (gain > slope.add(curved, alpha=0.5).mul_(-0.25)).logical_and_(accepted)
        # The added damping would take about a fifth off the step just taken.
        raised = (self.damping + self.damping).addcdiv_(
            promised, length.clamp_min(1e-100), value=0.5
        )
        self.damping = torch.where(agrees, self.damping * 0.25, raised).clamp_max_(1e30)

        if curvature is None:
            usable = value < math.inf
        else:
            usable, self.curvature = accepted, torch.where(accepted, curvature, self.curvature)
            bend = torch.bmm(step, self.curvature)
            curved = torch.bmm(bend, step.mT)
        self._learn(bend, change, curved, observed, usable)
        self.x = torch.where(accepted, trial, self.x)
        self.gradient = torch.where(accepted, gradient, self.gradient)
        self.value = self.value.minimum(value)
        self.free = self._free()
        return gain

    def _learn(
        self, bend: Tensor, change: Tensor, expected: Tensor, observed: Tensor, usable: Tensor
    ) -> None:
        """The BFGS update, with Powell's damping to keep the curvature positive definite."""
        usable, expected = usable & (expected > 1e-200), expected.clamp_min(1e-200)
        most = 0.8 * expected
        change = bend.lerp(change, most / (expected - observed).maximum(most))
        pair = torch.cat([change, bend], dim=1)
        weights = usable / torch.cat([observed.maximum(expected - most), expected.neg()], dim=1)
        self.curvature.baddbmm_((pair * weights).mT, pair)

    def _newton_step(
        self, system: Tensor, diagonal: Tensor, slope: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The negative of the step, and its promise."""
        factor, failed = torch.linalg.cholesky_ex(system.mT)
        half = torch.linalg.solve_triangular(factor, slope.mT, upper=False)
        climb = torch.linalg.solve_triangular(factor.mT, half, upper=True).mT
        # Where rounding has left a system indefinite, its diagonal still leads downhill.
        climb = torch.where(failed.bool().view(-1, 1, 1), slope / diagonal.abs(), climb)
        return climb, torch.bmm(climb.nan_to_num_(0.0, 0.0, 0.0), slope.mT).mul_(0.5)

    def _free(self) -> Tensor:
        """Ones for the variables that can move downhill, and zeros for those that a bound holds."""
        return torch.where(self.gradient.signbit(), self.upper, self.lower).ne_(self.x)


class ConstrainedDescent(Descent):
    """Each step is the exact minimum of the quadratic model within the box and the constraints.

    SciPy finds that minimum, so these steps do pass through the host.

    Args:
        matrix, limits: `b x c x k` and `b x c`, for `matrix @ x >= limits`.
    """

    def __init__(self, matrix: Tensor, limits: Tensor, *state: Any) -> None:
        super().__init__(*state)
        identity = torch.ones_like(self.x).squeeze(1).diag_embed()
        self.faces = torch.cat([matrix, identity, -identity], dim=1)
        self.limits = torch.cat([limits.unsqueeze(1), self.lower, -self.upper], dim=-1)

    def _newton_step(
        self, system: Tensor, diagonal: Tensor, slope: Tensor
    ) -> tuple[Tensor, Tensor]:
        # In the coordinates in which the model is round, this is a projection.
        stiffness, axes = torch.linalg.eigh(system)
        root = axes * stiffness.maximum(1e-10 * stiffness[:, -1:]).rsqrt().unsqueeze(1)
        root *= self.free.mT
        faces, free_step = self.faces @ root, -slope @ root
        room = (self.x @ self.faces.mT - self.limits).clamp_min(0.0)
        systems = torch.cat([faces, -(room + free_step @ faces.mT).mT], dim=-1).numpy(force=True)
        correction = shortest_solution(systems[..., :-1], systems[..., -1])
        step = free_step + torch.from_numpy(correction).to(root).unsqueeze(1)
        return -step @ root.mT, ((free_step - 0.5 * step) @ step.mT).abs()

    def _free(self) -> Tensor:
        return self.lower.lt(self.upper).to(self.x)


def _with_failures_infinite(value: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """An infinite value and a finite gradient, where either was not finite."""
    finite = gradient.nan_to_num(0.0, 0.0, 0.0)
    value = (gradient - finite).sum(-1, True).add_(value)
    return value.nan_to_num_(math.inf, math.inf, math.inf), finite
