"""The stock covariance as the prior of a `Snapshot`, with its gradient in the rows by hand."""

from functools import cached_property

import torch
from torch import Tensor

from mufasa_torch.models.dense.covariance import Anchors, Covariance
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.process import PriorMoments, Pullback
from mufasa_torch.models.structure import ModelStructure
from mufasa_torch.numerics.workspace import Workspace


class DenseProcess(Covariance):
    """A `PriorProcess` on rows that the input transform has already scaled."""

    def __init__(self, structure: ModelStructure, vector: Tensor) -> None:
        super().__init__(structure, vector)
        self._variance = self.variance().unsqueeze(-1)

    def encode(self, X: Tensor) -> EncodedRows:
        return EncodedRows.of(X, self.structure)

    def moments(self, points: EncodedRows, anchors: Anchors) -> PriorMoments:
        return PriorMoments(self(points, anchors), points.source @ self._variance, None)

    def linearise(
        self, X: Tensor, anchors: Anchors, memory: Workspace, with_gradient: bool
    ) -> tuple[EncodedRows, PriorMoments, Pullback | None]:
        points = self.encode(X)
        terms = self.terms(points, anchors, with_gradient, memory)
        shape = *points.x.shape[:-1], anchors.distance.shape[-1]
        cross = self.total(terms, points, anchors, memory.take("R", shape))

        def pullback(by: PriorMoments) -> Tensor:
            assert terms.slope is not None
            by_power = (terms.slope.mul_(by.cross.unsqueeze(-3)) @ anchors.distance.mT).sum(-3)
            _, linear, quadratic = by_power.tensor_split([1, 1 + points.x.shape[-1]], dim=-1)
            by_x = linear.addcmul(quadratic, points.x, value=2).mul_(-self.steepness)
            return by_x @ self._to_columns

        moments = PriorMoments(cross, points.source @ self._variance, None)
        return points, moments, pullback if with_gradient else None

    @cached_property
    def _to_columns(self) -> Tensor:
        identity = torch.eye(self.structure.num_columns, device=self.scale.device)
        return identity[list(self.structure.continuous)].double()
