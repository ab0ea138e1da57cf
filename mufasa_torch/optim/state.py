"""All that the two stages know when they choose a row, and what they may not choose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.acquisition.closed_form import DirectScore
from mufasa_torch.acquisition.posteriors import Posteriors
from mufasa_torch.models.columns import Columns
from mufasa_torch.models.costs import LearnedCosts
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.optim.failures import FailureModel
from mufasa_torch.optim.search import Search, maximize
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.optim.search.priced import PricedGuide
from mufasa_torch.utils.costs import Costs
from mufasa_torch.utils.rows import with_source

# Rows this close in every column, relative to its range, are the same row.
_SAME_ROW = {"box": 1e-4, "pool": 1e-9}
# Two runs that are under way together should differ by more than people round their settings.
_BESIDE_PENDING = 2e-3


@dataclass(frozen=True)
class StepState:
    """The state of a step before one of its rows is chosen.

    Attributes:
        posteriors: What is known and wanted of the outcomes, with the pending rows fantasized.
        domain: Where the target is of interest, on the `d` inputs, with knobs at their targets.
        domains: Where each source that may be proposed can be sampled, on the `d` inputs.
        costs: The cost of a row.
        failed: `batch x f x (d+1)` rows whose evaluation failed.
        budget: What may still be spent, of shape `batch`; infinite without a limit.
        iterations: How many rows may still be sampled, likewise.
        search: The effort.
        seeds: A seed for each replicate.
        failures: Where runs fail, if any has.
        is_left_out: Flags rows that a model's summary rules out, besides those that are `taken`.
    """

    posteriors: Posteriors
    domain: Domain
    domains: dict[int, Domain]
    costs: Costs
    failed: Tensor
    budget: Tensor
    iterations: Tensor
    search: Search
    seeds: Sequence[int]
    failures: FailureModel | None = None
    is_left_out: Callable[[Tensor], Tensor] | None = None

    @property
    def model(self) -> Snapshot:
        """The joint GP of the first outcome."""
        return self.posteriors.members[0]

    @property
    def goal(self) -> str:
        return self.posteriors.aims.goal

    @property
    def structure(self) -> Columns:
        return self.model.structure

    @property
    def taken(self) -> Tensor:
        """The `batch x t x (d+1)` observed rows, and then the pending ones."""
        return self.posteriors.X

    @property
    def taken_inputs(self) -> Tensor:
        return self.posteriors.inputs

    @property
    def is_target(self) -> Tensor:
        """`batch x t` flags for those of the target."""
        return self.posteriors.is_target

    @property
    def same_row(self) -> float:
        """The distance, in `units` and in every column, within which two rows are the same."""
        return _SAME_ROW["box" if self.domain.candidates is None else "pool"]

    def generators(self, purpose: int) -> list[np.random.Generator]:
        """Streams that depend on a replicate's seed and rows, and on no other replicate."""
        rows = self.taken.shape[-2] + self.failed.shape[-2]
        return [np.random.default_rng([seed, rows, purpose]) for seed in self.seeds]

    def at_target(self, X: Tensor) -> Tensor:
        """Add the target's source column to `... x d` inputs."""
        return self.posteriors.at_target(X)

    def cost(self, rows: Tensor) -> Tensor:
        """The costs, of shape `...`, of `... x (d+1)` rows."""
        return self.costs.of_rows(rows)

    def after(self, row: Tensor) -> "StepState":
        """The state once a `batch x (d+1)` row is pending and paid for."""
        return replace(
            self,
            posteriors=self.posteriors.believe(row.unsqueeze(-2)),
            budget=self.budget - self.cost(row),
            iterations=self.iterations - 1,
        )

    def is_new(self, rows: Tensor) -> Tensor:
        """`r x batch` flags for the `r x batch x (d+1)` rows that repeat no taken or failed one."""
        repeats = (self._distances(rows, self.taken) <= self._reach).any(-1)
        if self.failed.shape[-2]:
            repeats |= (self._distances(rows, self.failed) <= self.same_row).any(-1)
        return ~repeats if self.is_left_out is None else ~(repeats | self.is_left_out(rows))

    def can_run(self, X: Tensor) -> Tensor:
        """Flags for the `r x batch x d` inputs where the target may be run, and should work."""
        rows = self.at_target(X)
        is_open = self.domain.holds(X) & self.is_new(rows) & (self.cost(rows) <= self.budget)
        return is_open & self.is_safe(rows)

    def log_chance(self, rows: Tensor) -> Tensor | float:
        """A log discount, of shape `r x batch`, on `r x batch x 1 x (d+1)` rows that may fail."""
        return 0.0 if self.failures is None else self.failures.log_discount(rows.squeeze(-2))

    def is_safe(self, rows: Tensor) -> Tensor:
        """`r x batch` flags for the `r x batch x (d+1)` rows that lie in no region of failure."""
        if self.failures is None:
            return torch.ones_like(rows[..., 0], dtype=torch.bool)
        return self.failures.is_safe(rows)

    def maximize(
        self,
        score: Callable[[Tensor], Tensor],
        domain: Domain | list[Domain],
        purpose: int,
        allowed: Callable[[Tensor], Tensor],
        seeds: Tensor | None = None,
        samples: Tensor | None = None,
        search: Search | None = None,
        all_modes: bool = False,
        benefit: Callable[[Tensor], Tensor] | None = None,
        log_price: Callable[[Tensor], Tensor] | None = None,
        domains_compete: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """`search.maximize` on this state's replicates.

        `benefit` is `score` before costs and failures are taken into account. `log_price` is
        what the costs take off it at `r x batch x k` rows, up to a constant for each domain.
        """
        guide = benefit if isinstance(benefit, DirectScore) and not self.failed.shape[-2] else None
        if guide and log_price and isinstance(self.costs.model, LearnedCosts):
            domains = [domain] if isinstance(domain, Domain) else domain
            guide = (
                None
                if domains[0].candidates is not None
                else PricedGuide(guide, log_price, domains)
            )
        elif self.costs.table is None:
            guide = None
        return maximize(
            score,
            domain,
            self.model.batch_shape,
            self.generators(purpose),
            search or self.search,
            seeds=seeds,
            samples=samples,
            allowed=allowed,
            all_modes=all_modes,
            guide=guide,
            domains_compete=domains_compete,
        )

    @cached_property
    def _reach(self) -> Tensor:
        """`batch x t`: how near each taken row no other may lie; negative where it may be repeated.

        Learned noise may be mere misfit of a deterministic source, where a repeat is wasted.
        """
        is_final = self.model.encode(self.taken).take(self.model.known_noise) == 0
        reach = torch.where(is_final, self.same_row, -1.0)
        if self.domain.candidates is None:
            reach[..., self.posteriors.table.X.shape[-2] :] = _BESIDE_PENDING
        return reach

    def _distances(self, rows: Tensor, others: Tensor) -> Tensor:
        """`r x batch x m`: how far rows lie from `batch x m` others, in the farthest column."""
        rows, others = map(self.structure.blanked, (rows, others))
        unit = rows.movedim(0, -2) / self.units
        return torch.cdist(unit, others / self.units, p=torch.inf).movedim(-2, 0)

    @cached_property
    def units(self) -> Tensor:
        """The domain's `d+1` ranges, in which other sources and categories lie far apart."""
        width = self.domain.width.double().clone()
        for column, knob in self.structure.input_knobs.items():
            width[column] = knob.reach
        for column in self.domain.categories:
            width[column] = 1.0
        for column in self.domain.integers:
            # Whole numbers are distinct however wide their range is.
            width[column].clamp_(max=0.5 / _BESIDE_PENDING)
        return with_source(width, 1e-3, self.structure.source_column)
