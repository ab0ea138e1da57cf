"""Kill `mufasa launch` again and again, and check that each solve is started once and recorded.

The solver is a shell script that logs its start and its result, and fails in one run of seven.
Half of the kills come at a random time, and half just after a save, while a run is being started.
With --slurm the runs are jobs on a cluster of one node, which this starts and stops (it needs
root), and jobs are also cancelled, pre-empted and lost with their node. The exit status is 1 on
any fault. Each life of the command is forked from this process, so that torch is imported once.

    python scripts/benchmarks launch-kills [--kills 200] [--seed 0]
    python scripts/benchmarks launch-kills --slurm --kills 20
"""

import argparse
import math
import multiprocessing
import os
import random
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext, suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import torch

from mufasa_torch import Campaign
from mufasa_torch.cli import app
from support.one_node import one_node, slurm

BUDGET, RUNS = 120, 40
SIGNALS = (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
CPUS = {"fine": 2, "coarse": 1}
STUDY = """
goal = "fit"
target = "fine"
inputs = { a = [0, 1], b = [0, 1] }
"""
SOURCE = """
[sources.{name}]
cost = {cost}
command = ["sh", "solve.sh"]
templates = ["solve.sh"]
results = {{ y = 'y = (.*)' }}
timeout = 600
resources = {{ cpus_per_task = {cpus} }}
"""
SOLVER = """
{% set y = (a - 0.3) ** 2 + (b - 0.6) ** 2 + (0.1 * a if source == "coarse" else 0) %}
echo start {{ run_id }} ${SLURM_CPUS_PER_TASK:-0} >> ../../../log
sleep {{ 0.1 + (a * 1000) % 2 }}
while [ -e ../../../hold ]; do sleep 0.2; done
{% if run_id % 7 == 0 %}
echo end {{ run_id }} nan >> ../../../log; exit 1
{% endif %}
echo end {{ run_id }} {{ y }} >> ../../../log
echo y = {{ y }}
"""


class Trial:
    """A study in a folder of its own, and the lives of the command that runs it."""

    def __init__(self, folder: Path, is_queued: bool, runs: int = RUNS, workers: int = 3) -> None:
        self.folder, self.is_queued = folder, is_queued
        folder.mkdir()
        costs = {"fine": 5, "coarse": 1}
        sources = (SOURCE.format(name=n, cost=costs[n], cpus=CPUS[n]) for n in costs)
        (folder / "study.toml").write_text(STUDY + "".join(sources))
        (folder / "solve.sh").write_text(SOLVER)
        (folder / "log").touch()
        self.launch = ["launch", "study.toml", "--dir=out", f"--budget={BUDGET}"]
        self.launch += [f"--max-runs={runs}", f"--workers={workers}"]
        self.launch += ["--queue=slurm"] * is_queued

    def start(self, *arguments: str) -> BaseProcess:
        def live() -> None:
            os.setsid()
            os.chdir(self.folder)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            signal.signal(signal.SIGHUP, signal.SIG_DFL)
            with Path("output").open("a") as output:
                for descriptor in (1, 2):
                    os.dup2(output.fileno(), descriptor)
            app(list(arguments or self.launch))

        process = multiprocessing.get_context("fork").Process(target=live)
        process.start()
        return process

    def events(self, kind: str) -> list[tuple[int, float]]:
        rows = map(str.split, (self.folder / "log").read_text().splitlines())
        return [(int(run), float(value)) for event, run, value in rows if event == kind]

    def saved_at(self) -> int:
        with suppress(FileNotFoundError):
            return (self.folder / "out/campaign.json").stat().st_mtime_ns
        return 0

    def audit(self, last: BaseProcess, restarts: int = 0) -> Counter[str]:
        """Compare the table of a complete campaign with its solver's log."""
        if not comes_true(lambda: last.exitcode is not None, 600) or last.exitcode:
            print((self.folder / "output").read_text()[-1000:], file=sys.stderr)
            last.kill()
            return Counter({"FAULT: ended in an error": 1})
        table = pd.read_csv(self.folder / "out/runs.csv", dtype={"y": str})
        recorded = Counter(zip(table["id"], (repr(float(y)) for y in table["y"]), strict=True))
        ended = Counter((run, repr(y)) for run, y in self.events("end"))
        starts, sources = self.events("start"), table.set_index("id")["source"]
        counts = Counter({"solves started": len(starts) - restarts, "results recorded": len(table)})
        counts["FAULT: started twice"] = abs(len(starts) - len(dict(starts)) - restarts)
        counts["FAULT: lost"] = (ended - recorded).total()
        counts["FAULT: recorded but not solved"] = (recorded - ended).total()
        counts["FAULT: wrongly failed"] = int((table["failed"] != (table["id"] % 7 == 0)).sum())
        counts["FAULT: over the budget"] = int(table["cost"].sum() > BUDGET)
        counts["FAULT: no report"] = int(not (self.folder / "out/report.html").exists())
        if self.is_queued:
            counts["FAULT: wrong resources"] = sum(n != CPUS[sources[run]] for run, n in starts)
        return counts


def comes_true(condition: Callable[[], object], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def torment(trial: Trial, kills: int, chance: random.Random) -> Counter[str]:
    """Kill and resume a campaign until all its runs have begun, at most `kills` times."""
    counts: Counter[str] = Counter()

    def is_complete() -> bool:
        with suppress(FileNotFoundError):
            table = pd.read_csv(trial.folder / "out/runs.csv")
            return len(table) >= RUNS or table["cost"].sum() > BUDGET - 5
        return False

    def strike(victim: BaseProcess) -> bool:
        assert victim.pid is not None
        time.sleep(chance.uniform(0.02, 3 if trial.is_queued else 0.8))
        if chance.random() < 0.5:
            saved = trial.saved_at()
            comes_true(lambda: trial.saved_at() != saved, 3)
            time.sleep(chance.uniform(0, 0.2 if trial.is_queued else 0.03))
        if victim.exitcode is not None:
            return False
        number = chance.choice(SIGNALS)
        chance.choice([os.kill, os.killpg])(victim.pid, number)
        counts.update(["kills", f"kills by {number.name}"])
        counts["FAULT: would not stop"] += not comes_true(lambda: victim.exitcode is not None, 60)
        return True

    while True:
        victim = trial.start()
        if counts["kills"] == kills or is_complete() or not strike(victim):
            return counts + trial.audit(victim)


def mishaps(trial: Trial, node: str) -> Counter[str]:
    """Take one run's job away in each way that a cluster has. It must not fail, or be charged."""

    def lose_node() -> None:
        slurm("scontrol", "update", f"nodename={node}", "state=down", "reason=test")
        slurm("scontrol", "update", f"nodename={node}", "state=resume")

    def stop_by_hand() -> None:
        nonlocal driver
        driver.terminate()
        driver.join()
        trial.start("stop", "out").join()
        counts["FAULT: not stopped"] += not comes_true(lambda: not slurm("squeue", "-h"), 10)
        driver = trial.start()

    urgent = ("sbatch", "--partition=urgent", "--cpus-per-task=4", "--output=/dev/null")
    blows: dict[str, Callable[[], object]] = {
        "CANCELLED": lambda: slurm("scancel", "--me"),
        "PREEMPTED": lambda: slurm(*urgent, "--wrap=true"),
        "NODE_FAIL": lose_node,
        "mufasa stop": stop_by_hand,
    }
    counts: Counter[str] = Counter()
    refused = trial.folder / "refused.toml"
    refused.write_text((trial.folder / "study.toml").read_text().replace("task = 2", "task = 99"))
    check = trial.start("launch", refused.name, "--queue=slurm", "--dry-run")
    check.join()
    counts["FAULT: a job too large was not refused"] = int(check.exitcode != 2)
    (trial.folder / "hold").touch()
    driver = trial.start()
    for count, (name, blow) in enumerate(blows.items(), 1):
        assert comes_true(lambda count=count: len(trial.events("start")) == count, 300), name
        blow()
        assert comes_true(lambda count=count: len(trial.events("start")) > count, 300), name
        if name.isupper():
            assert name in slurm("squeue", "--states=all", "--format=%T"), name
        counts[f"started again after {name}"] += 1
    (trial.folder / "hold").unlink()
    return counts + trial.audit(driver, restarts=len(blows))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--slurm", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    totals: Counter[str] = Counter()
    with TemporaryDirectory() as name, one_node() if options.slurm else nullcontext() as node:
        # A first step imports much that is loaded lazily, and the kills should not fall into that.
        warm_up = Campaign({"a": (0, 1)}, {"fine": 1}, "fine", "fit")
        warm_up.run({"fine": lambda a: math.sin(5 * a)}, max_iterations=7, progress=False)
        while totals["kills"] < options.kills:
            index = totals["campaigns"]
            trial = Trial(Path(name, f"campaign {index}"), options.slurm)
            trial.launch.append(f"--seed={options.seed + index}")
            chance = random.Random(f"{options.seed} {index}")
            counts = torment(trial, options.kills - totals["kills"], chance)
            totals += counts + Counter(campaigns=1)
            print(f"campaign {index}: {dict(counts)}", flush=True)
            if not counts["kills"]:
                break
        if node:
            totals += mishaps(Trial(Path(name, "mishaps 100%j"), True, runs=1, workers=1), node)
    for label, count in sorted(totals.items()):
        print(f"{count:6} {label}")
    faults = sum(count for label, count in totals.items() if label.startswith("FAULT"))
    print(f"{faults:6} faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
