"""How much of the target's predicted variation each input accounts for."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from mufasa_torch.campaign.surrogate import Surrogate
from mufasa_torch.models.sensitivity import first_order_indices, sobol_indices
from mufasa_torch.utils.designs import sobol_points

_MOST_PREDICTIONS = 12_000
_SAMPLE_SIZES = (1024, 512, 256)


class Importance(NamedTuple):
    """The `d` Sobol indices of the target's mean.

    Attributes:
        alone: The first-order ones.
        total: Those with all interactions. They need points that mix the inputs of others, so
            there are none in a pool, under input constraints, or for very many inputs.
    """

    alone: ndarray
    total: ndarray | None

    @property
    def shares(self) -> ndarray:
        """The fuller of the two."""
        return self.alone if self.total is None else self.total

    @property
    def order(self) -> list[int]:
        """The inputs, from the most important on."""
        return np.argsort(-self.shares, kind="stable").tolist()


def weigh_inputs(surrogate: Surrogate, sample: ndarray) -> Importance:
    """The indices over the domain that the `m x d` points of `sample` stand for."""
    ledger, d = surrogate.ledger, sample.shape[1]
    space, target = ledger.space, ledger.spec.sources[ledger.spec.target_id]

    def mean(points: ndarray) -> ndarray:
        return surrogate.predict(points)["mean"]

    size = next((n for n in _SAMPLE_SIZES if n * (d + 2) <= _MOST_PREDICTIONS), None)
    if ledger.pool or space.constraints or size is None:
        return Importance(first_order_indices(sample, mean(sample), space.cat_levels), None)
    unit = sobol_points(size, 2 * d, np.random.default_rng(surrogate.seed))
    first, second = (space.from_unit(half, target) for half in np.hsplit(unit, 2))
    return Importance(*sobol_indices(mean, first, second))
