"""Campaigns in real processes, which are killed and interrupted."""

import math
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import psutil
import pytest

from mufasa_torch import Campaign

PATH = Path("c.json")
OPTIONS = {"checkpoint": PATH, "progress": False}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gated(x):
    """Says that it has begun, and above 0.5 waits to be let go."""
    Path(f"began {x}").touch()
    while x > 0.5 and not Path("go").exists():
        time.sleep(0.01)
    return x


def began(*points):
    return lambda: all(Path(f"began {x}").exists() for x in points)


def exit_code(process):
    process.join(60)
    return process.exitcode


def test_a_killed_campaign_keeps_its_results_and_the_run_under_way(launch):
    calls = []

    def source(x):
        calls.append(x)
        Path("calls").write_text(repr(calls))
        if len(calls) == 9:
            os.kill(os.getpid(), signal.SIGKILL)
        return (x - 0.3) ** 2

    fresh = Campaign({"x": (0, 1)}, {"hf": 10, "lf": 1}, "hf", "fit")
    victim = launch(lambda: fresh.run({"hf": source, "lf": source}, 900, 30, **OPTIONS))
    assert exit_code(victim) == -signal.SIGKILL
    campaign = Campaign.load(PATH)
    started = [*campaign.observations["x"], *campaign.pending["x"]]
    assert repr(started) == Path("calls").read_text() and len(campaign.pending) == 1
    campaign.run({"hf": source, "lf": source}, max_iterations=1, **OPTIONS)
    assert calls == started[8:]
    assert Campaign.load(PATH).observations["y"].tolist() == [(x - 0.3) ** 2 for x in started]


@pytest.mark.parametrize("threads", [0, 3])
def test_a_point_that_kills_the_campaign_twice_fails_alone(threads, queued, launch):
    def resume():
        def source(x):
            if x == 0.1:
                time.sleep(0.3)
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(60 if lives < 2 else 0)
            return x

        with ThreadPoolExecutor(threads) if threads else nullcontext() as executor:
            Campaign.load(PATH).run({"hf": source}, 30, executor=executor, **OPTIONS)

    queued(0.1, 0.2, 0.3).save(PATH)
    for lives in range(3):
        assert exit_code(launch(resume)) == (0 if lives == 2 else -signal.SIGKILL)
    told = Campaign.load(PATH).observations.sort_values("x")
    assert told["failed"].tolist() == [True, False, False]
    assert "interrupted twice" in told["failure_reason"].iloc[0]
    assert "died (SIGKILL)" in told["failure_reason"].iloc[0]
    assert told["cost"].sum() == 30


@pytest.mark.parametrize("options", [{}, {"timeout": 60}, {"workers": 2}], ids=str)
def test_kills_from_outside_fail_no_point(options, queued, launch, wait_for):
    def resume():
        Campaign.load(PATH).run({"hf": gated}, 10, **options, **OPTIONS)

    queued(0.6).save(PATH)
    for _ in range(3):
        Path("began 0.6").unlink(missing_ok=True)
        victim = launch(resume)
        wait_for(began(0.6))
        family = [psutil.Process(victim.pid), *psutil.Process(victim.pid).children(recursive=True)]
        for send in (psutil.Process.suspend, psutil.Process.kill):  # As a queue ends a job.
            for process in family:
                send(process)
        victim.join()
    Path("go").touch()
    resume()
    assert Campaign.load(PATH).observations["y"].tolist() == [0.6]


@pytest.mark.parametrize("reachable", [True, False], ids=["local", "remote"])
def test_a_result_is_safe_while_the_next_run_is_chosen(reachable, queued, launch, wait_for):
    campaign = queued(0.6)

    def slow_choice(*arguments, **options):
        Path("go").touch()
        time.sleep(60)

    def run():
        if not reachable:
            from mufasa_torch.execution import workers

            workers.evaluate_here = lambda task, folder: workers.Ending(task())
        campaign._planner.ask = slow_choice
        campaign.run({"hf": gated}, executor=ThreadPoolExecutor(2), **OPTIONS)

    victim = launch(run)
    wait_for(lambda: began(0.6)() and len(Campaign.load(PATH).observations))
    victim.kill()
    victim.join()
    assert Campaign.load(PATH).observations["y"].tolist() == [0.6]
    with pytest.raises(FileExistsError, match="holds 1 result"):
        queued(0.6).run({"hf": gated}, **OPTIONS)


def test_a_worker_that_outlives_the_campaign_frees_the_lock_and_is_not_paid_again(
    queued, launch, wait_for
):
    def run():
        queued(0.6).run({"hf": gated}, 10, executor=ProcessPoolExecutor(1), **OPTIONS)

    victim = launch(run)
    wait_for(began(0.6))
    victim.kill()
    wait_for(lambda: victim.exitcode)
    campaign = Campaign.load(PATH)
    Path("go").touch()
    wait_for(lambda: Campaign.load(PATH).pending.empty)
    assert campaign.run({"hf": lambda x: -1}, 10, **OPTIONS)["y"].tolist() == [0.6]
    assert not Path("c.runs").exists()


def test_a_second_process_is_refused_until_the_first_is_killed(queued, launch, wait_for):
    holder = launch(lambda: queued(0.1, 0.6).run({"hf": gated}, 20, **OPTIONS))
    wait_for(began(0.6))
    content, second = PATH.read_bytes(), Campaign.load(PATH)
    Path("link.json").symlink_to(PATH)
    with pytest.raises(BlockingIOError, match=r"link\.json is locked"):
        second.run({"hf": lambda x: x}, 10, checkpoint="link.json")
    with pytest.raises(BlockingIOError, match=r"c\.json is locked"):
        second.save(PATH)
    assert PATH.read_bytes() == content
    holder.kill()
    holder.join()
    assert second.run({"hf": lambda x: x}, 10, **OPTIONS)["y"].tolist() == [0.6]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_signal_waits_for_the_running_evaluations(number, pool, queued, launch, wait_for):
    def run():
        with pool(2) as executor:
            queued(0.6, 0.7, 0.8).run({"hf": gated}, 30, executor=executor, **OPTIONS)

    victim = launch(run)
    wait_for(began(0.6, 0.7))
    os.kill(victim.pid, number)
    Path("go").touch()
    assert exit_code(victim) == 130
    campaign = Campaign.load(PATH)
    assert sorted(campaign.observations["y"]) == [0.6, 0.7]
    assert campaign.pending["x"].tolist() == [0.8]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("pool", [nullcontext, ProcessPoolExecutor])
def test_a_signal_to_all_the_processes_blames_no_point(number, pool, queued, launch, wait_for):
    def run():
        with pool(None if pool is nullcontext else 1) as executor:
            queued(0.1, 0.6).run({"hf": gated}, 20, executor=executor, **OPTIONS)

    victim = launch(run)
    wait_for(began(0.6))
    os.killpg(victim.pid, number)
    assert exit_code(victim) == 130
    campaign = Campaign.load(PATH)
    assert campaign.observations["y"].tolist() == [0.1]
    assert campaign.pending["x"].tolist() == [0.6]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_solver_under_a_timeout_ends_with_the_campaign(number, queued, launch, wait_for):
    def hang(x):
        with Path("pipe").open("w") as pipe:
            subprocess.run(["sh", "-c", "echo up; exec sleep 100"], stdout=pipe, check=True)

    os.mkfifo("pipe")
    victim = launch(lambda: queued(0.6).run({"hf": hang}, 10, timeout=100, **OPTIONS))
    wait_for(lambda: PATH.exists() or victim.exitcode)
    assert victim.is_alive()
    with Path("pipe").open() as pipe:
        assert pipe.readline() == "up\n"
        start = time.monotonic()
        os.kill(victim.pid, number)
        assert pipe.read() == "" and time.monotonic() - start < 50  # Every writer has gone.
    assert exit_code(victim)
    assert Campaign.load(PATH).pending["x"].tolist() == [0.6]


def test_a_second_ctrl_c_stops_waiting_and_stops_the_solvers(queued, launch, wait_for):
    def run():
        with Path("stderr").open("w", 1) as sys.stderr, ThreadPoolExecutor(2) as executor:
            queued(0.6, 0.7).run({"hf": gated}, 20, executor=executor, timeout=100, **OPTIONS)

    victim = launch(run)
    wait_for(lambda: began(0.6, 0.7)() or victim.exitcode)
    os.kill(victim.pid, signal.SIGINT)
    wait_for(lambda: "Stopping once 2" in Path("stderr").read_text())
    os.kill(victim.pid, signal.SIGINT)
    assert exit_code(victim) == 130
    assert Campaign.load(PATH).pending["x"].tolist() == [0.6, 0.7]


def test_a_failure_from_well_before_ctrl_c_is_kept(queued, monkeypatch):
    campaign, choosing = queued(0.1), threading.Event()

    def long_choice(*arguments, **options):
        choosing.set()
        time.sleep(2)
        raise KeyboardInterrupt

    monkeypatch.setattr(campaign._planner, "ask", long_choice)
    with ThreadPoolExecutor(2) as executor, pytest.raises(KeyboardInterrupt):
        campaign.run({"hf": lambda x: choosing.wait(60) * math.nan}, executor=executor)
    assert campaign.observations["failed"].tolist() == [True]


def test_a_worker_that_is_forked_during_a_run_can_be_terminated_at_once(queued, launch):
    def source(x):
        if not (pid := os.fork()):
            time.sleep(2)
            os._exit(0)
        os.kill(pid, signal.SIGTERM)
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    assert exit_code(launch(lambda: queued(0.1, 0.2, 0.3).run({"hf": source}, 30, **OPTIONS))) == 0
    assert Campaign.load(PATH).observations["y"].tolist() == [-signal.SIGTERM] * 3


def test_the_handlers_of_the_program_are_left_as_they_were(queued):
    def own(number, frame):
        raise AssertionError

    def source(x):
        return signal.getsignal(signal.SIGTERM) is own

    before = signal.getsignal(signal.SIGINT), signal.signal(signal.SIGTERM, own)
    try:
        assert queued(0.1).run({"hf": source}, 10, progress=False)["y"].tolist() == [1]
    finally:
        signal.signal(signal.SIGTERM, before[1])
    with ThreadPoolExecutor(1) as elsewhere:  # Only the main thread may set a handler.
        assert len(elsewhere.submit(queued(0.1).run, {"hf": source}, 10).result()) == 1
    queued(0.1).run({"hf": source}, 10, progress=False)
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == before
