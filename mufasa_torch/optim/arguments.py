"""Checks the arguments of `suggest`, and turns them into the state of a step."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.acquisition.posteriors import Posteriors
from mufasa_torch.models.costs import read_costs
from mufasa_torch.models.general.stock import StockView
from mufasa_torch.models.outcomes import OwnModel, SourceModel, read_outcome_models
from mufasa_torch.optim.domains import (
    NonlinearConstraint,
    check_categories,
    read_constraints,
    read_domain,
    read_integers,
    read_source_domains,
    read_sources,
)
from mufasa_torch.optim.failures import FailureModel, has_scouts
from mufasa_torch.optim.recall import LeftOut
from mufasa_torch.optim.search import Search
from mufasa_torch.optim.search.domain import Constraint, Domain
from mufasa_torch.optim.settings import at_full_fidelity
from mufasa_torch.optim.shortlist import with_shortlist
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.checks import DataError, ShapeError, is_number, read_limit
from mufasa_torch.utils.costs import CostsOption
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
    is_ours = all(isinstance(each, OwnModel) for each in getattr(model, "models", [model]))
    if is_ours and (source_feature is not None or target_source is not None):
        raise DataError(
            "`source_feature` and `target_source` are for a stock model. "
            "A MultiFidelityLVGP takes them when it is built."
        )
    listed = None if sources is None else read_sources(sources)
    if isinstance(costs, Mapping):
        listed = [*(listed or ()), *filter(is_number, costs)]
    return read_outcome_models(model, listed, source_feature, target_source)


def read_domains(
    model: Any,
    bounds: Tensor | None,
    *,
    candidates: Tensor | None = None,
    sources: Collection[float] | None = None,
    source_bounds: Mapping[int, Tensor] | None = None,
    integer_dims: Sequence[int] = (),
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    nonlinear_inequality_constraints: Sequence[NonlinearConstraint] | None = None,
    discrete_values: Mapping[int, Sequence[float]] | None = None,
) -> tuple[Domain, dict[int, Domain]]:
    """The whole domain and that of each source, for the columns of a model or a loop's problem."""
    constraints = read_constraints(model, inequality_constraints, equality_constraints)
    domain = read_domain(
        model,
        bounds,
        candidates,
        integer_dims,
        constraints,
        nonlinear_inequality_constraints,
        discrete_values,
    )
    return domain, read_source_domains(model, domain, sources, source_bounds)


# The keywords of `suggest` that say where it may look.
DOMAIN_OPTIONS = tuple(read_domains.__kwdefaults__ or ())


def read_state(
    models: Sequence[SourceModel],
    bounds: Tensor | None,
    costs: CostsOption,
    aims: Aims,
    *,
    X_pending: Tensor | None = None,
    X_failed: Tensor | None = None,
    sources: Collection[float] | None = None,
    remaining_budget: float | Tensor | None = None,
    remaining_iterations: int | Tensor | None = None,
    search: Search | None = None,
    seed: int | Sequence[int] | None = None,
    within_target: bool = True,
    with_doubt: bool = False,
    **where: Any,
) -> StepState:
    """The state before a step's first row, from the arguments of `suggest`.

    With `within_target`, the target is of interest only where it can be sampled.
    `with_doubt` adds the single-fidelity GPs, which take a fit. The further keywords are those of
    `read_domains`.
    """
    if not isinstance(search, Search | None):
        raise TypeError(f"`search` must be a Search, but is a {type(search).__name__}.")
    model, structure = models[0], models[0].structure
    if sources is None and isinstance(model, StockView) and not model.has_tasks:
        # The data may hold fidelities besides those on offer. Only a mapping gets this far.
        sources = list(costs)  # type: ignore[arg-type]
    whole, domains = read_domains(model, bounds, sources=sources, **where)
    domain = whole
    if within_target:
        boxes = where.get("source_bounds")
        (domain,) = read_source_domains(model, domain, [structure.target], boxes).values()
    posteriors = Posteriors.of(models, aims, with_doubt)
    table = posteriors.table
    failed = read_rows("X_failed", X_failed, model)
    older = failed.new_empty(0, structure.num_columns)
    if failed.dim() == 2 and len(failed) > _MOST_FAILED_ROWS:
        older, failed = failed.tensor_split([-_MOST_FAILED_ROWS])
    cost_of = read_costs(costs, structure, needed={*domains, structure.target})
    failures = None
    if failed.shape[-2]:
        scouted = has_scouts(cost_of, domains, structure)
        box = domain.bounds.clone()
        box[:, list(structure.input_knobs)] = whole.bounds[:, list(structure.input_knobs)]
        worked, within = table.fullest_rows(structure), replace(domain, bounds=box)
        failures = FailureModel(worked, failed, within, structure, scouted)
    state = StepState(
        posteriors=posteriors.believe(read_rows("X_pending", X_pending, model)),
        domain=at_full_fidelity(domain, structure),
        domains=domains,
        costs=cost_of,
        failed=failed,
        failures=failures,
        budget=read_limit("remaining_budget", remaining_budget, table.X),
        iterations=read_limit("remaining_iterations", remaining_iterations, table.X),
        search=search or Search(),
        seeds=read_seeds(seed, model.batch_shape.numel()),
    )
    if table.summaries or len(older):
        state = replace(state, is_left_out=LeftOut(state, table.summaries, older))
    return with_shortlist(state) if table.summaries else state


def read_rows(name: str, rows: Tensor | None, model: SourceModel) -> Tensor:
    """Pending or failed rows, as `batch x p x (d+1)`."""
    structure, like = model.structure, model.train_X
    if rows is None:
        return like[..., :0, :]
    rows = structure.checked(name, rows)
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
