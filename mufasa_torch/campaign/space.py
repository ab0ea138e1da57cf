"""The named inputs of a campaign as the columns of an array.

A *point* holds the inputs in the user's units, with each category as its position in the list.
The model sees the *encoded* point, which differs in holding the logarithm of a log input.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mufasa_torch.campaign.specs import Input, Source, is_number
from mufasa_torch.campaign.tables import numbers, positions, require

Point = Sequence[float] | np.ndarray

BOUND_TOLERANCE = 1e-12  # As a share of the range.


class Space:
    """Converts between tables, points (`n x d` arrays) and the model's columns."""

    def __init__(self, inputs: Sequence[Input]) -> None:
        self.inputs = tuple(inputs)
        self.names = [item.name for item in inputs]
        types = np.array([item.type for item in inputs])
        self.is_log = types == "log"
        self.is_integer = types == "integer"
        self.is_discrete = self.is_integer | (types == "categories")
        self.cat_levels = {
            column: list(range(len(item.values)))
            for column, item in enumerate(inputs)
            if item.type == "categories"
        }

    def box(self, source: Source | None = None) -> np.ndarray:
        """The lowest and the highest point (`2 x d`), of the whole space or of one source."""
        limits = source.bounds if source else {}
        return np.array([limits.get(item.name, (item.low, item.high)) for item in self.inputs]).T

    def inside(self, points: np.ndarray, source: Source | None = None) -> np.ndarray:
        """Whether each value of `points` lies within the bounds, `n x d`."""
        low, high = self.box(source)
        return (low <= points) & (points <= high)

    def read(self, frame: pd.DataFrame) -> np.ndarray:
        """The points of a table, or a ValueError that names the first bad cell."""
        return np.column_stack([_read(item, frame[item.name]) for item in self.inputs])

    def named(self, point: Point) -> dict[str, Any]:
        """A point as the user writes it: the keyword arguments of a source's function."""
        return {item.name: _value(item, x) for item, x in zip(self.inputs, point, strict=True)}

    def encode(self, points: np.ndarray) -> np.ndarray:
        encoded = np.array(points, dtype=float)
        encoded[..., self.is_log] = np.log(encoded[..., self.is_log])
        return encoded

    def decode(self, encoded: np.ndarray, source: Source) -> np.ndarray:
        """The nearest points that `source` accepts. One at a bound gets that very bound."""
        points = np.array(encoded, dtype=float)
        points[..., self.is_log] = np.exp(points[..., self.is_log])
        points[..., self.is_discrete] = np.round(points[..., self.is_discrete])
        # Scaling and logarithms round: exp(log(8)) is 7.999999999999998.
        box = self.box(source)
        low, high = self.encode(box)
        slack = BOUND_TOLERANCE * (high - low)
        points = np.where(encoded <= low + slack, box[0], points)
        return np.clip(np.where(encoded >= high - slack, box[1], points), *box)

    def scale(self) -> np.ndarray:
        """The encoded bounds (`2 x d`), with a constant column given a width to divide by."""
        low, high = self.encode(self.box())
        return np.stack([low, np.where(high > low, high, low + np.maximum(1.0, np.abs(low)))])

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Points in the unit cube, where distances along different inputs can be compared."""
        low, high = self.scale()
        return (self.encode(points) - low) / (high - low)

    def from_unit(self, unit: np.ndarray, source: Source) -> np.ndarray:
        """Spread points of the unit cube evenly over the domain of `source`."""
        low, high = self.encode(self.box(source))
        margin = 0.5 * self.is_discrete  # Rounding would give the first and last value half shares.
        return self.decode(low - margin + unit * (high - low + 2 * margin), source)

    def cost(self, source: Source, point: Point) -> float:
        """What `source` is declared to cost at a point."""
        if not callable(source.cost):
            return source.cost
        inputs = self.named(point)
        cost = source.cost(**inputs)
        if getattr(cost, "ndim", None) == 0:
            cost = cost.item()  # type: ignore[attr-defined]
        if not is_number(cost) or cost <= 0:
            raise ValueError(
                f"The cost of {source.name!r} must be a positive number, but its function "
                f"returned {cost!r} for {inputs}."
            )
        return float(cost)


def _read(item: Input, column: pd.Series) -> np.ndarray:
    if item.type == "categories":
        return positions(column, item.values).astype(float)
    values = numbers(column)
    require(column, np.isfinite(values), "is not a finite number")
    if item.type == "log":
        require(column, values > 0, "is not positive, as a log input must be")
    if item.type == "integer":
        require(column, values == np.round(values), "is not a whole number")
    return values


def _value(item: Input, x: float) -> Any:
    if item.type == "categories":
        return item.values[int(x)]
    return math.floor(x) if item.type == "integer" else float(x)
