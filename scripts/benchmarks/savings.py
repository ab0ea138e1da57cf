"""Measure what cheap sources save, on problems that the defaults were not tuned on.

    python scripts/benchmarks savings pairs faithful useless --methods default alone botorch
    python scripts/benchmarks savings pools cofs-paired --data FOLDER
    python scripts/benchmarks savings constrained-pools front --methods default alone --data FOLDER
    python scripts/benchmarks savings constrained-pairs --methods default mfsego
    python scripts/benchmarks savings pairs --measure fit --methods default fill-50 fill-75 fill-100
    python scripts/benchmarks savings pairs --measure stop --most-inputs 4
    python scripts/benchmarks savings contours --measure threshold --methods default fit --over fit
    python scripts/benchmarks savings real --measure regret --data FOLDER --yahpo lcbench.onnx \\
        --methods default botorch engineer botorch-mf --out real.csv
    python scripts/benchmarks savings --report real.csv --over botorch-mf

The sets to tune on are `tuning`, `tuning-tables`, `lcbench-tuning` and `generated`. A figure is the
mean over the seeds, and "all" the geometric mean of those over the problems. A ratio of regrets
adds 0.02 to both. The published pairs, the simulators and MFSEGO need the `benchmarks` extra.
"""

import argparse
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import pandas as pd
import torch

from support import designs, real, regret, tasks
from support.endings import FILLINGS, fit_error, misjudged_share, stop_at_goal
from support.knowledge_gradient import EFFORTS
from support.searches import SEARCHES, cost_to_goal
from support.summaries import KEYS, summary

SETS = tasks.SETS | designs.SETS
# Each measure's function and its methods.
MEASURES = {
    "search": (cost_to_goal, [*SEARCHES]),
    "regret": (regret.regret, [*regret.METHODS]),
    "fit": (fit_error, ["default", *FILLINGS]),
    "stop": (stop_at_goal, ["default"]),
    "threshold": (misjudged_share, ["default", "fit"]),
}
TABLE_SETS = {"pools", "cofs-paired", "constrained-pools", "front", "real"}


def tasks_of(options: argparse.Namespace, name: str, seed: int) -> list[tasks.Task]:
    if name in real.SETS:
        return real.SETS[name](options.data, options.yahpo)
    return SETS[name](seed, options.data)


def planned(options: argparse.Namespace, name: str) -> Iterator[tuple[dict, str]]:
    """The keys and the method of each run of a set, seed by seed, so that any part is balanced."""
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for number, task in enumerate(tasks_of(options, name, seed)):
            is_named = options.problems is None or task.name in options.problems
            if is_named and task.d <= options.most_inputs:
                for method in options.methods:
                    label = f"{method}:{options.label}" if options.label else method
                    keys = options.measure, name, task.name, number, label, seed
                    yield dict(zip(KEYS, keys, strict=True)), method


def measure(options: argparse.Namespace, keys: dict, method: str) -> dict:
    """The record of one run."""
    torch.set_num_threads(1)
    task = tasks_of(options, keys["set"], keys["seed"])[keys["number"]]
    extras = {"most_seconds": options.most_seconds} if options.most_seconds else {}
    extras |= (
        {"effort": options.effort, "noise": options.noise} if options.measure == "regret" else {}
    )
    start = time.process_time()
    figures = MEASURES[options.measure][0](task, method, keys["seed"], **extras)
    return keys | figures | {"seconds": time.process_time() - start}


def as_they_end(options: argparse.Namespace, runs: list[tuple[dict, str]]) -> Iterator[dict]:
    if options.workers == 1:
        yield from (measure(options, *run) for run in runs)
        return
    with ProcessPoolExecutor(options.workers) as executor:
        jobs = [executor.submit(measure, options, *run) for run in runs]
        yield from (job.result() for job in as_completed(jobs))


def report(records: pd.DataFrame, over: str) -> None:
    for (figure, name), part in records.groupby(["measure", "set"], sort=False):
        print(f"== {name}: {figure} ==\n{summary(part, over, name in tasks.REDRAWN)}\n", flush=True)


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    names = [*SETS, *real.SETS]
    parser.add_argument("sets", nargs="*", help=", ".join(names))
    parser.add_argument("--measure", choices=MEASURES, default="search")
    parser.add_argument("--methods", nargs="+", default=["default"])
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--problems", nargs="+", help="only those of these names")
    parser.add_argument("--most-inputs", type=int, default=100)
    parser.add_argument("--most-seconds", type=float, help="of CPU time, for each search")
    parser.add_argument("--effort", choices=EFFORTS, default="lean", help="of botorch-mf")
    parser.add_argument("--noise", type=float, default=0, help="of the target, over its median gap")
    parser.add_argument("--data", type=Path, help="the folder of the tables")
    parser.add_argument("--yahpo", type=Path, help="the file lcbench.onnx of YAHPO Gym")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, help="a CSV file to add runs to; those in it are kept")
    parser.add_argument("--label", help="records the methods as METHOD:LABEL, to compare versions")
    parser.add_argument("--report", type=Path, nargs="+", help="run nothing, and show these files")
    parser.add_argument("--over", default="botorch", help="the method that ratios are taken over")
    options = parser.parse_args()
    sets, methods = {*options.sets}, MEASURES[options.measure][1]
    if not sets <= {*names} or not (sets or options.report):
        parser.error(f"the sets are {names}")
    if options.report:
        return options
    if not {*options.methods} <= {*methods}:
        parser.error(f"the methods of this measure are {methods}")
    if sets & TABLE_SETS and options.data is None:
        parser.error("tables need --data")
    if sets & real.SETS.keys() and options.yahpo is None:
        parser.error("lcbench needs --yahpo")
    is_search = options.measure in ("search", "regret")
    if sets & {*TABLE_SETS, "tuning", "tuning-tables"} and (
        not is_search or "mfsego" in options.methods
    ):
        parser.error("sets with pools serve only searches other than MFSEGO")
    if sets & designs.SETS.keys() and not is_search:
        parser.error("problems with several outcomes serve only searches")
    if options.most_seconds and options.measure != "search":
        parser.error("--most-seconds serves only the measure `search`")
    if options.noise and (options.measure != "regret" or sets & designs.SETS.keys()):
        parser.error("--noise serves only the measure `regret`, with one outcome")
    if "cofs-paired" in sets and options.measure != "search":
        parser.error("a paired start serves only the measure `search`")
    return options


def read_records(path: Path) -> pd.DataFrame:
    records = pd.read_csv(path)
    if not {*KEYS} <= {*records}:
        raise SystemExit(f"{path} lacks some of the columns {KEYS}.")
    return records


def main() -> None:
    options = read_options()
    if options.report:
        records = pd.concat(map(read_records, options.report), ignore_index=True)
        records = records.drop_duplicates(KEYS, keep="last")
        if options.sets:
            records = records[records["set"].isin(options.sets)]
        if options.problems:
            records = records[records["problem"].isin(options.problems)]
        report(records, options.over)
        return
    out = options.out
    records = read_records(out).to_dict("records") if out and out.exists() else []
    if any(record["measure"] != options.measure for record in records):
        raise SystemExit(f"{out} holds another measure.")
    done = {tuple(record[key] for key in KEYS) for record in records}
    for name in options.sets:
        runs = [run for run in planned(options, name) if tuple(run[0].values()) not in done]
        for record in as_they_end(options, runs):
            records.append(record)
            if out:
                pd.DataFrame([record]).to_csv(out, mode="a", header=not out.exists(), index=False)
        if records:
            report(pd.DataFrame(records).query("set == @name"), options.over)


if __name__ == "__main__":
    main()
