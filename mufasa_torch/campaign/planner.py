"""A campaign's side of the loop: its ledger as tensors, and the loop's rows as runs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mufasa_torch.campaign.costs import NamedCostModel
from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.request import Request
from mufasa_torch.campaign.screening import as_told, is_wild, wild_values
from mufasa_torch.campaign.specs import Setting
from mufasa_torch.loop import MuFASa
from mufasa_torch.loop.engine import Proposal
from mufasa_torch.loop.recommend import Advisor
from mufasa_torch.loop.replicate import Models, Replicate, WarmStart, fit_models
from mufasa_torch.loop.runs import Runs


class Choice(NamedTuple):
    """A run, and the loop's grounds for it."""

    run: Run
    proposal: Proposal


class Planner:
    """Adds pending runs to a ledger. They depend only on what a saved campaign holds."""

    def __init__(
        self,
        ledger: Ledger,
        seed: int,
        covar_module: Kernel | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        self.ledger, self.seed, self.covar_module = ledger, seed, covar_module
        self.device = torch.device(device)
        self.last_choices: list[Choice] = []
        self.is_settled = False
        self._first: Proposal | None = None
        self._warm_starts: dict[int, WarmStart] = {}
        self._told: list[Run] | None = None

    @property
    def expected_gain(self) -> float:
        return self._first.expected_gain() if self._first else math.nan

    @property
    def warm_starts(self) -> list[WarmStart]:
        outcomes = range(len(self.ledger.spec.outcomes))
        return [self._warm_starts.get(at, WarmStart()) for at in outcomes]

    @warm_starts.setter
    def warm_starts(self, starts: Sequence[Sequence[Any]]) -> None:
        self._warm_starts, self._told = dict(enumerate(WarmStart(*s) for s in starts)), None

    def ask(
        self,
        count: int,
        allowance: Request,
        *,
        extend_design: bool = True,
        tolerance: float | None = None,
    ) -> list[Run]:
        """Choose up to `count` runs that the allowance can pay for together.

        Args:
            extend_design: As for `Engine.propose`.
            tolerance: There are no runs, and `is_settled` holds, once the answer is this good.
        """
        count = int(min(count, allowance.iterations))
        self.ledger.check_room(self.ledger.runs, count)
        engine, replicate = self._loop.engine, self._replicate()
        allowances = {replicate: self._on_tensors(allowance)}
        proposals = engine.propose(allowances, count, extend_design=extend_design)[replicate]
        self._first = proposals[0] if proposals else self._first
        self.is_settled = bool(proposals) and engine.is_settled(replicate, proposals[0], tolerance)
        if self.is_settled:
            return []
        choices: list[Choice] = []
        for proposal in proposals:
            choices.append(self._choice(proposal, allowance, choices))
        if extend_design or self.ledger.has_worked(self.ledger.spec.target_id):
            self._add_twins(choices, count, allowance)
        self.ledger.runs += tuple(choice.run for choice in choices)
        self.last_choices = choices or self.last_choices
        return list(self.ledger.runs[len(self.ledger.runs) - len(choices) :])

    def preview(self, allowance: Request) -> Choice | None:
        """The adaptive run that `ask` would choose. Nothing is recorded, and no fit moves on."""
        found = self._loop.engine.adaptive({self._replicate(): self._on_tensors(allowance)})
        return next((self._choice(each, allowance, []) for each in found.values()), None)

    def models(self, without: Sequence[Run] = ()) -> Models:
        """The ensemble of each outcome that has a value; afresh, if some runs are left out."""
        replicate = self._replicate()
        if without:
            kept = self.tensor([run not in without for run in self._told or ()]).bool()
            replicate = Replicate(self.seed, replicate.runs[kept], replicate.pending)
            return fit_models(self._loop.engine.problem, [replicate])
        return self._loop.engine.models([replicate])

    def advisor(self) -> Advisor:
        return Advisor(self._loop.engine, self._replicate())

    def recommend(self, advisor: Advisor) -> Run:
        """A run of the target at the best predicted point that it may be run at."""
        target = self.ledger.spec.target_id
        row = torch.cat([advisor.optimum(), self.tensor([target])])
        return self._run_at(row, Request(()), [])

    def tensor(self, values: Any) -> Tensor:
        """Campaigns work in double precision on their own device, whatever torch's defaults are."""
        return torch.tensor(values, dtype=torch.float64, device=self.device)

    def rows(self, points: np.ndarray, sources: Any, settings: Sequence[Setting] = ()) -> Tensor:
        """The model's rows at `n x d` points, for a source id or one for each.

        They have the columns of the knobs too, by default at their target settings.
        """
        sources, knobs = np.broadcast_to(sources, len(points)), self.ledger.knobs
        wide = knobs.space.encode(knobs.widen(points, sources, settings))
        return self.tensor(np.column_stack([wide, sources]))

    def encoded(self, runs: Sequence[Run]) -> Tensor:
        """The model's rows of some runs."""
        sources, settings = [run.source for run in runs], [run.setting for run in runs]
        return self.rows(self.ledger.points(runs), sources, settings)

    def expected_costs(self, runs: Sequence[Run]) -> list[float]:
        """What runs should cost, by the costs told so far; without any, what they are booked at."""
        engine = self._loop.engine
        if not runs or (priced := engine.problem_of(self._replicate())) is engine.problem:
            return [run.cost for run in runs]
        return list(priced.costs(self.encoded(runs)).tolist())

    def can_afford_target(self, budget: float) -> bool:
        return self._loop.engine.can_afford_target(self._replicate(), budget)

    @cached_property
    def _loop(self) -> MuFASa:
        spec, knobs, pool = self.ledger.spec, self.ledger.knobs, self.ledger.pool
        space = knobs.space
        costs: Any = {at: source.cost for at, source in enumerate(spec.sources)}
        if spec.knob_names or any(map(callable, costs.values())):
            costs = NamedCostModel(self.ledger.space, knobs)
        options = space.search_options()
        if pool:
            candidates = self.tensor(pool.space.encode(pool.points[pool.allowed]))
            options = knobs.steps() | {"candidates": candidates}
        return MuFASa(
            self.tensor(space.encode(space.box())),
            costs,
            seed=self.seed,
            **spec.goals.by_id(),
            threshold=spec.goals.threshold,
            target_source=spec.target_id,
            sources=range(len(spec.sources)),
            cat_levels=space.cat_levels,
            warp=dict(enumerate(spec.warps.values())),
            model_options={"covar_module": self.covar_module} if self.covar_module else None,
            **knobs.options(),
            **options,
        )

    def _replicate(self) -> Replicate:
        """The loop's one replicate, brought up to date with the ledger."""
        ledger, (replicate,) = self.ledger, self._loop.replicates
        if (told := ledger.having("done", "failed")) != self._told:
            replicate.runs, self._told = self._as_runs(told), told
        replicate.pending = self.encoded(ledger.waiting())
        replicate.warm_starts = self._warm_starts
        return replicate

    def _as_runs(self, told: list[Run]) -> Runs:
        ledger, m = self.ledger, len(self.ledger.spec.outcomes)
        Y = np.array([as_told(run).values or (None,) * m for run in told], float).reshape(-1, m)
        Yvar = np.array([run.variances(ledger.spec) for run in told], float).reshape(-1, m)
        is_wild_as = np.zeros((2, *Y.shape), dtype=bool)
        wild = wild_values(ledger.space, told) if any(map(is_wild, told)) else {}
        for row, run in enumerate(told if wild else ()):
            for each in wild.get(run, ()):
                is_wild_as[int(each.is_outlier), row, each.outcome] = True
        self._check_logarithms(np.where(is_wild_as.any(0), np.nan, Y))
        setbacks = set(ledger.setbacks())
        is_code, is_outlier = self.tensor(is_wild_as).bool()
        return Runs(
            self.encoded(told),
            self.tensor(Y),
            self.tensor(Yvar),
            self.tensor([run.cost for run in told]),
            is_measured=self.tensor([run.is_measured for run in told]).bool(),
            is_code=is_code,
            is_outlier=is_outlier,
            is_setback=self.tensor([run in setbacks for run in told]).bool(),
            candidate=self.tensor([run.candidate or 0 for run in told]),
        )

    def _check_logarithms(self, Y: np.ndarray) -> None:
        for y, (name, warp) in zip(Y.T, self.ledger.spec.warps.items(), strict=True):
            if warp == "log" and (y <= 0).any():
                raise ValueError(
                    f"Observation {np.nanargmin(y)} has {np.nanmin(y):g} as {name!r}, which has no "
                    "logarithm. Retract it, or use the warp 'auto', which can shift the logarithm."
                )

    def _on_tensors(self, allowance: Request) -> Request:
        space = self.ledger.knobs.space
        sources = dict(enumerate(self.ledger.spec.sources)) | dict(allowance.narrowed)
        boxes = {
            at: self.tensor(space.encode(space.box(s))) for at, s in sources.items() if s.bounds
        }
        return replace(allowance, source_bounds=boxes)

    def _choice(self, proposal: Proposal, allowance: Request, before: list[Choice]) -> Choice:
        return Choice(
            self._run_at(proposal.row, allowance, [each.run for each in before]), proposal
        )

    def _run_at(self, row: Tensor, allowance: Request, chosen: list[Run]) -> Run:
        ledger, x, source = self.ledger, row[:-1].numpy(force=True), int(row[-1])
        within = allowance.narrowed.get(source, ledger.spec.sources[source])
        point, setting = ledger.knobs.split(ledger.knobs.space.decode(x, within), source)
        if (pool := ledger.pool) is None:
            return ledger.new_run(point, source, setting=setting)
        gaps = np.abs(ledger.space.encode(pool.points[pool.allowed]) - x[: len(point)]).max(axis=1)
        alike = pool.allowed[gaps == gaps.min()].tolist()
        used = {
            run.candidate
            for run in (*ledger.runs, *chosen)
            if (run.source, run.setting) == (source, setting)
        }
        candidate = next((each for each in alike if each not in used), alike[0])
        return ledger.new_run(pool.points[candidate], source, candidate, setting)

    def _add_twins(self, choices: list[Choice], count: int, allowance: Request) -> None:
        """The loop takes candidates with equal inputs for one, so the others come last."""
        ledger, pool = self.ledger, self.ledger.pool
        for source in allowance.sources if pool and len(choices) < count else ():
            assert pool is not None
            taken = [
                r
                for r in (*ledger.runs, *(c.run for c in choices))
                if r.source == source and not r.setting
            ]
            points = set(map(tuple, ledger.points(taken).tolist()))
            rows = pool.rows_of(allowance.narrowed.get(source, ledger.spec.sources[source]))
            unused = np.setdiff1d(rows, [r.candidate for r in taken if r.candidate is not None])
            if not all(tuple(pool.points[row]) in points for row in unused):
                continue
            for row in unused[: count - len(choices)].tolist():
                run = ledger.new_run(pool.points[row], source, row)
                if run.cost <= allowance.after([each.run.cost for each in choices]).budget:
                    reason = "only candidates that repeat another's inputs are left"
                    choices.append(Choice(run, Proposal(self.encoded([run])[0], reason)))
