"""The declared costs of a campaign's sources, as a BoTorch cost model."""

import numpy as np
import torch
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from mufasa_torch.campaign.knobs import Knobs
from mufasa_torch.campaign.space import Space
from mufasa_torch.utils.knobs import share_of_cost

DIFFERENCE_STEP = 1e-6  # As a share of each input's range.


class NamedCostModel(DeterministicModel):
    """The cost of encoded wide points, `... x (d+1)` with the source id last, as `... x 1`.

    The user's functions are plain Python, so gradients come from finite differences. A function
    is only called inside the domain of its source.
    """

    def __init__(self, space: Space, knobs: Knobs) -> None:
        super().__init__()
        self._num_outputs = 1
        self.space, self.knobs, self.sources = space, knobs, knobs.spec.sources

    def forward(self, X: Tensor) -> Tensor:
        cost = torch.zeros_like(X[..., -1])
        for at, source in enumerate(self.sources):
            if callable(source.cost):
                cost = cost + self._of_function(at, X)
                continue
            own = (X[..., -1] == at).to(X) * source.cost
            for column, (item, target) in enumerate(source.knobs, self.knobs.spans[at].start):
                x = X[..., column].exp() if item.type == "log" else X[..., column]
                x = item.low + item.step * x if item.step else x
                own = own * share_of_cost(x, target, item.low, item.high)
            cost = cost + own
        return cost.unsqueeze(-1)

    def _of_function(self, source: int, X: Tensor) -> Tensor:
        """The cost of the rows of a source that has a function, and zero for the others."""
        rows = X.detach().reshape(-1, X.shape[-1]).cpu().numpy()
        cost, slope, own = np.zeros(len(rows)), np.zeros_like(rows), rows[:, -1] == source
        cost[own] = self._cost(source, rows[own, :-1])
        if X.requires_grad and torch.is_grad_enabled() and own.any():
            slope[own, :-1] = self._slope(source, rows[own, :-1])
        # Zero in value, this gives the result its gradient.
        tangent = (X - X.detach()) * X.new_tensor(slope).view(X.shape)
        return X.new_tensor(cost).view(X.shape[:-1]) + tangent.sum(dim=-1)

    def _cost(self, at: int, encoded: np.ndarray) -> np.ndarray:
        source, d, span = self.sources[at], len(self.space.inputs), self.knobs.spans[at]
        wide = self.knobs.space.decode(encoded, source).tolist()
        return np.array([self.space.cost(source, x[:d], source.setting(x[span])) for x in wide])

    def _slope(self, source: int, encoded: np.ndarray) -> np.ndarray:
        space = self.knobs.space
        low, high = space.encode(space.box(self.sources[source]))
        encoded = np.clip(encoded, low, high)
        slope = np.zeros_like(encoded)
        for column in np.flatnonzero(high > low):
            # A search relaxes whole knobs, and must feel what the next setting would cost.
            is_whole = space.is_integer[column] and column >= len(self.space.inputs)
            if space.is_discrete[column] and not is_whole:
                continue
            size = 1.0 if is_whole else DIFFERENCE_STEP * (high - low)[column]
            step = size * (np.arange(len(low)) == column)
            above, below = np.minimum(encoded + step, high), np.maximum(encoded - step, low)
            rise = self._cost(source, above) - self._cost(source, below)
            slope[:, column] = rise / (above - below)[:, column]
        return slope
