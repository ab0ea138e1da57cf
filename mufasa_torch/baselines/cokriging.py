"""Recursive CoKriging: each source is a multiple of the one below it, plus a Gaussian process.

The paper names the model of Algorithm A without defining it. This is Le Gratiet's recursive form,
in which a nested design lets each level be fitted on its own. The readings taken:

- ρ is one number for each level, estimated with the level's mean by generalised least squares.
  A level of two points holds it at 1. ρ and the mean would fit both exactly and leave no variance,
  so that the level would never be sampled again.
- The length scales maximise the restricted likelihood, which allows for the estimated trend.
- The predicted variance includes the uncertainty of the estimated mean and ρ.
"""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from mufasa_torch.baselines.kriging import KrigingLevel
from mufasa_torch.baselines.recursion import Recursion
from mufasa_torch.models.fitting import FitOptions
from mufasa_torch.utils.checks import (
    DataError,
    ShapeError,
    check_bounds,
    check_observations,
    check_rows,
)

# Few enough that their correlations with the data stay in the processor's cache.
_CHUNK_POINTS = 128


class CoKriging:
    """A hierarchy of deterministic sources, observed on a nested design. It is not batched.

    Args:
        train_X: `n x (d+1)` inputs, with the source id last. Each source needs two points, and
            each of its points must be one of the source below it too.
        train_Y: `n x 1` outcomes.
        hierarchy: The source ids, from the lowest fidelity to the target.
        bounds: The `2 x d` domain.

    Example:
        >>> model = CoKriging(train_X, train_Y, hierarchy=[2, 1, 0], bounds=bounds).fit()
        >>> mean, variance = model.predict(test_X)
    """

    def __init__(
        self, train_X: Tensor, train_Y: Tensor, *, hierarchy: Sequence[int], bounds: Tensor
    ) -> None:
        check_observations(train_X, train_Y, None, ("train_X", "train_Y", "train_Yvar"))
        if train_X.dim() != 2 or train_Y.dim() != 2:
            raise ShapeError("CoKriging takes one replicate: `train_X` must be `n x (d+1)`.")
        check_bounds("bounds", bounds, train_X.shape[-1] - 1)
        observed = train_X[:, -1].unique().tolist()
        if sorted(hierarchy) != observed:
            raise DataError(
                f"`hierarchy` must name each observed source once: it is {list(hierarchy)}, "
                f"and `train_X` holds [{', '.join(f'{source:g}' for source in observed)}]."
            )
        self.train_X, self.train_Y = train_X.detach(), train_Y.detach()
        self.hierarchy = tuple(hierarchy)
        self._lower, upper = bounds.detach().to(train_X.device, torch.float64)
        self._width = (upper - self._lower).where(upper > self._lower, 1.0)

        self.levels: list[KrigingLevel] = []
        self._recursion: Recursion | None = None
        for source in self.hierarchy:
            rows = train_X[:, -1] == source
            if rows.sum() < 2:
                raise DataError(f"CoKriging needs two points of each source; {source} has one.")
            X, y = self.to_unit(self.train_X[rows, :-1]), self.train_Y[rows, 0].double()
            below = self._responses_below(X, source) if self.levels else torch.zeros_like(y)
            self.levels.append(KrigingLevel(X, y, below))

    def fit(self, warm_start: "CoKriging | None" = None, **options: Any) -> Self:
        """Fit each level by multi-start maximum likelihood, and return the model.

        Args:
            warm_start: A model fitted to nearly the same data. Its levels are kept where their
                data are the same, and elsewhere are one start among fresh ones.
            **options: As for `MultiFidelityLVGP.fit`.
        """
        effort = FitOptions(**options)
        if warm_start is not None and not (
            warm_start._recursion is not None
            and warm_start.hierarchy == self.hierarchy
            and warm_start._width.shape == self._width.shape
        ):
            raise DataError("`warm_start` must be fitted, with the same hierarchy and inputs.")
        for index, level in enumerate(self.levels):
            previous = None if warm_start is None else warm_start.levels[index]
            if previous is not None and level.has_data_of(previous):
                self.levels[index] = previous
            else:
                start = None if previous is None else previous.log_lengthscale
                self.levels[index] = level.fitted(start, effort)
        self._recursion = Recursion([level.terms for level in self.levels])
        return self

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The target's means and variances, each `batch x m`, at `batch x m x d` inputs."""
        check_rows("X", X, len(self._width), ", without the source column")
        chunks = self.to_unit(X).flatten(0, -2).split(_CHUNK_POINTS)
        moments = torch.cat([torch.stack(self.recursion(chunk))[:, -1] for chunk in chunks], -1)
        mean, variance = moments.view(2, *X.shape[:-1]).to(X.dtype)
        return mean, variance

    @property
    def recursion(self) -> Recursion:
        """The predictor of all levels, on the unit cube."""
        if self._recursion is None:
            raise RuntimeError("This CoKriging has not been fitted; call `fit` first.")
        return self._recursion

    def to_unit(self, X: Tensor) -> Tensor:
        """Map `... x d` inputs from the domain to the unit cube."""
        return (X.double() - self._lower) / self._width

    def _responses_below(self, X: Tensor, source: int) -> Tensor:
        below = self.levels[-1]
        distance, nearest = torch.cdist(X, below.X, p=torch.inf).min(-1)
        if (distance > 1e-9).any():
            point = (X[distance.argmax()] * self._width + self._lower).tolist()
            raise DataError(
                f"CoKriging needs a nested design, but source {source} was observed at {point} "
                f"and source {self.hierarchy[len(self.levels) - 1]}, below it, was not."
            )
        return below.y[nearest]
