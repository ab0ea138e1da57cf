"""Algorithm A: sample CoKriging's levels, from the lowest up, where the target is least certain.

The printed algorithm leaves much open. The readings taken:

- Its acquisition function is the target's variance, as in MuFASa's first stage (Eq. 13).
- It prints the benefit of level `l` as `ρ s²(below) + s²(δ)`, which with ρ² for ρ is that level's
  own variance. Sampling the levels up to `l` removes just that variance, and the target feels it
  multiplied by the ρ² of each level above. That product is the benefit here.
- It divides by the cost of level `l`. A nested sample pays for the levels below too, so the
  divisor is their summed cost. Otherwise the higher of two levels of equal cost would always win.
- Every level competes, the lowest two included.
- A level already observed at the point is neither sampled nor paid for again.
"""

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.baselines.cokriging import CoKriging
from mufasa_torch.optim import NoCandidateError
from mufasa_torch.optim.arguments import read_seeds
from mufasa_torch.optim.search import Domain, Search, for_one_source, maximize
from mufasa_torch.utils.checks import check_bounds
from mufasa_torch.utils.costs import Costs, CostsOption

# Points this close in every input, relative to its range, are the same point.
_SAME_POINT = 1e-4


@torch.no_grad()
def suggest_cokriging(
    model: CoKriging,
    bounds: Tensor,
    costs: CostsOption,
    *,
    search: Search | None = None,
    seed: int | None = None,
) -> Tensor:
    """Choose the next nested sample for global fitting.

    Args:
        model: The fitted model.
        bounds: The `2 x d` domain.
        costs: A cost for each source id, or a BoTorch cost model.
        search: The effort, which is that of MuFASa's first stage.
        seed: Makes the step repeatable.

    Returns:
        `k x (d+1)` rows: one point at `k` successive levels, the lowest first.
    """
    d = model.train_X.shape[-1] - 1
    check_bounds("bounds", bounds, d)
    price = Costs(costs, d, needed=model.hierarchy)
    x = _least_certain_point(model, bounds.to(model.train_X), search or Search(), seed)

    rows = torch.column_stack([x.expand(len(model.levels), -1), x.new_tensor(model.hierarchy)])
    unit = model.to_unit(x)
    observed = sum(bool((unit == level.X).all(-1).any()) for level in model.levels)
    reduction = model.recursion.passed_on[-1] * model.recursion(unit)[1]
    rows, reduction = rows[observed:], reduction[observed:]
    return rows[: int((reduction / price(rows).cumsum(0)).argmax()) + 1]


def _least_certain_point(
    model: CoKriging, bounds: Tensor, search: Search, seed: int | None
) -> Tensor:
    """The `d` inputs of the target's largest variance, among those it was not observed at."""

    def is_new(X: Tensor) -> Tensor:
        distance = torch.cdist(model.to_unit(X), model.levels[-1].X, p=torch.inf)
        return distance.amin(-1) > 2 * _SAME_POINT  # Twice, for the move to a known point below.

    X, values = maximize(
        lambda X: model.recursion(model.to_unit(X.squeeze(-2)))[1][-1].log(),
        Domain(bounds),
        torch.Size(),
        [np.random.default_rng([*read_seeds(seed, 1), len(model.train_X)])],
        for_one_source(search),
        allowed=is_new,
    )
    if values.isinf().all():
        raise NoCandidateError("The target has been observed everywhere within `bounds`.")
    x = X[values.argmax()]
    known = model.train_X[:, :-1]
    distance, nearest = (model.to_unit(known) - model.to_unit(x)).abs().amax(-1).min(0)
    return known[nearest] if distance <= _SAME_POINT else x
