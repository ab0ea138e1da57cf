"""Reads the arguments of `suggest` that say where it may look, and with which sources."""

import math
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.models import MultiFidelityLVGP
from mufasa_torch.models.general.stock import StockView
from mufasa_torch.optim.search.domain import Constraint, Domain, Margin
from mufasa_torch.optim.settings import at_full_fidelity, check_settings, of_source
from mufasa_torch.utils.checks import DataError, ShapeError, check_bounds, check_rows, is_number
from mufasa_torch.utils.rows import with_source

SourceModel: TypeAlias = MultiFidelityLVGP | StockView
NonlinearConstraint: TypeAlias = Margin | tuple[Margin, bool]


def read_domain(
    model: SourceModel,
    bounds: Tensor | None,
    candidates: Tensor | None,
    integer_dims: Sequence[int],
    constraints: Sequence[Constraint],
    nonlinear_inequality_constraints: Sequence[NonlinearConstraint] | None = None,
    discrete_values: Mapping[int, Sequence[float]] | None = None,
) -> Domain:
    """The domain on the `d` inputs."""
    structure, like = model.structure, model.train_X
    d = structure.num_columns - 1
    if candidates is not None:
        knobs = structure.input_knobs
        meaning = ", without the source column" + " and the knobs" * bool(knobs)
        check_rows("candidates", candidates, d - len(knobs), meaning)
        for at, knob in knobs.items():
            candidates = with_source(candidates.to(like), knob.target, at)
        if candidates.dim() != 2 or len(candidates) == 0:
            raise ShapeError(
                f"`candidates` must have shape `N x {d}` with N > 0, but has shape "
                f"{tuple(candidates.shape)}."
            )
        candidates = candidates.detach().to(like)
    if bounds is None:
        if candidates is None:
            raise DataError("Pass `bounds`, or a pool of `candidates`.")
        bounds = torch.stack(candidates.aminmax(dim=0))
        for at, knob in structure.input_knobs.items():
            bounds[0, at], bounds[1, at] = knob.low, knob.high
    check_bounds("bounds", bounds, d)
    integers = read_integers("integer_dims", integer_dims)
    if not all(-d <= column < d for column in integers):
        raise DataError(f"`integer_dims` is {integers}, but there are {d} inputs.")

    categories = _categories(model)
    levels = _read_levels(discrete_values, d, categories)
    bounds = bounds.detach().to(like)
    domain = Domain(
        bounds,
        candidates,
        categories,
        integers=sorted({column % d for column in integers} - {*categories, *levels}),
        constraints=constraints,
        nonlinear=[_read_margin(each, bounds) for each in nonlinear_inequality_constraints or ()],
        levels=levels,
    )
    if structure.knobs:
        check_settings(domain, structure)
    if candidates is None:
        domain = _within(domain, domain.bounds, "bounds")
        pool = at_full_fidelity(domain, structure).enumerated().candidates
        return domain if pool is None else replace(domain, candidates=pool)

    check_categories("candidates", candidates, model)
    if (candidates[:, list(domain.integers)] % 1).any():
        raise DataError("`candidates` holds a fractional value in a column of `integer_dims`.")
    for column, values in levels.items():
        if not torch.isin(candidates[:, column], candidates.new_tensor(values)).all():
            raise DataError(f"`candidates` holds a value that `discrete_values[{column}]` lacks.")
    domain = _within(domain, domain.bounds, "bounds")
    # The whole pool stays the caller's; only rows inside the domain are of interest.
    inside = domain.contains(candidates)
    if not inside.any():
        raise DataError("No row of `candidates` meets `bounds` and the constraints.")
    return replace(domain, candidates=candidates[inside])


def read_constraints(
    model: SourceModel,
    inequalities: Sequence[Constraint] | None,
    equalities: Sequence[Constraint] | None,
) -> list[Constraint]:
    """Both kinds as inequalities."""
    at_least = [_read_constraint("inequality_constraints", e, model) for e in inequalities or ()]
    exactly = [_read_constraint("equality_constraints", e, model) for e in equalities or ()]
    return [*at_least, *exactly, *((at, -weights, -rhs) for at, weights, rhs in exactly)]


def read_source_domains(
    model: SourceModel,
    domain: Domain,
    sources: Collection[float] | None,
    source_bounds: Mapping[int, Tensor] | None,
) -> dict[int, Domain]:
    """The domain of each source that may be proposed, by ascending id."""
    source_bounds = source_bounds or {}
    sources = None if sources is None else read_sources(sources)
    for name, ids in (("sources", sources or ()), ("source_bounds", source_bounds)):
        if unknown := sorted(set(ids) - set(model.sources)):
            raise DataError(
                f"`{name}` names the unknown sources {unknown}; "
                f"the model has {list(model.sources)}."
            )
    if sources is not None and not sources:
        raise DataError("`sources` is empty.")
    domains = {source: domain for source in model.sources if sources is None or source in sources}
    for source in domains.keys() & source_bounds.keys():
        name = f"source_bounds[{source}]"
        check_bounds(name, source_bounds[source], domain.bounds.shape[-1])
        domains[source] = _within(domain, source_bounds[source].detach().to(domain.bounds), name)
    return {source: of_source(each, model.structure, source) for source, each in domains.items()}


def read_integers(name: str, values: Any) -> list[int]:
    """One or several integers, be they Python's, NumPy's or in a tensor."""
    if isinstance(values, Tensor | np.ndarray):
        values = values.tolist()
    try:
        return list(map(operator.index, values if isinstance(values, Iterable) else [values]))
    except TypeError:
        raise DataError(f"`{name}` takes integers only, but is {values!r}.") from None


def read_sources(values: Any) -> list[float]:
    """One or several source ids. Those of a stock model may be fractional fidelities."""
    if isinstance(values, Tensor | np.ndarray):
        values = values.tolist()
    ids = list(values) if isinstance(values, Iterable) else [values]
    if not all(map(is_number, ids)):
        raise DataError(f"`sources` takes integers or listed fidelities, but is {values!r}.")
    return [each.item() if isinstance(each, Tensor | np.generic) else each for each in ids]


def _categories(model: SourceModel) -> dict[int, tuple[int, ...]]:
    """The codes of each categorical column, counted among the `d` inputs."""
    structure = model.structure
    return {
        column - (column > structure.source_column): levels.ids
        for column, levels in structure.categories
    }


def check_categories(name: str, inputs: Tensor, model: SourceModel) -> None:
    for column, codes in _categories(model).items():
        if unknown := set(inputs[..., column].unique().tolist()) - set(codes):
            raise DataError(
                f"`{name}` holds the unknown category {min(unknown):g} for input {column}; the "
                f"model knows {list(codes)}. Declare others with its `cat_levels`."
            )


def _read_constraint(name: str, entry: Constraint, model: SourceModel) -> Constraint:
    d, categories, like = model.structure.num_columns - 1, _categories(model), model.train_X
    if not isinstance(entry, Sequence) or len(entry) != 3:
        raise ShapeError(f"`{name}` must be a list of `(indices, coefficients, rhs)`.")
    columns, rhs = read_integers(f"{name} indices", entry[0]), float(entry[2])
    coefficients = torch.as_tensor(entry[1], dtype=like.dtype, device=like.device).detach()
    if not columns or coefficients.shape != (len(columns),):
        raise ShapeError(f"`{name}` needs one coefficient for each column index.")
    if not (coefficients.isfinite().all() and math.isfinite(rhs)):
        raise DataError(f"`{name}` holds a NaN or an infinite value.")
    if not all(-d <= column < d and column % d not in categories for column in columns):
        raise DataError(
            f"`{name}` names columns {columns}, which must be non-categorical inputs among the "
            f"{d}, not counting the source column."
        )
    # The coefficients of a column that is named twice add up.
    indices, position = (torch.tensor(columns, device=like.device) % d).unique(return_inverse=True)
    return indices, like.new_zeros(len(indices)).index_add(0, position, coefficients), rhs


def _read_levels(
    listed: Mapping[int, Sequence[float]] | None, d: int, categories: Collection[int]
) -> dict[int, list[float]]:
    if not isinstance(listed, Mapping | None):
        raise DataError(f"`discrete_values` must map inputs to their values, but is {listed!r}.")
    levels = {}
    for key, values in (listed or {}).items():
        (column,) = read_integers("discrete_values", key)
        if not -d <= column < d or column % d in categories:
            raise DataError(f"`discrete_values` names column {column}, which is no numeric input.")
        numbers = torch.as_tensor(values, dtype=torch.float64)
        if numbers.dim() != 1 or not len(numbers) or not numbers.isfinite().all():
            raise DataError(f"`discrete_values[{column}]` must be a list of finite numbers.")
        levels[column % d] = sorted(set(numbers.tolist()))
    return levels


def _read_margin(entry: NonlinearConstraint, bounds: Tensor) -> Margin:
    """A function of one row, as BoTorch takes it, as a function of `... x d` rows."""
    name = "`nonlinear_inequality_constraints`"
    function, is_within_row = (
        entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, True)
    )
    if not callable(function) or not is_within_row:
        raise DataError(f"{name} must be a list of `(function of one row, True)`.")
    value = function(bounds[0].double())
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise ShapeError(f"{name} must map a row of {bounds.shape[-1]} inputs to a tensor of one.")
    batched = torch.vmap(function)
    try:
        batched(bounds.double())
    except RuntimeError:  # It branches on its argument. The same values then come more slowly.
        return partial(_for_each_row, lambda rows: torch.stack(list(map(function, rows))))
    return partial(_for_each_row, batched)


def _for_each_row(function: Margin, X: Tensor) -> Tensor:
    rows = X.reshape(-1, X.shape[-1])
    return (function(rows) if len(rows) else rows[:, 0]).reshape(X.shape[:-1])


def _within(domain: Domain, box: Tensor, name: str) -> Domain:
    """The part of `domain` inside `box`, whose discrete columns end on values that they take."""
    lower, upper = domain.bounds[0].maximum(box[0]), domain.bounds[1].minimum(box[1])
    whole = list(domain.integers)
    lower[whole], upper[whole] = lower[whole].ceil(), upper[whole].floor()
    categories = {
        column: [code for code in codes if lower[column] <= code <= upper[column]]
        for column, codes in domain.categories.items()
    }
    levels = {
        column: [
            x for x in lower.new_tensor(values).tolist() if lower[column] <= x <= upper[column]
        ]
        for column, values in domain.levels.items()
    }
    empty = (lower > upper).nonzero().flatten().tolist()
    empty += [column for column, codes in (categories | levels).items() if not codes]
    if empty:
        raise DataError(f"`{name}` leaves no value for the inputs in columns {sorted(set(empty))}.")
    for column, codes in (categories | levels).items():
        lower[column], upper[column] = min(codes), max(codes)
    domain = replace(
        domain, bounds=torch.stack([lower, upper]), categories=categories, levels=levels
    )
    if domain.is_constrained and domain.candidates is None and domain.polytope.is_empty:
        if domain.nonlinear:
            raise DataError(f"No point was found within `{name}` that meets all the constraints.")
        raise DataError(
            f"No point within `{name}` meets `inequality_constraints` and `equality_constraints`."
        )
    return domain
