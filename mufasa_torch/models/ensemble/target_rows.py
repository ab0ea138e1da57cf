"""The target's rows of a joint model, padded so that all replicates have equally many."""

from typing import NamedTuple

from torch import Tensor

from mufasa_torch.models.snapshot import HIDDEN, Snapshot
from mufasa_torch.utils.rows import without_source


class TargetRows(NamedTuple):
    """`t` rows, of which the real ones come first. Values are in the units of the joint GP."""

    X: Tensor  # batch x t x (d+1)
    y: Tensor  # batch x t
    noise: Tensor  # batch x t: the known variance, which is so large as to hide the padding
    is_real: Tensor  # batch x t
    position: Tensor  # batch x t: where each lies among the joint GP's rows

    @classmethod
    def of(cls, joint: Snapshot, X: Tensor, known_noise: Tensor) -> "TargetRows":
        """Pick them from its `batch x n x (d+1)` rows, which have `batch x n` known variances."""
        structure, is_target = joint.structure, joint.is_target()
        position = (~is_target).byte().argsort(dim=-1, stable=True)
        position = position[..., : max(int(is_target.sum(-1).max()), 1)]
        is_real = is_target.gather(-1, position)
        X = X.expand(*joint.batch_shape, -1, -1).take_along_dim(position.unsqueeze(-1), dim=-2)
        inputs = without_source(X, structure.source_column)
        hidden = HIDDEN * joint.scale[..., structure.sources.reference, None].square()
        return cls(
            structure.at_target(inputs),
            joint.outcomes().gather(-1, position),
            known_noise.expand_as(is_target).gather(-1, position).where(is_real, hidden),
            is_real,
            position,
        )

    @property
    def size(self) -> Tensor:
        """The `batch x 1` numbers of real rows."""
        return self.is_real.sum(-1, keepdim=True)

    def average(self, values: Tensor) -> Tensor:
        """The `batch x 1` mean of `batch x t` values over the real rows; zero without any."""
        return values.where(self.is_real, 0.0).sum(-1, keepdim=True) / self.size.clamp_min(1)
