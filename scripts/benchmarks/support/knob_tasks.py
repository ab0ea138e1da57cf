"""Problems with a fidelity knob and real costs, and a campaign's searches on them."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.test_functions.multi_fidelity import AugmentedHartmann
from numpy import ndarray

from mufasa_torch import Campaign
from mufasa_torch.optim import NoCandidateError
from support import real
from support.logbook import MOST_RUNS
from support.regret import BUDGET, SPENDS
from support.tasks import FAILURE_CODE


@dataclass(frozen=True)
class KnobTask:
    """A problem to minimise on the unit cube, or on a pool. The target's mean cost is 1.

    Attributes:
        evaluate: Maps `d` inputs and a setting to the value and the cost.
        knob: As a campaign takes it.
        levels: The mean cost of each of three fixed settings, the target's first.
        depth: From the optimum to the median design.
    """

    d: int
    evaluate: Callable[[ndarray, float], tuple[float, float]]
    knob: dict
    levels: dict[float, float]
    optimum: float
    depth: float
    pool: ndarray | None = None

    @property
    def target(self) -> float:
        return self.knob["target"]

    @property
    def names(self) -> list[str]:
        return [f"x{column}" for column in range(self.d)]


class Meter:
    """Evaluates a task, and keeps the spend and the value of each run of the target."""

    def __init__(self, task: KnobTask) -> None:
        self.task, self.spent, self.runs = task, 0.0, 0
        self.seen: list[tuple[float, float]] = []

    def __call__(self, x: ndarray, setting: float, paid: float = 0.0) -> tuple[float, float]:
        """The value and the cost, of which a run that is continued has `paid` a part."""
        y, cost = self.task.evaluate(x, setting)
        self.spent, self.runs = self.spent + max(cost - paid, 0.0), self.runs + 1
        if setting == self.task.target and np.isfinite(y):
            self.seen.append((self.spent, y))
        return y, cost

    def figures(self) -> dict[str, float]:
        def regret(spend: float) -> float:
            values = [y for spent, y in self.seen if spent <= spend + 1e-9]
            return max(min(values) - self.task.optimum, 0) / self.task.depth if values else 1.0

        regrets = list(map(regret, SPENDS))
        counts = {"runs": self.runs, "target_runs": len(self.seen)}
        return {"score": np.mean(regrets), "final": regrets[-1], "spent": self.spent} | counts


def lcbench(path: Path, code: int) -> KnobTask:
    """The knob is the number of epochs, and the cost the surrogate's training time."""
    plain, sample = real.lcbench(path, code), np.random.default_rng(0).random((1024, 7))
    costs = {n: real.lcbench_outputs(path, code, n, sample)[:, 0].mean() for n in real.EPOCH_COSTS}

    def evaluate(x: ndarray, epochs: float) -> tuple[float, float]:
        seconds, accuracy = real.lcbench_outputs(path, code, int(epochs), x[None])[0, :2]
        return -accuracy, seconds / costs[52]

    knob = {"type": "integer", "low": 1, "high": 52, "target": 52}
    levels = {epochs: cost / costs[52] for epochs, cost in costs.items()}
    return KnobTask(7, evaluate, knob, levels, plain.optimum, plain.depth)


def solar10(folder: Path) -> KnobTask:
    """The first distinct designs of the table, at its ten settings and its published times."""
    table = pd.read_csv(folder / "solar10.csv")
    inputs = table.loc[:, "id":"source"].iloc[:, :-1].groupby("id").first()
    inputs = inputs.drop_duplicates().head(real.MOST_DESIGNS)
    values, costs = (
        table.pivot(index="id", columns="source", values=name).loc[inputs.index]
        for name in ("storage_cost", "cost")
    )
    values, costs = values.where(values.abs() < FAILURE_CODE), costs / costs[1.0].mean()
    pool = ((inputs - inputs.min()) / (inputs.max() - inputs.min())).to_numpy()

    def evaluate(x: ndarray, setting: float) -> tuple[float, float]:
        row = np.abs(pool - x).max(axis=1).argmin()
        return values[setting].iloc[row], costs[setting].iloc[row]

    knob = {"type": "values", "values": values.columns.tolist(), "target": 1.0}
    levels, best = {s: costs[s].mean() for s in (1.0, 0.5, 0.1)}, values[1.0].min()
    return KnobTask(5, evaluate, knob, levels, best, values[1.0].median() - best, pool)


def hartmann(fixed_cost: float) -> KnobTask:
    """BoTorch's `AugmentedHartmann`, where a run costs a fixed amount plus its setting."""
    function = AugmentedHartmann()

    def cost(setting: float) -> float:
        return (fixed_cost + setting) / (fixed_cost + 1)

    def evaluate(x: ndarray, setting: float) -> tuple[float, float]:
        return function(torch.tensor([[*x, setting]], dtype=torch.double)).item(), cost(setting)

    sample = np.column_stack([np.random.default_rng(0).random((8192, 6)), np.ones(8192)])
    best, knob = function.optimal_value, {"low": 0.0, "high": 1.0, "target": 1.0}
    depth = function(torch.tensor(sample)).median().item() - best
    return KnobTask(6, evaluate, knob, {s: cost(s) for s in (1.0, 0.5, 0.0)}, best, depth)


@cache
def load(name: str, folder: Path, yahpo: Path) -> KnobTask:
    """`hartmann` has the fixed cost of BoTorch's tutorial, and `hartmann-cheap` its default one."""
    if name.startswith("lcbench"):
        return lcbench(yahpo, int(name.removeprefix("lcbench") or real.REPORTED_CODE))
    return (
        solar10(folder)
        if name == "solar10"
        else hartmann({"hartmann": 5.0, "hartmann-cheap": 0.01}[name])
    )


def new_campaign(task: KnobTask, has_knob: bool, seed: int) -> Campaign:
    sources: dict = {str(setting): cost for setting, cost in task.levels.items()}
    if has_knob:
        sources = {str(task.target): {"cost": 1.0, "fidelity": {"setting": task.knob}}}
    pool = None if task.pool is None else pd.DataFrame(task.pool, columns=task.names)
    inputs = dict.fromkeys(task.names, (0, 1))
    return Campaign(inputs, sources, str(task.target), seed=seed, candidates=pool)


def _search(meter: Meter, seed: int, has_knob: bool, is_told: bool) -> None:
    task, campaign = meter.task, new_campaign(meter.task, has_knob, seed)
    with suppress(NoCandidateError):
        while meter.spent < BUDGET and meter.runs < MOST_RUNS:
            left = {
                "remaining_budget": BUDGET - meter.spent,
                "remaining_iterations": MOST_RUNS - meter.runs,
            }
            (row,) = campaign.ask(**left).to_dict("records")
            setting = row["setting"] if has_knob else float(row["source"])
            y, cost = meter(np.array([row[name] for name in task.names]), setting)
            campaign.tell(row | {"y": y} | ({"cost": cost} if is_told else {}))


def with_knob(meter: Meter, seed: int) -> None:
    _search(meter, seed, has_knob=True, is_told=True)


def with_levels(meter: Meter, seed: int) -> None:
    _search(meter, seed, has_knob=False, is_told=False)


def with_told_levels(meter: Meter, seed: int) -> None:
    _search(meter, seed, has_knob=False, is_told=True)


def step_seconds(task: KnobTask, has_knob: bool, seed: int, steps: int = 10) -> float:
    """The mean time of a step, fit included, after the same 60 runs at the three settings.

    With the knob, the costs are told too, and so are learned.
    """
    campaign, rng = new_campaign(task, has_knob, seed), np.random.default_rng(seed)

    def tell(x: ndarray, setting: float) -> None:
        y, cost = task.evaluate(x, setting)
        row = dict(zip(task.names, x, strict=True)) | {"y": y, "source": str(setting)}
        own = {"source": str(task.target), "setting": setting, "cost": cost}
        campaign.tell(row | own if has_knob else row)

    for setting in np.repeat([*task.levels][::-1], [35, 15, 10]).tolist():
        tell(rng.random(task.d), setting)
    seconds = []
    for setting in rng.choice([*task.levels], steps + 1).tolist():
        start = time.process_time()
        campaign.withdraw(campaign.ask())
        seconds.append(time.process_time() - start)
        tell(rng.random(task.d), setting)
    return float(np.mean(seconds[1:]))
