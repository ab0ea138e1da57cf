"""Finds the inputs that a formula ignores, from its rows alone.

All sources share the joint GP's length scales. Many exact rows of a source that ignores an input
would make that input count for nothing in all of them, whatever the few rows of the others show.
"""

from collections.abc import Collection
from functools import lru_cache

import torch
from torch import Tensor

from mufasa_torch.models.encoding import LEVEL_COORDINATE

# The verdict rests on a source's first rows, which are the most spread out: the most of these
# numbers that it has. So it seldom changes, and is seldom worked out.
_ROW_COUNTS = (24, 32, 40, 48, 56, 64)
# So few rows resolve no function of more inputs.
_MOST_INPUTS = 4
_LENGTHS = (0.3, 0.7, 1.6)  # In the unit cube.
_NUGGET = 1e-9
_LEAST_SQUARE = 0.02  # The mean squared difference of values that fill a third of their range.
# The other inputs must predict most rows this well, relative to the spread. An input that is merely
# weak leaves more, and then the source is right to say that it is weak.
_SHARE_OF_ROWS, _EXACT = 0.75, 5e-3


def ignored_inputs(X: Tensor, y: Tensor, categories: Collection[int] = ()) -> frozenset[int]:
    """The columns of `n x d` inputs without which `n` values are still predicted all but exactly.

    The inputs lie in the unit cube, but for the columns with the codes of `categories`.
    """
    count = max((each for each in _ROW_COUNTS if each <= len(y)), default=0)
    rows = tuple(map(tuple, torch.column_stack([X[:count], y[:count]]).tolist()))
    return _among(rows, frozenset(categories)) if count else frozenset()


@lru_cache(maxsize=256)
def _among(rows: tuple[tuple[float, ...], ...], categories: frozenset[int]) -> frozenset[int]:
    """Take up the input that predicts best, and then the next, until the rest are not needed."""
    *inputs, y = torch.tensor(rows, dtype=torch.float64, device="cpu").T
    squares = torch.stack([(x.unsqueeze(-1) - x).square() for x in inputs])
    for column in categories:
        squares[column] = 2 * LEVEL_COORDINATE**2 * (squares[column] > 0)
    # An input that the rows hardly vary has had no chance to show an effect.
    left = (squares.mean((1, 2)) > _LEAST_SQUARE).nonzero()[:, 0].tolist()
    taken = squares.sum(0) - squares[left].sum(0)
    for _ in range(min(_MOST_INPUTS, len(left) - 1) if y.std() > 0 else 0):
        error, best = _left_out_errors(taken + squares[left], (y - y.mean()) / y.std()).min(0)
        taken = taken + squares[left.pop(int(best))]
        if error < _EXACT:
            return frozenset(left)
    return frozenset()


def _left_out_errors(squares: Tensor, y: Tensor) -> Tensor:
    """The `k` errors of the best of a few smooth GPs, for `k x n x n` squared distances."""
    lengths = y.new_tensor(_LENGTHS).view(-1, 1, 1, 1)
    covariance = (-0.5 * squares / lengths.square()).exp()
    covariance.diagonal(dim1=-2, dim2=-1).add_(_NUGGET)
    precision = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
    errors = (precision @ y) / precision.diagonal(dim1=-2, dim2=-1)
    return errors.abs().quantile(_SHARE_OF_ROWS, dim=-1).amin(0)
