"""The run that settles whether an outlier on the good side is a divergence or a sharp optimum."""

import torch
from torch import Tensor

from mufasa_torch.loop.problem import Allowance, Problem
from mufasa_torch.loop.runs import Runs

# A true peak is still there this share of the way to the middle of the domain. A solver that
# diverged at the point itself would do so again, but may well not beside it.
_NUDGE = 2e-3
_BESIDE = 5e-3


def second_look(problem: Problem, runs: Runs, pending: Tensor, left: Allowance) -> Tensor | None:
    """A row next to the first such outlier that has none yet, if the allowance permits it."""
    aims, taken = problem.aims, torch.cat([runs.X, pending])
    if left.source_bounds or not aims.has_optimum:
        return None
    for at, objective in runs.is_outlier[:, aims.objectives].nonzero().tolist():
        row, source = runs.X[at], int(runs.X[at, -1])
        kinds = problem.structure.kinds(runs.X)
        others = aims.merits(runs.values[kinds == kinds[at]])[:, objective]
        would_lead = aims.merits(runs.Y[at])[objective] > others.nan_to_num(-torch.inf).max()
        gaps = (problem.to_unit(taken[taken[:, -1] == source]) - problem.to_unit(row)).abs()
        if not (would_lead and source in left.sources and (gaps.amax(-1) <= _BESIDE).sum() == 1):
            continue
        domain, x = problem.domains(left)[source], row[None, :-1]
        if not domain.holds(x):  # Such as an old row outside the bounds.
            continue
        if domain.candidates is None:
            nudged = torch.lerp(x, domain.snap(domain.bounds.mean(0, keepdim=True)), _NUDGE)
            held = [*domain.categories, *problem.structure.input_knobs]
            nudged[:, held] = x[:, held]
            x = domain.snap(nudged)
        row = torch.cat([x[0], row[-1:]])
        if problem.costs.of_rows(row) <= left.budget:
            return row
    return None
