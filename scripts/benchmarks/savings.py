"""Measure what cheap sources save, on problems that the defaults were not tuned on.

    python scripts/benchmarks savings pairs faithful useless --methods default alone botorch
    python scripts/benchmarks savings pools cofs-paired --data FOLDER
    python scripts/benchmarks savings constrained-pools front --methods default alone --data FOLDER
    python scripts/benchmarks savings constrained-pairs --methods default mfsego
    python scripts/benchmarks savings pairs --measure fit --methods default fill-50 fill-75 fill-100
    python scripts/benchmarks savings pairs --measure stop --most-inputs 4
    python scripts/benchmarks savings generated --seeds 3    # the set to tune on

A figure is the mean over the seeds, and "all" the geometric mean of those over the problems.
The sets of published pairs and MFSEGO need the `benchmarks` extra.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from support import designs, tasks
from support.endings import FILLINGS, fit_error, stop_at_goal
from support.searches import SEARCHES, cost_to_goal

SETS = tasks.SETS | designs.SETS
MEASURES = {"search": cost_to_goal, "fit": fit_error, "stop": stop_at_goal}


def measure(options: argparse.Namespace, name: str, method: str, seed: int) -> list[dict]:
    """A record for each problem of a set."""
    torch.set_num_threads(1)
    records = []
    for task in SETS[name](seed, options.data):
        is_named = options.problems is None or task.name in options.problems
        if is_named and task.d <= options.most_inputs:
            start = time.process_time()
            limit = {"most_seconds": options.most_seconds} if options.most_seconds else {}
            figures = MEASURES[options.measure](task, method, seed, **limit)
            keys = {"set": name, "problem": task.name, "method": method, "seed": seed}
            records.append(keys | figures | {"seconds": time.process_time() - start})
    return records


def summary(records: pd.DataFrame) -> pd.DataFrame:
    """A row for each problem of one set and one for all, and columns by figure and method."""
    figures = records.drop(columns=["set", "seed"]).groupby(["problem", "method"], sort=False)
    table = figures.mean().unstack("method")
    table.loc["all"] = [
        values.mean() if figure in ("missed", "cut", "seconds") else np.exp(np.log(values).mean())
        for (figure, _), values in table.items()
    ]
    return table


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sets", nargs="+", choices=SETS)
    parser.add_argument("--measure", choices=MEASURES, default="search")
    parser.add_argument("--methods", nargs="+", choices=[*SEARCHES, *FILLINGS], default=["default"])
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--problems", nargs="+", help="only those of these names")
    parser.add_argument("--most-inputs", type=int, default=100)
    parser.add_argument("--most-seconds", type=float, help="of CPU time, for each search")
    parser.add_argument("--data", type=Path, help="the folder of the tables")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, help="a CSV file for the figures of every run")
    options = parser.parse_args()
    known = {"search": [*SEARCHES], "fit": ["default", *FILLINGS], "stop": ["default"]}
    if not {*options.methods} <= {*known[options.measure]}:
        parser.error(f"the methods of this measure are {known[options.measure]}")
    if {"pools", "cofs-paired", "constrained-pools", "front"} & {*options.sets} and (
        options.data is None or options.measure != "search" or "mfsego" in options.methods
    ):
        parser.error("tables need --data, and serve only searches other than MFSEGO")
    if options.measure != "search" and (options.most_seconds or designs.SETS.keys() & options.sets):
        parser.error("--most-seconds and problems with several outcomes serve only searches")

    seeds, records = range(options.first_seed, options.first_seed + options.seeds), []
    with ProcessPoolExecutor(options.workers) as executor:
        for name in options.sets:
            jobs = [
                executor.submit(measure, options, name, method, seed)
                for method in options.methods
                for seed in seeds
            ]
            records.append(pd.DataFrame([record for job in jobs for record in job.result()]))
            table = summary(records[-1]).to_string(float_format="{:.3g}".format)
            print(f"{name}\n{table}\n", flush=True)
            if options.out:
                pd.concat(records).to_csv(options.out, index=False)


if __name__ == "__main__":
    main()
