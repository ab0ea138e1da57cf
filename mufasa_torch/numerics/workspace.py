"""Memory for the large intermediate results of a computation that is repeated."""

import math

from torch import Tensor


class Workspace:
    """Named buffers, for the `out` arguments of operations that need no autograd.

    The allocator hands large freed blocks back to the system, and touching fresh pages costs
    several times the arithmetic done on them.

    Args:
        like: Gives the dtype and device.
    """

    def __init__(self, like: Tensor) -> None:
        self._like = like
        self._buffers: dict[str, Tensor] = {}
        self._parts: dict[int, Workspace] = {}

    def take(self, name: str, shape: tuple[int, ...]) -> Tensor:
        """A contiguous tensor that stays valid until `name` is taken again."""
        buffer = self._buffers.get(name)
        if buffer is not None and buffer.shape == shape:
            return buffer
        if buffer is None or math.prod(shape) * buffer.itemsize > buffer.untyped_storage().nbytes():
            buffer = self._buffers[name] = self._like.new_empty(shape)
        return buffer.resize_(shape)

    def part(self, index: int) -> "Workspace":
        """A workspace with names of its own, which lasts as long as this one."""
        if index not in self._parts:
            self._parts[index] = Workspace(self._like)
        return self._parts[index]
