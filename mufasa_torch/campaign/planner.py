"""Choosing a campaign's next runs: from the start design, or with `suggest`."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from botorch.models import ModelListGP

from mufasa_torch.campaign.costs import NamedCostModel
from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.responses import as_tensor
from mufasa_torch.campaign.second_look import second_look
from mufasa_torch.campaign.start import Allowance, StartDesign
from mufasa_torch.campaign.surrogate import Surrogate, encode_runs
from mufasa_torch.optim import NoCandidateError, suggest
from mufasa_torch.optim.stopping import is_settled


@dataclass(frozen=True)
class Proposal:
    """A run, why it was chosen, and each source id's best benefit per cost.

    The expected gain is that of `Step`, and NaN in the start design.
    """

    run: Run
    reason: str
    scores: dict[int, float] = field(default_factory=dict)
    expected_gain: float = math.nan


class Planner:
    """Adds pending runs to a ledger. They depend only on what a saved campaign holds."""

    def __init__(self, ledger: Ledger, seed: int) -> None:
        self.ledger, self.seed = ledger, seed
        self.surrogates = Surrogate.for_each_outcome(ledger, seed)
        self.last_choices: list[Proposal] = []
        self.expected_gain, self.is_settled = math.nan, False

    @property
    def covar_module(self) -> Any:
        return self.surrogates[0].covar_module

    @property
    def warm_starts(self) -> list[tuple[int, list[float] | None, list[float] | None]]:
        """For each outcome: its rows at the last fit acted on, and where that began and ended."""
        return [(each.fitted_rows, each.started_from, each.ended_at) for each in self.surrogates]

    @warm_starts.setter
    def warm_starts(self, starts: list[tuple[int, list[float] | None, list[float] | None]]) -> None:
        for each, start in zip(self.surrogates, starts, strict=True):
            each.fitted_rows, each.started_from, each.ended_at = start

    def ask(
        self,
        count: int,
        allowance: Allowance,
        *,
        extend_design: bool = True,
        tolerance: float | None = None,
    ) -> list[Run]:
        """Choose up to `count` runs that the allowance can pay for together.

        Args:
            extend_design: Whether to go on filling the space once the whole start design has
                been asked for, while its results are awaited.
            tolerance: There are no runs, and `is_settled` holds, once the answer is this good.
        """
        count = int(min(count, allowance.iterations))
        self.ledger.check_room(self.ledger.runs, count)
        design = StartDesign(self.ledger, self.seed, allowance)
        if design.is_enough():
            choices = self._adaptive(count, allowance)
        else:
            runs = design.next_runs(count, extend=extend_design)
            choices = [Proposal(run, "space-filling start design") for run in runs]
        if choices:
            self.expected_gain = choices[0].expected_gain
        self.is_settled = bool(choices) and self._is_within(tolerance)
        if self.is_settled:
            return []
        runs = [choice.run for choice in choices]
        self.ledger.runs += tuple(runs)
        self.last_choices = choices or self.last_choices
        return runs

    def preview(self, allowance: Allowance) -> Proposal | None:
        """The adaptive run that `ask` would choose. Nothing is recorded, and no fit moves on."""
        return self._second_look([], allowance) or self._step([], allowance)

    def _is_within(self, tolerance: float | None) -> bool:
        if tolerance is None:
            return False
        spec = self.ledger.spec
        rows = sum(run.source == spec.target_id for run in self.ledger.having("done"))
        return is_settled(spec.goal, self.expected_gain, tolerance, rows)

    def _adaptive(self, count: int, allowance: Allowance) -> list[Proposal]:
        # One at a time, so that a batch is cut short when the budget or the pool runs out.
        choices: list[Proposal] = []
        while len(choices) < count:
            chosen = [choice.run for choice in choices]
            left = allowance.after(chosen)
            choice = (
                self._second_look(chosen, left)
                or self._step(chosen, left)
                or self._repeated_candidate(chosen, left)
            )
            if choice is None:
                break
            choices.append(choice)
        for surrogate in self._with_data() if choices else ():
            surrogate.remember()
        return choices

    def _second_look(self, chosen: list[Run], left: Allowance) -> Proposal | None:
        if (run := second_look(self.ledger, chosen, left)) is None:
            return None
        return Proposal(run, "a suspect result would be the best, if it is true")

    def _step(self, chosen: list[Run], left: Allowance) -> Proposal | None:
        ledger = self.ledger
        spec, space, pool = ledger.spec, ledger.space, ledger.pool
        if not left.sources or left.budget <= 0:
            return None
        pending, failed = [*ledger.waiting(), *chosen], ledger.setbacks()
        entropy = np.random.SeedSequence([self.seed, len(ledger.runs) + len(chosen)])
        sources = dict(enumerate(spec.sources)) | dict(left.narrowed)
        try:
            step = suggest(
                **self._model_and_goals(),
                bounds=as_tensor(space.encode(space.box())),
                costs=self._costs(),
                X_pending=encode_runs(ledger, pending) if pending else None,
                X_failed=encode_runs(ledger, failed) if failed else None,
                candidates=as_tensor(space.encode(pool.points[pool.allowed])) if pool else None,
                sources=left.sources,
                source_bounds={
                    source_id: as_tensor(space.encode(space.box(source)))
                    for source_id, source in sources.items()
                    if source.bounds
                },
                integer_dims=np.flatnonzero(space.is_integer).tolist(),
                inequality_constraints=None if pool else space.inequalities(),
                remaining_budget=left.budget if math.isfinite(left.budget) else None,
                remaining_iterations=(
                    int(left.iterations) if math.isfinite(left.iterations) else None
                ),
                seed=int(entropy.generate_state(1)[0]),
            )
        except NoCandidateError:
            return None

        *encoded, source = step.X[0].tolist()
        source = round(source)
        if pool and step.candidate_index is not None:
            row = int(pool.allowed[int(step.candidate_index[0])])
            run = ledger.new_run(pool.points[row], source, row)
        else:
            run = ledger.new_run(space.decode(np.array(encoded), sources[source]), source)
        if run.cost > left.budget:  # A cost that varies may be too high at just this point.
            others = tuple(other for other in left.sources if other != source)
            return self._step(chosen, replace(left, sources=others))
        scores = {source_id: float(score[0]) for source_id, score in step.scores.items()}
        assert step.expected_gain is not None
        gain = self.surrogates[0].as_told(float(step.expected_gain[0]))
        return Proposal(run, step.reasons[0], scores, gain)

    def _repeated_candidate(self, chosen: list[Run], left: Allowance) -> Proposal | None:
        """The model takes candidates with equal inputs for one, so the others come last."""
        if self.ledger.pool is None:
            return None
        design = StartDesign(self.ledger, self.seed, left)
        taken = [*self.ledger.runs, *chosen]
        for source in left.sources:
            # This is the farthest candidate, so it is a repeat only if all the rest are.
            run = design.next_run(source, chosen, left.budget)
            points = self.ledger.points([other for other in taken if other.source == source])
            if run and (points == run.point).all(axis=1).any():
                return Proposal(run, "only candidates that repeat another's inputs are left")
        return None

    def _with_data(self) -> list[Surrogate]:
        return [each for each in self.surrogates if self.ledger.observed(each.outcome)]

    def _model_and_goals(self) -> dict[str, Any]:
        """An outcome that no source has given yet has no say until the target gives it."""
        surrogates = self._with_data()
        goals = self.ledger.spec.goals.by_id([each.outcome for each in surrogates])
        if len(goals["goal"]) == 1:
            del goals["ref_point"]
        models = [each.fit() for each in surrogates]
        for at, limits in goals["outcome_constraints"].items():
            goals["outcome_constraints"][at] = surrogates[at].as_modelled(limits)
        return goals | {"model": ModelListGP(*models) if len(models) > 1 else models[0]}

    def _costs(self) -> Any:
        sources = self.ledger.spec.sources
        if any(callable(source.cost) for source in sources):
            return NamedCostModel(self.ledger.space, sources)
        return {source_id: source.cost for source_id, source in enumerate(sources)}
