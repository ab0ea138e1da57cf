"""Measure how busy four workers are with solves of a minute, on a simulated clock.

The campaign is real, checkpoint and all, and the clock runs while it computes. The solves are
not waited for: the clock jumps to the end of the next. Each also holds its worker for the time
that a real keeper takes to start and to report, which is measured first.

    python scripts/benchmarks busy [--runs 60] [--seconds 60] [--workers 4]
"""

import argparse
import random
import time
from collections.abc import Collection
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from mufasa_torch import Campaign
from mufasa_torch.execution import Command
from mufasa_torch.execution.folders import RunFolder
from mufasa_torch.execution.outcome import Ending, Outcome
from mufasa_torch.execution.runner import Runner
from mufasa_torch.execution.workers import Call, Workers


class Clock:
    """This process's CPU time, which a busy machine does not stretch, and the waits it skipped."""

    def __init__(self) -> None:
        self.skipped = -time.process_time()

    def __call__(self) -> float:
        return time.process_time() + self.skipped


@dataclass
class Solve(Call):
    clock: Any = None
    due: float = 0.0

    def has_ended(self) -> bool:
        return self.clock() >= self.due


class SimulatedWorkers(Workers):
    def __init__(self, count: int, seconds: float, overhead: float) -> None:
        super().__init__(None, count, None)
        self.seconds, self.overhead, self.chance = seconds, overhead, random.Random(0)
        self.clock = Clock()
        self.spans: list[tuple[float, float]] = []

    def submit(
        self, function: Any, inputs: Any, _id: int, folder: RunFolder, *_: Any, **__: Any
    ) -> Solve:
        begin = self.clock() + self.overhead
        self.spans.append((begin, begin + self.seconds * self.chance.uniform(0.9, 1.1)))
        future: Future[Ending] = Future()
        future.set_result(Ending(Outcome(function(**inputs))))
        return Solve(future, folder, apart=True, clock=self.clock, due=self.spans[-1][1])

    def wait(self, attempts: Collection[Solve]) -> None:
        self.clock.skipped += max(0, min(solve.due for solve in attempts) - self.clock())

    def busy(self, until: float) -> float:
        solving = sum(min(end, until) - min(begin, until) for begin, end in self.spans)
        return solving / self.count / until


def keeper_seconds(folder: Path) -> float:
    campaign = Campaign({"x": (0, 1)}, {"echo": 1}, "echo")
    campaign.add_pending({"x": np.linspace(0, 1, 10), "source": "echo"})
    echo, began = Command(["echo", "{{ x }}"], results={"y": "(.+)"}), time.perf_counter()
    campaign.run({"echo": echo}, 10, checkpoint=folder / "echo.json", progress=False)
    return (time.perf_counter() - began) / 10


def fine(**inputs: float) -> float:
    x = np.array([*inputs.values()])
    return float(((x - 0.3) ** 2).sum() + 0.1 * np.sin(9 * x).sum())


def coarse(**inputs: float) -> float:
    return 0.8 * fine(**inputs) + 0.3 * inputs["x0"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--workers", type=int, default=4)
    options = parser.parse_args()
    torch.set_num_threads(1)
    with TemporaryDirectory() as name:
        overhead = keeper_seconds(Path(name))
        print(f"A keeper adds {overhead:.2f} s to a run.")
        print("inputs  sources  runs  busy until the last start  until the end")
        for inputs, costs in [(2, [1]), (6, [1]), (2, [10, 1]), (6, [10, 1])]:
            sources = dict(zip(("fine", "coarse"), costs, strict=False))
            campaign = Campaign({f"x{i}": (0, 1) for i in range(inputs)}, sources, "fine")
            functions = dict(enumerate([fine, coarse][: len(costs)]))
            workers = SimulatedWorkers(options.workers, options.seconds, overhead)
            runner = Runner(campaign._planner, functions, np.inf, options.runs, 5, workers, False)
            with campaign._files.recording(Path(name, f"{inputs} {costs}")) as (save, folders):
                runner.run(save, folders)
            last_start, end = np.max(workers.spans, axis=0)
            shares = f"{workers.busy(last_start):26.1%} {workers.busy(end):14.1%}"
            print(f"{inputs:6} {len(costs):8} {len(workers.spans):5} {shares}", flush=True)


if __name__ == "__main__":
    main()
