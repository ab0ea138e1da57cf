"""Each kind of method as the runner sees it: a start design, a fit and a proposal."""

import inspect
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.baselines import CoKriging, biased_sources, suggest_cokriging, suggest_mfca
from mufasa_torch.models import MultiFidelityLVGP
from mufasa_torch.models.fitting import FitOptions
from mufasa_torch.optim import Search, suggest
from mufasa_torch.optim.stopping import is_confirmed
from mufasa_torch.studies import space_filling
from mufasa_torch.studies.errors import StudyError, require_known
from mufasa_torch.studies.replicate import Replicate
from mufasa_torch.studies.seeds import Stream, generator
from mufasa_torch.studies.study_setup import StudySetup
from mufasa_torch.utils.designs import box_design, farthest_points
from mufasa_torch.utils.rows import with_source

# Arguments that the study supplies, or that a config cannot express.
_NOT_OPTIONS = {
    *("bounds", "candidates", "hierarchy", "q", "search", "seed", "sources", "source_bounds"),
    *("source_feature", "target_source", "input_transform", "outcome_transform", "cat_levels"),
    *("X_pending", "X_failed", "remaining_budget", "remaining_iterations"),
    *("inequality_constraints", "equality_constraints", "outcome_constraints", "ref_point"),
    *("threshold", "nonlinear_inequality_constraints", "discrete_values"),
    *("target_fidelities", "source_inputs"),
}
_FILL_POOL = 1024
_FILL_CHECKPOINTS = 10
_FILL_FINAL_STARTS = 3


class Strategy:
    """A method with a batched `MultiFidelityLVGP` and the two stages of `suggest`.

    The other methods override what they do differently.
    """

    def __init__(self, setup: StudySetup, name: str) -> None:
        self.setup, self.name = setup, name
        self.method = setup.config.method(name)
        self.costs = {0: setup.costs[0]} if self.method.target_only else setup.costs
        if not setup.start_sizes[0] and not self.method.opens_without_target:
            raise StudyError(
                f"start.sizes needs at least one point of the target, {setup.names[0]}, for the "
                f"method {name!r}: only the default rule can start from the other sources alone"
            )
        model_options, rule_options = self.options()
        require_known(f"option in custom.{name}.model", self.method.model, model_options)
        require_known(f"option in custom.{name}.suggest", self.method.suggest, rule_options)
        require_known(f"option in custom.{name}.fit", self.method.fit, vars(FitOptions()))
        require_known("key in [search]", setup.config.search, vars(Search()))
        try:
            self.search = Search(**dict[str, Any](setup.config.search))
        except (TypeError, ValueError) as error:
            raise StudyError(f"in [search]: {error}") from error

    def options(self) -> tuple[list[str], list[str]]:
        """The names that a config may set on the model, and on the rule."""
        return _options(MultiFidelityLVGP.__init__), _options(suggest)

    def batch_limit(self, memory: float) -> int:
        """How many replicates fit into `memory` bytes, by their size at the last iteration."""
        setup, stop = self.setup, self.setup.config.stop
        steps = min(stop.iterations, (stop.cost or math.inf) / min(self.costs.values()) + 1)
        n = sum(setup.start_sizes[source] for source in self.costs) + steps
        pool = 0 if setup.candidates is None else len(setup.candidates) * len(self.costs)
        points = max(setup.config.test_points, pool)
        # Counts of live matrices: n x n over the starts of a fit, n x points in a search.
        return max(1, int(memory / (8 * n * (30 * n + 8 * points))))

    def start(self, seed: int) -> Tensor:
        """The `n x (d+1)` start design."""
        sizes, d = self.setup.start_sizes, self.setup.bounds.shape[-1]
        return torch.cat(
            [with_source(self.setup.start_points(seed, s, sizes[s]), s, d) for s in self.costs]
        )

    def is_spent(self, run: Replicate) -> bool:
        """Whether the method has no further step to take, whatever the stop rules say."""
        if not (self.method.budget_aware and self.setup.has_fixed_costs):
            return False
        goal, budget = self.setup.config.direction, run.remaining_budget
        ended_on_target = bool(run.iteration and run.X[-1, -1] == 0)
        return budget < min(self.costs.values()) or is_confirmed(
            goal, ended_on_target, lambda: budget >= self.costs[0]
        )

    def needs_model(self, iteration: int, last: bool) -> bool:
        return True

    def batch_key(self, run: Replicate) -> Hashable:
        """Replicates can share a step only where this agrees."""
        return None

    def fit(self, runs: list[Replicate]) -> Any:
        X, Y = torch.stack([run.X for run in runs]), torch.stack([run.Y for run in runs])
        model = MultiFidelityLVGP(X, Y, **self.model_options())
        is_warm = runs[0].warm_start is not None
        warm_start = torch.stack([run.warm_start for run in runs]) if is_warm else None
        return model.fit(warm_start, **self.fit_options(runs[0]))

    def model_options(self) -> dict[str, Any]:
        options = dict(self.method.model)
        if isinstance(noise := options.get("noise"), dict):
            require_known(f"source in custom.{self.name}.model.noise", noise, self.setup.names)
            options["noise"] = {self.setup.names.index(name): noise[name] for name in noise}
        structure, lacked = self.setup.structure, dict(self.setup.structure.lacked)
        if structure.knobs or lacked:
            columns = set(range(structure.source_column))
            options["target_fidelities"] = self.setup.problem.target_fidelities
            options["source_inputs"] = {s: columns - {*lacked.get(s, ())} for s in self.costs}
        return options | {"sources": list(self.costs), "bounds": self.setup.bounds}

    def fit_options(self, run: Replicate) -> dict[str, Any]:
        return self.method.fit

    def warm_starts(self, model: Any, runs: list[Replicate]) -> Iterable[Any]:
        """What each replicate's next fit starts from."""
        return model.hyperparameter_vector()

    def mean(self, model: Any, X: Tensor) -> Tensor:
        """The target's predicted mean: `m x d` to `batch x m`."""
        return model.target_model().mean(X)

    def latent(self, model: Any, count: int) -> list[list[dict[str, Any]]]:
        """For each of `count` replicates, a row on the latent position of each source."""
        if not isinstance(model, MultiFidelityLVGP) or len(self.costs) == 1:
            return [[] for _ in range(count)]
        z = model.latent_positions().reshape(count, -1, 2)
        correlation = model.source_correlation()[..., 0, :].reshape(count, -1)
        distance = (z - z[:, :1]).norm(dim=-1)
        return [
            [
                {"source": name, "z1": z1, "z2": z2, "distance": far, "correlation": alike}
                for name, (z1, z2, far, alike) in zip(self.setup.names, rows, strict=True)
            ]
            for rows in torch.dstack([z, distance, correlation]).tolist()
        ]

    def propose(self, model: Any, runs: list[Replicate]) -> Tensor:
        """The `batch x k x (d+1)` samples of the next iteration."""
        options, stop = self.method.suggest | self.step_arguments(runs), self.setup.config.stop
        if self.method.budget_aware:
            options["remaining_iterations"] = stop.iterations - runs[0].iteration
            if stop.cost is not None:
                remaining = [run.remaining_budget for run in runs]
                options["remaining_budget"] = self.setup.bounds.new_tensor(remaining)
        if self.setup.candidates is None:
            options["inequality_constraints"] = self.setup.space.inequalities()
        options |= self.setup.scoring.options()
        return suggest(model, self.setup.bounds, self.costs, **options).X

    def step_arguments(self, runs: list[Replicate]) -> dict[str, Any]:
        seeds = [run.step_seed for run in runs]
        return {"candidates": self.setup.candidates, "search": self.search, "seed": seeds}


class CostAware(Strategy):
    """MFCA, Algorithm B. With `exclude_biased` it drops sources after the first fit."""

    def __init__(self, setup: StudySetup, name: str) -> None:
        super().__init__(setup, name)
        self._allowed: dict[int, Tensor] = {}

    def options(self) -> tuple[list[str], list[str]]:
        return _options(MultiFidelityLVGP.__init__), ["exclude_biased"]

    def propose(self, model: Any, runs: list[Replicate]) -> Tensor:
        options = self.step_arguments(runs)
        if self.method.suggest.get("exclude_biased"):
            if runs[0].iteration == 0:
                allowed = ~biased_sources(model)
                self._allowed = {run.index: row for run, row in zip(runs, allowed, strict=True)}
            options["sources"] = torch.stack([self._allowed[run.index] for run in runs])
        return suggest_mfca(
            model, self.setup.bounds, self.costs, self.setup.config.direction, **options
        )


class Nested(Strategy):
    """Recursive CoKriging with nested samples, Algorithm A, one replicate at a time."""

    def __init__(self, setup: StudySetup, name: str) -> None:
        super().__init__(setup, name)
        if setup.candidates is not None:
            raise StudyError(f"{name} searches a box, and cannot replay a table")
        nested, names = setup.config.cokriging, setup.names
        require_known("source in [cokriging]", [*nested.sizes, *(nested.hierarchy or ())], names)
        by_cost = sorted(self.costs, key=lambda source: (source == 0, self.costs[source]))
        self.hierarchy = [names.index(level) for level in nested.hierarchy or ()] or by_cost
        if sorted(self.hierarchy) != list(self.costs) or self.hierarchy[-1] != 0:
            raise StudyError(f"cokriging.hierarchy must name each source once, {names[0]} last")

    def options(self) -> tuple[list[str], list[str]]:
        return _options(CoKriging.__init__), _options(suggest_cokriging)

    def batch_limit(self, memory: float) -> int:
        return 1

    def start(self, seed: int) -> Tensor:
        """The target's usual design. Each lower level adds to the one above from its own."""
        setup, levels = self.setup, list[Tensor]()
        for source in reversed(self.hierarchy):
            size = setup.config.cokriging.sizes.get(setup.names[source], setup.start_sizes[source])
            X = setup.start_points(seed, source, size)
            if levels:
                above = levels[-1][:, :-1]
                added = farthest_points(setup.to_unit(X), setup.to_unit(above), size - len(above))
                X = torch.cat([above, X[added]])
            levels.append(with_source(X, source, X.shape[-1]))
        return torch.cat(levels)

    def fit(self, runs: list[Replicate]) -> Any:
        [run] = runs
        options = self.method.model | {"hierarchy": self.hierarchy, "bounds": self.setup.bounds}
        return CoKriging(run.X, run.Y, **options).fit(run.warm_start, **self.method.fit)

    def warm_starts(self, model: Any, runs: list[Replicate]) -> Iterable[Any]:
        return [model]

    def mean(self, model: Any, X: Tensor) -> Tensor:
        return model.predict(X)[0].reshape(1, -1)

    def propose(self, model: Any, runs: list[Replicate]) -> Tensor:
        options = self.method.suggest | {"search": self.search, "seed": runs[0].step_seed}
        return suggest_cokriging(model, self.setup.bounds, self.costs, **options).unsqueeze(0)


class SpaceFilling(Strategy):
    """A fixed plan for all sources. The model is fitted only to score it, at a few iterations."""

    def __init__(self, setup: StudySetup, name: str) -> None:
        super().__init__(setup, name)
        stop = setup.config.stop
        budget = stop.cost or math.inf
        pool_size = math.inf if setup.candidates is None else len(setup.candidates)
        room = {source: pool_size - size for source, size in enumerate(setup.start_sizes)}
        counts = space_filling.allocate(self.costs, budget, stop.iterations, room)
        self.schedule = space_filling.interleave(counts)
        spent = np.cumsum([self.costs[source] for source in self.schedule])
        evenly = np.linspace(0, len(spent), _FILL_CHECKPOINTS + 1).round().tolist()
        self._checkpoints = {*evenly, int((spent <= budget / 4).sum())}
        self._plans: dict[int, Tensor] = {}

    def options(self) -> tuple[list[str], list[str]]:
        return _options(MultiFidelityLVGP.__init__), []

    def is_spent(self, run: Replicate) -> bool:
        return run.iteration == len(self.schedule)

    def needs_model(self, iteration: int, last: bool) -> bool:
        return self.setup.config.scored and (last or iteration in self._checkpoints)

    def fit_options(self, run: Replicate) -> dict[str, Any]:
        # The other methods meet fresh starts all along their many fits, and this one does not.
        is_final = run.iteration > 0 and self.is_spent(run)
        return ({"fresh_starts": _FILL_FINAL_STARTS} if is_final else {}) | self.method.fit

    def propose(self, model: Any, runs: list[Replicate]) -> Tensor:
        if runs[0].iteration == 0:
            self._plans = {run.index: self._plan(run) for run in runs}
        return torch.stack([self._plans[run.index][[run.iteration]] for run in runs])

    def _plan(self, run: Replicate) -> Tensor:
        setup, pool = self.setup, self.setup.candidates
        if pool is None:
            size, rng = max(_FILL_POOL, 4 * len(self.schedule)), generator(run.seed, Stream.FILL)
            pool = setup.from_unit(box_design("sobol", size, setup.bounds.shape[-1], rng))
        start = {s: setup.to_unit(run.X[run.X[:, -1] == s, :-1]) for s in self.costs}
        chosen = space_filling.fill(setup.to_unit(pool), start, self.schedule)
        return torch.column_stack([pool[chosen], pool.new_tensor(self.schedule)])


def make_strategy(setup: StudySetup, name: str) -> Strategy:
    """The strategy of a named method. This also checks the method's options."""
    from mufasa_torch.studies.default_method import DefaultMethod  # It builds on this module.

    method = setup.config.method(name)
    rule, is_paper = method.rule, method.model.get("variant") == "paper"
    if not setup.scoring.goals.is_plain or (method.has_default_rule and not is_paper):
        return DefaultMethod(setup, name)
    if setup.space.constraints and setup.candidates is None and rule in ("mfca", "cokriging"):
        raise StudyError(f"method {name!r} searches a box, and takes no input_constraints")
    if rule != "two-stage" and not setup.has_fixed_costs:
        raise StudyError(f"method {name!r} takes neither knobs nor a real_cost")
    kinds = {
        "two-stage": Strategy,
        "mfca": CostAware,
        "cokriging": Nested,
        "space-filling": SpaceFilling,
    }
    return kinds[rule](setup, name)


def _options(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in _NOT_OPTIONS]
