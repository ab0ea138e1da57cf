"""Costs that the user gives as functions of the named inputs, as a BoTorch cost model."""

import numpy as np
import torch
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from mufasa_torch.campaign.space import Space
from mufasa_torch.campaign.specs import Source

DIFFERENCE_STEP = 1e-6  # As a share of each input's range.


class NamedCostModel(DeterministicModel):
    """The cost of encoded points, `... x (d+1)` with the source id last, as `... x 1`.

    The user's functions are plain Python, so gradients come from finite differences. A function
    is only called inside the domain of its source.
    """

    def __init__(self, space: Space, sources: tuple[Source, ...]) -> None:
        super().__init__()
        self._num_outputs = 1
        self.space, self.sources = space, sources

    def forward(self, X: Tensor) -> Tensor:
        rows = X.detach().reshape(-1, X.shape[-1]).cpu().numpy()
        needs_slope = X.requires_grad and torch.is_grad_enabled()
        cost, slope = np.zeros(len(rows)), np.zeros_like(rows)
        for source_id, source in enumerate(self.sources):
            own = rows[:, -1] == source_id
            cost[own] = self._cost(source, rows[own, :-1])
            if needs_slope and callable(source.cost):
                slope[own, :-1] = self._slope(source, rows[own, :-1])
        # Zero in value, this gives the result its gradient.
        tangent = (X - X.detach()) * X.new_tensor(slope).view(X.shape)
        return X.new_tensor(cost).view(*X.shape[:-1], 1) + tangent.sum(dim=-1, keepdim=True)

    def _cost(self, source: Source, encoded: np.ndarray) -> np.ndarray:
        if not callable(source.cost):
            return np.full(len(encoded), source.cost)
        return np.array([self.space.cost(source, x) for x in self.space.decode(encoded, source)])

    def _slope(self, source: Source, encoded: np.ndarray) -> np.ndarray:
        low, high = self.space.encode(self.space.box(source))
        encoded = np.clip(encoded, low, high)
        slope = np.zeros_like(encoded)
        for column in np.flatnonzero(~self.space.is_discrete & (high > low)):
            step = DIFFERENCE_STEP * (high - low) * (np.arange(len(low)) == column)
            above, below = np.minimum(encoded + step, high), np.maximum(encoded - step, low)
            rise = self._cost(source, above) - self._cost(source, below)
            slope[:, column] = rise / (above - below)[:, column]
        return slope
