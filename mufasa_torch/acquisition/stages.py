"""What the default rule's acquisition modules share: their arguments, and the price of a row."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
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


class Stage(AcquisitionFunction):
    """A logarithmic score of single rows, whose posteriors hold the pending rows.

    Args:
        posteriors: Those that it reads.
        X_pending: The rows that they hold as pending.
        rebuild: Gives the same stage for another `X_pending`.
    """

    _log = True

    def __init__(
        self, posteriors: Posteriors, X_pending: Tensor | None, rebuild: Callable[..., "Stage"]
    ) -> None:
        super().__init__(posteriors.members[0])
        self.X_pending, self._rebuild = X_pending, rebuild

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the `p x (d+1)` rows that are under way."""
        pending = None if X_pending is None else X_pending.detach()
        self.__dict__.update(self._rebuild(X_pending=pending).__dict__)

    @abstractmethod
    def score(self, X: Tensor) -> Tensor:
        """Map `r x batch x 1 x k` rows to `r x batch` values."""

    @t_batch_mode_transform(assert_output_shape=False)
    def forward(self, X: Tensor) -> Tensor:
        """Map `b x (model batch) x q x k` rows to `b x (model batch)` values.

        The scores of `q` rows add up, which serves only to report a batch that was chosen in turn.
        """
        if X.shape[-2] > 1 and X.requires_grad:
            raise UnsupportedError("This stage chooses one row at a time: pass `sequential=True`.")
        batch_shape = self.model.batch_shape
        shape = torch.broadcast_shapes(X.shape[:-2], batch_shape)
        rows = X.expand(*shape, -1, -1).movedim(-2, 0).reshape(-1, *batch_shape, 1, X.shape[-1])
        return self.score(rows).view(-1, *shape).logsumexp(0).to(X.dtype)


class SecondStage(Stage):
    """A row's benefit over its price. A row that cannot be paid for gets a very low value."""

    prices: Prices

    @abstractmethod
    def log_benefit(self, X: Tensor) -> Tensor:
        """Map `r x batch x 1 x (d+1)` rows to `r x batch` values."""

    def score(self, X: Tensor) -> Tensor:
        rows = X.squeeze(-2)
        value = self.log_benefit(X).clamp_min(-_BARRED) - self.prices.log_price(rows)
        return torch.where(self.prices.allows(rows), value, value - 2 * _BARRED)
