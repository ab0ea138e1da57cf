"""Checks the arguments of `suggest`, and turns them into domains, seeds and limits."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from mufasa_torch.models import MultiFidelityLVGP
from mufasa_torch.models.checks import DataError, ShapeError, check_bounds, check_rows, check_whole
from mufasa_torch.optim.domain import Constraint, Domain


def read_domain(
    model: MultiFidelityLVGP,
    bounds: Tensor | None,
    candidates: Tensor | None,
    integer_dims: Sequence[int],
    constraints: Sequence[Constraint] | None,
) -> Domain:
    """The domain on the `d` inputs."""
    structure, like = model.structure, model.train_X
    d = structure.num_columns - 1
    if candidates is not None:
        check_rows("candidates", candidates, d, ", without the source column")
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
    check_bounds("bounds", bounds, d)
    if not all(-d <= column < d for column in integer_dims):
        raise DataError(f"`integer_dims` is {list(integer_dims)}, but there are {d} inputs.")

    categories = {
        column - (column > structure.source_column): levels.ids
        for column, levels in structure.categories
    }
    for column in categories if candidates is not None else ():
        check_whole("candidates", candidates[:, column], "category")  # type: ignore[index]
    domain = Domain(
        bounds.detach().to(like),
        candidates,
        categories,
        integers=sorted({column % d for column in integer_dims} - set(categories)),
        constraints=[_read_constraint(entry, d, categories, like) for entry in constraints or ()],
    )
    domain = _within(domain, domain.bounds, "bounds")
    if candidates is None:
        return domain
    # The whole pool stays the caller's; only rows inside the domain are of interest.
    inside = domain.contains(candidates)
    if not inside.any():
        raise DataError("No row of `candidates` meets `bounds` and `inequality_constraints`.")
    return replace(domain, candidates=candidates[inside])


def read_source_domains(
    model: MultiFidelityLVGP,
    domain: Domain,
    sources: Collection[int] | None,
    source_bounds: Mapping[int, Tensor] | None,
) -> dict[int, Domain]:
    """The domain of each source that may be proposed, by ascending id."""
    source_bounds = source_bounds or {}
    for name, ids in (("sources", sources or ()), ("source_bounds", source_bounds)):
        if unknown := sorted(set(ids) - set(model.sources)):
            raise DataError(
                f"`{name}` names the unknown sources {unknown}; the model has {list(model.sources)}."
            )
    if sources is not None and not sources:
        raise DataError("`sources` is empty.")
    domains = {source: domain for source in model.sources if sources is None or source in sources}
    for source in domains.keys() & source_bounds.keys():
        name = f"source_bounds[{source}]"
        check_bounds(name, source_bounds[source], domain.bounds.shape[-1])
        domains[source] = _within(domain, source_bounds[source].to(domain.bounds), name)
    return domains


def read_rows(name: str, rows: Tensor | None, model: MultiFidelityLVGP) -> Tensor:
    """Pending or failed rows, as `batch x p x (d+1)`."""
    structure, like = model.structure, model.train_X
    if rows is None:
        return like[..., :0, :]
    check_rows(name, rows, structure.num_columns, ", the source column included")
    if rows.shape[:-2] not in ((), model.batch_shape):
        raise ShapeError(
            f"`{name}` has batch shape {tuple(rows.shape[:-2])}, "
            f"but the model has {tuple(model.batch_shape)}."
        )
    if unknown := set(rows[..., structure.source_column].unique().tolist()) - set(model.sources):
        raise DataError(f"`{name}` holds the unknown source id {min(unknown):g}.")
    return rows.detach().to(like).expand(*model.batch_shape, -1, -1)


def read_limit(name: str, limit: float | Tensor | None, model: MultiFidelityLVGP) -> Tensor:
    """A budget or a number of iterations for each replicate; infinite for none."""
    values = torch.as_tensor(
        math.inf if limit is None else limit, dtype=torch.float64, device=model.train_X.device
    )
    if values.shape not in ((), model.batch_shape):
        raise ShapeError(f"`{name}` must be a number or have shape {tuple(model.batch_shape)}.")
    if not (values >= 0).all():
        raise DataError(f"`{name}` must not be negative or NaN, but is {values.tolist()}.")
    return values.expand(model.batch_shape)


def read_seeds(seed: int | Sequence[int] | None, replicates: int) -> list[int]:
    """A seed for each replicate. One seed `s` stands for `s, s + 1, ...`."""
    if seed is None:
        # Drawn as BoTorch draws its seeds, so that `torch.manual_seed` governs it.
        seed = int(torch.randint(2**31, (), device="cpu"))
    seeds = [seed + i for i in range(replicates)] if isinstance(seed, Integral) else list(seed)  # type: ignore[arg-type, operator]
    if len(seeds) != replicates or not all(int(each) == each >= 0 for each in seeds):
        raise DataError(
            f"`seed` must be an integer from 0 up, or one for each of the {replicates} replicates."
        )
    return [int(each) for each in seeds]


def _read_constraint(
    entry: Constraint, d: int, categories: Collection[int], like: Tensor
) -> Constraint:
    indices, coefficients, rhs = entry
    indices = torch.as_tensor(indices, device=like.device).long()
    coefficients = torch.as_tensor(coefficients, device=like.device).to(like)
    if indices.dim() != 1 or indices.shape != coefficients.shape or len(indices) == 0:
        raise ShapeError("`inequality_constraints` needs one coefficient for each column index.")
    if not all(-d <= index < d and index % d not in categories for index in indices.tolist()):
        raise DataError(
            f"`inequality_constraints` names columns {indices.tolist()}, which must be "
            f"non-categorical inputs among the {d}, not counting the source column."
        )
    return indices % d, coefficients, float(rhs)


def _within(domain: Domain, box: Tensor, name: str) -> Domain:
    """The part of `domain` inside `box`, whose discrete columns end on values that they take."""
    lower, upper = domain.bounds[0].maximum(box[0]), domain.bounds[1].minimum(box[1])
    whole = list(domain.integers)
    lower[whole], upper[whole] = lower[whole].ceil(), upper[whole].floor()
    categories = {
        column: [code for code in codes if lower[column] <= code <= upper[column]]
        for column, codes in domain.categories.items()
    }
    empty = (lower > upper).nonzero().flatten().tolist()
    empty += [column for column, codes in categories.items() if not codes]
    if empty:
        raise DataError(f"`{name}` leaves no value for the inputs in columns {sorted(set(empty))}.")
    if domain.constraints:
        matrix = np.zeros((len(domain.constraints), len(lower)))
        for row, (indices, coefficients, _) in zip(matrix, domain.constraints, strict=True):
            np.add.at(row, indices.tolist(), coefficients.tolist())
        limits = [-rhs for _, _, rhs in domain.constraints]
        sides = list(zip(lower.tolist(), upper.tolist(), strict=True))
        if not linprog(np.zeros(len(lower)), -matrix, limits, bounds=sides).success:
            raise DataError(f"No point within `{name}` meets `inequality_constraints`.")
    return replace(domain, bounds=torch.stack([lower, upper]), categories=categories)
