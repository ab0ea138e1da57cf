"""The stock covariance as the prior of a `Snapshot`, with its gradient in the rows by hand."""

from functools import cached_property

import torch
from torch import Tensor

from mufasa_torch.models.columns import BEND
from mufasa_torch.models.dense.covariance import Anchors, Covariance, Features
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.process import PriorMoments, Pullback
from mufasa_torch.models.structure import ModelStructure
from mufasa_torch.numerics.device import select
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
        points = EncodedRows.of(X, self.structure, is_checked=True)
        features = Features.of(points)
        terms = self.terms(features, anchors, with_gradient, memory)
        shape = *points.x.shape[:-1], anchors.distance.shape[-1]
        cross = self.total(terms, features, anchors, memory.take("R", shape))

        def pullback(by: PriorMoments) -> Tensor:
            assert terms.slope is not None
            by_power = (terms.slope.mul_(by.cross.unsqueeze(-3)) @ anchors.distance.mT).sum(-3)
            d = points.x.shape[-1]
            _, linear, quadratic = by_power.split_with_sizes([1, d, d], -1)
            by_x = linear.addcmul(quadratic, points.x, value=2)
            if k := len(self.structure.knobs):
                gaps = points.x[..., d - 2 * k : d - k]
                by_x[..., d - k :] *= BEND * gaps.pow(BEND - 1)
            gradient = by_x @ self._to_columns
            return gradient * self.structure.takes(X) if self.structure.lacked else gradient

        moments = PriorMoments(cross, points.source @ self._variance, None)
        return points, moments, pullback if with_gradient else None

    @cached_property
    def _to_columns(self) -> Tensor:
        """Takes a gradient in the coordinates, over `-steepness`, to one in all columns."""
        identity = torch.eye(self.structure.num_columns, device=self.scale.device).double()
        gaps = [identity[[knob.column]] / knob.reach for knob in self.structure.knobs]
        inputs = select(identity, self.structure.continuous, 0)
        return -self.steepness * torch.cat([inputs, *gaps, *gaps])
