"""A gradient search that never leaves a domain with nonlinear constraints.

Each step keeps to the tangents of the curved faces, and its end is then moved back inside.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.numerics.descent import ConstrainedDescent
from mufasa_torch.numerics.minimize import Evaluation, Running, Schedule, as_array
from mufasa_torch.numerics.region import Region
from mufasa_torch.optim.search.domain import Domain


class CurvedFaces:
    """The constraints of `b` problems, each in its own unit cube.

    Args:
        domains: The domains, which have the same nonlinear constraints.
        domain_of: That of each problem.
        lower, width: The `b x k` boxes of the problems.
        held: The columns that may not move.
    """

    def __init__(
        self,
        domains: Sequence[Domain],
        domain_of: list[int],
        lower: Tensor,
        width: Tensor,
        held: list[int],
    ) -> None:
        self.lower, self.width = lower, width
        self._held = np.isin(np.arange(lower.shape[-1]), held)
        self._groups: list[tuple[Region, np.ndarray]] = []
        for at in sorted(set(domain_of)):
            region = domains[at].polytope
            assert isinstance(region, Region)
            self._groups.append((region, np.equal(domain_of, at)))

    def tangents(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """`b x c x k` and `b x c`, for `matrix @ unit >= limits` near `b x k` points."""
        X, first = self._rows(unit), self._groups[0][0]
        flat = len(first.rhs)
        margins = np.zeros((len(X), flat + len(first.margins)))
        slopes = np.zeros((*margins.shape, X.shape[-1]))
        margins[:, :flat], slopes[:, :flat] = X @ first.matrix.T - first.rhs, first.matrix
        for region, own in self._groups:
            margins[own, flat:], slopes[own, flat:] = region.linearised(X[own])
        # Rounding must not take the end of a climb outside.
        steepness = np.linalg.norm(slopes * as_array(self.width)[:, None], axis=-1)
        margins[:, flat:] -= first.clearance * steepness[:, flat:]
        matrix = unit.new_tensor(slopes) * self.width.unsqueeze(1)
        return matrix, (matrix * unit.unsqueeze(1)).sum(-1) - unit.new_tensor(margins)

    def restored(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """`b x k` points moved inside, and `b` flags for those that got there."""
        X, inside = self._rows(unit), np.zeros(len(unit), dtype=bool)
        for region, own in self._groups:
            X[own] = region.relaxed(X[own], self._held)
            inside[own] = region.contains(X[own])
        unit = (unit.new_tensor(X) - self.lower) / self.width.where(self.width > 0, 1.0)
        return unit, torch.as_tensor(inside, device=unit.device)

    def _rows(self, unit: Tensor) -> np.ndarray:
        return as_array(self.lower + unit * self.width)


def descend_along(
    objective: Callable[[Tensor, Running], Evaluation],
    start: Tensor,
    faces: CurvedFaces,
    schedule: Schedule,
) -> Tensor:
    """The `b x k` minimisers of `b` problems in their unit cubes, as `descend` finds them."""
    everyone = Running(torch.arange(len(start), device=start.device), list(range(len(start))))

    def evaluated(unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        unit, inside = faces.restored(unit)
        value, gradient, _ = objective(unit, everyone)
        assert gradient is not None
        value = value.double().where(inside, math.inf)
        return unit.unsqueeze(1), value.view(-1, 1, 1), gradient.double().unsqueeze(1)

    x, value, gradient = evaluated(start)
    box = torch.zeros_like(x), faces.width.sign().unsqueeze(1)
    steps = schedule.max_step, schedule.first_step or schedule.max_step
    descent = ConstrainedDescent(*faces.tangents(x[:, 0]), x, value, gradient, None, *box, *steps)
    active = descent.value < math.inf
    for _ in range(schedule.max_iterations):
        if not active.any():
            break
        trial, promised = descent.propose()
        trial, value, gradient = evaluated(trial.where(active, descent.x)[:, 0])
        gain = descent.update(trial, promised, value, gradient, None)
        active &= promised.maximum(gain) > schedule.tolerance
        matrix, limits = faces.tangents(descent.x[:, 0])
        count = limits.shape[-1]
        descent.faces[:, :count], descent.limits[:, 0, :count] = matrix, limits
    return descent.x[:, 0]
