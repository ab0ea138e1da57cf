"""The regret of a search that has a budget of 20 target runs.

Regret is the gap from the best observed value of the target to the optimum, over that of the
median design. It is 1 until the target has given a value. A run scores its mean over the spends
5, 6, ... 20.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import ndarray

from mufasa_torch.optim import NoCandidateError
from support.knowledge_gradient import EFFORTS, with_knowledge_gradient
from support.logbook import MOST_RUNS, ROUNDING, Logbook
from support.searches import SearchOver, new_campaign, with_botorch, with_engineer
from support.tasks import Task

BUDGET = 20
SPENDS = range(5, BUDGET + 1)


def with_run(logbook: Logbook, seed: int) -> None:
    """`Campaign.run` with its defaults, or ask and tell on a pool, whose functions take rows."""
    task, campaign = logbook.task, new_campaign(logbook.task, seed)

    def outcomes(source: int, x: ndarray | int) -> dict[str, float]:
        return dict(zip(task.names, logbook(source, x).tolist(), strict=True))

    def function(source: int, **inputs: float) -> float | dict[str, float]:
        values = outcomes(source, np.array([inputs[f"x{column}"] for column in range(task.d)]))
        return values if task.outcomes > 1 else values["y"]

    if task.pool is None:
        functions = {str(source): partial(function, source) for source in range(len(task.costs))}
        campaign.run(functions, task.budget, progress=False)
        return
    with suppress(NoCandidateError):
        while logbook.affords(0) and len(logbook.runs) < MOST_RUNS:
            asked = campaign.ask(
                remaining_budget=logbook.left, remaining_iterations=MOST_RUNS - len(logbook.runs)
            )
            campaign.tell(asked.assign(**outcomes(int(asked["source"].item()), asked["id"].item())))


def with_run_alone(logbook: Logbook, seed: int) -> None:
    logbook.task = replace(logbook.task, costs=[1])
    with_run(logbook, seed)


METHODS = {
    "default": with_run,
    "alone": with_run_alone,
    "botorch": with_botorch,
    "engineer": with_engineer,
    "botorch-mf": with_knowledge_gradient,
}


def median_gap(task: Task) -> float:
    """From the optimum to the median design. Of a pool, those count that work and are feasible."""
    if task.pool is None:
        return task.depth
    values = task.functions[0](np.arange(len(task.pool))).reshape(len(task.pool), 1, -1)
    scores = np.array([task.best(value) for value in values])
    return np.median(scores[scores < np.finfo(float).max]) - task.optimum


def regret(
    task: Task, method: str, seed: int, effort: str = "lean", noise: float = 0.0
) -> dict[str, float | str]:
    """The mean and the last regret, what is left, and each source's spend and number of runs.

    "advised" is the regret if, at each spend, the target had also run the method's last advice.
    The target's `noise` is a share of the median design's gap, and regret is of its true values.
    """
    gap = median_gap(task)
    logbook = Logbook(replace(task, budget=BUDGET), noise * gap, seed)
    options = {"effort": EFFORTS[effort]} if method == "botorch-mf" else {}
    with suppress(SearchOver):
        METHODS[method](logbook, seed, **options)

    def score(values: list[ndarray]) -> float:
        best = task.best(np.array(values)) if values else np.inf
        # Where the optimum is an estimate, a search may pass it.
        return max(best - task.optimum, 0) / gap if best < np.finfo(float).max else 1.0

    plain, advised = [], []
    for spend in SPENDS:
        seen = [run.value for run in logbook.runs if run.source == 0 and run.within(spend)]
        advice = [run.value for run in logbook.advice if run.within(spend)]
        plain.append(score(seen))
        advised.append(score(seen + advice[-1:]))
    counts = np.bincount([run.source for run in logbook.runs], minlength=len(task.costs))
    return {
        "regret": np.mean(plain),
        "final": plain[-1],
        "advised": np.mean(advised),
        "unspent": logbook.left if logbook.left > ROUNDING else 0.0,
        "spends": " ".join(f"{spend:.4g}" for spend in counts * task.costs),
        "runs": " ".join(map(str, counts)),
    }
