"""`MuFASa`: ask and tell on tensors, for one search or a batch of replicates."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import torch
from botorch.models import ModelListGP
from botorch.models.model import Model
from torch import Tensor
from torch.nn.functional import pad

from mufasa_torch.acquisition.aims import Aims, GoalOption, LimitsOption
from mufasa_torch.kernels.levels import Levels
from mufasa_torch.loop.engine import Engine, Proposal
from mufasa_torch.loop.problem import Allowance, Problem
from mufasa_torch.loop.recommend import Advisor
from mufasa_torch.loop.replicate import Replicate
from mufasa_torch.loop.told import read_told, unanswered
from mufasa_torch.models.columns import Columns
from mufasa_torch.models.costs import read_costs
from mufasa_torch.models.knobs import Fidelities, SourceInputs, with_knobs
from mufasa_torch.optim import NoCandidateError, suggest
from mufasa_torch.optim.domains import read_integers
from mufasa_torch.optim.stopping import is_confirmed
from mufasa_torch.utils.checks import DataError, ShapeError, check_bounds, check_rows, read_limit
from mufasa_torch.utils.costs import CostsOption

# The keywords of `suggest` that the loop fills in itself.
_OWN_OPTIONS = {"model", "q", "X_pending", "X_failed", "source_feature"}
_OWN_OPTIONS |= {"remaining_budget", "remaining_iterations"}


class MuFASa:
    """The whole method on tensors: the start design, screening, fits, steps and the stop.

    A row is the `d` inputs and then a source id. All is computed in float64, on the device of
    `bounds`. With a list of seeds, every shape below has a leading `batch` dimension.

    Args:
        bounds: The `2 x d` domain.
        costs: A cost for each source id, or a BoTorch cost model together with `sources`. They are
            a first guess: once costs are told, a model of those guides the choices.
        goal: As for `suggest`, and so are `outcome_constraints`, `ref_point` and `threshold`.
        seed: With the same seed and the same calls, the loop asks for the same rows. A list of
            seeds makes it a batch of replicates, each of which depends on its own seed alone.
        budget: The most that each replicate may spend, start design included. Where costs are
            told, its last batch can overrun this.
        iterations: The most rows that each may run.
        tolerance: Ends the search once the best result is very likely within this much of the
            optimum, or for another goal once `expected_gain` is under it.
        target_source: The id of the expensive source of truth.
        sources: All source ids; by default the keys of `costs`.
        cat_levels: For each input that is a category, its integer codes.
        target_fidelities: For each of the `d` columns that is a fidelity knob, its target setting.
            The cost of a source id is then that of this setting, and others cost in proportion.
        source_inputs: For each source id that takes only some of the `d` columns, those columns.
            Its rows' other values mean nothing. A knob is the target's unless it is listed here.
        warp: `"auto"`, `"log"` or `"none"`, or a mapping from the indices of outcomes to these.
        model_options: Further keywords of `MultiFidelityEnsemble`, such as `covar_module`.
        fit_options: Those of its `fit`.
        **options: Further keywords of `suggest`, such as `candidates` or `integer_dims`.

    Example:
        >>> loop = MuFASa(bounds, {0: 10.0, 1: 1.0}, "minimize", seed=0)
        >>> for _ in range(20):
        ...     X = loop.ask()
        ...     loop.tell(X, evaluate(X))
        >>> loop.recommend()
    """

    def __init__(
        self,
        bounds: Tensor,
        costs: CostsOption,
        goal: GoalOption = "minimize",
        seed: int | Sequence[int] = 0,
        *,
        outcome_constraints: LimitsOption = None,
        ref_point: Mapping[int, float] | None = None,
        threshold: float | None = None,
        budget: float | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        target_source: int = 0,
        sources: Collection[int] | None = None,
        cat_levels: Mapping[int, Collection[int]] | None = None,
        target_fidelities: Fidelities = None,
        source_inputs: SourceInputs = None,
        warp: str | Mapping[int, str] = "auto",
        model_options: Mapping[str, Any] | None = None,
        fit_options: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        check_bounds("bounds", bounds, bounds.shape[-1] if isinstance(bounds, Tensor) else 1)
        if unknown := options.keys() - (signature(suggest).parameters.keys() - _OWN_OPTIONS):
            raise TypeError(f"MuFASa has no keyword {min(unknown)!r}.")
        if sources is None and not isinstance(costs, Mapping):
            raise DataError(
                "Pass `costs` as a mapping from source ids, or name those as `sources`."
            )
        ids = tuple(sorted(read_integers("sources", list(costs if sources is None else sources))))  # type: ignore[arg-type]
        if target_source not in ids:
            raise DataError(f"`target_source` is {target_source}, but the sources are {list(ids)}.")
        seeds = read_integers("seed", seed)
        if min(seeds, default=-1) < 0:
            raise DataError(f"`seed` must be an integer from 0 up, or a list of them: {seed!r}.")
        if tolerance is not None and not tolerance > 0:
            raise DataError(f"`tolerance` must be positive, but is {tolerance!r}.")

        self._goal, self._warp, self.tolerance = goal, warp, tolerance
        named = [*(goal if isinstance(goal, Mapping) else ()), *(outcome_constraints or ())]
        count = 1 + max((at for at in named if isinstance(at, int)), default=0)
        d, box = bounds.shape[-1], bounds.detach().double()
        categories = tuple((at, Levels.of(each)) for at, each in sorted((cat_levels or {}).items()))
        continuous = tuple(at for at in range(d) if at not in dict(categories))
        structure = Columns(d, Levels.of(ids, target_source), continuous, categories)
        structure = with_knobs(structure, target_fidelities, source_inputs, box, box, d)
        problem = Problem(
            bounds=box,
            structure=structure,
            costs=read_costs(costs, structure, needed=ids),
            aims=Aims(count, goal, outcome_constraints, ref_point, threshold),
            warps=warp if isinstance(warp, Mapping) else {0: warp},
            options=options,
            model_options=model_options or {},
            fit_options=fit_options or {},
        )
        problem.domains(Allowance(ids))  # A bad domain is refused now, and not at the first step.
        if model_options or {*problem.warps.values()} != {"auto"}:
            problem.check_model()
        self._dtype, self.batch_shape = bounds.dtype, torch.Size([len(seeds)] * np.ndim(seed))
        none = problem.train_X
        self.budget = read_limit("budget", budget, none).item()
        self.iterations = read_limit("iterations", iterations, none).item()
        self.replicates = [Replicate(each, problem.no_runs(), none) for each in seeds]
        self.engine = Engine(problem)
        self.engine.problem = self._with_outcomes(count)
        self._last: dict[Replicate, Proposal] = {}
        self._last_row: dict[Replicate, Tensor] = {}

    def ask(
        self, q: int = 1, *, remaining_budget: Any = None, remaining_iterations: Any = None
    ) -> Tensor:
        """Choose `batch x q x (d+1)` rows, which are pending until they are told.

        There are fewer if the budget, the iterations or a pool run out. In a batch, a replicate
        that has fewer than another gets rows of NaN, which `tell` passes over.

        Args:
            q: How many.
            remaining_budget, remaining_iterations: What is left, pending rows aside, in place of
                the loop's own accounts. Each is a number, or has shape `batch`.

        Raises:
            NoCandidateError: If no replicate has a row left to ask for, or all are settled.
        """
        if not isinstance(q, int) or q < 1:
            raise DataError(f"`q` must be a positive integer, but is {q!r}.")
        allowances = self._allowances(remaining_budget, remaining_iterations)
        found = self.engine.propose(allowances, q)
        self._last |= {each: chosen[0] for each, chosen in found.items() if chosen}
        rows = []
        for each in self.replicates:
            chosen = found.get(each, [])
            if chosen and self.engine.is_settled(each, chosen[0], self.tolerance):
                chosen = []
            if chosen:
                self._last_row[each] = chosen[-1].row
            rows.append(torch.cat([each.pending[:0], *(one.row[None] for one in chosen)]))
            each.pending = torch.cat([each.pending, rows[-1].to(self._dtype).double()])
        if not any(map(len, rows)):
            raise NoCandidateError(
                "Nothing is left to ask for: the tolerance is met, the last run of the target that "
                "the budget allows has been made, or the iterations or the candidates are used up.",
                range(len(rows)),
            )
        return self._padded(rows)

    def tell(
        self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None, cost: Tensor | None = None
    ) -> None:
        """Record results, asked for or not. If any are bad, none is recorded.

        Args:
            X: `batch x q x (d+1)` rows.
            Y: Their `batch x q x m` outcomes. NaN or infinity marks a failure. A code such as -999
                or an outlier counts as one too, for as long as the other results leave it so.
            Yvar: Known noise variances, likewise, with NaN where there is none.
            cost: The `batch x q` real costs, with NaN where the declared one is to be booked. The
                earlier rows of a learning curve cost 0, and come just before its last.
        """
        problem, is_first = self.engine.problem, not any(len(r.runs) for r in self.replicates)
        X, Y, Yvar, cost = read_told(problem, self.batch_shape, X, Y, Yvar, cost, is_first)
        told = []
        for each, *parts in zip(self.replicates, X, Y, Yvar, cost, strict=True):
            x, y, variance, paid = (part[~parts[0].isnan().all(-1)] for part in parts)
            check_rows("X", x)
            new = [x, y.where(y.isfinite(), math.nan), variance]
            new += [paid.where(~paid.isnan(), problem.costs.of_rows(x)), ~paid.isnan()]
            if len(old := each.runs):
                before = old.X, old.Y, old.Yvar, old.cost, old.is_measured
                new = list(map(torch.cat, zip(before, new, strict=True)))
            told.append((x, problem.screened(*new)))
            self._with_outcomes(Y.shape[-1]).check_logarithms(told[-1][1])
        self.engine.problem = self._with_outcomes(Y.shape[-1])
        for each, (x, runs) in zip(self.replicates, told, strict=True):
            if len(x) or is_first:
                each.runs, each.pending = runs, unanswered(problem, each.pending, x)

    def run(self, evaluate: Callable[[Tensor], Any], q: int = 1) -> "MuFASa":
        """Ask, evaluate and tell until the budget or the iterations are used up, or the stop.

        Args:
            evaluate: Maps `n x (d+1)` rows to their `n x m` outcomes, or to a pair of those and
                their `n` real costs.
            q: How many rows each replicate asks for at a time.
        """
        if math.isinf(self.budget) and math.isinf(self.iterations) and self.tolerance is None:
            raise DataError("`run` would never end: give the loop a `budget` or `iterations`.")
        while True:
            try:
                X = self.ask(q)
            except NoCandidateError:
                return self
            is_asked = ~X.isnan().all(-1)
            values, cost = evaluate(X[is_asked]), None
            if isinstance(values, tuple):
                values, paid = values
                cost = paid.new_zeros(is_asked.shape).index_put((is_asked,), paid)
            Y = values.new_full((*X.shape[:-1], *values.shape[1:]), math.nan)
            self.tell(X, Y.index_put((is_asked,), values), cost=cost)

    def recommend(self) -> Tensor:
        """The `batch x d` inputs of the predicted optimum, among those that are likely feasible."""
        aims = self.engine.problem.aims
        if not aims.has_optimum or len(aims.objectives) > 1:
            raise DataError("Only a `goal` with one objective has an optimum to recommend.")
        self._require_results()
        found = [Advisor(self.engine, each).optimum() for each in self.replicates]
        return torch.stack(found).view(*self.batch_shape, -1).to(self._dtype)

    @property
    def model(self) -> Model:
        """The fitted `MultiFidelityEnsemble`, in float64; for several outcomes, a `ModelListGP`.

        It has a batch dimension for two replicates or more.
        """
        self._require_results()
        if len({each.likeness() for each in self.replicates}) > 1:
            raise ShapeError("The replicates have different numbers of results, so share no model.")
        # One replicate alone is fitted without a batch dimension, so that it may hold many rows.
        models = list(self.engine.models(self.replicates).values())
        return ModelListGP(*models) if len(models) > 1 else models[0]

    @property
    def train_X(self) -> Tensor:
        """The `batch x n x (d+1)` rows that were told. NaN pads a replicate that has fewer."""
        return self._padded([each.runs.X for each in self.replicates])

    @property
    def train_Y(self) -> Tensor:
        """Their `batch x n x m` outcomes, with NaN for those that count as failures."""
        return self._padded([each.runs.values for each in self.replicates])

    @property
    def spent(self) -> Tensor:
        """What those rows cost, of shape `batch`."""
        return torch.stack([each.runs.cost.sum() for each in self.replicates]).view(
            self.batch_shape
        )

    @property
    def expected_gain(self) -> Tensor:
        """That of `Step` at the last `ask`, of shape `batch`. It is NaN in the start design."""
        gains = [
            self._last[r].expected_gain() if r in self._last else math.nan for r in self.replicates
        ]
        return self.engine.problem.bounds.new_tensor(gains).view(self.batch_shape)

    def _allowances(self, budget: Any, iterations: Any) -> dict[Replicate, Allowance]:
        problem, allowances = self.engine.problem, {}
        like = problem.train_X.expand(*self.batch_shape, -1, -1)
        budgets = read_limit("remaining_budget", budget, like).flatten().tolist()
        steps = read_limit("remaining_iterations", iterations, like).flatten().tolist()
        for at, each in enumerate(self.replicates):
            expected = self.engine.problem_of(each).costs.of_rows(each.pending)
            costs = [*each.runs.cost.tolist(), *expected.tolist()]
            own = Allowance(problem.sources, self.budget, self.iterations).after(costs)
            left = replace(
                own,
                budget=own.budget if budget is None else budgets[at],
                iterations=own.iterations if iterations is None else steps[at],
            )
            # Only the loop's own last choice counts: told rows may come in any order.
            last = self._last_row.get(each)
            ended_on_target = last is not None and bool(problem.structure.is_target(last))
            can_afford = partial(self.engine.can_afford_target, each, left.budget)
            if not is_confirmed(problem.aims.goal, ended_on_target, can_afford):
                allowances[each] = left
        return allowances

    def _with_outcomes(self, count: int) -> Problem:
        problem, warp = self.engine.problem, self._warp
        aims = Aims(count, **problem.aims.among(range(count)) | {"goal": self._goal})
        warps = warp if isinstance(warp, Mapping) else dict.fromkeys(range(count), warp)
        return replace(problem, aims=aims, warps=warps)

    def _require_results(self) -> None:
        problem = self.engine.problem
        for runs in (each.runs for each in self.replicates):
            if not len(runs) or not runs.has_value.any(0).all():
                raise DataError("There is no model until each outcome has a result.")
        target_rows = (r.runs.has_value[r.runs.X[:, -1] == problem.target] for r in self.replicates)
        if not all(each.any(0).all() for each in target_rows):
            warnings.warn(
                "This answer is provisional until the target is observed: it rests on the other "
                "sources.",
                stacklevel=3,
            )

    def _padded(self, parts: Sequence[Tensor]) -> Tensor:
        most = max(map(len, parts))
        rows = torch.stack(
            [pad(each, (0, 0, 0, most - len(each)), value=math.nan) for each in parts]
        )
        return rows.view(*self.batch_shape, *rows.shape[1:]).to(self._dtype)
