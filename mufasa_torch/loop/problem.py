"""What all replicates of a loop share: the domain, the sources, the goal and the model."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.loop.runs import Runs
from mufasa_torch.models.columns import Columns
from mufasa_torch.models.costs import LearnedCosts
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.ensemble.model import MultiFidelityEnsemble
from mufasa_torch.models.ignored import ignored_inputs
from mufasa_torch.optim.arguments import DOMAIN_OPTIONS, read_domains
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.utils.checks import DataError
from mufasa_torch.utils.costs import Costs
from mufasa_torch.utils.rows import with_source


@dataclass(frozen=True)
class Allowance:
    """What a replicate may still spend, pending runs deducted, and on which sources."""

    sources: tuple[int, ...]
    budget: float = math.inf
    iterations: float = math.inf
    source_bounds: Mapping[int, Tensor] = field(default_factory=dict)

    def after(self, costs: Sequence[float]) -> Self:
        budget = self.budget - math.fsum(costs)
        return replace(self, budget=budget, iterations=self.iterations - len(costs))


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem on rows of `d` inputs and a source id, in float64.

    Attributes:
        bounds: The `2 x d` domain.
        structure: The columns of a row: the sources, the categories and the knobs.
        costs, aims: The cost of a row, and what is wanted of the outcomes.
        declared: The costs as they were given, where `costs` are learned.
        warps: The name of each outcome's warp; "auto" for one that is not listed.
        options, model_options, fit_options: Further keywords of `suggest`, the model and its `fit`.
    """

    bounds: Tensor
    structure: Columns
    costs: Costs
    aims: Aims
    warps: Mapping[int, str]
    options: Mapping[str, Any]
    model_options: Mapping[str, Any]
    fit_options: Mapping[str, Any]
    declared: Costs | None = None

    @property
    def sources(self) -> tuple[int, ...]:
        return self.structure.sources.ids

    @property
    def target(self) -> int:
        return self.structure.target

    @property
    def train_X(self) -> Tensor:
        """No rows, of the dtype and the device that a model's would have."""
        return with_source(self.bounds[:0], 0, self.bounds.shape[-1])

    @property
    def box(self) -> Tensor:
        """The bounds that inputs are scaled by, in which a constant input has a width too."""
        lower, upper = self.bounds
        return torch.stack([lower, upper.where(upper > lower, lower + lower.abs().clamp_min(1.0))])

    @property
    def _scaling(self) -> Tensor:
        """The `2 x (d+1)` corners that a model's input transform maps to the unit cube."""
        box, scaled = (
            self.bounds.new_zeros(2, self.structure.num_columns),
            list(self.structure.continuous),
        )
        box[1], box[:, scaled] = 1.0, self.box[:, scaled]
        return box

    def screened(
        self, X: Tensor, Y: Tensor, Yvar: Tensor, cost: Tensor, is_measured: Tensor | None = None
    ) -> Runs:
        """The runs with these fields."""
        structure, (lower, upper) = self.structure, self._scaling
        features = EncodedRows.of((X - lower) / (upper - lower), structure).features()
        kinds = structure.kinds(X)
        return Runs.screened(X, Y, Yvar, cost, features, self.target, kinds, is_measured)

    def with_costs_of(self, runs: Runs) -> "Problem":
        """The problem with the costs that these runs lead one to expect.

        A run that failed may have ended early, and one that cost nothing was paid for otherwise.
        """
        runs = runs[runs.is_measured & (runs.cost > 0) & runs.has_value.any(-1)]
        if not len(runs):
            return self
        learned = LearnedCosts(self.costs, self.structure, self._scaling, runs.X, runs.cost)
        if learned.is_as_declared:
            return self
        return replace(
            self, costs=Costs(learned, self.structure.source_column), declared=self.costs
        )

    def check_model(self) -> None:
        """Refuse bad options of the model now, and not once the start design is paid for."""
        codes = self.box.clone()
        for column, levels in self.structure.categories:
            codes[:, column] = levels.ids[0]
        X, Y = with_source(codes, self.target, codes.shape[-1]), codes.new_tensor([[1.0], [2.0]])
        for warp in {"auto", *self.warps.values()}:
            runs = self.screened(X, Y, Y * math.nan, Y[:, 0])
            replace(self, warps={0: warp}).build([runs], 0)

    def check_logarithms(self, runs: Runs) -> None:
        for at, warp in self.warps.items():
            if warp == "log" and (runs.values[:, at] <= 0).any():
                raise DataError(
                    f"Outcome {at} has a value of 0 or less, which has no logarithm. The warp "
                    "'auto' can shift one."
                )

    def no_runs(self) -> Runs:
        nothing = self.bounds.new_zeros(0, self.aims.count)
        return self.screened(self.train_X, nothing, nothing, nothing[:, 0])

    def to_unit(self, X: Tensor) -> Tensor:
        """The inputs of `n x (d+1)` rows in the unit cube; alike in those that a source lacks."""
        lower, upper = self.box
        return (self.structure.blanked(X)[..., :-1] - lower) / (upper - lower)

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

    def ignored(self, runs: Runs) -> frozenset[tuple[int, int]]:
        """The cheap source with most rows, with each column that it ignores in all outcomes.

        That matters only beside another cheap source, whose response to them it would hide.
        """
        structure, ids = self.structure, runs.X[:, -1]
        is_cheap = (ids != self.target) & runs.has_value.any(-1)
        sources, counts = ids[is_cheap].unique(return_counts=True)
        if len(sources) < 2 or structure.knobs or self.model_options.get("variant") == "paper":
            return frozenset()
        source, (lower, upper) = int(sources[counts.argmax()]), self._scaling
        X = structure.blanked((runs.X - lower) / (upper - lower))[:, :-1]
        each = [
            ignored_inputs(X[rows], y[rows], dict(structure.categories))
            for y, rows in zip(runs.Y.T, runs.has_value.T & (ids == source), strict=True)
            if rows.any()
        ]
        return frozenset((source, column) for column in frozenset.intersection(*each))

    def build(self, runs: Sequence[Runs], outcome: int) -> MultiFidelityEnsemble:
        """The model of an outcome, with a batch dimension for the runs of several replicates."""
        ignored = frozenset.intersection(*map(self.ignored, runs))
        runs = [each[each.has_value[:, outcome]] for each in runs]
        noises, complete = zip(*(each.known_noise(outcome) for each in runs), strict=True)
        options = deepcopy(dict(self.model_options))
        options.setdefault("costs", (self.declared or self.costs).table)
        if noises[0] is not None:
            modes = {
                source: "none" if source in complete[0] else "learned" for source in self.sources
            }
            options = {"noise": modes} | options | {"train_Yvar": stacked(noises).unsqueeze(-1)}
        structure, lacked = self.structure, dict(self.structure.lacked)
        cat_levels = {column: levels.ids for column, levels in structure.categories}
        taken = {s: {*range(structure.source_column)} - {*lacked.get(s, ())} for s in self.sources}
        for source, column in ignored:
            taken[source].discard(column)
        return MultiFidelityEnsemble(
            stacked([each.X for each in runs]),
            stacked([each.Y[:, [outcome]] for each in runs]),
            warp=self.warps.get(outcome, "auto"),
            target_source=self.target,
            sources=self.sources,
            cat_dims=list(cat_levels),
            cat_levels=cat_levels,
            target_fidelities={knob.column: knob.target for knob in structure.knobs},
            source_inputs=taken,
            bounds=self.box,
            **options,
        )


def stacked(parts: Sequence[Tensor]) -> Tensor:
    """A batch of them. One alone gets no batch dimension, so that it may hold many rows."""
    return parts[0] if len(parts) == 1 else torch.stack(list(parts))
