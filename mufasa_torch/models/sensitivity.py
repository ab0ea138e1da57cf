"""Sobol indices: the share of a function's variance that each input accounts for."""

import math
from collections.abc import Callable, Collection

import numpy as np
from numpy import ndarray
from scipy import stats


def sobol_indices(
    function: Callable[[ndarray], ndarray], first: ndarray, second: ndarray
) -> tuple[ndarray, ndarray]:
    """The `d` first-order and the `d` total indices of independent inputs.

    Args:
        function: Maps `m x d` points to `m` values. It is called once, with `m = n (d + 2)`.
        first: `n x d` points from the inputs' distribution, where `n` is a power of two.
        second: As many, independent of those.
    """
    n, d = first.shape
    mixed = np.where(np.eye(d, dtype=bool)[:, None], second, first)
    values = function(np.vstack([first, second, *mixed])).reshape(d + 2, 1, n)
    values = values - values[:2].mean()
    # SciPy squeezes the indices of one input and one output away, so the output goes in twice.
    values = values.repeat(2, axis=1)
    found = stats.sobol_indices(func={"f_A": values[0], "f_B": values[1], "f_AB": values[2:]}, n=n)
    total = found.total_order.reshape(2, d)[0].clip(0.0, 1.0)
    return found.first_order.reshape(2, d)[0].clip(0.0, total), total


def first_order_indices(X: ndarray, y: ndarray, categorical: Collection[int] = ()) -> ndarray:
    """The `d` indices `Var E[y | x_i] / Var y`, from `n x d` points and their `n` values.

    It needs no further points, so the inputs may depend on each other. The shares then overlap.
    """

    def share(column: int) -> float:
        x = X[:, column]
        if column not in categorical:
            # Bins of equal count, but for equal values, which stay together.
            x = (stats.rankdata(x) - 1) * math.isqrt(len(x)) // len(x)
        _, group, counts = np.unique(x, return_inverse=True, return_counts=True)
        if len(counts) == len(y) or np.ptp(y) == 0:
            return 0.0
        # Dividing by the degrees of freedom takes out what any grouping would explain by chance.
        left = y - (np.bincount(group, y) / counts)[group]
        return max(1 - left @ left / (len(y) - len(counts)) / y.var(ddof=1), 0.0)

    return np.array([share(column) for column in range(X.shape[1])])
