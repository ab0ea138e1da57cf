"""The default method in a study: the loop that a campaign runs, on a batch of replicates."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mufasa_torch.loop import MuFASa
from mufasa_torch.loop import replicate as loop_replicate
from mufasa_torch.loop.problem import Allowance
from mufasa_torch.optim import NoCandidateError
from mufasa_torch.optim.stopping import is_confirmed
from mufasa_torch.studies.errors import StudyError
from mufasa_torch.studies.replicate import Replicate
from mufasa_torch.studies.strategies import Strategy
from mufasa_torch.studies.study_setup import StudySetup


class DefaultMethod(Strategy):
    """The study supplies the start design and the stop. The latent map is the first outcome's."""

    def __init__(self, setup: StudySetup, name: str) -> None:
        super().__init__(setup, name)
        method = self.method
        if not setup.scoring.goals.is_plain and (
            method.rule != "two-stage" or {*method.suggest} - {"integer_dims"}
        ):
            raise StudyError(
                f"method {name!r} serves one outcome. For several, or under outcome_constraints, "
                "use 'mufasa' or a variation of its model, such as one with target_only = true"
            )
        model, options = self.model_options(), method.suggest | setup.scoring.options()
        del model["sources"], model["bounds"]
        if setup.candidates is None:
            options["inequality_constraints"] = setup.space.inequalities()
        values = setup.bounds if setup.candidates is None else setup.candidates
        columns = [at % (values.shape[-1] + 1) for at in model.pop("cat_dims", ())]
        codes = {at: values[:, at].long().unique().tolist() for at in columns}
        try:
            self.engine = MuFASa(
                setup.bounds,
                self.costs,
                cat_levels=codes,
                warp=model.pop("warp", "auto"),
                target_fidelities=model.pop("target_fidelities", None),
                source_inputs=model.pop("source_inputs", None),
                model_options=model,
                fit_options=method.fit,
                candidates=setup.candidates,
                search=self.search,
                **options,
            ).engine
        except (TypeError, ValueError) as error:
            raise StudyError(f"method {name!r}: {error}") from error

    def options(self) -> tuple[list[str], list[str]]:
        model, rule = super().options()
        return [*model, "warp"], rule

    def is_spent(self, run: Replicate) -> bool:
        if self.setup.has_fixed_costs or not self.method.budget_aware:
            return super().is_spent(run)
        ended_on_target = bool(run.iteration and self.setup.structure.is_target(run.X[-1]))
        can_afford = partial(
            self.engine.can_afford_target, self._in_the_loop(run), run.remaining_budget
        )
        return is_confirmed(self.setup.config.direction, ended_on_target, can_afford)

    def batch_limit(self, memory: float) -> int:
        return super().batch_limit(memory / len(self.setup.outcomes))

    def batch_key(self, run: Replicate) -> Hashable:
        return self.engine.batch_key(self._in_the_loop(run))

    def fit(self, runs: list[Replicate]) -> Any:
        return list(self.engine.models(list(map(self._in_the_loop, runs))).values())

    def warm_starts(self, model: Any, runs: list[Replicate]) -> Iterable[Any]:
        return [run.warm_start for run in runs]

    def mean(self, model: Any, X: Tensor) -> Tensor:
        """The target's predicted means: `p x d` to `batch x (outcomes) x p`."""
        means = [each.target_model().mean(X).view(-1, len(X)) for each in model]
        return torch.stack(means, dim=-2).squeeze(-2)

    def latent(self, model: Any, count: int) -> list[list[dict[str, Any]]]:
        return super().latent(model and model[0].joint, count)

    def propose(self, model: Any, runs: list[Replicate]) -> Tensor:
        allowances, stop = {}, self.setup.config.stop
        for run in runs:
            allowance = Allowance(tuple(self.costs))
            if self.method.budget_aware:
                steps = stop.iterations - run.iteration
                allowance = replace(allowance, budget=run.remaining_budget, iterations=steps)
            allowances[self._in_the_loop(run)] = allowance
        found = list(self.engine.propose(allowances, 1).values())
        if stuck := [at for at, proposals in enumerate(found) if not proposals]:
            raise NoCandidateError("Nothing is left to propose.", stuck)
        return torch.stack([each.row for (each,) in found]).unsqueeze(-2).to(runs[0].X)

    def _in_the_loop(self, run: Replicate) -> loop_replicate.Replicate:
        """The loop's state of a replicate, which it keeps as its warm start."""
        problem = self.engine.problem
        if run.warm_start is None:
            run.warm_start = loop_replicate.Replicate(run.seed, problem.no_runs(), problem.train_X)
        if len(run.warm_start.runs) != len(run.X):
            X, Y = run.X.double(), run.Y.double()
            told = X, Y, torch.full_like(Y, math.nan), run.costs.double(), run.is_measured
            run.warm_start.runs = problem.screened(*told)
        return run.warm_start
