"""Rows and training data in the form that the covariance reads."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.models.columns import NO_GAP, Columns
from mufasa_torch.numerics.device import select
from mufasa_torch.utils.rows import by_row, join_rows

# Two levels of a category then lie about as far apart as two random values of a number.
LEVEL_COORDINATE = 0.5


class EncodedRows(NamedTuple):
    """Rows of a transformed `batch x n x (d+1)` tensor, split by the kind of column."""

    x: Tensor  # batch x n x `Columns.coordinates`, centred on the unit cube
    source: Tensor  # batch x n x sources, one-hot
    categories: tuple[Tensor, ...]  # each batch x n x levels, one-hot
    rows: Tensor | None = None  # on the general path, the whole rows as `forward` takes them

    @classmethod
    def of(cls, X: Tensor, structure: Columns, is_checked: bool = False) -> "EncodedRows":
        """Split `X`, with `is_checked` as in `Levels.one_hot`."""
        X = structure.seen(X)
        source, *categories = (
            levels.one_hot(X.select(-1, column), is_checked)
            for column, levels in (
                (structure.source_column, structure.sources),
                *structure.categories,
            )
        )
        return cls(select(X, structure.coordinates) - 0.5, source, tuple(categories))

    def is_target(self, structure: Columns) -> Tensor:
        """`batch x n` flags for the target's rows, at its target setting."""
        flags = self.source[..., structure.sources.reference] > 0
        if structure.knobs:
            flags = flags & (self.x[..., len(structure.continuous) :].abs() <= NO_GAP).all(-1)
        return flags

    def map(self, function: Callable[[Tensor], Tensor]) -> "EncodedRows":
        rows = None if self.rows is None else function(self.rows)
        return EncodedRows(
            function(self.x), function(self.source), tuple(map(function, self.categories)), rows
        )

    def extend(self, other: "EncodedRows") -> "EncodedRows":
        """These rows, followed by those of `other`."""
        pairs = zip(
            (self.x, self.source, *self.categories),
            (other.x, other.source, *other.categories),
            strict=True,
        )
        x, source, *categories = (join_rows(*pair) for pair in pairs)
        rows = None if self.rows is None or other.rows is None else join_rows(self.rows, other.rows)
        return EncodedRows(x, source, tuple(categories), rows)

    def powers(self) -> Tensor:
        """The `batch x n x (1 + 2 inputs)` columns `1`, `x` and `x^2`."""
        return torch.cat([self.x.new_ones(*self.x.shape[:-1], 1), self.x, self.x * self.x], dim=-1)

    def levels(self) -> Tensor:
        """The `batch x n x all levels` indicators of the source and of each category."""
        return (
            torch.cat([self.source, *self.categories], dim=-1) if self.categories else self.source
        )

    def features(self) -> Tensor:
        """The `batch x n x k` inputs as coordinates, in which all levels are equally far apart."""
        return torch.cat([self.x, *(LEVEL_COORDINATE * each for each in self.categories)], dim=-1)

    def take(self, by_source: Tensor) -> Tensor:
        """Spread `batch x sources` values over the `batch x n` rows."""
        return by_row(by_source, self.source)


class TrainingData(NamedTuple):
    """Training data in the model's own units, as float64."""

    points: EncodedRows
    y: Tensor  # batch x n, in the fixed origin and unit of each source
    known_noise: Tensor  # batch x n
    log_jacobian: Tensor  # batch: what that change of units adds to the loss

    def flatten(self) -> "TrainingData":
        """The same data with exactly one batch dimension."""
        batch_shape, n = self.y.shape[:-1], self.y.shape[-1]
        return TrainingData(
            self.points.map(
                lambda part: part.expand(*batch_shape, -1, -1).reshape(
                    batch_shape.numel(), *part.shape[-2:]
                )
            ),
            self.y.reshape(-1, n),
            self.known_noise.expand_as(self.y).reshape(-1, n),
            self.log_jacobian.expand(batch_shape).reshape(-1),
        )
