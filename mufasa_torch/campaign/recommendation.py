"""The predicted optimum: a search over the very predictions that `Campaign.predict` gives.

Their average has no closed-form gradient, but costs little more for many points than for one. So
the search moves a cloud of points, along differences of allowed ones, which keep any equality.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import filterfalse

import numpy as np
from numpy import ndarray
from scipy.special import ndtr

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.responses import as_tensor
from mufasa_torch.campaign.surrogate import Surrogate, encode_runs
from mufasa_torch.optim.failures import FailureModel
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.optim.shortlist import SHORTLIST, by_promise
from mufasa_torch.utils.designs import sobol_points

Flags = Callable[[ndarray], ndarray]

# A design counts as feasible from this chance on. Short of it, the likeliest is the best.
_SURE = 0.9
_SPREAD_OUT, _CLOUD, _PARENTS, _ROUNDS = 512, 96, 8, 30
_FIRST_STEP, _LAST_STEP = 0.5, 1e-3
# How many inputs a point of the cloud changes, on average.
_CHANGES = 3


def recommend(surrogates: Sequence[Surrogate]) -> Run:
    """A run of the target at the best predicted point that it may be run at."""
    for surrogate in surrogates:
        surrogate.require_target()
    ledger = surrogates[0].ledger
    space, target_id = ledger.space, ledger.spec.target_id
    target = ledger.spec.sources[target_id]
    is_safe = safety(surrogates[0])
    ranking = partial(_ranking, surrogates, is_safe)
    if pool := ledger.pool:
        rows = pool.rows_of(target)
        if not len(rows):
            raise ValueError(f"No candidate is open to the target, {target.name!r}.")
        rows = rows[_shortlist(surrogates, is_safe, pool.points[rows])]
        row = int(rows[ranking(pool.points[rows])[0]])
        return ledger.new_run(pool.points[row], target_id, row)

    rng = np.random.default_rng(surrogates[0].seed)
    spread = space.from_unit(sobol_points(_SPREAD_OUT, len(space.inputs), rng), target)
    told = ledger.points(ledger.having("done"))
    # Rows from elsewhere may lie between an input's steps.
    told = space.decode(space.encode(told), target)
    told = told[space.allows(told)]
    points = np.vstack([told[_shortlist(surrogates, is_safe, told)], spread])
    matrix, limits = space.system()
    for step in np.geomspace(_FIRST_STEP, _LAST_STEP, _ROUNDS):
        parents = points[ranking(points)[:_PARENTS]]
        moved = _cloud(surrogates[0], space.encode(parents), space.encode(spread), step, rng)
        moved = space.decode(moved, target)
        slack = space.encode(moved) @ matrix.T - limits
        points = np.vstack([parents, moved[(slack >= -1e-9 * (1 + np.abs(limits))).all(axis=1)]])
    return ledger.new_run(points[ranking(points)[0]], target_id)


def chance_feasible(surrogates: Sequence[Surrogate], points: ndarray) -> ndarray:
    """The chance that the target meets all outcome constraints, at each of `n x d` points."""
    goals, chance = surrogates[0].ledger.spec.goals, np.ones(len(points))
    for name, limits in goals.limits.items():
        predicted = surrogates[goals.outcome_id(name)].predict(points)
        below, up_to = ndtr((np.array(limits)[:, None] - predicted["mean"]) / predicted["std"])
        chance *= up_to - below
    return chance


def _ranking(surrogates: Sequence[Surrogate], is_safe: Flags, points: ndarray) -> ndarray:
    """The positions of `n x d` points, from the best on."""
    sign = -1 if surrogates[0].ledger.spec.goal == "maximize" else 1
    doubt = (_SURE - chance_feasible(surrogates, points)).clip(min=0.0)
    keys = sign * surrogates[0].predict(points)["mean"], doubt, ~is_safe(points)
    return np.lexsort(keys)


def _shortlist(surrogates: Sequence[Surrogate], is_safe: Flags, points: ndarray) -> ndarray:
    """The positions of those of `n x d` points that are worth a ranking: all, for exact models."""
    if len(points) <= SHORTLIST or not any(each.fit().summary for each in surrogates):
        return np.arange(len(points))
    goals = surrogates[0].ledger.spec.goals.by_id()
    limits = {
        at: surrogates[at].as_modelled(ends) for at, ends in goals["outcome_constraints"].items()
    }
    models = [each.fit().snapshot() for each in surrogates]
    aims = Aims(len(models), goals["goal"], limits)
    order = by_promise(models, aims, surrogates[0].at_target(points)).numpy()
    parts = np.array_split(order, len(order) // SHORTLIST)
    is_unsafe = ~np.concatenate([is_safe(points[part]) for part in parts])
    return order[np.argsort(is_unsafe, kind="stable")[:SHORTLIST]]


def safety(surrogate: Surrogate) -> Flags:
    """Which points lie in no region where runs fail. Predictions there have nothing to go by."""
    ledger, structure = surrogate.ledger, surrogate.fit().structure
    space, failed = ledger.space, ledger.setbacks()
    worked = list(filterfalse(set(failed).__contains__, ledger.having("done")))
    if not (failed and worked):
        return lambda points: np.ones(len(points), dtype=bool)
    domain = Domain(as_tensor(space.scale()), categories=space.cat_levels)
    rows = encode_runs(ledger, worked), encode_runs(ledger, failed)
    model = FailureModel(*rows, domain, structure, has_scouts=False)
    return lambda points: model.is_safe(surrogate.at_target(points)).numpy()


def _cloud(
    surrogate: Surrogate, parents: ndarray, spread: ndarray, step: float, rng: np.random.Generator
) -> ndarray:
    """Encoded points about the best of the encoded `parents`, which come best first."""
    space = surrogate.ledger.space
    first, second = spread[rng.integers(len(spread), size=(2, _CLOUD))]
    changes = rng.random(first.shape) < _CHANGES / first.shape[1]
    # Inputs that a constraint ties move together or not at all.
    tied = space.system()[0].any(axis=0)
    changes[:, tied] = changes[:, tied][:, :1]
    moves = changes * (first - second) * step * rng.lognormal(0.0, 1.0, (_CLOUD, 1))
    # Half also add up what the other parents have gained, which follows a valley.
    gains = (parents[:, None] - parents[-1]) * rng.uniform(-0.5, 1.0, (len(parents), _CLOUD, 1))
    moved = parents[0] + np.where(rng.random((_CLOUD, 1)) < 0.5, moves, moves / 4 + gains.sum(0))
    levels = list(space.cat_levels)
    swaps = rng.random((_CLOUD, len(levels))) < 0.3 / max(len(levels), 1)
    moved[:, levels] = np.where(swaps, first[:, levels], parents[0, levels])
    return moved
