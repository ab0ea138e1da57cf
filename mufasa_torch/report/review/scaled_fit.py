"""One outcome's joint model, on the scale that suits each source, read in the user's units."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from scipy.special import ndtri
from torch import Tensor

from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.responses import as_tensor
from mufasa_torch.campaign.surrogate import Surrogate

_Z_95 = float(ndtri(0.975))


class HeldOut(NamedTuple):
    """`n` results, each with the median and the 95 % interval that the other runs predict."""

    observed: ndarray
    predicted: ndarray
    lower: ndarray
    upper: ndarray

    @property
    def is_covered(self) -> ndarray:
        return (self.lower <= self.observed) & (self.observed <= self.upper)

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.observed - self.predicted) ** 2)))


class ScaledFit:
    """Without a warp, this is the model of `diagnostics`.

    Attributes:
        runs: The run behind each of the model's `n` rows.
        sources: Their `n` source ids.
    """

    def __init__(self, surrogate: Surrogate, without: Collection[Run] = ()) -> None:
        self.surrogate = surrogate
        self.model, self.warps, self.runs = surrogate.warped(without)
        self.snapshot = self.model.snapshot()
        self.sources = self.model.train_X[:, -1].long().numpy()

    def rows(self, points: ndarray, source: int) -> Tensor:
        """The model's `m x (d+1)` rows of a source at `m x d` points."""
        X = self.surrogate.at_target(points)
        X[:, -1] = source
        return X

    def scaled(self, y: ndarray, source: int) -> ndarray:
        """A source's values in the model's units."""
        return self.warps.at(source)(as_tensor(y)).numpy()

    def unscaled(self, z: ndarray, source: int) -> ndarray:
        return self.warps.at(source).inverse(as_tensor(z)).numpy()

    @torch.no_grad()
    def predict(self, points: ndarray, source: int, *, alone: bool = False) -> ndarray:
        """A source's median at `m x d` points; if `alone`, given its own results only."""
        snapshot = self.snapshot
        if alone:
            snapshot = snapshot.given(torch.as_tensor(self.sources == source, device="cpu"))
        return self.unscaled(snapshot.mean(self.rows(points, source)).numpy(), source)

    @torch.no_grad()
    def held_out(self, source: int) -> HeldOut:
        """Leave out each of a source's results in turn, keeping the hyperparameters."""
        own = self.sources == source
        error, variance = (each.numpy()[own] for each in self.snapshot.leave_one_out())
        z, margin = self.model.train_Y[:, 0].numpy()[own], _Z_95 * np.sqrt(variance)
        ends = z, z - error, z - error - margin, z - error + margin
        return HeldOut(*(self.unscaled(each, source) for each in ends))
