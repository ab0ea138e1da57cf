"""A finite pool of candidates."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from mufasa_torch.campaign.checks import is_number, listed
from mufasa_torch.campaign.limits import MAX_POOL_CELLS, MAX_POOL_ROWS, check_limit
from mufasa_torch.campaign.space import Space
from mufasa_torch.campaign.specs import RESERVED_COLUMNS, Source, Spec
from mufasa_torch.campaign.tables import Cell, Table, as_frame, numbers, plain, require

# As a share of each input's range. A spreadsheet keeps more digits than this, but not all.
MATCH_TOLERANCE = 1e-5


class Pool:
    """The candidates' points (`N x d`), and their other columns, called labels."""

    def __init__(self, frame: pd.DataFrame, space: Space) -> None:
        self.space = space
        self.points = space.read(as_frame(frame, space.names))
        for item, inside in zip(space.inputs, space.inside(self.points).T, strict=True):
            cause = f"is a candidate outside the input's range, {item.low:g} to {item.high:g}"
            require(frame[item.name], inside | (item.type == "categories"), cause)
        for item, whole in zip(space.inputs, space.encode(self.points).T % 1 == 0, strict=True):
            if item.step:
                require(frame[item.name], whole, "is a candidate between the input's steps")
        for at, values in space.levels.items():
            cause = f"is a candidate that is not one of {listed(space.inputs[at].values)}"
            require(frame[space.names[at]], np.isin(self.points[:, at], values), cause)
        if len(self.allowed) == 0:
            raise ValueError("No candidate meets the input_constraints.")
        self.labels = {
            str(name): [plain(value) for value in frame[name].tolist()]
            for name in frame.columns
            if name not in space.names
        }

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def unit(self) -> np.ndarray:
        return self.space.to_unit(self.points)

    @cached_property
    def allowed(self) -> np.ndarray:
        """The rows that meet the constraints."""
        return np.flatnonzero(self.space.allows(self.points))

    def rows_of(self, source: Source) -> np.ndarray:
        """Those of them that lie within a source's bounds."""
        return self.allowed[self.space.inside(self.points[self.allowed], source).all(axis=1)]

    def labels_of(self, candidate: int) -> dict[str, Cell]:
        return {name: values[candidate] for name, values in self.labels.items()}

    def matches(self, points: np.ndarray, labels: Sequence[Mapping[str, Cell]]) -> list[list[int]]:
        """The candidates at each point. Where several are, those most like its `labels`."""
        units = self.space.to_unit(points)
        found = self._tree.query_ball_point(units, MATCH_TOLERANCE, p=np.inf, return_sorted=True)
        return [
            self._most_alike(near, unit, own) if len(near) > 1 else near
            for near, unit, own in zip(found, units, labels, strict=True)
        ]

    def as_listed(self, name: str, value: Any) -> Any:
        """A number as the pool has it for this input, such as 0.30000000000000004 for 0.3."""
        column = self.space.names.index(name)
        if column in self.space.cat_levels or not is_number(value):
            return value
        known = self.points[:, column]
        nearest = float(known[np.abs(known - value).argmin()])
        return nearest if math.isclose(nearest, value) else value

    def columns(self) -> dict[str, list[Cell]]:
        """The pool as a mapping of columns, from which it can be built again."""
        columns: dict[str, list[Cell]] = {}
        for item, values in zip(self.space.inputs, self.points.T.tolist(), strict=True):
            is_category = item.type == "categories"
            columns[item.name] = [item.values[int(x)] for x in values] if is_category else values
        return columns | self.labels

    def _most_alike(
        self, near: list[int], unit: np.ndarray, labels: Mapping[str, Cell]
    ) -> list[int]:
        def mismatch(candidate: int) -> tuple[int, float]:
            own = self.labels_of(candidate)
            differing = sum(own[name] != labels[name] for name in own if name in labels)
            return differing, np.abs(self.unit[candidate] - unit).max()

        least = min(map(mismatch, near))
        return [candidate for candidate in near if mismatch(candidate) == least]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.unit)


def lay_out(spec: Spec, candidates: pd.DataFrame | None) -> tuple[Space, Pool | None]:
    """The space of a campaign and its pool, or a ValueError if the constraints leave no point."""
    space = Space(spec.inputs, spec.input_constraints)
    if candidates is not None:
        if taken := [name for name in spec.knob_names if name in candidates]:
            raise ValueError(f"The candidates have a column {listed(taken)}, which names a knob.")
        return space, Pool(candidates, space)
    for source in (None, *spec.sources):
        if not space.has_room(source):
            where = f"the bounds of {source.name!r}" if source else "the inputs' ranges and steps"
            texts = listed(spec.arguments()["input_constraints"])
            raise ValueError(f"The input_constraints leave no point within {where}: {texts}.")
    return space, None


def as_pool_frame(candidates: Table, outcomes: Sequence[str]) -> pd.DataFrame:
    """The candidates as a DataFrame of a size that can be worked with."""
    frame = as_frame(candidates)
    if frame.empty:
        raise ValueError("The pool of candidates is empty.")
    check_limit(len(frame), MAX_POOL_ROWS, "candidates")
    check_limit(frame.size, MAX_POOL_CELLS, "cells in the table of candidates")
    if clashing := [name for name in (*RESERVED_COLUMNS, *outcomes) if name in frame.columns]:
        raise ValueError(
            f"The candidates have a column {listed(clashing)}, which would be taken for a "
            "result when their rows are told: drop or rename it."
        )
    return frame.infer_objects()


def infer_inputs(frame: pd.DataFrame, names: Any) -> Any:
    """Take the ranges and categories of the inputs from a pool, unless `names` gives them.

    Without names, the inputs are all columns but `id` and the text columns that mostly differ
    from row to row.
    """
    if isinstance(names, Mapping | str):
        return names
    if names is None:
        names = [name for name in frame.columns if not _is_label(frame[name])]
    names = list(names)
    as_frame(frame, required=names)
    return {name: _infer_input(frame[name]) for name in names}


def _is_label(column: pd.Series) -> bool:
    if str(column.name).lower() == "id":
        return True
    return not _is_numeric(column) and column.map(plain).nunique() > len(column) / 2


def _is_numeric(column: pd.Series) -> bool:
    return bool(pd.api.types.is_any_real_numeric_dtype(column))


def _infer_input(column: pd.Series) -> Any:
    if _is_numeric(column):
        values = numbers(column)
        require(column, np.isfinite(values), "is not a finite number")
        kind = "integer" if pd.api.types.is_integer_dtype(column) else "range"
        return {"type": kind, "low": values.min(), "high": values.max()}
    require(column, column.notna().to_numpy(), "is not a category")
    return {"type": "categories", "values": list(dict.fromkeys(map(plain, column.tolist())))}
