"""Evaluations that hang, and workers that die."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import torch

from mufasa_torch.execution import current_run
from mufasa_torch.execution.folders import Folders
from mufasa_torch.execution.processes import is_alive

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and starts a shell")

# A child, a grandchild whose parent has gone, and one in its own session that ignores SIGTERM.
HANGING_SOLVER = """
(sleep 100 & echo $! >> pids)
setsid sh -c 'trap "" TERM; echo $$ >> pids; exec sleep 100' &
echo $$ >> pids
exec sleep 100
"""


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def without_fork(monkeypatch):
    """As on Windows and macOS."""
    monkeypatch.setattr("mufasa_torch.execution.processes.CAN_FORK", False)


def forking_pool(count, **options):
    return ProcessPoolExecutor(count, get_context("fork"), **options)


def hangs(x):
    if x > 0.5:
        subprocess.run(["sh", "-c", HANGING_SOLVER], check=True)
    return x


def dies(x):
    """Above 0.5 it dies. The first run at 0.1 is under way when that happens."""
    is_first = not Path(f"calls {x}").exists()
    with Path(f"calls {x}").open("a") as calls:
        calls.write(".")
    if x == 0.1 and is_first:
        time.sleep(60)
    while not Path("calls 0.1").exists():
        time.sleep(0.01)
    if x == 0.6:
        os.kill(os.getpid(), signal.SIGKILL)
    if x == 0.7:
        os._exit(3)
    if x == 0.8:
        sys.exit(4)
    return x + float(os.environ["OFFSET"])


def set_offset(offset):
    os.environ["OFFSET"] = offset


@pytest.mark.parametrize("pool", [lambda _: nullcontext(), ThreadPoolExecutor, forking_pool])
def test_a_timeout_stops_a_solver_with_all_its_processes(pool, queued, wait_for, monkeypatch):
    monkeypatch.setattr("mufasa_torch.execution.processes.GRACE_SECONDS", 0.1)
    with pool(2) as executor:
        told = queued(0.6, 0.1, 0.2).run({"hf": hangs}, 30, executor=executor, timeout=1.5)
    told = told.set_index("x").sort_index()
    assert told["y"].tolist()[:2] == [0.1, 0.2]
    assert "timeout of 1.5 s" in told["failure_reason"][0.6]
    pids = [int(line) for line in Path("pids").read_text().split()]
    assert len(pids) == 3
    wait_for(lambda: not any(map(is_alive, pids)))


def test_a_worker_that_dies_fails_its_own_run_and_no_other(queued):
    points = [0.1, 0.6, 0.7, 0.8, 0.2]
    with forking_pool(2, initializer=set_offset, initargs=("100",)) as executor:
        told = queued(*points).run({"hf": dies}, 50, executor=executor).set_index("x")
        again = queued(0.3).run({"hf": dies}, 10, executor=executor)
    assert told["y"].dropna().to_dict() == {0.1: 100.1, 0.2: 100.2}
    assert told["failure_reason"].dropna().to_dict() == {
        0.6: "the worker process died (SIGKILL)",
        0.7: "the worker process died (exit code 3)",
        0.8: "the worker process died (exit code 4)",
    }
    assert [len(Path(f"calls {x}").read_text()) for x in points] == [2, 1, 1, 1, 1]
    assert again["y"].tolist() == [100.3]


def close_pipes_in_forks():
    os.register_at_fork(after_in_child=lambda: os.closerange(3, 1024))


def outlives_its_worker(x):
    with Path("calls").open("a") as calls:
        calls.write(".")
    if Path("calls").read_text() == ".":
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(0.3)
    return x


def test_a_result_that_comes_just_after_the_pool_broke_is_kept(queued, monkeypatch):
    monkeypatch.setattr("mufasa_torch.execution.evaluation._end_with", lambda *_: None)
    with forking_pool(1) as executor:
        # The evaluation must not hold open the pipe by which the pool notices the death.
        executor.submit(close_pipes_in_forks).result()
        told = queued(0.1).run({"hf": outlives_its_worker}, 10, executor=executor, timeout=60)
    assert told["y"].tolist() == [0.1] and Path("calls").read_text() == "."


def test_a_function_that_exits_on_a_worker_fails_its_run(queued):
    with ThreadPoolExecutor(1) as executor:
        told = queued(0.1).run({"hf": lambda x: sys.exit("no mesh")}, 10, executor=executor)
    assert told["failure_reason"].tolist() == ["SystemExit: no mesh"]


def test_a_function_that_a_pool_cannot_take_is_an_error_and_blames_no_point(queued):
    campaign = queued(0.1)
    for _ in range(2):
        with forking_pool(1) as executor, pytest.raises((AttributeError, pickle.PicklingError)):
            campaign.run({"hf": lambda x: x}, 10, executor=executor)
    assert campaign.run({"hf": lambda x: x}, 10)["y"].tolist() == [0.1]


def test_a_timeout_takes_any_closure_and_gives_each_run_its_own_noise(queued):
    lock = threading.Lock()  # It cannot be pickled.

    def noisy(x):
        with lock:
            return np.random.random() if x < 0.5 else torch.rand(())

    assert queued(0.1, 0.2, 0.6, 0.7).run({"hf": noisy}, 40, timeout=60)["y"].nunique() == 4


def test_a_function_can_use_the_threads_of_torch_under_a_timeout(queued):
    def total(x):
        return torch.full((1_000_000,), x, dtype=torch.float64).sum()

    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        total(0.5)
        told = queued(0.5).run({"hf": total}, 10, timeout=30)
    finally:
        torch.set_num_threads(threads)
    assert told["y"].tolist() == [500_000]


@pytest.mark.usefixtures("without_fork")
def test_without_a_fork_a_notebook_function_is_sent_to_a_light_process(queued):
    cell = {"__name__": "__main__", "os": os, "sys": sys, "scale": 3}
    exec("f = lambda x: os._exit(3) if x > 0.5 else scale * x + ('torch' in sys.modules)", cell)
    told = queued(0.25, 0.6).run({"hf": cell["f"]}, 20, timeout=60)
    assert told["y"][0] == 0.75 and "exit code 3" in told["failure_reason"][1]
    told = queued(0.25).run({"hf": cell["f"]}, 10, workers=2, checkpoint="c.json")
    assert told["y"][0] == 0.75
    told = queued(0.5).run({"hf": lambda x: time.sleep(100)}, 10, timeout=0.5)
    assert "timed out" in told["failure_reason"][0]


@pytest.mark.usefixtures("without_fork")
def test_without_a_fork_a_function_that_cannot_be_sent_spends_nothing(queued):
    campaign, lock = queued(0.1), threading.Lock()
    with pytest.raises(TypeError, match="must be sent to a process"):
        campaign.run({"hf": lambda x: lock.locked()}, 10, timeout=60)
    assert campaign.observations.empty
    campaign._ledger.amend(campaign._ledger.runs[0], attempts=2)  # As after two kills.
    assert campaign.run({"hf": lambda x: lock.locked()}, 10)["y"].tolist() == [0]


def test_a_timeout_holds_where_the_folders_are_out_of_reach(queued, monkeypatch):
    monkeypatch.setattr(Folders, "prepare", Folders.of)
    told = queued(0, 1).run({"hf": lambda x: time.sleep(100 * x) or 7}, 20, timeout=1)
    assert told["y"][0] == 7 and "timed out" in told["failure_reason"][1]


@pytest.mark.parametrize("checkpoint", [None, "c.json"])
def test_workers_alone_run_functions_at_once_in_processes(checkpoint, queued, wait_for):
    def meet(x):
        Path(f"here {x}").touch()
        wait_for(lambda: len(list(Path().glob("here *"))) == 3)
        return os.getpid()

    told = queued(0.1, 0.2, 0.3).run({"hf": meet}, 30, workers=3, checkpoint=checkpoint)
    assert len({*told["y"], os.getpid()}) == 4 and not told["failed"].any()
    assert not Path("c.runs").exists()


@pytest.mark.parametrize("options", [{}, {"timeout": 60}, {"workers": 2}], ids=str)
def test_a_function_can_ask_for_its_id_and_folder(options, queued):
    def source(x):
        if x > 0.5:
            (current_run().folder / "deck").write_text(str(x))
        return current_run().id

    told = queued(0.1, 0.6).run({"hf": source}, 20, checkpoint="c.json", **options)
    assert told.set_index("x")["y"].to_dict() == {0.1: 1, 0.6: 2}
    assert {str(p): p.read_text() for p in Path().glob("c.runs/*/deck")} == {
        "c.runs/0002/deck": "0.6"
    }
    assert not Path("c.runs/0001").exists()
    with pytest.raises(RuntimeError, match="no current run"):
        current_run()


@pytest.mark.parametrize("options", [{"timeout": 60}, {"workers": 2}], ids=str)
def test_a_folder_that_is_away_for_a_moment_kills_nothing(options, queued, tmp_path):
    share, away = tmp_path / "share", tmp_path / "away"

    def source(x):
        with Path("calls").open("a") as calls:
            calls.write(".")
        share.rename(away)  # It is still away when the result is due.
        subprocess.Popen(f"sleep 0.6; mv {away} {share}", shell=True)
        time.sleep(0.3)
        return x

    share.mkdir()
    told = queued(0.1).run({"hf": source}, 10, checkpoint=share / "c.json", **options)
    assert told["y"].tolist() == [0.1] and Path("calls").read_text() == "."


@pytest.mark.parametrize("timeout", [0, -1, np.nan, "60", True])
def test_a_bad_timeout_is_refused(timeout, queued):
    with pytest.raises(ValueError, match="timeout must be a positive number of seconds"):
        queued(0.1).run({"hf": hangs}, 10, timeout=timeout)
