"""The mode shuffle of the paper's section 3.2.1."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

# Searches that end this close, in the unit cube, have found the same mode.
_SAME_MODE = 0.02


def draw_mode(
    unit_X: Tensor, log_values: Tensor, generators: Sequence[np.random.Generator]
) -> Tensor:
    """Draw one of the distinct local maxima, with probability proportional to its value.

    Args:
        unit_X: `r x batch x d` ends of local searches, scaled to the unit cube.
        log_values: The `r x batch` logarithms of their values.
        generators: A random stream for each replicate.

    Returns:
        Indices into `r`, of shape `batch`.
    """
    log_values, order = log_values.sort(dim=0, descending=True, stable=True)
    unit_X = unit_X.take_along_dim(order.unsqueeze(-1), dim=0).movedim(0, -2)
    close = torch.cdist(unit_X, unit_X, p=torch.inf) < _SAME_MODE
    is_repeat = close.tril(-1).any(-1).movedim(-1, 0)
    # The largest of the log weights plus Gumbel noise is a draw in proportion to the weights.
    noise = np.stack([rng.gumbel(size=len(order)) for rng in generators], axis=1)
    keys = log_values + log_values.new_tensor(noise).view_as(log_values)
    return order.gather(0, keys.masked_fill(is_repeat, -torch.inf).argmax(0, keepdim=True))[0]
