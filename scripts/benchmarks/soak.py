"""Kill parallel campaigns at random moments, and check that no finished run is lost or repeated.

The solver crashes, hangs in a child process, and returns NaN and -999, each in its own share of
the points. It logs each start, and as its last act each result. After every kill the checkpoint
must load, and when a campaign is complete its record must agree with that log. The seed fixes the
campaigns, the signals and their delays, but not the scheduler. The exit status is 1 on any fault.

Each life of a campaign is forked from this process, so that torch is imported once. Linux only.

    python scripts/benchmarks soak [--kills 200] [--seed 0]
"""

import argparse
import json
import math
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil
import torch

from mufasa_torch import Campaign

COSTS = {"fine": 5, "coarse": 1}
BUDGET, RUNS, WORKERS = 150, 30, 3
LONGEST_LIFE = 1.5  # Seconds.
RESTART = 0.5  # Seconds from a kill to the next life. Importing torch would take longer.
FORK = multiprocessing.get_context("fork")


@dataclass(frozen=True)
class Setup:
    processes: bool
    timeout: float | None
    signals: tuple[signal.Signals, ...]
    has_executor: bool = True


ANY_SIGNAL = (signal.SIGKILL, signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
SETUPS = (
    Setup(processes=True, timeout=1.0, signals=ANY_SIGNAL, has_executor=False),
    Setup(processes=False, timeout=1.0, signals=ANY_SIGNAL),
    Setup(processes=True, timeout=1.0, signals=ANY_SIGNAL),
    # Crashes break this pool, and nothing hangs. It gets no Ctrl-C, which by design would repeat
    # a failure of the same moment.
    Setup(processes=True, timeout=None, signals=(signal.SIGKILL,)),
)


def solve(log: Path, source: str, may_hang: bool, a: float, b: float) -> float:
    fate = random.Random(f"{source} {a} {b}")
    with log.open("ab", buffering=0) as file:

        def note(event: str, value: float | None = None) -> None:
            file.write(f"{json.dumps([event, source, a, b, value])}\n".encode())

        note("start")
        time.sleep(fate.uniform(0.02, 0.3))
        y = (a - 0.3) ** 2 + (b - 0.6) ** 2 + (0.1 * math.sin(5 * a) if source == "coarse" else 0)
        kind = fate.choices(["solve", "crash", "hang", "nan", "sentinel"], [72, 8, 8, 6, 6])[0]
        if kind == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if kind == "hang" and may_hang:
            child = subprocess.Popen(["sleep", "600"])
            note("child", child.pid)
            raise subprocess.CalledProcessError(child.wait(), child.args)
        y = {"nan": math.nan, "sentinel": -999.0}.get(kind, y)
        note("end", y)
        return y


def live(folder: Path, setup: Setup) -> None:
    """One life of a campaign: what its user's script would do."""
    os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("ignore")  # Of sentinels and failing sources, which are the point here.
    with (folder / "stderr").open("a") as errors:
        os.dup2(errors.fileno(), 2)
    campaign = Campaign.load(folder / "campaign.json")
    told = campaign.observations
    pool = ProcessPoolExecutor(WORKERS, FORK) if setup.processes else ThreadPoolExecutor(WORKERS)
    try:
        campaign.run(
            {name: partial(solve, folder / "log", name, bool(setup.timeout)) for name in COSTS},
            BUDGET - told["cost"].sum(),
            RUNS - len(told),
            checkpoint=folder / "campaign.json",
            executor=pool if setup.has_executor else None,
            workers=WORKERS,
            timeout=setup.timeout,
            max_failures=RUNS,
            progress=False,
        )
    except KeyboardInterrupt:
        # Python's process pool can hang in its shutdown once Ctrl-C has hit its idle workers.
        os._exit(130)
    pool.shutdown()


def has_ended(process: multiprocessing.process.BaseProcess, seconds: float) -> bool:
    # `join` would also wait for the workers that outlive it.
    deadline = time.monotonic() + seconds
    while process.exitcode is None and time.monotonic() < deadline:
        time.sleep(0.005)
    return process.exitcode is not None


def torment(folder: Path, setup: Setup, kills: int, chance: random.Random) -> Counter[str]:
    """Kill and resume a campaign until it is complete, at most `kills` times."""
    counts: Counter[str] = Counter()
    while True:
        victim = FORK.Process(target=live, args=(folder, setup))
        victim.start()
        assert victim.pid is not None
        spared = counts["kills"] == kills
        delay, number = chance.uniform(0.05, LONGEST_LIFE), chance.choice(setup.signals)
        send = chance.choice([os.kill, os.killpg])
        completed = has_ended(victim, 600 if spared else delay)
        if not completed:
            with suppress(ProcessLookupError):
                send(victim.pid, number)
            counts.update(["kills", f"kills by {number.name}"])
            counts["FAULT: would not stop"] += not has_ended(victim, 60)
            time.sleep(RESTART if number == signal.SIGKILL else 0)
        with suppress(ProcessLookupError):
            os.killpg(victim.pid, signal.SIGKILL)  # The idle workers of a dead pool.
        if completed:
            if victim.exitcode:
                counts["FAULT: ended in an error"] += 1
                print((folder / "stderr").read_text()[-2000:], file=sys.stderr)
            return counts


def audit(folder: Path) -> Counter[str]:
    """Compare a complete campaign with its solver's log."""
    campaign = Campaign.load(folder / "campaign.json")
    told = campaign.observations
    recorded = Counter(
        (row.source, row.a, row.b, repr(row.y))
        for row in told.itertuples()
        if not row.failed or "the response was" in row.failure_reason
    )
    finished: Counter[tuple[str, float, float, str]] = Counter()
    counts: Counter[str] = Counter()
    for line in (folder / "log").read_text().splitlines():
        event, source, a, b, value = json.loads(line)
        if event == "start":
            counts["evaluations begun"] += 1
        elif event == "end":
            finished[source, a, b, repr(value)] += 1
        else:
            with suppress(psutil.NoSuchProcess):
                survives = psutil.Process(value).cmdline() == ["sleep", "600"]
                counts["FAULT: solver left running"] += survives
    for run, surplus in (finished - recorded).items():
        counts["FAULT: paid for twice" if run in recorded else "FAULT: lost"] += surplus
    counts["FAULT: recorded but never finished"] = (recorded - finished).total()
    counts["FAULT: over the budget"] = int(told["cost"].sum() > BUDGET or len(told) > RUNS)
    counts["FAULT: left pending"] = len(campaign.pending)
    counts["evaluations finished"] = finished.total()
    counts["runs recorded"] = len(told)
    if told["failed"].any():
        counts.update(f"runs failed: {reason}" for reason in told["failure_reason"].dropna())
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    # A first step imports much that is loaded lazily, and the kills should not fall into that.
    warm_up = Campaign({"a": (0, 1)}, COSTS, "fine", "fit")
    warm_up.run(dict.fromkeys(COSTS, lambda a: math.sin(5 * a)), max_iterations=12, progress=False)
    totals: Counter[str] = Counter()
    while totals["kills"] < options.kills:
        index = totals["campaigns"]
        chance = random.Random(f"{options.seed} {index}")
        with TemporaryDirectory() as name:
            folder, box = Path(name), {"a": (0, 1), "b": (0, 1)}
            campaign = Campaign(box, COSTS, "fine", "fit", seed=chance.randrange(2**32))
            campaign.save(folder / "campaign.json")
            setup = SETUPS[index % len(SETUPS)]
            counts = torment(folder, setup, options.kills - totals["kills"], chance)
            counts += audit(folder)
        totals += counts + Counter(campaigns=1)
        faults = [name for name in counts if name.startswith("FAULT")]
        print(f"campaign {index}: {counts['kills']} kills", *faults, sep="; ", flush=True)
    for name, count in sorted(totals.items()):
        print(f"{count:6} {name}")
    faults_found = sum(count for name, count in totals.items() if name.startswith("FAULT"))
    print(f"{faults_found:6} faults")
    return int(faults_found > 0)


if __name__ == "__main__":
    sys.exit(main())
