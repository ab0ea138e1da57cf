"""What all replicates of a loop share: the domain, the sources, the goal and the model."""

import math
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.kernels.levels import Levels
from mufasa_torch.loop.runs import Runs
from mufasa_torch.models.columns import Columns
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.ensemble.model import MultiFidelityEnsemble
from mufasa_torch.optim.arguments import DOMAIN_OPTIONS, read_domains
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.utils.costs import Costs
from mufasa_torch.utils.rows import with_source


@dataclass(frozen=True)
class Allowance:
    """What a replicate may still spend, pending runs deducted, and on which sources."""

    sources: tuple[int, ...]
    budget: float = math.inf
    iterations: float = math.inf
    source_bounds: Mapping[int, Tensor] = field(default_factory=dict)

    def after(self, costs: Sequence[float]) -> "Allowance":
        budget = self.budget - math.fsum(costs)
        return replace(self, budget=budget, iterations=self.iterations - len(costs))


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem on rows of `d` inputs and a source id, in float64.

    Attributes:
        bounds: The `2 x d` domain.
        sources, target, cat_levels: All source ids, the target's, and each category's codes.
        costs, aims: The cost of a row, and what is wanted of the outcomes.
        warps: The name of each outcome's warp; "auto" for one that is not listed.
        options, model_options, fit_options: Further keywords of `suggest`, the model and its `fit`.
    """

    bounds: Tensor
    sources: tuple[int, ...]
    target: int
    cat_levels: Mapping[int, Collection[int]]
    costs: Costs
    aims: Aims
    warps: Mapping[int, str]
    options: Mapping[str, Any]
    model_options: Mapping[str, Any]
    fit_options: Mapping[str, Any]

    @property
    def structure(self) -> Columns:
        d = self.bounds.shape[-1]
        categories = [(at, Levels.of(self.cat_levels[at])) for at in sorted(self.cat_levels)]
        continuous = tuple(at for at in range(d) if at not in self.cat_levels)
        return Columns(d, Levels.of(self.sources, self.target), continuous, tuple(categories))

    @property
    def train_X(self) -> Tensor:
        """No rows, of the dtype and the device that a model's would have."""
        return with_source(self.bounds[:0], 0, self.bounds.shape[-1])

    @property
    def box(self) -> Tensor:
        """The bounds that inputs are scaled by, in which a constant input has a width too."""
        lower, upper = self.bounds
        return torch.stack([lower, upper.where(upper > lower, lower + lower.abs().clamp_min(1.0))])

    def screened(self, X: Tensor, Y: Tensor, Yvar: Tensor, cost: Tensor) -> Runs:
        """The runs with these fields."""
        structure, unit = self.structure, X.clone()
        unit[:, list(structure.continuous)] = self.to_unit(X)[:, list(structure.continuous)]
        features = EncodedRows.of(unit, structure).features()
        return Runs.screened(X, Y, Yvar, cost, features, self.target)

    def no_runs(self) -> Runs:
        nothing = self.bounds.new_zeros(0, self.aims.count)
        return self.screened(self.train_X, nothing, nothing, nothing[:, 0])

    def to_unit(self, X: Tensor) -> Tensor:
        """The inputs of `n x d` or `n x (d+1)` rows in the unit cube."""
        lower, upper = self.box
        return (X[..., : len(lower)] - lower) / (upper - lower)

    def domains(self, allowance: Allowance) -> dict[int, Domain]:
        """Where each source of the allowance may be run. Only a pool has candidates."""
        options = self.options_within(allowance)
        options = {name: options[name] for name in DOMAIN_OPTIONS if name in options}
        domains = read_domains(self, self.bounds, **options)[1]
        if options.get("candidates") is not None:
            return domains
        return {source: replace(each, candidates=None) for source, each in domains.items()}

    def options_within(self, allowance: Allowance) -> dict[str, Any]:
        boxes = {**(self.options.get("source_bounds") or {}), **allowance.source_bounds}
        return {**self.options, "sources": allowance.sources, "source_bounds": boxes}

    def build(self, runs: Sequence[Runs], outcome: int) -> MultiFidelityEnsemble:
        """The model of an outcome, with a batch dimension for the runs of several replicates."""
        runs = [each[each.has_value[:, outcome]] for each in runs]
        noises, complete = zip(*(each.known_noise(outcome) for each in runs), strict=True)
        options = deepcopy(dict(self.model_options))
        if noises[0] is not None:
            modes = {
                source: "none" if source in complete[0] else "learned" for source in self.sources
            }
            options = {"noise": modes} | options | {"train_Yvar": stacked(noises).unsqueeze(-1)}
        return MultiFidelityEnsemble(
            stacked([each.X for each in runs]),
            stacked([each.Y[:, [outcome]] for each in runs]),
            warp=self.warps.get(outcome, "auto"),
            target_source=self.target,
            sources=self.sources,
            cat_dims=list(self.cat_levels),
            cat_levels=self.cat_levels,
            bounds=self.box,
            **options,
        )


def stacked(parts: Sequence[Tensor]) -> Tensor:
    """A batch of them. One alone gets no batch dimension, so that it may hold many rows."""
    return parts[0] if len(parts) == 1 else torch.stack(list(parts))
