"""The error of a fit whose cheap source takes only some of the inputs."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray

from mufasa_torch import Campaign
from support import real
from support.tasks import table_task

PROBLEMS = ("concrete", "airfoil")
CHEAP_ROWS, TARGET_ROWS, TEST_ROWS = 150, (10, 20, 40), 400


@cache
def _table(name: str, folder: Path) -> tuple[ndarray, ndarray, ndarray, list[int]]:
    """Designs, the target's and the cheap source's values there, and the inputs that it takes."""
    if name == "concrete":
        task = table_task(folder, *real.TABLES[0], real.MOST_DESIGNS)
        return task.pool, *(each(np.arange(len(task.pool))) for each in task.functions), [0, 1]
    # The coarse airfoil interpolates every other shape weight, and has the smallest network.
    (target, _, smallest), X = real.airfoil().functions, np.random.default_rng(0).random((1000, 17))
    seen = np.arange(0, 8, 2)
    sides = [[np.interp(range(8), seen, x[start + seen]) for x in X] for start in (0, 8)]
    return X, target(X), smallest(np.hstack([*sides, X[:, 16:]])), list(range(0, 17, 2))


def fit_error(name: str, folder: Path, is_declared: bool, seed: int) -> float:
    """The root mean square error at new designs: a geometric mean over the target's sizes."""
    X, target, cheap, taken = _table(name, folder)
    order = np.random.default_rng(seed).permutation(len(X))
    test, own, others = np.split(order, [TEST_ROWS, TEST_ROWS + max(TARGET_ROWS)])
    table, others = pd.DataFrame(X).add_prefix("x"), others[:CHEAP_ROWS]
    source = {"cost": 0.01} | ({"inputs": list(table.columns[taken])} if is_declared else {})
    errors = []
    for count in TARGET_ROWS:
        sources = {"target": 1, "cheap": source}
        campaign = Campaign(dict.fromkeys(table, (0, 1)), sources, "target", "fit", seed=seed)
        campaign.tell(table.iloc[others].assign(source="cheap", y=cheap[others]))
        campaign.tell(table.iloc[own[:count]].assign(source="target", y=target[own[:count]]))
        missed = campaign.predict(table.iloc[test])["mean"] - target[test]
        errors.append(np.sqrt(np.mean(missed**2)))
    return float(np.exp(np.mean(np.log(errors))))
