"""Measure what a fidelity knob, learned costs and declared inputs are worth.

    python scripts/benchmarks knobs lcbench --methods knob levels optuna --yahpo lcbench.onnx
    python scripts/benchmarks knobs solar10 --methods knob levels --data FOLDER
    python scripts/benchmarks knobs hartmann --methods knob botorch --seeds 3 --effort lean
    python scripts/benchmarks knobs concrete airfoil --methods declared undeclared --data FOLDER
    python scripts/benchmarks knobs step --methods knob levels --yahpo lcbench.onnx

A search has a budget of 20 runs of the target at their mean cost, and scores the regret of
`savings` by the costs really spent. `knob` has the knob and is told each run's cost. `levels` has
three fixed settings at their mean costs, and `levels-told` is told the real ones too. A fit scores
its root mean square error, and `step` the CPU seconds of an `ask`. Ratios are of the first method
over each other, with 0.02 added to both regrets. Tune only on `lcbench1` to `lcbench17`.
"""

import argparse
import time
from pathlib import Path

import pandas as pd
import torch

from support import knob_peers, knob_tasks, lacked_inputs
from support.knowledge_gradient import EFFORTS

SEARCHES = {
    "knob": knob_tasks.with_knob,
    "levels": knob_tasks.with_levels,
    "levels-told": knob_tasks.with_told_levels,
    "optuna": knob_peers.with_hyperband,
    "botorch": knob_peers.with_knowledge_gradient,
}
KEYS = ["problem", "method", "seed"]


def measure(options: argparse.Namespace, problem: str, method: str, seed: int) -> dict:
    if problem in lacked_inputs.PROBLEMS:
        return {"score": lacked_inputs.fit_error(problem, options.data, method == "declared", seed)}
    if problem == "step":
        task = knob_tasks.load("lcbench1", options.data, options.yahpo)
        return {"score": knob_tasks.step_seconds(task, method == "knob", seed)}
    meter = knob_tasks.Meter(knob_tasks.load(problem, options.data, options.yahpo))
    extras = {"effort": EFFORTS[options.effort]} if method == "botorch" else {}
    start = time.process_time()
    SEARCHES[method](meter, seed, **extras)
    return meter.figures() | {"seconds": time.process_time() - start}


def report(records: pd.DataFrame, methods: list[str]) -> None:
    for problem, own in records[records["method"].isin(methods)].groupby("problem", sort=False):
        by_method = own.drop(columns=["problem", "seed"]).dropna(axis=1).groupby("method")
        table = by_method.mean().assign(error=by_method["score"].sem(), seeds=by_method.size())
        floor = 0.02 if "spent" in table else 0.0
        table["ratio"] = (table["score"].get(methods[0], float("nan")) + floor) / (
            table["score"] + floor
        )
        print(f"== {problem} ==\n{table.round(3).to_string()}\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("problems", nargs="+")
    choices = [*SEARCHES, "declared", "undeclared"]
    parser.add_argument("--methods", nargs="+", choices=choices, default=["knob", "levels"])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--effort", choices=EFFORTS, default="lean", help="of botorch")
    parser.add_argument("--data", type=Path, help="the folder of the tables")
    parser.add_argument("--yahpo", type=Path, help="the file lcbench.onnx of YAHPO Gym")
    parser.add_argument("--out", type=Path, help="a CSV file to add runs to; those in it are kept")
    options = parser.parse_args()
    for problem in options.problems:
        is_fit = problem in lacked_inputs.PROBLEMS
        if any((method in SEARCHES) == is_fit for method in options.methods):
            parser.error(f"{problem} takes {'declared and undeclared' if is_fit else [*SEARCHES]}")
        if problem in ("solar10", "concrete") and options.data is None:
            parser.error(f"{problem} needs --data")
        if problem.startswith(("lcbench", "step")) and options.yahpo is None:
            parser.error(f"{problem} needs --yahpo")
    torch.set_num_threads(1)
    out = options.out
    records = pd.read_csv(out).to_dict("records") if out and out.exists() else []
    done = {tuple(record[key] for key in KEYS) for record in records}
    for seed in range(options.seeds):
        for keys in ((p, m, seed) for p in options.problems for m in options.methods):
            if keys not in done:
                records.append(dict(zip(KEYS, keys, strict=True)) | measure(options, *keys))
                if out:
                    pd.DataFrame(records).to_csv(out, index=False)
    report(pd.DataFrame(records).query("problem in @options.problems"), options.methods)


if __name__ == "__main__":
    main()
