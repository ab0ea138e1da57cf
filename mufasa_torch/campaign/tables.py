"""Taking tables from the user, and checking their cells."""

import math
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mufasa_torch.campaign.checks import listed

Table: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, Any] | Iterable[Mapping[str, Any]]
Cell = str | bool | int | float | None


def as_frame(table: Table, required: Sequence[str] = ()) -> pd.DataFrame:
    """Turn a DataFrame, records, one record or a mapping of columns into a DataFrame."""
    if isinstance(table, pd.Series):
        table = table.to_dict()
    if isinstance(table, pd.DataFrame):
        frame = table
    elif isinstance(table, Mapping):
        holds_columns = any(map(pd.api.types.is_list_like, table.values()))
        frame = pd.DataFrame(dict(table) if holds_columns else [table])
    else:
        records: list[Any] = list(table) if pd.api.types.is_list_like(table) else [table]
        if not all(isinstance(record, Mapping | pd.Series) for record in records):
            raise TypeError(
                "Expected a DataFrame or records (dictionaries of column and value), "
                f"not this {type(table).__name__}."
            )
        # Otherwise pandas would fill the gap with NaN, and a forgotten response would read as a
        # failed run.
        for row, record in enumerate(records):
            if missing := [name for name in required if name not in record]:
                raise ValueError(
                    f"Row {row} has no {listed(missing)}, only {listed(record.keys())}."
                )
        frame = pd.DataFrame([dict(record) for record in records], dtype=object)

    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(f"The table has more than one column {listed(repeated)}.")
    if len(frame) == 0:
        return frame.reindex(columns=list(dict.fromkeys([*frame.columns, *required])))
    if missing := [name for name in required if name not in frame.columns]:
        raise ValueError(f"The table has no column {listed(missing)}, only {listed(frame)}.")
    return frame


def require(column: pd.Series, valid: np.ndarray, cause: str) -> None:
    """Raise a ValueError that names the first cell of `column` that is not `valid`."""
    if not valid.all():
        row = int(np.argmin(valid))
        value = column.iloc[row : row + 1].tolist()[0]
        raise ValueError(f"Row {column.index[row]}, column {column.name!r}: {value!r} {cause}.")


def numbers(column: pd.Series) -> np.ndarray:
    """The column as floats, NaN where it is empty. Text is refused, not guessed at."""
    if pd.api.types.is_any_real_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    values = [_number(value) for value in column.tolist()]
    require(column, np.array([value is not None for value in values]), "is not a number")
    return np.array(values, dtype=float)


def positions(column: pd.Series, choices: Sequence[Any]) -> np.ndarray:
    """The position of each cell of the column among `choices`."""
    lookup: dict[Any, int] = {choice: position for position, choice in enumerate(choices)}
    found = np.array([lookup.get(plain(value), -1) for value in column.tolist()], dtype=int)
    require(column, found >= 0, f"is not one of {listed(choices)}")
    return found


def plain(value: Any) -> Cell:
    """The value as JSON can hold it: None if it is missing, text if JSON has no such type."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return None if pd.isna(value) is True else str(value)


def _number(value: Any) -> float | None:
    if type(value) is float:
        return value
    if getattr(value, "ndim", None) == 0:  # A NumPy scalar, or a tensor of one number.
        value = value.item()
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return float(value)
    return math.nan if pd.isna(value) is True else None
