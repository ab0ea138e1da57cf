"""What the default rule's acquisition modules share: their arguments, and the price of a row."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.acquisition.posteriors import Posteriors
from mufasa_torch.acquisition.prices import Prices
from mufasa_torch.models.costs import read_costs
from mufasa_torch.models.outcomes import read_outcome_models
from mufasa_torch.utils.checks import check_rows, read_limit
from mufasa_torch.utils.costs import CostsOption

# Far below any logarithm of a benefit, and yet finite, as BoTorch's optimisers need.
_BARRED = 1e6


def read_posteriors(
    model: Model, goal: Any, X_pending: Tensor | None, costs: Any = None, **aims: Any
) -> Posteriors:
    """Those of a user's model, with the arguments of `Aims`."""
    models = read_outcome_models(model, list(costs) if isinstance(costs, Mapping) else None)
    posteriors = Posteriors.of(models, Aims(len(models), goal, **aims))
    if X_pending is not None:
        width = posteriors.structure.num_columns
        check_rows("X_pending", X_pending, width, ", the source column included")
    return posteriors.believe(X_pending)


def read_prices(posteriors: Posteriors, costs: CostsOption, budget: Any, iterations: Any) -> Prices:
    """The prices of all sources that have a cost."""
    structure, like = posteriors.structure, posteriors.X
    return Prices(
        posteriors,
        read_costs(costs, structure, needed=[structure.target]),
        read_limit("remaining_budget", budget, like),
        read_limit("remaining_iterations", iterations, like),
        list(costs if isinstance(costs, Mapping) else structure.sources.ids),
    )


class SecondStage(AcquisitionFunction):
    """The logarithm of a row's benefit over its price."""

    _log = True
    prices: Prices

    @abstractmethod
    def log_benefit(self, X: Tensor) -> Tensor:
        """Map `b x (model batch) x 1 x (d+1)` rows to `b x (model batch)` values."""

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The same, per price. A row that cannot be paid for gets a very low value."""
        rows = X.squeeze(-2)
        value = self.log_benefit(_one_leading(X, self.prices)).view(rows.shape[:-1])
        value = value.clamp_min(-_BARRED) - self.prices.log_price(rows)
        return torch.where(self.prices.allows(rows), value, value - 2 * _BARRED).to(X.dtype)


def _one_leading(X: Tensor, prices: Prices) -> Tensor:
    return X.reshape(-1, *prices.overdraft.shape, *X.shape[-2:])
