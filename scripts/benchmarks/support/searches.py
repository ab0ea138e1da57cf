"""Each method's search for an optimum, and the meter that ends it at the goal or the budget."""

import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy import ndarray

from mufasa_torch import Campaign
from mufasa_torch.utils.designs import box_design, pool_design
from support.design_peers import design_acquisition, mfsego_constraints
from support.designs import Design
from support.own_loop import own_loop
from support.tasks import Task

# The engineer gives the cheapest source this share of the budget, in at most so many runs.
SCREENING_SHARE, SCREENING_RUNS = 0.25, 40


class SearchOver(BaseException):
    """Leaves a search from within an evaluation, whatever errors its loop catches."""


class Meter:
    """Evaluates a task's sources, and counts all that is spent."""

    def __init__(self, task: Task, most_seconds: float = math.inf) -> None:
        self.task, self.spent, self.seen = task, 0.0, []
        self.deadline, self.is_cut = time.process_time() + most_seconds, False

    def __call__(self, source: int, x: ndarray | int) -> ndarray:
        """The outcomes at `d` inputs, or at a row of the pool."""
        value = np.ravel(self.task.functions[source](np.asarray(x)[None])).astype(float)
        self.spent += self.task.costs[source]
        if source == 0:
            self.seen.append(value)
            if self.task.best(np.array(self.seen)) <= self.task.goal:
                raise SearchOver
        if self.spent + 1 > self.task.budget:
            self.spent = self.task.budget  # A miss counts as its budget.
            raise SearchOver
        if time.process_time() > self.deadline:
            self.is_cut = True
            raise SearchOver
        return value


def new_campaign(task: Task, seed: int, goal: str = "minimize", **options: float) -> Campaign:
    """A campaign with all its defaults. Sources are called by their numbers."""
    names = [f"x{column}" for column in range(task.d)]
    sources = {str(source): cost for source, cost in enumerate(task.costs)}
    options |= {"seed": seed} | task.campaign_goals()
    if task.pool is None:
        return Campaign(dict.fromkeys(names, (0, 1)), sources, "0", goal, **options)
    pool = pd.DataFrame(task.pool, columns=names).rename_axis("id").reset_index()
    return Campaign(names, sources, "0", goal, candidates=pool, **options)


def with_campaign(meter: Meter, seed: int) -> None:
    task = meter.task
    campaign = new_campaign(task, seed)
    if task.pool is not None and task.paired_start:
        for row in pool_design(
            "farthest", task.paired_start, task.pool, np.random.default_rng(seed)
        ):
            inputs = {f"x{column}": x for column, x in enumerate(task.pool[row])} | {"id": row}
            for source in range(len(task.costs)):
                campaign.tell([inputs | {"source": str(source), "y": meter(source, row)[0]}])
    while True:
        asked = campaign.ask(remaining_budget=task.budget - meter.spent)
        x = asked.filter(like="x").to_numpy()[0] if task.pool is None else asked["id"].item()
        values = meter(int(asked["source"].item()), x)
        campaign.tell(asked.assign(**dict(zip(task.names, values, strict=True))))


def with_target_alone(meter: Meter, seed: int) -> None:
    meter.task = replace(meter.task, costs=[1])
    with_campaign(meter, seed)


def with_own_loop(meter: Meter, seed: int) -> None:
    def evaluate(X: torch.Tensor) -> torch.Tensor:
        return X.new_tensor(np.array([meter(int(row[-1]), row[:-1]) for row in X.numpy()]))

    task = meter.task
    torch.manual_seed(seed)
    bounds = torch.tensor([[0.0] * task.d, [1.0] * task.d], dtype=torch.float64)
    own_loop(evaluate, bounds, dict(enumerate(task.costs)), task.budget)
    meter.spent = task.budget


def with_botorch(meter: Meter, seed: int) -> None:
    """`SingleTaskGP` and LogEI on the target, from as many points as a campaign starts with."""
    _improve(meter, 0, _start(meter.task, seed))


def with_engineer(meter: Meter, seed: int) -> None:
    """Optimise the cheapest source, confirm its best three, and go on with the target.

    Both searches are those of `with_botorch`.
    """
    task = meter.task
    source = int(np.argmin(task.costs))
    runs = min(int(SCREENING_SHARE * task.budget / task.costs[source]), SCREENING_RUNS)
    tried, values = _improve(meter, source, _start(task, seed), runs)
    best = np.argsort([task.best(value[None]) for value in values], kind="stable")[:3]
    _improve(meter, 0, [tried[index] for index in best])


def _start(task: Task, seed: int) -> list:
    size, rng = min(2 * task.d + 2, 6), np.random.default_rng(seed)
    torch.manual_seed(seed)
    if task.pool is None:
        return list(box_design("sobol", size, task.d, rng))
    return list(pool_design("farthest", size, task.pool, rng))


def _improve(meter: Meter, source: int, tried: list, runs: float = math.inf) -> tuple[list, list]:
    """Run one source at the points to be `tried`, and then by LogEI: all points and values."""
    task, pool = meter.task, meter.task.pool
    values = [meter(source, x) for x in tried]
    while len(tried) < runs:
        X, Y = torch.tensor(np.array(tried) if pool is None else pool[tried]), -np.array(values)
        worked = np.isfinite(Y).all(-1)
        X, Y = X[worked], torch.tensor(Y[worked])
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if isinstance(task, Design):
            acqf = design_acquisition(task, model, X, Y)
        else:
            acqf = LogExpectedImprovement(model, Y.max())
        if pool is None:
            bounds = X.new_tensor([[0.0] * task.d, [1.0] * task.d])
            best, _ = optimize_acqf(acqf, bounds, q=1, num_restarts=10, raw_samples=512)
            tried.append(best[0].numpy())
        else:
            scores = acqf(torch.tensor(pool).unsqueeze(-2)).detach()
            scores[tried] = -torch.inf
            tried.append(int(scores.argmax()))
        values.append(meter(source, tried[-1]))
    return tried, values


def with_mfsego(meter: Meter, seed: int) -> None:
    """smt-optim's MFSEGO with its defaults, and the sources in the order of their costs."""
    from smt_optim import minimize

    task = meter.task
    order = np.argsort(task.costs).tolist()
    minimize(
        [lambda x, source=source: meter(source, np.ravel(x))[0] for source in order],
        np.array([[0.0, 1.0]] * task.d),
        method="mfsego",
        costs=sorted(task.costs),
        constraints=mfsego_constraints(task, order),
        max_iter=1000,
        driver_kwargs={"seed": seed, "results_dir": None},
        verbose=False,
    )
    meter.spent = task.budget


SEARCHES = {
    "default": with_campaign,
    "own-loop": with_own_loop,
    "alone": with_target_alone,
    "botorch": with_botorch,
    "engineer": with_engineer,
    "mfsego": with_mfsego,
}


def cost_to_goal(
    task: Task, method: str, seed: int, most_seconds: float = math.inf
) -> dict[str, float]:
    """All that is spent, in runs of the target, until it is observed at the goal.

    A search that is cut short counts only what it has spent, which flatters it.
    """
    meter = Meter(task, most_seconds)
    with suppress(SearchOver):
        SEARCHES[method](meter, seed)
    return {"cost": meter.spent, "missed": meter.spent >= task.budget, "cut": meter.is_cut}
