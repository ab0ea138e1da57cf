"""The named inputs of a campaign as the columns of an array.

A *point* holds the inputs in the user's units, with each category as its position in the list.
The model sees the *encoded* point, which holds the logarithm of a log input, and the number of
steps above `low` for an input with a step.
"""

import math
import sys
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mufasa_torch.campaign.checks import is_number
from mufasa_torch.campaign.constraints import Linear, Nonlinear, refusal
from mufasa_torch.campaign.inputs import STEP_TOLERANCE, Input
from mufasa_torch.campaign.specs import Setting, Source
from mufasa_torch.campaign.tables import numbers, positions, require
from mufasa_torch.utils.knobs import share_of_cost

if TYPE_CHECKING:
    from mufasa_torch.numerics.polytope import Polytope
    from mufasa_torch.numerics.region import Region

Point = Sequence[float] | np.ndarray

BOUND_TOLERANCE = 1e-12  # As a share of the range.
# People round the settings they are given, by up to this share of an input's range. A row so
# rounded still answers its pending run, and meets an equality.
ROUNDING_TOLERANCE = 5e-3


class Space:
    """Converts between tables, points (`n x d` arrays) and the model's columns."""

    def __init__(
        self, inputs: Sequence[Input], constraints: Sequence[Linear | Nonlinear] = ()
    ) -> None:
        self.inputs, self.constraints = tuple(inputs), tuple(constraints)
        self.names = [item.name for item in inputs]
        types = np.array([item.type for item in inputs])
        self.is_log = types == "log"
        self.has_step = np.array([item.step is not None for item in inputs])
        self.is_integer = (types == "integer") | self.has_step  # Once encoded.
        self.is_discrete = self.is_integer | (types == "categories") | (types == "values")
        self.levels = {
            column: [float(value) for value in item.values]
            for column, item in enumerate(inputs)
            if item.type == "values"
        }
        self.cat_levels = {
            column: list(range(len(item.values)))
            for column, item in enumerate(inputs)
            if item.type == "categories"
        }
        self._origin = np.array([item.low if item.step else 0.0 for item in inputs])
        self._step = np.array([item.step or 1.0 for item in inputs])
        self._regions: dict[bytes, Region] = {}

    def box(self, source: Source | None = None) -> np.ndarray:
        """The lowest and the highest point (`2 x d`), of the whole space or of one source."""
        limits = source.bounds if source else {}
        return np.array([limits.get(item.name, (item.low, item.high)) for item in self.inputs]).T

    def inside(self, points: np.ndarray, source: Source | None = None) -> np.ndarray:
        """Whether each value of `points` lies within the bounds, `n x d`."""
        low, high = self.box(source)
        return (low <= points) & (points <= high)

    def allows(self, points: np.ndarray) -> np.ndarray:
        """`n` flags for the points that lie within the bounds and meet the constraints."""
        return np.hstack([self.inside(points), self.meets(points)]).min(axis=1)

    def objection(self, point: np.ndarray) -> str:
        """Why a point is not allowed, in words that follow the name of its row."""
        for item, x, inside in zip(self.inputs, point, self.inside(point), strict=True):
            if not inside and item.type == "categories":
                return f", column {item.name!r}: {item.values[int(x)]!r} is retired"
            if not inside:
                ends = f"{item.low:g} to {item.high:g}"
                return f", column {item.name!r}: {x:g} lies outside the bounds, {ends}"
        return f": it breaks the constraint {self.constraints[self.meets(point).argmin()].text!r}"

    def search_options(self) -> dict[str, Any]:
        """The keyword arguments of `suggest` that say which encoded points of the box there are."""
        columns = range(len(self.inputs))
        return {
            "integer_dims": np.flatnonzero(self.is_integer).tolist(),
            "inequality_constraints": self.inequalities(),
            "nonlinear_inequality_constraints": [
                (partial(self._margin, each, columns), True) for each in self._curved
            ],
            "discrete_values": self.levels,
        }

    def system(self) -> tuple[np.ndarray, np.ndarray]:
        """The constraints that can be written `matrix @ encoded >= limits`; an equality twice."""
        rows = []
        for constraint in self.constraints:
            if isinstance(constraint, Linear) and (row := self._row(constraint)) is not None:
                rows += [row, -row] if constraint.is_equality else [row]
        system = np.reshape(rows, (-1, len(self.inputs) + 1))
        return system[:, :-1], system[:, -1]

    def inequalities(self) -> list[tuple[Any, Any, float]]:
        """The same as `suggest` takes them."""
        rows = zip(*self.system(), strict=True)
        return [(np.flatnonzero(row), row[row != 0], limit) for row, limit in rows]

    def polytope(self, source: Source | None = None) -> "tuple[np.ndarray, Polytope | Region]":
        """The columns that the constraints name, and the encoded points of a source in those."""
        from mufasa_torch.numerics.polytope import shared_polytope  # SciPy is slow to import.
        from mufasa_torch.numerics.region import Region

        matrix, limits = self.system()
        named = {name for each in self.constraints for name in each.names}
        tied = np.flatnonzero([name in named for name in self.names])
        box, listed = self._encoded_box(source), self._levels_of(source)
        flat = box[:, tied], matrix[:, tied], limits, self.is_integer[tied]
        levels = {at: listed[column] for at, column in enumerate(tied.tolist()) if column in listed}
        if not (self._curved or levels):
            return tied, shared_polytope(*flat)
        margins = [partial(self._margin, each, tied.tolist()) for each in self._curved]
        return tied, self._regions.setdefault(box.tobytes(), Region(*flat, levels, margins))

    def has_room(self, source: Source | None = None) -> bool:
        """Whether the constraints leave any point within the bounds."""
        return not self.constraints or not self.polytope(source)[1].is_empty

    def read(self, frame: pd.DataFrame) -> np.ndarray:
        """The points of a table, or a ValueError that names the first bad cell."""
        return np.column_stack([_read(item, frame[item.name]) for item in self.inputs])

    def named(self, point: Point) -> dict[str, Any]:
        """A point as the user writes it."""
        return {item.name: item.written(x) for item, x in zip(self.inputs, point, strict=True)}

    def arguments(self, source: Source, point: Point, setting: Setting = ()) -> dict[str, Any]:
        """The keyword arguments of a source's function: the inputs that it takes, and its knobs."""
        named = self.named(point).items()
        return {name: x for name, x in named if name not in source.lacked} | source.named(setting)

    def blanked(self, point: Point, source: Source) -> list[float]:
        """A point that is in the middle of each input that a source lacks."""
        blanked = list(map(float, point))
        for at in map(self.names.index, source.lacked):
            item = self.inputs[at]
            is_category = item.type == "categories"
            blanked[at] = float(item.values.index(item.middle) if is_category else item.middle)
        return blanked

    def stack(self, points: Sequence[Point]) -> np.ndarray:
        """Any number of points as an `n x d` array."""
        return np.array(points, dtype=float).reshape(len(points), len(self.inputs))

    def columns(self, points: Sequence[Point]) -> dict[str, list[Any]]:
        """Many points as the user writes them, by input."""
        pairs = zip(self.inputs, self.stack(points).T.tolist(), strict=True)
        return {item.name: list(map(item.written, values)) for item, values in pairs}

    def encode(self, points: np.ndarray) -> np.ndarray:
        encoded = np.array(points, dtype=float)
        encoded[..., self.is_log] = np.log(encoded[..., self.is_log])
        if self.has_step.any():
            steps = (encoded - self._origin) / self._step
            is_whole = self.has_step & (np.abs(steps - steps.round()) <= STEP_TOLERANCE)
            encoded = np.where(is_whole, steps.round(), steps)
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
        points = np.where(encoded >= high - slack, box[1], points)
        for column in np.flatnonzero(self.has_step).tolist():
            item = self.inputs[column]
            steps = np.clip(np.round(encoded[..., column]), *self._encoded_box(source)[:, column])
            # Three steps of 0.1 are 0.3, and not 0.30000000000000004.
            digits = 14 - math.ceil(math.log10(max(abs(item.low), abs(item.high))))
            points[..., column] = np.round(item.low + steps * item.step, digits)
        for column, values in self._levels_of(source).items():
            points[..., column] = _nearest(encoded[..., column], values)
        return np.clip(points, *box)

    def nearest_levels(self, points: np.ndarray) -> np.ndarray:
        """The encoded points, with each discrete input at the nearest value that it takes."""
        encoded = self.encode(points)
        for column, values in self.levels.items():
            encoded[..., column] = _nearest(encoded[..., column], values)
        return np.where(self.is_integer, encoded.round(), encoded)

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
        low, high = self._encoded_box(source)
        margin = 0.5 * self.is_discrete  # Rounding would give the first and last value half shares.
        encoded = low - margin + unit * (high - low + 2 * margin)
        for column, values in self._levels_of(source).items():
            places = (unit[..., column] * len(values)).astype(int)
            encoded[..., column] = np.take(values, places, mode="clip")
        if self.constraints:
            is_kept: Any = np.zeros(encoded.shape[:-1], dtype=bool)
            if self._curved:  # The design's own points are spread better than a region's.
                is_kept = self.meets(self.decode(encoded, source), exactly=True).all(axis=-1)
            tied, polytope = self.polytope(source)
            filling = polytope.filling[np.argsort(polytope.filling[:, 0], kind="stable")]
            rows = np.minimum((unit[..., tied[0]] * len(filling)).astype(int), len(filling) - 1)
            encoded[..., tied] = np.where(is_kept[..., None], encoded[..., tied], filling[rows])
        return self.decode(encoded, source)

    def cost(self, source: Source, point: Point, setting: Setting = ()) -> float:
        """What `source` is declared to cost at a point."""
        if not callable(source.cost):
            turned = zip(np.array(setting), source.knobs, strict=False) if setting else ()
            shares = (share_of_cost(x, k.target, k.item.low, k.item.high) for x, k in turned)
            return float(source.cost * math.prod(shares))
        inputs = self.arguments(source, point, setting)
        cost = source.cost(**inputs)
        if getattr(cost, "ndim", None) == 0:
            cost = cost.item()  # type: ignore[attr-defined]
        if not is_number(cost) or cost <= 0:
            raise ValueError(
                f"The cost of {source.name!r} must be a positive number, but its function "
                f"returned {cost!r} for {inputs}."
            )
        return float(cost)

    def _encoded_box(self, source: Source | None) -> np.ndarray:
        low, high = self.encode(self.box(source))
        for column, values in self._levels_of(source).items():
            low[column], high[column] = values[0], values[-1]
        return np.where(self.has_step, [np.ceil(low), np.floor(high)], [low, high])

    def _levels_of(self, source: Source | None) -> dict[int, list[float]]:
        low, high = self.box(source)
        return {at: [x for x in own if low[at] <= x <= high[at]] for at, own in self.levels.items()}

    def meets(self, points: np.ndarray, *, exactly: bool = False) -> np.ndarray:
        """Whether each point meets each constraint, `n x c`; an equality, perhaps `exactly`."""
        met = np.empty((*points.shape[:-1], len(self.constraints)), dtype=bool)
        values = dict(zip(self.names, np.moveaxis(points, -1, 0), strict=True))
        for at, constraint in enumerate(self.constraints):
            if isinstance(constraint, Nonlinear):
                with np.errstate(all="ignore"):  # Where it is undefined, it is not met.
                    met[..., at] = constraint.margin(values, np, rounding=1e-10) >= 0
                continue
            weights = self._weights(constraint)
            excess, size = points @ weights - constraint.limit, abs(weights) @ np.ptp(self.box(), 0)
            slack = (ROUNDING_TOLERANCE if constraint.is_equality and not exactly else 1e-8) * size
            met[..., at] = (abs(excess) if constraint.is_equality else -excess) <= slack
        return met

    def _weights(self, constraint: Linear) -> np.ndarray:
        return np.array([constraint.weights.get(name, 0.0) for name in self.names])

    def _row(self, constraint: Linear) -> np.ndarray | None:
        """The weights and the limit for encoded points, if it is linear in those too."""
        weights = self._weights(constraint)
        if not weights[self.is_log].any():
            return np.append(weights * self._step, constraint.limit - weights @ self._origin)
        # A limit on one log input, or on the ratio of two, is linear in their logarithms.
        terms = np.append(weights, -constraint.limit)
        if not weights[~self.is_log].any() and sorted(np.sign(terms[terms != 0])) == [-1, 1]:
            return np.append(np.sign(weights), math.log(-terms.min() / terms.max()))
        if constraint.is_equality:
            raise refusal(
                constraint.text,
                "is not linear in the logarithms, in which a log input is searched, and so cannot "
                "be an equality. Give a band, or give such inputs the type 'range'",
            )
        return None

    @cached_property
    def _curved(self) -> list[Nonlinear]:
        """The constraints that `system` leaves out."""
        return [
            each if isinstance(each, Nonlinear) else each.as_nonlinear()
            for each in self.constraints
            if isinstance(each, Nonlinear) or self._row(each) is None
        ]

    def _margin(self, constraint: Nonlinear, columns: Sequence[int], encoded: Any) -> Any:
        """Its `...` margins, for an array or a tensor whose last dimension has these columns."""
        library = np if isinstance(encoded, np.ndarray) else sys.modules["torch"]
        values = {}
        for column in map(self.names.index, constraint.names):
            x = encoded[..., columns.index(column)] * self._step[column] + self._origin[column]
            values[self.names[column]] = library.exp(x) if self.is_log[column] else x
        with np.errstate(all="ignore"):
            return constraint.margin(values, library, rounding=1e-13)


def _nearest(x: np.ndarray, values: Sequence[float]) -> np.ndarray:
    from mufasa_torch.numerics.region import nearest_level  # SciPy is slow to import.

    return nearest_level(x, values)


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
