"""Reads `target_fidelities` and `source_inputs`: which columns are knobs, and who takes which."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, TypeAlias

from torch import Tensor

from mufasa_torch.models.columns import NO_GAP, Columns, Knob
from mufasa_torch.utils.checks import DataError, check_bounds, is_number
from mufasa_torch.utils.rows import with_source

Fidelities: TypeAlias = Mapping[int, float] | None
SourceInputs: TypeAlias = Mapping[int, Collection[int]] | None


def lacks_source_column(X: Tensor, source_feature: int | None, fidelities: Fidelities) -> bool:
    """Whether rows are of one source with knobs: their last column is a knob or has fractions."""
    if source_feature != -1 or not fidelities:
        return source_feature is None
    return not {-1, X.shape[-1] - 1}.isdisjoint(fidelities) or bool((X[..., -1] % 1).any())


def with_knobs(
    columns: Columns,
    fidelities: Fidelities,
    source_inputs: SourceInputs,
    bounds: Tensor | None,
    rows: Tensor,
    width: int,
) -> Columns:
    """Mark some of the continuous columns as knobs, and note what each source lacks.

    Args:
        columns: Those of a model without knobs.
        fidelities, source_inputs: As for `MultiFidelityLVGP`.
        bounds: The `2 x d` domain. Without it, a knob has the range of its values in `rows`.
        rows: `batch x n x (d+1)`.
        width: The number of columns that a negative one counts back from.
    """
    for name, given in (("target_fidelities", fidelities), ("source_inputs", source_inputs)):
        if not isinstance(given, Mapping | None):
            raise DataError(f"`{name}` must be a mapping, but is {given!r}.")
    inputs = {*range(columns.num_columns)} - {columns.source_column}

    def position(name: str, column: Any, among: Collection[int], kind: str) -> int:
        is_column = isinstance(column, Integral) and -width <= int(column) < width
        if not is_column or int(column) % width not in among:
            raise DataError(f"`{name}` names column {column!r}, which is no {kind}.")
        return int(column) % width

    if fidelities and bounds is not None:
        check_bounds("bounds", bounds, columns.num_columns - 1)
        rows = with_source(bounds, 0, columns.source_column)
    knobs = {}
    for key, target in (fidelities or {}).items():
        column = position("target_fidelities", key, columns.continuous, "numeric input")
        low, high = (end.item() for end in rows[..., column].detach().aminmax())
        slack = NO_GAP * (high - low)
        if not is_number(target) or not (bounds is None or low - slack <= target <= high + slack):
            raise DataError(
                f"The target setting of column {key} must be a number within its bounds, "
                f"{low:g} to {high:g}, but is {target!r}."
            )
        knobs[column] = Knob(column, float(target), min(low, target), max(high, target))
    if not inputs - knobs.keys():
        raise DataError("`target_fidelities` leaves no column for an input.")

    taken = {}
    for source, listed in (source_inputs or {}).items():
        if source not in columns.sources.ids:
            raise DataError(f"`source_inputs` names the unknown source {source!r}.")
        if not isinstance(listed, Collection):
            raise DataError(f"`source_inputs[{source}]` must list columns, but is {listed!r}.")
        taken[source] = {position("source_inputs", each, inputs, "input") for each in listed}
        if not taken[source] - knobs.keys():
            raise DataError(f"`source_inputs` leaves source {source} no input.")
    taken.setdefault(
        columns.target, inputs - knobs.keys() | knobs.keys() - set().union(*taken.values())
    )
    if missing := sorted(inputs - knobs.keys() - taken[columns.target]):
        raise DataError(f"The target must take every input, but lacks columns {missing}.")
    lacked = {s: inputs - taken.get(s, inputs - knobs.keys()) for s in columns.sources.ids}
    return replace(
        columns,
        continuous=tuple(column for column in columns.continuous if column not in knobs),
        knobs=tuple(sorted(knobs.values())),
        lacked=tuple((source, tuple(sorted(each))) for source, each in lacked.items() if each),
    )
