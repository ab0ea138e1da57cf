"""Counts what would pass between the host and a GPU, while all runs on the CPU."""

import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from mufasa_torch.numerics import device
from mufasa_torch.numerics.descent import Descent

# They hand values to Python, need values to size their results, or read their error codes.
_READS = {
    *("item", "tolist", "numpy", "cpu", "equal", "allclose", "is_nonzero"),
    *("__bool__", "__int__", "__float__", "__index__", "__array__", "__contains__"),
    *("nonzero", "argwhere", "unique", "unique_consecutive", "masked_select", "bincount"),
    *("cholesky_inverse", "cholesky_solve", "linalg_cholesky", "linalg_solve", "linalg_inv"),
    *("linalg_eigh", "linalg_eigvalsh", "linalg_svd", "linalg_pinv", "linalg_lstsq"),
}


class _Reads(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = func.__name__
        if name in ("__getitem__", "__setitem__"):
            keys = args[1] if isinstance(args[1], tuple) else [args[1]]
            self.counts["reads"] += any(
                isinstance(k, Tensor) and k.dtype == torch.bool for k in keys
            )
        self.counts["reads"] += name in _READS
        return func(*args, **(kwargs or {}))


class _Copies(TorchDispatchMode):
    """Every tensor made from data on the host is lifted, even from a list of indices."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        # A single number travels with the launch of the operation that uses it.
        self.counts["copies"] += func is torch.ops.aten.lift_fresh.default and args[0].dim() > 0
        return func(*args, **(kwargs or {}))


@contextmanager
def as_on_a_gpu():
    """Make the library choose as it does off the host."""
    own, asks = device.is_on_host, lambda module: getattr(module, "__dict__", {}).get("is_on_host")
    with ExitStack() as stack:
        for module in [each for each in list(sys.modules.values()) if asks(each) is own]:
            stack.enter_context(patch.object(module, "is_on_host", lambda tensor: False))
        yield


@contextmanager
def traffic():
    """Yields the counts of `"reads"`, `"copies"` and the optimiser's `"iterations"`."""
    counts, propose = Counter(), Descent.propose

    def counted(self):
        counts["iterations"] += 1
        return propose(self)

    with as_on_a_gpu(), patch.object(Descent, "propose", counted), _Reads(counts), _Copies(counts):
        yield counts
