"""What `Campaign.run` has to show when it ends: the error of a fit or a contour, or a stop."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from mufasa_torch.utils.designs import box_design
from support.generated import Function
from support.searches import new_campaign
from support.tasks import GOAL_SHARE, Task

FIT_BUDGET = 20
# The share of the budget that each space-filling design gives the target.
FILLINGS = {"fill-50": 0.5, "fill-75": 0.75, "fill-100": 1.0}
# The share of the domain that lies below the threshold.
SHARE_BELOW = 0.25
# A threshold's budget. With more, a fit in two inputs leaves nothing to misjudge.
BUDGET_PER_INPUT = 4


def fit_error(task: Task, method: str, seed: int) -> dict[str, float]:
    """The root mean square error of `predict`, over the target's spread, at a cost of 20."""
    campaign = new_campaign(task, seed, "fit")
    if method == "default":
        campaign.run(_by_name(task), FIT_BUDGET, progress=False)
    else:
        cheap_share = (1 - FILLINGS[method]) / (len(task.costs) - 1)
        for source, (function, cost) in enumerate(zip(task.functions, task.costs, strict=True)):
            size = round(FIT_BUDGET * (cheap_share if source else FILLINGS[method]) / cost)
            X = box_design("sobol", size, task.d, np.random.default_rng([seed, source]))
            if size:
                campaign.tell(_frame(X).assign(source=str(source), y=function(X)))
    X = np.random.default_rng(1).random((1024, task.d))
    truth = task.functions[0](X)
    errors = campaign.predict(_frame(X))["mean"].to_numpy() - truth
    return {"error": np.sqrt(np.mean(errors**2)) / truth.std()}


def misjudged_share(task: Task, method: str, seed: int) -> dict[str, float]:
    """The share of the domain that `predict` puts on the wrong side of a threshold."""
    X = np.random.default_rng(1).random((8192, task.d))
    truth = task.functions[0](X)
    threshold = float(np.quantile(truth, SHARE_BELOW))
    if method == "fit":
        campaign = new_campaign(task, seed, "fit")
    else:
        campaign = new_campaign(task, seed, "threshold", threshold=threshold)
    rows = campaign.run(_by_name(task), BUDGET_PER_INPUT * task.d, progress=False)
    is_above = campaign.predict(_frame(X))["mean"].to_numpy() > threshold
    return {"misjudged": np.mean(is_above != (truth > threshold)), "cost": rows["cost"].sum()}


def stop_at_goal(task: Task, method: str, seed: int) -> dict[str, float]:
    """With the goal as its tolerance: what a run spends, and what it had spent at the goal."""
    campaign, tolerance = new_campaign(task, seed), GOAL_SHARE * task.depth
    rows = campaign.run(_by_name(task), 2 * task.budget, 1000, tolerance=tolerance, progress=False)
    spent = rows["cost"].cumsum()
    at_goal = spent[(rows["source"] == "0") & (rows["y"] <= task.goal)]
    first = at_goal.iloc[0] if len(at_goal) else np.nan
    return {"cost": spent.iloc[-1], "cost at goal": first, "missed": at_goal.empty}


def _by_name(task: Task) -> dict[str, Callable[..., float]]:
    def at(function: Function, **inputs: float) -> float:
        return function(np.array([[*inputs.values()]]))[0]

    return {str(source): partial(at, function) for source, function in enumerate(task.functions)}


def _frame(X: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(X).add_prefix("x")
