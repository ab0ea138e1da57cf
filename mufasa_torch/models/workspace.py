"""Memory for the large intermediate results of a computation that is repeated."""

import math
from collections.abc import Sequence

from torch import Tensor


class Workspace:
    """Named buffers, for the `out` arguments of operations that need no autograd.

    The allocator hands large freed blocks back to the system, and touching fresh pages costs
    several times the arithmetic done on them.

    Args:
        like: Gives the dtype and device. With `None`, operations allocate for themselves.
    """

    def __init__(self, like: Tensor | None) -> None:
        self._like = like
        self._buffers: dict[str, Tensor] = {}

    def take(self, name: str, shape: Sequence[int]) -> Tensor | None:
        """A contiguous tensor that stays valid until `name` is taken again."""
        if self._like is None:
            return None
        buffer = self._buffers.get(name)
        if buffer is None or buffer.shape != shape:
            if (
                buffer is None
                or buffer.untyped_storage().nbytes() < math.prod(shape) * buffer.itemsize
            ):
                buffer = self._like.new_empty(shape)
            self._buffers[name] = buffer.resize_(shape)
        return buffer


FRESH_MEMORY = Workspace(None)
