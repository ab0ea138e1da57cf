"""All that the two stages know when they choose a row, and what they may not choose."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mufasa_torch.acquisition.closed_form import DirectScore
from mufasa_torch.models.columns import Columns
from mufasa_torch.models.doubt import Doubt
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.optim.failures import FailureModel
from mufasa_torch.optim.outcomes import Outcomes
from mufasa_torch.optim.search import Search, maximize
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.utils.costs import Costs
from mufasa_torch.utils.rows import join_rows, with_source, without_source

# Rows this close in every column, relative to its range, are the same row.
_SAME_ROW = {"box": 1e-4, "pool": 1e-9}
# A rival less likely than this is not worth the time of its search.
_NEGLIGIBLE_LOG_ODDS = -9.0


@dataclass(frozen=True)
class StepState:
    """The state of a step before one of its rows is chosen.

    Attributes:
        model: The posterior, with the pending rows believed.
        goal: `"minimize"`, `"maximize"` or `"fit"`.
        domain: Where the target is of interest, on the `d` inputs.
        domains: Where each source that may be proposed can be sampled, on the `d` inputs.
        costs: The cost of a row.
        taken: `batch x t x (d+1)` observed and pending rows.
        failed: `batch x f x (d+1)` rows whose evaluation failed.
        budget: What may still be spent, of shape `batch`; infinite without a limit.
        iterations: How many rows may still be sampled, likewise.
        search: The effort.
        seeds: A seed for each replicate.
        observed: How many of `taken` are observed. The others follow them.
        doubt: The rival of `model`, if it has one, with the same rows believed.
        outcomes: Several outcomes, or one with limits. They then hold the posteriors, their doubts
            and the pending rows, and `model` only describes the columns and the known noise.
        failures: Where runs fail, if any has.
        is_left_out: Flags rows that a model's summary rules out, besides those that are `taken`.
    """

    model: Snapshot
    goal: str
    domain: Domain
    domains: dict[int, Domain]
    costs: Costs
    taken: Tensor
    failed: Tensor
    budget: Tensor
    iterations: Tensor
    search: Search
    seeds: Sequence[int]
    observed: int
    doubt: Doubt | None = None
    outcomes: Outcomes | None = None
    failures: FailureModel | None = None
    is_left_out: Callable[[Tensor], Tensor] | None = None

    @property
    def structure(self) -> Columns:
        return self.model.structure

    @property
    def sign(self) -> int:
        """The factor that makes larger outcomes the better ones."""
        return -1 if self.goal == "minimize" else 1

    @property
    def taken_inputs(self) -> Tensor:
        """The `batch x t x d` inputs of the observed and pending rows."""
        return without_source(self.taken, self.structure.source_column)

    @property
    def is_target(self) -> Tensor:
        """`batch x t` flags for those of the target."""
        return self._points.is_target(self.structure).expand(*self.model.batch_shape, -1)

    @property
    def same_row(self) -> float:
        """The distance, in `units` and in every column, within which two rows are the same."""
        return _SAME_ROW["box" if self.domain.candidates is None else "pool"]

    def hypotheses(self) -> list[tuple["StepState", Tensor]]:
        """The state under the joint model, then under its rival, each with its log probability."""
        if self.outcomes is not None:
            pairs = self.outcomes.hypotheses(_NEGLIGIBLE_LOG_ODDS)
            return [(replace(self, outcomes=each), log_weight) for each, log_weight in pairs]
        if self.doubt is None:
            return [(self, torch.zeros_like(self.budget))]
        rival, log_odds = self.doubt
        # A replicate must fare alike whether or not others in its batch keep the rival in play.
        log_odds = log_odds.masked_fill(log_odds < _NEGLIGIBLE_LOG_ODDS, -torch.inf)
        hypotheses = [(replace(self, doubt=None), logsigmoid(-log_odds))]
        if log_odds.isfinite().any():
            hypotheses.append((replace(self, model=rival, doubt=None), logsigmoid(log_odds)))
        return hypotheses

    def generators(self, purpose: int) -> list[np.random.Generator]:
        """Streams that depend on a replicate's seed and rows, and on no other replicate."""
        rows = self.taken.shape[-2] + self.failed.shape[-2]
        return [np.random.default_rng([seed, rows, purpose]) for seed in self.seeds]

    def at_target(self, X: Tensor) -> Tensor:
        """Add the target's source column to `... x d` inputs."""
        return with_source(X, self.structure.target, self.structure.source_column)

    def cost(self, rows: Tensor) -> Tensor:
        """The costs, of shape `...`, of `... x (d+1)` rows."""
        if self.costs.table is not None:
            # Rounded to float32, a cost would exceed a budget that it equals.
            rows = rows.double()
        return self.costs(rows.unsqueeze(-2)).squeeze(-1).double()

    def after(self, row: Tensor) -> "StepState":
        """The state once a `batch x (d+1)` row is pending and paid for."""
        return replace(
            self.with_pending(row.unsqueeze(-2)),
            budget=self.budget - self.cost(row),
            iterations=self.iterations - 1,
        )

    def with_pending(self, rows: Tensor) -> "StepState":
        """The state once `batch x p x (d+1)` rows are under way."""
        if rows.shape[-2] == 0:
            return self
        taken = join_rows(self.taken, rows)
        if self.outcomes is not None:
            return replace(self, outcomes=self.outcomes.believe(rows), taken=taken)
        doubt = self.doubt and self.doubt._replace(rival=self.doubt.rival.believe(rows))
        return replace(self, model=self.model.believe(rows), doubt=doubt, taken=taken)

    def is_new(self, rows: Tensor) -> Tensor:
        """`r x batch` flags for the `r x batch x (d+1)` rows that repeat no taken or failed one."""
        limit = self.same_row
        repeats = ((self._distances(rows, self.taken) <= limit) & self._is_final).any(-1)
        if self.failed.shape[-2]:
            repeats |= (self._distances(rows, self.failed) <= limit).any(-1)
        return ~repeats if self.is_left_out is None else ~(repeats | self.is_left_out(rows))

    def is_beside_taken(self, rows: Tensor, share: float) -> Tensor:
        """`r x batch` flags for rows within this `share` of each range of one of their source."""
        return (self._distances(rows, self.taken) <= share).any(-1)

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
        domains_compete: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """`search.maximize` on this state's replicates.

        `benefit` is `score` before costs and failures are taken into account.
        """
        is_plain = self.costs.table is not None and self.failed.shape[-2] == 0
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
            guide=benefit if is_plain and isinstance(benefit, DirectScore) else None,
            domains_compete=domains_compete,
        )

    @cached_property
    def _points(self) -> EncodedRows:
        return self.model.points if self.outcomes is None else self.model.encode(self.taken)

    @cached_property
    def _is_final(self) -> Tensor:
        # Learned noise may be mere misfit of a deterministic source, where a repeat is wasted.
        return self._points.take(self.model.known_noise) == 0

    def _distances(self, rows: Tensor, others: Tensor) -> Tensor:
        """`r x batch x m`: how far rows lie from `batch x m` others, in the farthest column."""
        unit = rows.movedim(0, -2) / self.units
        return torch.cdist(unit, others / self.units, p=torch.inf).movedim(-2, 0)

    @cached_property
    def units(self) -> Tensor:
        """The domain's `d+1` ranges, in which other sources and categories lie far apart."""
        width = self.domain.width.double().clone()
        for column in self.domain.categories:
            width[column] = 1.0
        for column in self.domain.integers:
            # Whole numbers are distinct however wide their range is.
            width[column].clamp_(max=5e3)
        return with_source(width, 1e-3, self.structure.source_column)
