"""Any exact GP with a source column as the prior of a `Snapshot`."""

import math
from copy import deepcopy

import torch
from botorch.exceptions import UnsupportedError
from gpytorch import settings
from gpytorch.models import ExactGP
from torch import Tensor

from mufasa_torch.models.columns import Columns
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.general.noise import read_noise
from mufasa_torch.models.process import PriorMoments, Pullback
from mufasa_torch.numerics.workspace import Workspace
from mufasa_torch.utils.rows import join_rows, with_source, without_source

# How many of the training inputs show what is typical of a source.
_MOST_PROBES = 32


class ModuleProcess:
    """A `PriorProcess` on the user's rows, which calls a frozen copy of a GPyTorch model.

    Args:
        model: A BoTorch model in evaluation mode.
        structure: Its columns.
        train_X: Its `batch x n x (d+1)` training inputs, as given.
        train_rows: The same, transformed.

    Attributes:
        points: The training rows.
        probes: `sources x batch x m x (d+1)` rows: some of the training inputs, at every source.
        mean, scale: The prior's mean and standard deviation over the probes.
        known_noise: What the likelihood knows of the noise, in its own units.
    """

    def __init__(
        self, model: ExactGP, structure: Columns, train_X: Tensor, train_rows: Tensor
    ) -> None:
        self._model, self.structure = _frozen_copy(model), structure
        # Then the kernel can be called directly. A lazy matrix of a deep one is slow to size up.
        self._is_plain = getattr(model, "has_plain_forward", False)
        self.points = self._encoded(train_X.double(), train_rows.double())
        column, stride = structure.source_column, math.ceil(train_X.shape[-2] / _MOST_PROBES)
        inputs = without_source(train_X[..., ::stride, :].detach().double(), column)
        self.probes = torch.stack([with_source(inputs, s, column) for s in structure.sources.ids])

        rows = self._transform(torch.cat(self.probes.unbind(), dim=-2))
        by_source = (len(structure.sources), -1)
        with torch.no_grad():
            mean, variance = (each.unflatten(-1, by_source).mean(-1) for each in self._at(rows))
        self.mean = mean
        self.scale = variance.where(variance > 0, 1.0).sqrt()
        self._noise, self.known_noise = read_noise(self._model.likelihood, self.points, rows)

    def noise(self) -> Tensor:
        return self._noise / self.scale.square()

    def encode(self, X: Tensor) -> EncodedRows:
        return self._encoded(X, self._transform(X))

    def anchors(self, points: EncodedRows) -> EncodedRows:
        return points

    def __call__(self, points: EncodedRows, others: EncodedRows) -> Tensor:
        assert points.rows is not None and others.rows is not None
        covariance = self._between(points.rows, others.rows)
        scales = points.take(self.scale).unsqueeze(-1) * others.take(self.scale).unsqueeze(-2)
        return covariance / scales

    def moments(self, points: EncodedRows, anchors: EncodedRows) -> PriorMoments:
        assert points.rows is not None
        (mean, variance), scale = self._at(points.rows), points.take(self.scale)
        trend, variance = (mean - points.take(self.mean)) / scale, variance / scale.square()
        return PriorMoments(self(points, anchors), variance.unsqueeze(-1), trend.unsqueeze(-1))

    def linearise(
        self, X: Tensor, anchors: EncodedRows, memory: Workspace, with_gradient: bool
    ) -> tuple[EncodedRows, PriorMoments, Pullback | None]:
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
            X = X.clone().requires_grad_(with_gradient)
            points = self.encode(X)
            moments = self.moments(points, anchors)

        @torch.inference_mode(False)
        def pullback(by: PriorMoments) -> Tensor:
            total = X.new_zeros(())
            for part, weight in zip(moments, by, strict=True):
                if part is not None and weight is not None:
                    total = total + (part * weight.clone()).sum()
            if not total.requires_grad:
                return torch.zeros_like(X)
            return torch.autograd.grad(total, X, materialize_grads=True)[0]

        return points, moments, pullback if with_gradient else None

    def source_covariance(self) -> Tensor:
        """The `batch x sources x sources` covariance at one input, averaged over the probes."""
        points = self.encode(self.probes.movedim(0, -2).movedim(-3, 0))
        scale = points.take(self.scale)
        return (self(points, points) * scale.unsqueeze(-1) * scale.unsqueeze(-2)).mean(0)

    def _transform(self, X: Tensor) -> Tensor:
        rows = self._model.transform_inputs(X)
        if rows.shape[-2] != X.shape[-2]:
            raise UnsupportedError("The `input_transform` must give one row for each row.")
        return rows

    def _encoded(self, X: Tensor, rows: Tensor) -> EncodedRows:
        # A stock model's transform may scale the source column too, so ids are read before it.
        X = X.expand(*rows.shape[:-1], -1)
        keeps_columns = rows.shape[-1] == X.shape[-1]
        structure = self.structure
        x = structure.seen(rows)[..., list(structure.coordinates)] if keeps_columns else rows
        return EncodedRows.of(X, self.structure)._replace(x=x - 0.5, rows=rows)

    def _at(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The `batch x q` prior mean and variance, without GPyTorch's floor on the latter."""
        with settings.lazily_evaluate_kernels(not self._is_plain), settings.debug(False):
            if self._is_plain:
                return self._model.mean_module(rows), self._model.covar_module(rows, diag=True)
            prior = self._model.forward(rows)
            return prior.mean, prior.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)

    def _between(self, rows: Tensor, others: Tensor) -> Tensor:
        """The `batch x q x m` prior covariance."""
        q, m = rows.shape[-2], others.shape[-2]
        # GPyTorch takes a block for symmetric if its two sides agree in a kernel's active columns,
        # and may then factorise it, repeated inputs or not. A spare column makes it oblong.
        spare = int(m == q > 0)
        if others is rows:
            joint, left = join_rows(rows[..., :spare, :], rows), slice(spare, None)
        else:
            joint, left = join_rows(rows, others), slice(q)
        right = slice(joint.shape[-2] - m - spare, None)
        with settings.lazily_evaluate_kernels(not self._is_plain), settings.debug(False):
            if self._is_plain:
                block = self._model.covar_module(joint[..., left, :], joint[..., right, :])
            else:
                # The covariance is lazy, so only this block of it is computed.
                block = self._model.forward(joint).lazy_covariance_matrix[..., left, right]
            return block.to_dense()[..., spare:]


def _frozen_copy(model: ExactGP) -> ExactGP:
    """A copy in float64 that follows neither a refit nor an edit of `model`."""
    # The data may be part of a graph, which cannot be copied.
    data = *model.train_inputs, model.train_targets, model._original_train_inputs
    shared = (*data, *(buffer for buffer in model.buffers() if buffer.requires_grad))
    memo = {id(tensor): tensor for tensor in shared} | {id(model.prediction_strategy): None}
    return deepcopy(model, memo).double().requires_grad_(False)
