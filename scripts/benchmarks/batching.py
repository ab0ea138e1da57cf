"""Time replicates as one tensor batch against one after another, and compare their results.

python scripts/benchmarks batching [--config simple1d_gf] [--methods mufasa] [--replicates 50]

With `--looped N`, only the first N run one after another, and their time is scaled up.
"""

import argparse
import time

import pandas as pd
import torch
from scipy import stats

from mufasa_torch.studies import run_study


def timed(config: str, **options: object) -> tuple[float, pd.DataFrame]:
    """The seconds that a study takes, and the last row of each replicate."""
    start = time.perf_counter()
    history, _ = run_study(config, progress=False, **options)
    return time.perf_counter() - start, history.groupby("replicate").tail(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--config", default="simple1d_gf")
    parser.add_argument("--methods", default="mufasa")
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--looped", type=int)
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)

    print(f"{args.config}, {args.replicates} replicates, {args.threads} thread(s)")
    for method in args.methods.split(","):
        timed(args.config, methods=[method], replicates=1)  # Pays for the imports.
        looped = min(args.looped or args.replicates, args.replicates)
        batch_seconds, batch = timed(args.config, methods=[method], replicates=args.replicates)
        serial_seconds, serial = timed(
            args.config, methods=[method], replicates=looped, batch_size=1
        )
        serial_seconds *= args.replicates / looped
        batch = batch[batch["replicate"].isin(serial["replicate"])]
        print(
            f"\n{method}: one batch {batch_seconds:.1f} s, one after another "
            f"{serial_seconds:.1f} s, {serial_seconds / batch_seconds:.1f} times faster"
        )
        for metric in ("rrmse" if batch["rrmse"].notna().all() else "best", "cost"):
            a, b = batch[metric].to_numpy(), serial[metric].to_numpy()
            quartiles = [
                " ".join(f"{q:.4g}" for q in stats.scoreatpercentile(values, [25, 50, 75]))
                for values in (a, b)
            ]
            print(
                f"  final {metric}: quartiles {quartiles[0]} against {quartiles[1]}; "
                f"Kolmogorov-Smirnov p = {stats.ks_2samp(a, b).pvalue:.2f}; "
                f"{(abs(a - b) <= 0.01 * abs(b)).sum()} of {len(a)} replicates agree within 1 %"
            )


if __name__ == "__main__":
    main()
