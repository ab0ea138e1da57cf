"""The predicted optimum: a search over the very predictions that the ensemble gives.

Feasibility and safety come before the objective, which no gradient can express. So the search
moves a cloud of points, along differences of allowed ones, which keep any equality.
"""

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.loop.engine import Engine
from mufasa_torch.loop.problem import Allowance
from mufasa_torch.loop.replicate import Replicate
from mufasa_torch.models.outcomes import read_outcome_models
from mufasa_torch.optim import shortlist
from mufasa_torch.optim.arguments import DOMAIN_OPTIONS, read_state
from mufasa_torch.optim.search.domain import Domain

# A design counts as feasible from this chance on. Short of it, the likeliest is the best.
_SURE = 0.9
_SPREAD_OUT, _CLOUD, _PARENTS, _ROUNDS = 512, 96, 8, 30
_FIRST_STEP, _LAST_STEP = 0.5, 1e-3
# How many inputs a point of the cloud changes, on average.
_CHANGES = 3
_CHUNK = 4096


class Advisor:
    """What the models of one replicate say of the target at `n x d` inputs."""

    def __init__(self, engine: Engine, replicate: Replicate) -> None:
        problem, arguments = engine.problem, engine.arguments([replicate])
        models = read_outcome_models(arguments.pop("model"))
        failed, self.seed = arguments.pop("X_failed"), replicate.seed
        options = problem.options_within(Allowance((problem.target,)))
        self.state = read_state(
            models,
            problem.bounds,
            problem.costs.model,
            Aims(len(models), **arguments),
            X_failed=failed,
            seed=replicate.seed,
            **{name: options[name] for name in DOMAIN_OPTIONS if name in options},
        )
        posteriors = self.state.posteriors
        # A reading with a known noise may have passed by luck.
        is_exact = not any(
            each.known_noise[each.structure.sources.reference] for each in posteriors.members
        )
        is_passed = posteriors.is_target & posteriors.aims.plain.are_met(posteriors.table.Y)
        self._passed = posteriors.inputs[is_passed & is_exact]

    def is_safe(self, X: Tensor) -> Tensor:
        """Which lie in no region where runs fail. Predictions there have nothing to go by."""
        return self.state.is_safe(self.state.at_target(X))

    @torch.no_grad()
    def chance_feasible(self, X: Tensor) -> Tensor:
        """The chance of meeting all outcome constraints, which is 1 at a run that has met them."""
        posteriors, rows = self.state.posteriors, self.state.at_target(X)
        log_chance = X.new_zeros(len(X))
        for at, limits in posteriors.aims.limits.items():
            log_chance += posteriors.mixtures[at].marginals(rows).log_chance(*limits)
        width = self.state.domain.width
        is_passed = (torch.cdist(X / width, self._passed / width, p=torch.inf) < 1e-9).any(-1)
        return log_chance.exp().masked_fill(is_passed, 1.0)

    @torch.no_grad()
    def optimum(self) -> Tensor:
        """The best `d` inputs at which the target may be run."""
        domain, posteriors = self.state.domain, self.state.posteriors
        told = domain.clip(posteriors.inputs)  # Rows from elsewhere may lie between two steps.
        if len(told) > shortlist.SHORTLIST:
            members = posteriors.members[: posteriors.aims.count]
            order = shortlist.by_promise(members, posteriors.aims, self.state.at_target(told))
            told = told[order[: shortlist.SHORTLIST]]
        if domain.candidates is not None:
            # A summary has cut the pool down to the rows that the target has yet to be run at.
            passed = self._passed[self.state.domain.contains(self._passed)]
            points = torch.cat(
                [domain.candidates, passed[: len(passed) * bool(posteriors.table.summaries)]]
            )
            return points[self._ranking(points)[0]]
        rng = np.random.default_rng(self.seed)
        spread = domain.sample(_SPREAD_OUT, [rng], blur=False)[:, 0]
        points = torch.cat([domain.clip(self._passed), told, spread])
        points = points[domain.admits(points)]
        for step in np.geomspace(_FIRST_STEP, _LAST_STEP, _ROUNDS):
            parents = points[self._ranking(points)[:_PARENTS]]
            moved = _cloud(domain, parents, spread, step, rng)
            # A straight move keeps a linear constraint that binds, but leaves a curved one.
            moved = domain.snap(moved) if domain.nonlinear else domain.clip(moved)
            points = torch.cat([parents, moved[domain.contains(moved)]])
        return points[self._ranking(points)[0]]

    def _ranking(self, X: Tensor) -> Tensor:
        """The positions of the inputs, from the best on."""
        keys = np.hstack(
            [torch.stack(self._keys(each)).numpy(force=True) for each in X.split(_CHUNK)]
        )
        return torch.as_tensor(np.lexsort(keys), device=X.device)

    def _keys(self, X: Tensor) -> tuple[Tensor, ...]:
        aims, mixtures = self.state.posteriors.aims, self.state.posteriors.mixtures
        mean = mixtures[aims.objectives[0]].marginals(self.state.at_target(X)).moments()[0]
        doubt = (_SURE - self.chance_feasible(X)).relu()
        return -aims.signs(mean) * mean, doubt, (~self.is_safe(X)).to(mean)


def _cloud(
    domain: Domain, parents: Tensor, spread: Tensor, step: float, rng: np.random.Generator
) -> Tensor:
    """Points about the best of the `parents`, which come best first."""
    best, (first, second) = (
        parents.numpy(force=True),
        spread.numpy(force=True)[rng.integers(len(spread), size=(2, _CLOUD))],
    )
    changes = rng.random(first.shape) < _CHANGES / first.shape[1]
    # Inputs that a constraint ties move together or not at all.
    changes[:, domain.tied] = changes[:, domain.tied[:1]]
    moves = changes * (first - second) * step * rng.lognormal(0.0, 1.0, (_CLOUD, 1))
    # Half also add up what the other parents have gained, which follows a valley.
    gains = (best[:, None] - best[-1]) * rng.uniform(-0.5, 1.0, (len(best), _CLOUD, 1))
    moved = best[0] + np.where(rng.random((_CLOUD, 1)) < 0.5, moves, moves / 4 + gains.sum(0))
    levels = list(domain.categories)
    swaps = rng.random((_CLOUD, len(levels))) < 0.3 / max(len(levels), 1)
    moved[:, levels] = np.where(swaps, first[:, levels], best[0, levels])
    return parents.new_tensor(moved)
