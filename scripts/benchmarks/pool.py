"""Measure the time and memory of one adaptive `ask` against the size of the pool.

Each size runs in a process of its own, so that its peak memory is its own. The exit status is 1
if the peak passes 2 GB, or if the time for each candidate grows with the pool.

    python scripts/benchmarks pool [--sizes 12500 25000 50000 100000]
"""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

MEMORY_LIMIT_GB = 2.0
GROWTH_LIMIT = 1.5  # Of the time for each candidate, from any smaller pool to the largest.


def measure(size: int, inputs: int, observations: int, goal: str) -> tuple[float, float]:
    """The seconds that scoring the pool takes, and the peak memory of the process in GB."""
    import numpy as np
    import pandas as pd

    from mufasa_torch import Campaign

    points = np.random.default_rng(0).random((size, inputs))
    pool = pd.DataFrame(points).add_prefix("x").assign(id=[f"m{i}" for i in range(size)])
    campaign = Campaign(sources={"hf": 20, "lf": 1}, target="hf", goal=goal, candidates=pool)
    seen = points[:observations]
    is_target = np.arange(observations) % 5 == 0
    y = np.sin(3 * seen).sum(axis=1) + np.where(is_target, 0, 0.3 * seen[:, 0])
    campaign.tell(pool[:observations].assign(source=np.where(is_target, "hf", "lf"), y=y))
    _ = campaign.model  # The fit does not depend on the pool, so it is left out of the time.

    start = time.perf_counter()
    campaign.ask()
    seconds = time.perf_counter() - start
    if campaign.explain()["score: hf"].isna().any():
        raise SystemExit("Too few observations: the step came from the start design.")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[12_500, 25_000, 50_000, 100_000])
    parser.add_argument("--inputs", type=int, default=14)
    parser.add_argument("--observations", type=int, default=100)
    parser.add_argument("--goals", nargs="+", default=["maximize", "fit"])
    options = parser.parse_args()
    if len(set(options.sizes)) < 2:
        parser.error("it takes two sizes to see how the time grows")

    print("| goal | candidates | seconds | µs for each | peak GB |\n|---|---|---|---|---|")
    passed = True
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=context, max_tasks_per_child=1) as executor:
        for goal in options.goals:
            each = []
            for size in sorted(options.sizes):
                task = executor.submit(measure, size, options.inputs, options.observations, goal)
                seconds, peak = task.result()
                each.append(1e6 * seconds / size)
                print(f"| {goal} | {size:,} | {seconds:.2f} | {each[-1]:.1f} | {peak:.2f} |")
                passed &= peak < MEMORY_LIMIT_GB
            passed &= each[-1] <= GROWTH_LIMIT * min(each[:-1])
    print("Under 2 GB, and linear in time." if passed else "Over 2 GB, or not linear in time.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
