"""Checks the arguments of `suggest`, and turns them into the state of a step."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.models import MultiFidelityLVGP
from mufasa_torch.models.doubt import Doubt, weigh_doubt
from mufasa_torch.models.general.stock import StockView
from mufasa_torch.models.outcomes import OutcomeTable, read_outcome_models, summaries
from mufasa_torch.optim.domains import (
    SourceModel,
    check_categories,
    read_constraints,
    read_domain,
    read_integers,
    read_source_domains,
    read_sources,
)
from mufasa_torch.optim.failures import FailureModel, has_scouts
from mufasa_torch.optim.outcomes import Outcomes
from mufasa_torch.optim.recall import LeftOut
from mufasa_torch.optim.search import Search
from mufasa_torch.optim.search.domain import Constraint
from mufasa_torch.optim.shortlist import with_shortlist
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.checks import DataError, ShapeError, check_rows, is_number
from mufasa_torch.utils.costs import Costs, CostsOption
from mufasa_torch.utils.rows import without_source

# A step compares its rows with these one by one, and looks up older ones in a tree.
_MOST_FAILED_ROWS = 2000


def read_models(
    model: Any,
    costs: CostsOption,
    sources: Collection[float] | None,
    source_feature: int | None,
    target_source: float | None,
) -> list[SourceModel]:
    """For each outcome, our model as it is or the view of a stock one."""
    is_ours = all(isinstance(each, MultiFidelityLVGP) for each in getattr(model, "models", [model]))
    if is_ours and (source_feature is not None or target_source is not None):
        raise DataError(
            "`source_feature` and `target_source` are for a stock model. "
            "A MultiFidelityLVGP takes them when it is built."
        )
    listed = None if sources is None else read_sources(sources)
    if isinstance(costs, Mapping):
        listed = [*(listed or ()), *filter(is_number, costs)]
    return read_outcome_models(model, listed, source_feature, target_source)


def read_state(
    model: SourceModel,
    bounds: Tensor | None,
    costs: CostsOption,
    goal: str,
    *,
    X_pending: Tensor | None = None,
    X_failed: Tensor | None = None,
    candidates: Tensor | None = None,
    sources: Collection[float] | None = None,
    source_bounds: Mapping[int, Tensor] | None = None,
    integer_dims: Sequence[int] = (),
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    remaining_budget: float | Tensor | None = None,
    remaining_iterations: int | Tensor | None = None,
    search: Search | None = None,
    seed: int | Sequence[int] | None = None,
    within_target: bool = True,
    with_doubt: bool = False,
    outcomes: Outcomes | None = None,
) -> StepState:
    """The state before a step's first row, from the arguments of `suggest`.

    With `within_target`, the target is of interest only where it can be sampled.
    `with_doubt` adds the model's rival, which takes a fit. With `outcomes`, `model` is the first.
    """
    if not isinstance(search, Search | None):
        raise TypeError(f"`search` must be a Search, but is a {type(search).__name__}.")
    structure = model.structure
    if sources is None and isinstance(model, StockView) and not model.has_tasks:
        # The data may hold fidelities besides those on offer. Only a mapping gets this far.
        sources = list(costs)  # type: ignore[arg-type]
    constraints = read_constraints(model, inequality_constraints, equality_constraints)
    domain = read_domain(model, bounds, candidates, integer_dims, constraints)
    domains = read_source_domains(model, domain, sources, source_bounds)
    if within_target:
        (domain,) = read_source_domains(model, domain, [structure.target], source_bounds).values()
    taken = model.train_X.detach() if outcomes is None else outcomes.table.X
    failed = read_rows("X_failed", X_failed, model)
    older = failed.new_empty(0, structure.num_columns)
    if failed.dim() == 2 and len(failed) > _MOST_FAILED_ROWS:
        older, failed = failed.tensor_split([-_MOST_FAILED_ROWS])
    cost_of = Costs(costs, structure.source_column, needed={*domains, structure.target})
    failures = None
    if failed.shape[-2]:
        scouted = has_scouts(cost_of, domains, structure)
        worked = taken if outcomes is None else outcomes.table.fullest_rows(structure)
        failures = FailureModel(worked, failed, domain, structure, scouted)
    state = StepState(
        model=model.snapshot(),
        goal=goal,
        domain=domain,
        domains=domains,
        costs=cost_of,
        taken=taken,
        failed=failed,
        failures=failures,
        budget=read_limit("remaining_budget", remaining_budget, model),
        iterations=read_limit("remaining_iterations", remaining_iterations, model),
        search=search or Search(),
        seeds=read_seeds(seed, model.batch_shape.numel()),
        observed=taken.shape[-2],
        doubt=_doubt(model) if with_doubt and outcomes is None else None,
        outcomes=outcomes,
    ).with_pending(read_rows("X_pending", X_pending, model))
    tables = summaries([model]) if outcomes is None else outcomes.table.summaries
    if tables or len(older):
        state = replace(state, is_left_out=LeftOut(state, tables, older))
    return with_shortlist(state) if tables else state


def read_outcomes(models: list[SourceModel], aims: Aims) -> Outcomes | None:
    """None for the plain case of one outcome without limits."""
    if aims.is_plain:
        return None
    joint = [model.snapshot() for model in models]
    return Outcomes.of(aims, OutcomeTable.of(models), joint, list(map(_doubt, models)))


def _doubt(model: SourceModel) -> Doubt | None:
    return weigh_doubt(model) if isinstance(model, MultiFidelityLVGP) else None


def read_rows(name: str, rows: Tensor | None, model: SourceModel) -> Tensor:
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
    ids = rows[..., structure.source_column].to(like).unique()
    if unknown := set(ids.tolist()) - set(like.new_tensor(model.sources).tolist()):
        raise DataError(f"`{name}` holds the unknown source id {min(unknown):g}.")
    check_categories(name, without_source(rows, structure.source_column), model)
    return rows.detach().to(like).expand(*model.batch_shape, -1, -1)


def read_limit(name: str, limit: float | Tensor | None, model: SourceModel) -> Tensor:
    """A budget or a number of iterations for each replicate; infinite for none."""
    values = torch.as_tensor(
        math.inf if limit is None else limit, dtype=torch.float64, device=model.train_X.device
    )
    if values.shape not in ((), model.batch_shape):
        raise ShapeError(f"`{name}` must be a number or have shape {tuple(model.batch_shape)}.")
    if not (values >= 0).all():
        raise DataError(f"`{name}` must not be negative or NaN, but is {values.tolist()}.")
    return values.detach().expand(model.batch_shape)


def read_seeds(seed: int | Sequence[int] | None, replicates: int) -> list[int]:
    """A seed for each replicate. One seed `s` stands for `s, s + 1, ...`."""
    if seed is None:
        # Drawn as BoTorch draws its seeds, so that `torch.manual_seed` governs it.
        seed = int(torch.randint(2**31, (), device="cpu"))
    seeds = read_integers("seed", seed)
    if np.ndim(seed) == 0:
        seeds = [seeds[0] + i for i in range(replicates)]
    if len(seeds) != replicates or min(seeds) < 0:
        raise DataError(
            f"`seed` must be an integer from 0 up, or one for each of the {replicates} replicates."
        )
    return seeds
