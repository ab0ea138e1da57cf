"""One step for any number of replicates: the start design, a second look, or `suggest`."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models import ModelListGP
from torch import Tensor

from mufasa_torch.loop.problem import Allowance, Problem, stacked
from mufasa_torch.loop.replicate import Models, Replicate, fit_models
from mufasa_torch.loop.runs import Runs
from mufasa_torch.loop.second_look import second_look
from mufasa_torch.loop.start import StartDesign
from mufasa_torch.optim import NoCandidateError, Step, suggest
from mufasa_torch.optim.stopping import is_settled

_COST_SAMPLES = 128


def _unknown() -> float:
    return math.nan


@dataclass(frozen=True)
class Proposal:
    """A row, why it was chosen, each source's best benefit per cost, and `Step.expected_gain`."""

    row: Tensor
    reason: str
    scores: dict[int, float] = field(default_factory=dict)
    expected_gain: Callable[[], float] = _unknown


class Engine:
    """Chooses rows. Replicates that are alike share their fits and their searches."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._fitted: dict[Replicate, tuple[list[Any], Models]] = {}
        self._priced: dict[Replicate, tuple[Runs, Problem]] = {}

    def problem_of(self, replicate: Replicate) -> Problem:
        """The problem, with the costs that a replicate has learned from those it was told."""
        if not replicate.runs.is_measured.any():
            return self.problem
        if self._priced.get(replicate, [None])[0] is not replicate.runs:
            self._priced[replicate] = replicate.runs, self.problem.with_costs_of(replicate.runs)
        return self._priced[replicate][1]

    def batch_key(self, replicate: Replicate) -> Hashable:
        """Where this agrees, replicates fare in a batch as they would alone."""
        return replicate.likeness(), self.problem.ignored(replicate.runs)

    def can_afford_target(self, replicate: Replicate, budget: float) -> bool:
        """Whether the budget pays for a run of the target, where that is cheapest."""
        problem = self.problem_of(replicate)
        if problem.costs.table is not None:
            return problem.costs.table[problem.target] <= budget
        domain = problem.domains(Allowance((problem.target,)))[problem.target]
        X = domain.sample(_COST_SAMPLES, [np.random.default_rng(0)], blur=True)[:, 0]
        return bool((problem.costs(problem.structure.at_target(X)) <= budget).any())

    def models(self, replicates: Sequence[Replicate]) -> Models:
        """The fitted models of replicates of one `likeness`, which are kept until runs are told."""
        runs = [each.runs for each in replicates]
        if self._fitted.get(replicates[0], [None])[0] != runs:
            for each in replicates:  # A batch's models take much memory, so no stale ones stay.
                self._fitted.pop(each, None)
            self._fitted[replicates[0]] = runs, fit_models(self.problem, replicates)
        return self._fitted[replicates[0]][1]

    def propose(
        self, allowances: Mapping[Replicate, Allowance], count: int, *, extend_design: bool = True
    ) -> dict[Replicate, list[Proposal]]:
        """Up to `count` rows for each replicate, which its allowance can pay for together.

        Args:
            extend_design: Whether to go on filling the space once the whole start design has been
                asked for, while its results are awaited.
        """
        chosen: dict[Replicate, list[Proposal]] = {each: [] for each in allowances}
        active = []
        for each, allowance in allowances.items():
            design = StartDesign(
                self.problem_of(each), each.runs, each.pending, each.seed, allowance
            )
            if design.is_enough():
                active.append(each)
                continue
            rows = design.next_rows(int(min(count, allowance.iterations)), extend=extend_design)
            chosen[each] = [Proposal(row, "space-filling start design") for row in rows]
        # One at a time, so that a batch is cut short when the budget or the pool runs out.
        for _ in range(count):
            found = self.adaptive({each: allowances[each] for each in active}, chosen)
            active = list(found)
            for each in active:
                chosen[each].append(found[each])
        return chosen

    def adaptive(
        self,
        allowances: Mapping[Replicate, Allowance],
        chosen: dict[Replicate, list[Proposal]] | None = None,
    ) -> dict[Replicate, Proposal]:
        """The next row of each replicate that has one, after those already `chosen`.

        Without those this is only a preview, and no warm start moves on.
        """
        found: dict[Replicate, Proposal] = {}
        groups: dict[Hashable, dict[Replicate, tuple[Tensor, Allowance]]] = defaultdict(dict)
        for each, allowance in allowances.items():
            rows = [proposal.row[None] for proposal in (chosen or {}).get(each, ())]
            problem = self.problem_of(each)
            left = allowance.after([problem.costs.of_rows(row).item() for row in rows])
            pending = torch.cat([each.pending, *rows])
            if not left.sources or left.budget <= 0 or left.iterations < 1:
                continue
            if (row := second_look(problem, each.runs, pending, left)) is not None:
                found[each] = Proposal(row, "a suspect result would be the best, if it is true")
            else:
                likeness = self.batch_key(each) if len(allowances) > 1 else None
                groups[likeness, problem.costs, len(pending), left.sources][each] = pending, left
        for group in groups.values():
            while group:
                try:
                    found |= self._step(group, remember=chosen is not None)
                    break
                except NoCandidateError as error:
                    stuck = [list(group)[at] for at in error.replicates]
                    group = {each: rest for each, rest in group.items() if each not in stuck}
        return found

    def arguments(self, replicates: Sequence[Replicate]) -> dict[str, Any]:
        """Those of `suggest` on the model and the goal. An outcome without values has no say."""
        models = self.models(replicates)
        each = list(models.values())
        failed = stacked([one.runs.X[one.runs.is_setback] for one in replicates])
        return self.problem.aims.among(list(models)) | {
            "model": ModelListGP(*each) if len(each) > 1 else each[0],
            "X_failed": failed if failed.numel() else None,
        }

    def is_settled(self, replicate: Replicate, first: Proposal, tolerance: float | None) -> bool:
        """Whether the answer was within the tolerance already, before a step's first row."""
        if tolerance is None:
            return False
        runs, aims = replicate.runs, self.problem.aims
        rows = int((runs.has_value.any(-1) & self.problem.structure.is_target(runs.X)).sum())
        return is_settled(aims.goal, first.expected_gain(), tolerance, rows)

    def _step(
        self, group: dict[Replicate, tuple[Tensor, Allowance]], remember: bool
    ) -> dict[Replicate, Proposal]:
        problem = self.problem_of(next(iter(group)))
        pendings, allowances = zip(*group.values(), strict=True)
        limits = problem.bounds.new_tensor([[each.budget, each.iterations] for each in allowances])
        budget, iterations = stacked(limits.unbind()).unbind(-1)
        entropies = (
            np.random.SeedSequence([each.seed, len(each.runs) + len(pendings[0])]) for each in group
        )
        step = suggest(
            **self.arguments(list(group)),
            **problem.options_within(allowances[0]),
            bounds=problem.bounds,
            costs=problem.costs.model,
            X_pending=stacked(pendings),
            remaining_budget=budget,
            remaining_iterations=iterations,
            seed=[int(each.generate_state(1)[0]) for each in entropies],
        )
        if remember:
            models = self.models(list(group))
            ends = {at: m.hyperparameter_vector().view(len(group), -1) for at, m in models.items()}
            for at, each in enumerate(group):
                each.remember({outcome: end[at].tolist() for outcome, end in ends.items()})
        rows, reasons = step.X.view(len(group), -1), np.ravel(step.reasons).tolist()
        scores = {source: score.flatten().tolist() for source, score in step.scores.items()}
        return {
            each: Proposal(
                rows[at],
                reasons[at],
                {source: score[at] for source, score in scores.items()},
                partial(_expected_gain, step, at),
            )
            for at, each in enumerate(group)
        }


def _expected_gain(step: Step, at: int) -> float:
    return math.nan if step.expected_gain is None else step.expected_gain.flatten()[at].item()
