"""What the average needs of each of its members, and the members that are joint fits."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mufasa_torch.models.snapshot import Snapshot


class Normals(NamedTuple):
    """The target's marginal posterior at `m` rows, under equally likely draws of a model."""

    mean: Tensor  # draws x m
    variance: Tensor  # draws x m
    noise: Tensor  # draws x 1: the variance that a reading adds


class Member(Protocol):
    """One structure, with draws of its hyperparameters given all the data."""

    def predict(self, X: Tensor) -> Normals:
        """The posterior at `m x (d+1)` rows of the target."""

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The `draws x n` errors and variances of predicting each target row from the rest."""


class JointDraws:
    """Draws of a GP of all sources."""

    def __init__(self, draws: Sequence[Snapshot]) -> None:
        self._draws = draws

    def predict(self, X: Tensor) -> Normals:
        def normal(draw: Snapshot) -> tuple[Tensor, Tensor, Tensor]:
            rows = draw.project(X)
            return draw.projected_mean(rows), draw.variance(rows), rows.points.take(draw.noise)[:1]

        return Normals(*map(torch.stack, zip(*map(normal, self._draws), strict=True)))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        errors, variances = zip(*(draw.leave_one_out() for draw in self._draws), strict=True)
        is_target = self._draws[0].is_target()
        return torch.stack(errors)[:, is_target], torch.stack(variances)[:, is_target]
