"""What keeps a GPU busy: tables that stay on it, and linear algebra that never waits for it.

Each read of a result by the host stalls a GPU, and some of torch's routines read their error codes.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

# The trapezoidal rule in `absolute` is exact to about 1e-5 with these logarithms of its shifts.
_SPACING = 0.75
_SHIFTS = tuple(math.exp(_SPACING * step) for step in range(-16, 17))
# How many numbers to work on at once: what stays in a CPU's cache, or keeps a GPU busy.
_CHUNK_ENTRIES = {"cpu": 2**16, "other": 2**25}
_FEWEST_CHUNK_ROWS = 32


def is_on_host(tensor: Tensor) -> bool:
    """Whether to work as suits a CPU. Every choice by device asks here."""
    return tensor.is_cpu


def chunk_size(entries_per_row: int, like: Tensor) -> int:
    """How many rows to work on at once, on the device of `like`."""
    entries = _CHUNK_ENTRIES["cpu" if is_on_host(like) else "other"]
    return max(entries // max(entries_per_row, 1), _FEWEST_CHUNK_ROWS)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of the CPU and of `device`, and restore both afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if device.type == "cpu":
            yield
            return
        module = torch.get_device_module(device)
        before = module.get_rng_state(device)
        module.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
        try:
            yield
        finally:
            module.set_rng_state(before, device)


def constant(values: tuple[Any, ...], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`like.new_tensor(values)`, copied to its device only once. It must not be written to."""
    return _constant(values, dtype or like.dtype, like.device)


@lru_cache(maxsize=1024)
@torch.inference_mode(False)
def _constant(values: tuple[Any, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def select(tensor: Tensor, indices: Sequence[int], dim: int = -1) -> Tensor:
    """The entries at `indices` along `dim`, as a view where they follow one another."""
    indices, first = tuple(indices), indices[0] if indices else 0
    if indices == tuple(range(first, first + len(indices))):
        return tensor.narrow(dim, first, len(indices))
    return tensor.index_select(dim, constant(indices, tensor, torch.long))


def inverse_from_factor(factor: Tensor, out: Tensor) -> Tensor:
    """The `b x n x n` inverses of the matrices with these lower Cholesky factors."""
    if is_on_host(factor):
        return torch.cholesky_inverse(factor, out=out)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return torch.bmm(root.mT, root, out=out)


def absolute(matrix: Tensor) -> Tensor:
    """Symmetric `b x k x k` matrices with the signs of their eigenvalues dropped.

    Off the host this is the integral of `(2 / pi) A^2 / (A^2 + t^2)` over positive `t`.
    """
    if matrix.shape[-1] == 1:
        return matrix.abs()
    if is_on_host(matrix):
        values, vectors = torch.linalg.eigh(matrix)
        return torch.bmm(vectors * values.abs_().unsqueeze(-2), vectors.mT)
    size = torch.linalg.matrix_norm(matrix, keepdim=True).clamp_min(1e-100)
    unit, shifts = matrix / size, constant(_SHIFTS, matrix).view(-1, 1, 1, 1)
    squares = (unit @ unit).expand(len(shifts), -1, -1, -1)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    shares = torch.linalg.solve_ex(squares + shifts.square() * identity, squares).result
    return (shares * shifts).sum(0) * size * (2 * _SPACING / math.pi)
