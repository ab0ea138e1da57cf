"""Gradient searches from given starts, in the unit cube so that no input's units matter.

Both take a score of `r x replicates x k` rows, the domains, `domains x r x replicates x k` starts,
flags for those to search from and the columns to hold, and return where the starts ended.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from mufasa_torch.numerics.device import constant
from mufasa_torch.numerics.minimize import Evaluation, Running, Schedule, descend
from mufasa_torch.optim.search.curved import CurvedFaces, descend_along
from mufasa_torch.optim.search.domain import Domain, Margin

Score = Callable[[Tensor], Tensor]

# On a logarithmic score, a twentieth of a per cent.
_TOLERANCE = 5e-4


@torch.inference_mode()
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
    replicate_of, domain_of, row_of = worthwhile.movedim(-1, 0).nonzero().unbind(-1)
    start = starts[domain_of, row_of, replicate_of].double()
    lower, upper = torch.stack([each.bounds for each in domains], dim=1).double()[:, domain_of]
    if held:
        is_held = constant(tuple(c in held for c in range(start.shape[-1])), start, torch.bool)
        lower, upper = start.where(is_held, lower), start.where(is_held, upper)
    width = upper - lower
    if not width.any():
        return starts

    constraints = None
    if domains[0].constraints:
        matrix, rhs = map(start.new_tensor, domains[0].system)
        constraints = matrix * width.unsqueeze(1), rhs - lower @ matrix.T
    schedule = Schedule(
        max_iterations=max_iterations,
        tolerance=_TOLERANCE,
        max_step=0.5,
        first_step=0.05 * starts.shape[-1] ** 0.5,
        margin=0.02,
    )
    objective = _Objective(score, starts[0, 0], replicate_of, lower, width)
    unit = (start - lower) / width.where(width > 0, 1.0)
    if domains[0].nonlinear:
        faces = CurvedFaces(domains, domain_of.tolist(), lower, width, held)
        unit = descend_along(objective, unit, faces, schedule)
    else:
        groups = None if all_modes else replicate_of * len(domains) + domain_of
        box = torch.zeros_like(width), width.sign()
        unit, _ = descend(objective, unit, *box, schedule, groups=groups, constraints=constraints)
    ends = upper.where(unit == 1, lower + unit * width)
    return starts.index_put((domain_of, row_of, replicate_of), ends.to(starts.dtype))


class _Objective:
    """The negative score of `b` problems in their unit cubes.

    Args:
        score: As for `climb_batched`.
        filler: `replicates x k` rows, for the places in the grid that no problem takes.
        replicate_of: The `b` ascending replicates of the problems.
        lower, width: Their `b x k` boxes.
    """

    def __init__(
        self,
        score: Callable[[Tensor], tuple[Tensor, Tensor]],
        filler: Tensor,
        replicate_of: Tensor,
        lower: Tensor,
        width: Tensor,
    ) -> None:
        self._score, self._filler, self._boxes = score, filler, torch.stack([lower, width, -width])
        self._replicate_of = replicate_of
        self._on_host = replicate_of.tolist() if len(filler) > 1 else None
        self._count = 0

    def __call__(self, unit: Tensor, running: Running) -> Evaluation:
        if len(unit) != self._count:
            self._pack(running)
        rows = self._lower.addcmul(unit, self._width).to(self._filler.dtype)
        if self._on_host is None:
            values, gradients = self._score(rows.unsqueeze(1))
            values, gradients = values.squeeze(1), gradients.squeeze(1)
        else:
            X = self._grid.index_copy_(0, self._cells, rows).view(-1, *self._filler.shape)
            values, gradients = (part.flatten(0, 1)[self._cells] for part in self._score(X))
        # The slope along a fixed column may be infinite, as that of a root is at zero.
        return Evaluation(-values, (gradients * self._downhill).masked_fill_(self._is_fixed, 0.0))

    def _pack(self, running: Running) -> None:
        """Give each running problem a cell in its replicate's column of a grid of few rows."""
        index, self._count = running.on_device, len(running.on_host)
        self._lower, self._width, self._downhill = self._boxes.index_select(1, index).unbind()
        self._is_fixed = self._width.logical_not()
        if self._on_host is not None:
            replicate = self._replicate_of[index]
            slot = torch.arange(len(index), device=index.device)
            slot -= torch.searchsorted(replicate, replicate)
            self._cells = replicate.add(slot, alpha=len(self._filler))
            depth = max(Counter(self._on_host[each] for each in running.on_host).values())
            self._grid = self._filler.repeat(depth, 1)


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
                        nonlinear_inequality_constraints=[
                            (partial(_margin_in_unit_cube, each, origin, to_row), True)
                            for each in domain.nonlinear
                        ]
                        or None,
                        options={"maxiter": max_iterations}
                        | ({"batch_limit": 1} if domain.nonlinear else {}),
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


def _margin_in_unit_cube(margin: Margin, origin: Tensor, to_row: Tensor, unit: Tensor) -> Tensor:
    return margin(origin + unit.to(origin) @ to_row)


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
