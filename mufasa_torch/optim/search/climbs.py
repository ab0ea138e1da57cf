"""Gradient searches from given starts, in the unit cube so that no input's units matter.

Both take a score of `r x replicates x k` rows, the domains, `domains x r x replicates x k` starts,
flags for those to search from and the columns to hold, and return where the starts ended.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from numpy import ndarray
from torch import Tensor

from mufasa_torch.numerics.descent import Derivatives, Schedule, descend
from mufasa_torch.numerics.minimize import as_array
from mufasa_torch.optim.search.domain import Domain

Score = Callable[[Tensor], Tensor]

# On a logarithmic score, a twentieth of a per cent.
_TOLERANCE = 5e-4


def climb_batched(
    score: Callable[[Tensor], tuple[Tensor, Tensor]],
    domains: Sequence[Domain],
    starts: Tensor,
    worthwhile: Tensor,
    held: list[int],
    max_iterations: int,
    all_modes: bool,
) -> Tensor:
    """Climb from all starts in one batch. Unless `all_modes` are wanted, hopeless ones stop.

    Here `score` gives the gradients as well as the values.
    """
    # Ordered by replicate, so that the problems still running can be packed into few rows.
    replicate_of, domain_of, row_of = worthwhile.movedim(-1, 0).numpy(force=True).nonzero()
    rows = as_array(starts).copy()
    start, filler = rows[domain_of, row_of, replicate_of], rows[0, :1]
    lower, upper = as_array(torch.stack([each.bounds for each in domains], dim=1))[:, domain_of]
    lower[:, held] = upper[:, held] = start[:, held]
    width = upper - lower
    if not width.any():
        return starts

    def objective(unit: ndarray, index: ndarray) -> Derivatives:
        replicate, scale = replicate_of[index], width[index]
        slot = np.arange(len(index)) - replicate.searchsorted(replicate)
        X = filler.repeat(slot.max() + 1, axis=0)
        X[slot, replicate] = lower[index] + unit * scale
        values, gradients = map(as_array, score(torch.from_numpy(X).to(starts)))
        # The slope along a fixed column may be infinite, as that of a root is at zero.
        slopes = np.where(scale > 0, gradients[slot, replicate], 0.0) * scale
        return -values[slot, replicate], -slopes, None

    constraints = None
    if domains[0].constraints:
        matrix, rhs = domains[0].system
        constraints = matrix * width[:, None], rhs - lower @ matrix.T
    schedule = Schedule(
        max_iterations=max_iterations,
        tolerance=_TOLERANCE,
        max_step=0.5,
        first_step=0.05 * starts.shape[-1] ** 0.5,
        margin=0.02,
    )
    unit, _ = descend(
        objective,
        (start - lower) / np.where(width > 0, width, 1.0),
        np.zeros_like(width),
        np.sign(width),
        schedule,
        groups=None if all_modes else replicate_of * len(domains) + domain_of,
        constraints=constraints,
    )
    rows[domain_of, row_of, replicate_of] = np.where(unit == 1, upper, lower + unit * width)
    return torch.from_numpy(rows).to(starts)


def climb_with_botorch(
    score: Score,
    domains: Sequence[Domain],
    starts: Tensor,
    worthwhile: Tensor,
    held: list[int],
    max_iterations: int,
) -> Tensor:
    """Climb with `optimize_acqf`, one domain and one replicate at a time."""
    ends = starts.clone()
    for domain, block, wanted in zip(domains, ends, worthwhile, strict=True):
        lower, width = domain.bounds[0].double(), domain.width.double()
        fixed = {*held, *(domain.bounds[0] == domain.bounds[1]).nonzero().flatten().tolist()}
        free = [column for column in range(len(lower)) if column not in fixed]
        for replicate, rows in enumerate(block.unbind(1) if free else ()):
            # Starts that agree in their fixed columns are one problem, with the same constraints.
            _, kinds = rows.index_fill(-1, lower.new_tensor(free).long(), 0).unique(
                dim=0, return_inverse=True
            )
            for kind in kinds.unique():
                alike = (kinds == kind) & wanted[:, replicate] & domain.contains(rows)
                if not alike.any():
                    continue
                origin = rows[alike][0].double()
                origin[free] = lower[free]
                to_row = width.diag()[free]
                acqf = _InUnitCube(score, origin, to_row, block[:1], replicate)
                with torch.device(rows.device):
                    unit, _ = optimize_acqf(
                        acqf,
                        bounds=torch.stack([torch.zeros_like(width), torch.ones_like(width)])[
                            :, free
                        ],
                        q=1,
                        num_restarts=int(alike.sum()),
                        batch_initial_conditions=((rows[alike] - lower) / width)[:, None, free],
                        inequality_constraints=_in_unit_cube(domain, origin, to_row) or None,
                        options={"maxiter": max_iterations},
                        return_best_only=False,
                        retry_on_optimization_warning=False,
                    )
                rows[alike] = (origin + unit.squeeze(-2) @ to_row).to(rows)
    return ends


class _InUnitCube(AcquisitionFunction):
    """One replicate's score as a function of the free columns, scaled to the unit cube."""

    def __init__(
        self, score: Score, origin: Tensor, to_row: Tensor, filler: Tensor, replicate: int
    ) -> None:
        super().__init__(model=None)
        self.score, self.origin, self.to_row = score, origin, to_row
        self.filler, self.replicate = filler, replicate

    def forward(self, X: Tensor) -> Tensor:
        rows = self.filler.repeat(len(X), 1, 1)
        rows[:, self.replicate] = (self.origin + X.squeeze(-2) @ self.to_row).to(rows)
        return self.score(rows)[:, self.replicate].double()


def _in_unit_cube(
    domain: Domain, origin: Tensor, to_row: Tensor
) -> list[tuple[Tensor, Tensor, float]]:
    """The domain's constraints on the free columns, scaled to unit length."""
    constraints = []
    for indices, coefficients, rhs in domain.constraints:
        weights = to_row[:, indices] @ coefficients.double()
        if weights.any():
            length = weights.norm().item()
            bound = (rhs - (origin[indices] @ coefficients.double()).item()) / length
            used = weights.nonzero().flatten()
            # The margin gives an equality some thickness. The ends are projected afterwards.
            constraints.append((used, weights[used] / length, bound - 1e-9))
    return constraints
