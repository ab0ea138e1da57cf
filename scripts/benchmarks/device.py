"""Time a GPU against the CPU, on fits and steps of Borehole in batches of replicates.

python scripts/benchmarks device [--device cuda] [--replicates 1,8,64] [--rows 65,250]
"""

import argparse
import time
from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor

from mufasa_torch import MultiFidelityLVGP, suggest
from support.paper_runs import Run


def timed(work: Callable[[], Any], device: torch.device) -> float:
    start = time.perf_counter()
    work()
    if device.type != "cpu":
        torch.get_device_module(device).synchronize(device)
    return time.perf_counter() - start


def fit_and_step(runs: list[Run], device: torch.device) -> tuple[list[float], Tensor]:
    """The seconds of a cold fit and of a step, and the fitted means at the last ten inputs."""
    X = torch.stack([run.X for run in runs]).to(device)
    Y = torch.stack([run.Y for run in runs]).to(device)
    bounds, costs = runs[0].setup.bounds.to(device), runs[0].setup.costs
    model = MultiFidelityLVGP(X, Y, bounds=bounds)
    works = model.fit, lambda: suggest(model, bounds, costs, "minimize", seed=0)
    seconds = [timed(work, device) for work in works]
    return seconds, model.target_model().mean(X[0, -10:, :-1]).cpu()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--replicates", default="1,8,64")
    parser.add_argument("--rows", default="65,250")
    args = parser.parse_args()
    if args.device.type == "mps":
        parser.error("MPS lacks float64, in which the model computes")
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} sees no CUDA device")

    devices = torch.device("cpu"), args.device
    for device in devices:  # Pays for the first calls.
        fit_and_step([Run.start("borehole_bo")], device)
    print(f"{args.device} against {torch.get_num_threads()} CPU thread(s); above 1 x it is faster")
    for n, count in product(*(map(int, each.split(",")) for each in (args.rows, args.replicates))):
        runs = [Run.start("borehole_bo", n, seed) for seed in range(count)]
        (on_cpu, expected), (on_device, means) = (fit_and_step(runs, each) for each in devices)
        times = [
            f"{name} {other:6.2f} s against {cpu:6.2f} s, {cpu / other:5.1f} x"
            for name, cpu, other in zip(("fit", "step"), on_cpu, on_device, strict=True)
        ]
        gap = ((means - expected).abs().amax(-1) / expected.std()).median()
        print(
            f"{count:3} replicates, n = {len(runs[0].X):4}: {'; '.join(times)}; "
            f"predictions differ by {gap:.0e} of their spread",
            flush=True,
        )


if __name__ == "__main__":
    main()
