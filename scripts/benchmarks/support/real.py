"""Real problems: four tables, an airfoil, and the tuning of a neural network."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.optimize import differential_evolution

from support.tasks import Task, table_task

MOST_DESIGNS = 1000
# The file, the target, the outcome, the sign that makes it one to minimise, and the cheap sources.
TABLES = (
    ("concrete", "test", "strength", -1, ("abrams",)),
    ("drug_screen", "dose_response", "activity", -1, ("single_dose",)),
    ("solar10", "1", "storage_cost", 1, ("0.5", "0.1")),
    ("wind_yaw", "cumulative_curl", "power_MW", -1, ("gauss", "jensen")),
)
# NeuralFoil's networks, with assumed costs.
AIRFOIL_COSTS = {"xxxlarge": 1, "medium": 0.1, "xxsmall": 0.03}
# The best lift over drag is an estimate.
AIRFOIL_BEST, AIRFOIL_MEDIAN = 195, 73.5
# The bounds of each input, whether its scale is logarithmic, and whether it is whole.
LCBENCH_INPUTS = {
    "batch_size": (16, 512, True, True),
    "learning_rate": (1e-4, 0.1, True, False),
    "momentum": (0.1, 0.99, False, False),
    "weight_decay": (1e-5, 0.1, False, False),
    "num_layers": (1, 5, False, True),
    "max_units": (64, 1024, True, True),
    "max_dropout": (0, 1, False, False),
}
EPOCH_COSTS = {52: 1, 13: 0.271, 3: 0.076}
# The surrogate's codes of OpenML tasks. The one to report on is task 168330.
REPORTED_CODE, TUNING_CODES = 18, range(1, 18)
LCBENCH_BEST, LCBENCH_MEDIAN = 76.72, 54.42


def airfoil() -> Task:
    """Lift over drag at Re = 1e6 by NeuralFoil (Sharpe), from 16 shape weights and the angle."""
    import neuralfoil

    def loss(network: str, X: ndarray) -> ndarray:
        shape = {
            "upper_weights": 0.1 + 0.25 * X[:, :8].T,
            "lower_weights": -0.2 + 0.25 * X[:, 8:16].T,
            "leading_edge_weight": 0.0,
            "TE_thickness": 0.0,
        }
        aero = neuralfoil.get_aero_from_kulfan_parameters(
            shape, 10 * X[:, 16], 1e6, model_size=network
        )
        return -aero["CL"] / aero["CD"]

    functions, costs = [partial(loss, each) for each in AIRFOIL_COSTS], [*AIRFOIL_COSTS.values()]
    return Task("airfoil", 17, functions, costs, -AIRFOIL_BEST, AIRFOIL_BEST - AIRFOIL_MEDIAN, 45)


@cache
def _surrogate(path: Path) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(str(path), options)


def lcbench_outputs(path: Path, code: int, epoch: int, X: ndarray) -> ndarray:
    """The surrogate's outputs at `n x 7` inputs: the seconds of training, the accuracy, ...."""
    columns = [np.full(len(X), epoch)]
    for x, (low, high, is_log, is_whole) in zip(X.T, LCBENCH_INPUTS.values(), strict=True):
        value = low * (high / low) ** x if is_log else low + (high - low) * x
        columns.append(value.round() if is_whole else value)
    inputs = {
        "x_cat": np.full((len(X), 1), code, np.int32),
        "x_cont": np.column_stack(columns).astype(np.float32),
    }
    return _surrogate(path).run(None, inputs)[0].astype(float)


def _minus_accuracy(path: Path, code: int, epoch: int, X: ndarray) -> ndarray:
    return -lcbench_outputs(path, code, epoch, X)[:, 1]


def lcbench(path: Path, code: int) -> Task:
    """A network's accuracy on one task of LCBench, by YAHPO Gym's surrogate in the file `path`."""
    functions, d = [partial(_minus_accuracy, path, code, epoch) for epoch in EPOCH_COSTS], 7
    if code == REPORTED_CODE:
        name, optimum, median = "lcbench", -LCBENCH_BEST, -LCBENCH_MEDIAN
    else:
        X = np.random.default_rng(0).random((4096, d))
        values = functions[0](X)
        # Whole inputs make steps, on which a search by gradients would stall.
        found = differential_evolution(
            lambda columns: functions[0](columns.T),
            [(0, 1)] * d,
            init=X[values.argsort()[:64]],
            maxiter=80,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=0,
        )
        name, optimum, median = f"lcbench{code}", found.fun, np.median(values)
    return Task(name, d, functions, [*EPOCH_COSTS.values()], optimum, median - optimum, 45)


@cache
def real_tasks(folder: Path, yahpo: Path) -> list[Task]:
    tables = [table_task(folder, *table, MOST_DESIGNS) for table in TABLES]
    return sorted([airfoil(), lcbench(yahpo, REPORTED_CODE), *tables], key=lambda task: task.name)


@cache
def lcbench_tasks(yahpo: Path) -> list[Task]:
    return [lcbench(yahpo, code) for code in TUNING_CODES]


SETS: dict[str, Callable[[Path, Path], list[Task]]] = {
    "real": real_tasks,
    "lcbench-tuning": lambda folder, yahpo: lcbench_tasks(yahpo),
}
