"""Measure what a large table of cheap rows costs a campaign, and what it gains.

The target is a sum of twelve plane waves on six inputs, which 1,000 rows do not resolve. It has 40
rows, and the cheap source is a scaled and tilted copy. Each size runs in a process of its own, on
one thread, and times are those of the processor. The exit status is 1 if a limit is missed.

    python scripts/benchmarks scale [--noise 0.3]
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

NAMES = [f"x{i}" for i in range(6)]
STUDY = "\n".join(
    ['goal = "minimize"', 'target = "hf"', "[sources]", "hf = 50", "lf = 1", "[inputs]"]
    + [f"{name} = [0, 1]" for name in NAMES]
)
WAVES = np.random.default_rng(0).normal(0, 2.6, (len(NAMES) + 1, 12))
ACCURACY_SIZES, GROWTH_SIZES = (1000, 50_000), (20_000, 200_000)


def target(x: np.ndarray) -> np.ndarray:
    """Its standard deviation is about 1."""
    return np.sin(x @ WAVES[1:] + WAVES[0]).sum(-1) / 6**0.5


def table(size: int, noise: float, seed: int) -> pd.DataFrame:
    dear, cheap, errors = (np.random.default_rng([seed, k]) for k in range(3))
    x, at = cheap.random((size, len(NAMES))), dear.random((40, len(NAMES)))
    y = 0.8 * (target(x) + errors.normal(0, noise, size)) + 0.2 * (1 + x[:, 0])
    parts = [(x, "lf", y), (at, "hf", target(at))]
    frames = [pd.DataFrame(x, columns=NAMES).assign(source=name, y=y) for x, name, y in parts]
    return pd.concat(frames, ignore_index=True)


def measure(size: int, noise: float, seed: int) -> dict[str, float]:
    """The seconds of each call, the peak memory in GB up to the first `ask`, and the error."""
    import torch

    from mufasa_torch import Campaign
    from mufasa_torch.campaign.files import read_runs

    torch.set_num_threads(1)
    found: dict[str, float] = {}

    def timed(name: str, call: Callable[[], object]) -> None:
        start = time.process_time()
        call()
        found[name] = time.process_time() - start

    for rows in (10, size):  # The first pays for the imports that wait until they are needed.
        campaign = Campaign(dict.fromkeys(NAMES, (0, 1)), {"hf": 50, "lf": 1}, "hf")
        runs = table(rows, noise, seed)
        timed("tell", lambda: campaign.tell(runs))  # noqa: B023
        timed("first ask", campaign.ask)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    found["peak GB"] = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    if size in ACCURACY_SIZES:
        x = np.random.default_rng([seed, 3]).random((1000, len(NAMES)))
        predicted = campaign.predict(pd.DataFrame(x, columns=NAMES))
        errors = (predicted["mean"] - target(x)).abs()
        found["error"] = np.sqrt(np.mean(errors**2)) / target(x).std()
        found["coverage"] = np.mean(errors < 1.96 * predicted["std"])
        return found

    with TemporaryDirectory() as name:
        saved, study, csv = (Path(name, each) for each in ("saved.json", "study.toml", "runs.csv"))
        timed("first save", lambda: campaign.save(saved))
        timed("next save", lambda: campaign.save(saved))
        # The pending run is made, and no other asked for: this is all that a run adds to an ask.
        functions = dict.fromkeys(["hf", "lf"], lambda **x: target(np.array([*x.values()])))
        timed("run", lambda: campaign.run(functions, None, 1, checkpoint=saved, progress=False))
        timed("load", lambda: Campaign.load(saved))
        study.write_text(STUDY)
        runs.to_csv(csv, index=False)
        timed("read CSV", lambda: read_runs(csv, study))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--noise", type=float, default=0.0, help="over the cheap source's spread")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=context, max_tasks_per_child=1) as executor:
        found = pd.DataFrame(
            {
                size: executor.submit(measure, size, options.noise, options.seed).result()
                for size in sorted(ACCURACY_SIZES + GROWTH_SIZES)
            }
        )
    print(found.to_string(float_format="{:.3g}".format, na_rep=""), end="\n\n")

    gain, growth = (found[large] / found[small] for small, large in (ACCURACY_SIZES, GROWTH_SIZES))
    checks = [
        ("first ask, 50,000 rows over 1,000", gain["first ask"], 10),
        ("error, 50,000 rows over 1,000", gain["error"], 0.7),
        ("peak GB, 50,000 rows", found[50_000]["peak GB"], 3),
        ("first ask, 200,000 rows over 20,000", growth["first ask"], 12),
    ]
    total = found.drop(["peak GB", "error", "coverage"]).sum()
    checks.append(("all calls, 200,000 rows over 20,000", total[200_000] / total[20_000], 12))
    for what, value, limit in checks:
        print(f"{what}: {value:.2f} (limit {limit})")
    return 0 if all(value <= limit for _, value, limit in checks) else 1


if __name__ == "__main__":
    sys.exit(main())
