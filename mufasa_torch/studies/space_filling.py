"""The plan of the space-filling baseline, made before any response is seen."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

_REFERENCE_POINTS = 1024
_MOST_COSTLY_MIX = -10.0


def allocate(
    costs: Mapping[int, float], budget: float, iterations: int, room: Mapping[int, float]
) -> dict[int, int]:
    """Share samples out among the sources, to use up both the budget and the iterations.

    Counts are proportional to `cost ** -p`. With p = 1 each source gets an equal part of the
    budget; where that would take too many iterations, p falls until both limits are met at once.
    Without a budget the counts are equal.

    Args:
        costs: The cost of each source.
        budget: The most to spend; may be infinite.
        iterations: The most samples to take.
        room: The most samples that each source can give.
    """
    counts = {}
    # The dearest count is rounded first, and the cheaper sources share what that leaves.
    order = sorted(costs, key=lambda source: -costs[source])
    for rank, source in enumerate(order):
        ideal = _ideal_counts(np.array([costs[s] for s in order[rank:]]), budget, iterations)[0]
        counts[source] = int(min(round(ideal), budget / costs[source] + 1e-9, room[source]))
        budget -= counts[source] * costs[source]
        iterations -= counts[source]
    return counts


def _ideal_counts(costs: np.ndarray, budget: float, iterations: int) -> np.ndarray:
    def counts(power: float) -> np.ndarray:
        return iterations * softmax(-power * np.log(costs))

    def overspend(power: float) -> float:
        return counts(power) @ costs - budget

    if np.isinf(budget):
        return counts(0)
    if overspend(1) >= 0:
        return budget / (len(costs) * costs)
    if overspend(_MOST_COSTLY_MIX) <= 0:
        return counts(_MOST_COSTLY_MIX)
    return counts(brentq(overspend, _MOST_COSTLY_MIX, 1))


def interleave(counts: Mapping[int, int]) -> list[int]:
    """Order the samples' sources so that each is spread evenly over the run."""
    turns = [((k + 0.5) / count, source) for source, count in counts.items() for k in range(count)]
    return [source for _, source in sorted(turns)]


def fill(pool: np.ndarray, start: Mapping[int, np.ndarray], schedule: Sequence[int]) -> list[int]:
    """Extend the start designs greedily, with rows of a pool in the unit cube.

    Each pick most lowers the centred discrepancy of its source's points, plus that of all points
    together. Unlike the distance to the nearest point, this does not drive a design into the
    corners, and it keeps each single input evenly covered.

    Args:
        pool: `N x d` points, which stand for the domain.
        start: The `n x d` start design of each source.
        schedule: The source of each sample.

    Returns:
        A position in `pool` for each sample. No source gets a point twice.
    """
    # Not every k-th row: that part of a Sobol sequence covers only a part of the cube.
    reference = np.random.default_rng(0).permutation(pool)[:_REFERENCE_POINTS]
    to_domain = _kernel(pool, reference).mean(axis=1)
    to_itself = np.prod(1 + np.abs(pool - 0.5), axis=1)

    def crowding(points: np.ndarray) -> np.ndarray:
        return _kernel(pool, points).sum(axis=1) - len(points) * to_domain

    crowded = {source: crowding(points) for source, points in start.items()}
    taken = {source: (pool[:, None] == points).all(-1).any(-1) for source, points in start.items()}
    chosen = []
    for source in schedule:
        growth = crowded[source] + sum(crowded.values()) + to_itself - 2 * to_domain
        chosen.append(int(np.where(taken[source], np.inf, growth).argmin()))
        taken[source][chosen[-1]] = True
        crowded[source] += crowding(pool[chosen[-1:]])
    return chosen


def _kernel(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The kernel whose mean discrepancy is the centred L2 discrepancy."""
    result = np.ones((len(left), len(right)))
    for a, b in zip(left.T[..., None] - 0.5, right.T - 0.5, strict=True):
        result *= 1 + (np.abs(a) + np.abs(b) - np.abs(a - b)) / 2
    return result
