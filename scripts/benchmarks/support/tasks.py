"""The problems of the benchmark, by set. All are minimised, on the unit cube or on a pool."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.optimize import minimize

from support import generated
from support.generated import Function

# The goal lies this share of `Task.depth` above the optimum.
GOAL_SHARE = 0.01
# The file, the target, the outcome, and the sign that makes it one to minimise.
TABLES = (
    ("cofs", "gcmc", "y", -1),
    ("freesolv", "experiment", "y", -1),
    ("battery", "DFN", "energy_Wh_kg", -1),
    ("bracket", "fem_fine", "stress_MPa", 1),
)
# The number of inputs and the cost ratios of the generated problems.
GENERATED_SIZES = (
    *((d, (10,)) for d in (1, 2, 3, 5)),
    (2, (2,)),
    (3, (30, 5)),
    (4, (100, 20, 10)),
    (8, (30,)),
    (12, (1000, 50, 10, 2)),
)
# The inputs, the rows if it is a pool, and each cheap source's relation and cost ratio.
TUNING = (
    (2, 0, {"faithful": 10}),
    (2, 0, {"shifted": 3}),
    (2, 0, {"deceptive": 20}),
    (3, 0, {"rough": 10}),
    (3, 0, {"useless": 10}),
    (3, 0, {"biased": 1000}),
    (3, 0, {"faithful": 2, "deceptive": 8}),
    (4, 0, {"nonlinear": 20}),
    (4, 0, {"local": 5}),
    (4, 0, {"noisy": 4, "biased": 13}),
    (5, 0, {"deceptive": 10}),
    (5, 0, {"shifted": 10, "rough": 30}),
    (6, 0, {"biased": 2, "useless": 4}),
    (6, 0, {"faithful": 3, "shifted": 10, "local": 100}),
    (7, 0, {"nonlinear": 4, "rough": 13}),
    (8, 0, {"faithful": 10, "biased": 30}),
    (3, 300, {"shifted": 15}),
    (4, 400, {"useless": 3}),
    (4, 500, {"nonlinear": 30, "deceptive": 3000}),
    (5, 500, {"rough": 2.5, "deceptive": 8}),
    (6, 500, {"faithful": 2, "biased": 3.5}),
    (6, 300, {"noisy": 3, "local": 10, "useless": 30}),
    (8, 600, {"biased": 100}),
    (8, 400, {"rough": 20}),
)
# Likewise, for pools that resemble tables of experiments.
MEASURED = (
    (4, 600, {"faithful": 10}),
    (5, 800, {"biased": 2.5, "local": 8}),
    (6, 500, {"nonlinear": 20}),
    (6, 800, {"rough": 2, "deceptive": 4}),
    (8, 800, {"biased": 100}),
    (8, 500, {"useless": 10}),
    (10, 600, {"faithful": 15}),
    (10, 600, {"shifted": 5, "rough": 30}),
    (12, 600, {"local": 20}),
    (14, 600, {"nonlinear": 7}),
)
# The published pairs on which a threshold is looked for.
CONTOURS = ("branin", "himmelblau", "hartmann3", "park91a", "hartmann6")
# Simulators write a number at least this large for a run that has failed.
FAILURE_CODE = 1e20


@dataclass(frozen=True)
class Task:
    """A problem. Source 0 is the target, and costs 1.

    Attributes:
        functions: For each source, a map from `n x d` inputs, or `n` rows of the pool, to `n`.
        optimum: The target's least value.
        depth: How far that lies below its median; zero where only the best row counts.
        pool: The `N x d` candidates, scaled to the unit cube.
        paired_start: How many rows, far apart, all sources are run on before a method starts.
    """

    name: str
    d: int
    functions: list[Function]
    costs: list[float]
    optimum: float
    depth: float
    budget: float
    pool: ndarray | None = None
    paired_start: int = 0
    outcomes: int = 1

    @property
    def names(self) -> list[str]:
        return ["y", *(f"y{column}" for column in range(1, self.outcomes))]

    @property
    def goal(self) -> float:
        return self.optimum + GOAL_SHARE * self.depth

    def campaign_goals(self) -> dict:
        """Further arguments of `Campaign`."""
        return {}

    def best(self, Y: ndarray) -> float:
        """What the target's `n x outcomes` values have reached, to compare with the goal."""
        return np.nan_to_num(Y, nan=np.inf).min()


def box_task(name: str, d: int, functions: list[Function], costs: list[float]) -> Task:
    """A task on the unit cube, whose optimum is found by many local searches."""
    X = np.random.default_rng(0).random((8192, d))
    values = functions[0](X)
    optimum = min(
        minimize(lambda x: functions[0](x[None])[0], start, bounds=[(0, 1)] * d).fun
        for start in X[values.argsort()[:16]]
    )
    budget = 18 if d == 1 else 30 if d <= 4 else 45
    return Task(name, d, functions, costs, optimum, np.median(values) - optimum, budget)


@cache
def published_pairs() -> list[Task]:
    """Pairs from the `mf2` package (van Rijn and Schmitt), at a cost ratio of 10."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "pkg_resources is deprecated")
        import mf2

    names = "forrester bohachevsky booth branin currin himmelblau six_hump_camelback park91a"
    pairs = {name: getattr(mf2, name) for name in (*names.split(), "hartmann6")}
    pairs |= {"hartmann3": mf2.adjustable.hartmann3(0.6), "paciorek": mf2.adjustable.paciorek(0.3)}

    def on_unit_cube(name: str, function: Function) -> Function:
        lower, upper = pairs[name].l_bound, pairs[name].u_bound
        sign = -1 if name == "currin" else 1
        return lambda X: sign * function(lower + X * (upper - lower))

    return [
        box_task(name, pair.ndim, [on_unit_cube(name, f) for f in (pair.high, pair.low)], [1, 0.1])
        for name, pair in pairs.items()
    ]


def faithful(task: Task, seed: int) -> Task:
    """The task with a cheap source that is the target, but for its units and a slight tilt."""
    target = task.functions[0]
    functions = [target, lambda X: 0.8 * target(X) + task.depth * (0.2 + 0.1 * X[:, 0])]
    return replace(task, functions=functions)


def useless(task: Task, seed: int) -> Task:
    """The task with three unrelated sines, in the target's range, as its cheap source."""
    rng = np.random.default_rng([seed, task.d])
    frequencies = rng.standard_normal((task.d, 3))
    frequencies *= rng.uniform(4, 16, 3) / np.linalg.norm(frequencies, axis=0)
    phases = rng.uniform(0, 2 * np.pi, 3)

    def sines(X: ndarray) -> ndarray:
        return task.optimum + task.depth * (1 + np.sin(X @ frequencies + phases).sum(-1) / 2)

    return replace(task, functions=[task.functions[0], sines])


@cache
def generated_tasks(seed: int) -> list[Task]:
    """New problems for each seed: each size, with each relation of its first cheap source."""
    tasks = []
    for size, (d, ratios) in enumerate(GENERATED_SIZES):
        for index, relation in enumerate(generated.RELATIONS):
            rng = np.random.default_rng([seed, size, index])
            shape = generated.SHAPES[(seed + size + index) % len(generated.SHAPES)]
            target = generated.standardised(shape(rng, d), d)
            relations = [relation, *rng.choice(generated.RELATIONS, len(ratios) - 1)]
            sources = [generated.cheap_source(rng, target, d, each) for each in relations]
            name = relation if len(ratios) == 1 else "several"
            costs = [1, *(1 / ratio for ratio in ratios)]
            tasks.append(box_task(name, d, [target, *sources], costs))
    return tasks


@cache
def tuning_tasks(seed: int) -> list[Task]:
    """A few varied problems, new for each seed, with cost ratios like those of real ones."""
    tasks = []
    for index, (d, rows, ratios) in enumerate(TUNING):
        rng = np.random.default_rng([seed, len(GENERATED_SIZES), index])
        shape = generated.SHAPES[(seed + index) % len(generated.SHAPES)]
        target = generated.standardised(shape(rng, d), d)
        functions = [target, *(generated.cheap_source(rng, target, d, each) for each in ratios)]
        costs = [1, *(1 / ratio for ratio in ratios.values())]
        name = f"{d}d" + "-pool" * bool(rows) + "".join(f"-{k}{v}" for k, v in ratios.items())
        if rows:
            pool = rng.random((rows, d))
            columns = [function(pool) for function in functions]
            lookups = [column.__getitem__ for column in columns]
            tasks.append(Task(name, d, lookups, costs, columns[0].min(), 0, 45, pool))
        else:
            tasks.append(box_task(name, d, functions, costs))
    return tasks


@cache
def measured_tasks(seed: int) -> list[Task]:
    """Pools that resemble tables of experiments, new for each seed."""
    tasks = []
    for index, (d, rows, ratios) in enumerate(MEASURED):
        rng = np.random.default_rng([seed, len(GENERATED_SIZES) + 1, index])
        pool, columns = generated.measured_table(rng, d, rows, list(ratios))
        lookups = [column.__getitem__ for column in columns]
        costs = [1, *(1 / ratio for ratio in ratios.values())]
        name = f"{d}d-table" + "".join(f"-{k}{v}" for k, v in ratios.items())
        tasks.append(Task(name, d, lookups, costs, columns[0].min(), 0, 45, pool))
    return tasks


def table_task(
    folder: Path,
    name: str,
    target: str,
    outcome: str,
    sign: int,
    cheap: tuple[str, ...] = (),
    most_designs: int | None = None,
) -> Task:
    """A table with a row for each candidate and source, and with an `id` and a `cost`.

    It may be cut down to some `cheap` sources, and to its first distinct designs.
    """
    table = pd.read_csv(folder / f"{name}.csv", dtype={"source": str})
    inputs = table.loc[:, "id":"source"].iloc[:, :-1].groupby("id").first()
    if most_designs:
        inputs = inputs.drop_duplicates().head(most_designs)
    values = table.pivot(index="id", columns="source", values=outcome).loc[inputs.index]
    values = sign * values.where(values.abs() < FAILURE_CODE)
    sources = [target, *(cheap or values.columns.drop(target))]
    costs = table.groupby("source")["cost"].mean()[sources].to_numpy()
    pool = ((inputs - inputs.min()) / (inputs.max() - inputs.min())).to_numpy()
    functions = [values[source].to_numpy().__getitem__ for source in sources]
    costs = (costs / costs[0]).tolist()
    return Task(name, pool.shape[1], functions, costs, values[target].min(), 0, 45, pool)


@cache
def table_tasks(folder: Path) -> list[Task]:
    return [table_task(folder, *table) for table in TABLES]


SETS: dict[str, Callable[[int, Path], list[Task]]] = {
    "pairs": lambda seed, folder: published_pairs(),
    "faithful": lambda seed, folder: [faithful(task, seed) for task in published_pairs()],
    "useless": lambda seed, folder: [useless(task, seed) for task in published_pairs()],
    "pools": lambda seed, folder: table_tasks(folder),
    # The start of Gantzler, Deshwal, Doppa and Simon (Digital Discovery, 2023).
    "cofs-paired": lambda seed, folder: [replace(table_tasks(folder)[0], paired_start=3)],
    "generated": lambda seed, folder: generated_tasks(seed),
    "tuning": lambda seed, folder: tuning_tasks(seed),
    "tuning-tables": lambda seed, folder: measured_tasks(seed),
    "contours": lambda seed, folder: [task for task in published_pairs() if task.name in CONTOURS],
}
# The sets whose problems change with the seed.
REDRAWN = ("useless", "generated", "tuning", "tuning-tables")
