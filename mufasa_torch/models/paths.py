"""Draws of the prior as functions, on which BoTorch's pathwise sampling builds.

Multiplied out, the kernel is a sum of terms. Each is a product of small tables over the source
and the categories, which have exact roots, and of at most one kernel with random features.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import SamplePath, gen_kernel_features
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from gpytorch.kernels import (
    AdditiveKernel,
    Kernel,
    MaternKernel,
    ProductKernel,
    RBFKernel,
    ScaleKernel,
)
from gpytorch.models import ExactGP
from torch import Tensor

from mufasa_torch.kernels.detail import DetailKernel
from mufasa_torch.kernels.inputs import InputKernel, ViewKernel
from mufasa_torch.kernels.latent import LatentKernel
from mufasa_torch.kernels.levels import Levels
from mufasa_torch.kernels.source_terms import SourceTableKernel, UnitKernel


class _Term(NamedTuple):
    tables: dict[tuple[int, Levels], Tensor]  # `batch x levels x levels`, by column
    smooth: tuple[Kernel, list[int]] | None = None  # a kernel, and the columns that it is given


class PriorPath(SamplePath):
    """`sample_shape x batch` functions of `... x q x (d+1)` rows, drawn from a model's prior.

    Args:
        model: A model whose prior is that of its `mean_module` and `covar_module`.
        sample_shape: How many to draw.
        num_features: The number of random features in each term.
    """

    def __init__(self, model: ExactGP, sample_shape: torch.Size, num_features: int = 1024) -> None:
        super().__init__()
        self.mean_module = model.mean_module
        self.input_transform = get_input_transform(model)
        self.output_transform = get_output_transform(model)
        self._view = model.structure.seen
        X = self._view(model.train_inputs[0])
        shape = (*sample_shape, *model.batch_shape)
        with torch.no_grad():
            terms = _multiply_out(model.covar_module, list(range(X.shape[-1])))
            self._draws = [_draw(term, shape, num_features, X) for term in terms]

    def forward(self, x: Tensor, **kwargs: Any) -> Tensor:
        seen = self._view(x)
        return sum((draw(seen) for draw in self._draws), start=self.mean_module(x))

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble, so this changes nothing."""


def _multiply_out(kernel: Kernel, given: list[int]) -> list[_Term]:
    """The terms of a kernel that is called on the `given` columns of a row."""
    columns = given if kernel.active_dims is None else [given[i] for i in kernel.active_dims]
    if _is_plain(kernel, AdditiveKernel):
        return [term for each in kernel.kernels for term in _multiply_out(each, columns)]
    if _is_plain(kernel, ProductKernel):
        factors = product(*(_multiply_out(each, columns) for each in kernel.kernels))
        return [_times(terms) for terms in factors]
    if _is_plain(kernel, InputKernel):
        inputs = [each for index, each in enumerate(columns) if index != kernel.source_column]
        return _multiply_out(kernel.base_kernel, inputs)
    if _is_plain(kernel, ViewKernel):  # The path is given that view.
        return _multiply_out(kernel.base_kernel, columns)
    if _is_plain(kernel, DetailKernel):
        return [*_multiply_out(kernel.base_kernel, columns), _Term({}, (kernel.fine(), columns))]
    if _is_plain(kernel, LatentKernel):
        return [_Term({(column, kernel.levels): kernel.correlation for column in columns})]
    if _is_plain(kernel, SourceTableKernel):
        return [_Term({(columns[kernel.column], kernel.sources): kernel.table})]
    if _is_plain(kernel, UnitKernel):
        return [_Term({})]
    # BoTorch would give these kinds their usual features, whatever their `forward` does.
    for module, kind in product(kernel.modules(), (MaternKernel, RBFKernel, ScaleKernel)):
        if isinstance(module, kind) and not _is_plain(module, kind):
            raise _no_features(f"a {kind.__name__} with its own `forward`")
    return [_Term({}, (kernel, given))]


def _is_plain(kernel: Kernel, kind: Any) -> bool:
    return isinstance(kernel, kind) and getattr(kernel.forward, "__func__", None) is kind.forward


def _times(terms: tuple[_Term, ...]) -> _Term:
    tables: dict[tuple[int, Levels], Tensor] = {}
    for key, table in (item for term in terms for item in term.tables.items()):
        tables[key] = tables.get(key, 1.0) * table
    smooth = [term.smooth for term in terms if term.smooth is not None]
    if len(smooth) > 1:
        raise _no_features("a product of two kernels on the inputs")
    return _Term(tables, *smooth)


def _draw(
    term: _Term, shape: tuple[int, ...], num_features: int, like: Tensor
) -> Callable[[Tensor], Tensor]:
    """`shape` functions of transformed rows, whose covariance is the term."""
    roots = {}
    for key, table in term.tables.items():
        values, vectors = torch.linalg.eigh(table)
        roots[key] = vectors * values.clamp_min(0.0).sqrt().unsqueeze(-2)
    features, columns = None, list[int]()
    if term.smooth is not None:
        kernel, columns = term.smooth
        try:
            features = gen_kernel_features(kernel, len(columns), num_features)
        except NotImplementedError:
            raise _no_features(f"a {type(kernel).__name__}") from None
    size = 1 if features is None else num_features, math.prod(len(each) for _, each in roots)
    weights = like.new_empty(*shape, *size).normal_()

    def evaluate(x: Tensor) -> Tensor:
        by_level = ones = torch.ones_like(x[..., :1])
        for (column, levels), root in roots.items():
            own = levels.one_hot(x[..., column]) @ root
            by_level = (by_level.unsqueeze(-1) * own.unsqueeze(-2)).flatten(-2)
        by_feature = ones if features is None else features(x[..., columns])
        # A matrix product would copy the weights for each entry of the rows' batch.
        return (torch.einsum("...qf,...fl->...ql", by_feature, weights) * by_level).sum(-1)

    return evaluate


def _no_features(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"Pathwise sampling needs random features, and BoTorch has none for {what}. "
        "Sample jointly at candidates instead, as `MaxPosteriorSampling` does."
    )
