"""Start designs, in the unit cube or on a finite pool scaled to it."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

_FARTHEST_POOL = 1024


def box_design(design: str, size: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """`size x dim` points: "sobol", "lhs" (of low centred discrepancy), "random" or "farthest"."""
    if design == "random" or size == 0:
        return rng.random((size, dim))
    if design == "lhs":
        return qmc.LatinHypercube(dim, optimization="random-cd", rng=rng).random(size)
    if design == "farthest":
        pool = box_design("sobol", max(size, _FARTHEST_POOL), dim, rng)
        return pool[pool_design(design, size, pool, rng)]
    return sobol_points(size, dim, rng)


def sobol_points(size: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    """The first `size x dim` points of a scrambled Sobol sequence."""
    # The head of a longer sequence: SciPy warns of any length but a power of two.
    return qmc.Sobol(dim, rng=rng).random_base2(math.ceil(math.log2(size)))[:size]


def pool_design(design: str, size: int, pool: np.ndarray, rng: np.random.Generator) -> list[int]:
    """The positions of `size` distinct rows of an `N x d` pool."""
    if design == "random" or size == 0:
        return rng.choice(len(pool), size, replace=False).tolist()
    if design == "farthest":
        first = int(rng.integers(len(pool)))
        return [first, *farthest_points(pool, pool[[first]], size - 1)]
    chosen: list[int] = []
    for point in box_design(design, size, pool.shape[1], rng):
        distance = np.linalg.norm(pool - point, axis=1)
        distance[chosen] = np.inf
        chosen.append(int(distance.argmin()))
    return chosen


def farthest_points(pool: np.ndarray, taken: np.ndarray, count: int) -> list[int]:
    """Pick `count` rows of `pool`, each the farthest from `taken` and from the earlier picks."""
    distance = distance_to_nearest(pool, taken)
    chosen = []
    for _ in range(count):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, distance_to_nearest(pool, pool[chosen[-1:]]))
    return chosen


def distance_to_nearest(points: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """From each of `N x d` points to the nearest of those `taken`; infinite without any."""
    return np.asarray(KDTree(taken).query(points)[0])
