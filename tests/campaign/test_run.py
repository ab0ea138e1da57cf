import math
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from mufasa_torch import Campaign, MultiFidelityLVGP, suggest
from mufasa_torch.loop import engine

# The minimum is 0, at x = 0.62. The solver crashes or diverges on about one call in five.
SOLVER = """
import math, sys
x, mesh = float(sys.argv[1]), sys.argv[2]
with open("calls.log", "a") as log:
    print(file=log)
calls = len(open("calls.log").readlines())
if calls % 10 == 3:
    sys.exit("the mesh is tangled")
y = 4 * (x - 0.62) ** 2 + 0.3 * math.sin(9 * (x - 0.62)) ** 2
print(math.nan if calls % 10 == 8 else y if mesh == "fine" else 0.8 * y + 0.1 * x + 0.5)
"""


def parabola(x):
    return (x - 0.3) ** 2


BOTH = {"hf": parabola, "lf": parabola}


@pytest.fixture
def campaign():
    return Campaign({"x": (0, 1)}, {"hf": 10, "lf": 1}, "hf")


def test_from_nothing_to_the_optimum_of_a_solver_that_sometimes_fails(tmp_path, capsys):
    def solver(mesh):
        def solve(x):
            command = [sys.executable, "-I", "-S", "-c", SOLVER, repr(x), mesh]
            done = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
            return float(done.stdout)

        return solve

    campaign = Campaign({"x": (0, 1)}, {"fine": 10, "coarse": 1}, "fine", seed=1)
    told = campaign.run({mesh: solver(mesh) for mesh in ("fine", "coarse")}, 100, 22)
    assert campaign.best()["x"] == pytest.approx(0.62, abs=0.01)
    assert len(told) == len((tmp_path / "calls.log").read_text())
    assert told["cost"].sum() <= 100
    assert told["failed"].tolist() == [call % 5 == 2 for call in range(len(told))]
    assert told["failure_reason"][2].startswith("CalledProcessError")
    assert told["failure_reason"][7] == "the response was nan"
    assert not told.duplicated(["x", "source"]).any()
    assert len(campaign.model.train_Y) == (~told["failed"]).sum()
    assert f"runs={len(told)}" in capsys.readouterr().err


@pytest.mark.parametrize("budget", [0, 0.5, 9.5, 10, 13.5])
def test_the_budget_is_never_exceeded(campaign, budget):
    told = campaign.run(BOTH, budget, 6)
    assert told["cost"].sum() <= budget
    assert ("hf" in told["source"].tolist()) == (budget >= 10)
    assert campaign.pending.empty


def test_a_returned_cost_and_noise_are_booked_and_count_against_the_budget(queued):
    def source(x):
        return {"y": x if x < 0.25 else math.nan, "cost": 25, "noise": 0.04}

    told = queued(0.2, 0.3, 0.4, 0.5, 0.6).run({"hf": source}, 55)
    assert told[["cost", "noise"]].to_numpy().tolist() == [[25, 0.04]] * 2
    assert told["failed"].tolist() == [False, True]


def test_runs_under_way_are_reckoned_at_what_their_source_has_really_cost(queued):
    campaign, source = queued(*np.linspace(0.1, 0.9, 9)), lambda x: {"y": x, "cost": 50}
    campaign.run({"hf": source}, max_iterations=1)
    with ThreadPoolExecutor(4) as executor:
        assert campaign.run({"hf": source}, 100, executor=executor)["cost"].tolist() == [50, 50]


def test_a_timed_source_is_charged_its_seconds():
    campaign = Campaign({"x": (0, 1)}, {"hf": {"cost": "seconds"}}, "hf")
    campaign.add_pending({"x": [0.05, 0.2], "source": "hf"})
    began = time.perf_counter()
    cost = campaign.run({"hf": lambda x: time.sleep(x) or 1 / (x < 0.1)}, max_iterations=2)["cost"]
    assert cost[0] >= 0.05 and cost[1] >= 0.2 and cost.sum() < time.perf_counter() - began


@pytest.mark.parametrize("key", ["cost", "noise"])
def test_a_negative_cost_or_noise_ends_the_call_and_keeps_the_result(key, queued):
    campaign = queued(0.1, 0.2)
    with pytest.raises(ValueError, match=f"'hf' returned the {key} -3 in run 1"):
        campaign.run({"hf": lambda x: {"y": x, key: -3}}, 20)
    assert campaign.observations[["y", "cost"]].to_numpy().tolist() == [[0.1, 10]]
    with pytest.warns(UserWarning, match=f"a {key} that is not one number"):
        campaign.run({"hf": lambda x: {"y": x, key: "high"}}, 10)


def test_each_call_has_its_own_budget_and_sources(campaign):
    campaign.tell(
        {"x": [0.1, 0.8, 0.2, 0.6], "source": ["hf", "hf", "lf", "lf"], "y": [1, 2, 1, 2]}
    )
    told = campaign.run({"lf": parabola}, budget=2, progress=False)
    assert told["source"].to_dict() == {4: "lf", 5: "lf"}


def test_each_step_knows_what_is_left_and_starts_from_the_last_fit(campaign, monkeypatch):
    limits, starts, ends = [], [], []
    fit = MultiFidelityLVGP.fit

    def watched_suggest(model, *arguments, **options):
        limits.append((options["remaining_budget"], options["remaining_iterations"]))
        ends.append(model.hyperparameter_vector().tolist())
        return suggest(model, *arguments, **options)

    def watched_fit(model, warm_start):
        starts.append(None if warm_start is None else warm_start.tolist())
        return fit(model, warm_start)

    monkeypatch.setattr(engine, "suggest", watched_suggest)
    monkeypatch.setattr(MultiFidelityLVGP, "fit", watched_fit)
    campaign.tell({"x": [0.1, 0.8, 0.2, 0.6], "source": ["hf", "hf", "lf", "lf"], "y": range(4)})
    cost = campaign.run(BOTH, 100, 3, progress=False)["cost"].tolist()
    assert limits == [(100, 3), (100 - cost[0], 2), (100 - cost[0] - cost[1], 1)]
    assert starts == [None, *ends[:2]]


def test_an_executor_keeps_several_going_within_the_budget(campaign):
    together, calls = threading.Barrier(3), []

    def source(x):
        calls.append(x)
        if x in calls[:3]:
            together.wait(timeout=30)
        return parabola(x)

    with ThreadPoolExecutor(3) as executor:
        told = campaign.run(dict.fromkeys(BOTH, source), 34, executor=executor, progress=False)
    assert not told["failed"].any()
    assert sorted(told["x"]) == sorted(calls)
    assert 24 < told["cost"].sum() <= 34
    assert campaign.pending.empty


@pytest.mark.parametrize(
    ("runs", "extended"), [(40, [0, 1, 1, 1, 0, 1, 1, 1, 0]), (9, [0, 1, 1, 0])]
)
def test_the_start_design_may_fill_a_round_of_workers_early_on(runs, extended, campaign):
    calls = []

    def ask(count, left, *, extend_design, tolerance):
        if len(calls) == len(extended):
            return []
        calls.append(extend_design)
        campaign.add_pending({"x": len(calls) / 10, "source": "hf"})
        return campaign._ledger.having("pending")[-1:]

    campaign._planner.ask = ask
    with ThreadPoolExecutor(4) as executor:
        campaign.run(BOTH, max_iterations=runs, executor=executor)
    assert calls == extended


def test_ctrl_c_keeps_what_finished_and_leaves_the_rest_pending(campaign, tmp_path):
    calls = []

    def source(x):
        calls.append(x)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return x

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            campaign.run(dict.fromkeys(BOTH, source), 200, checkpoint=tmp_path / "c.json")
    finally:
        signal.signal(signal.SIGINT, previous)
    for kept in (campaign, Campaign.load(tmp_path / "c.json")):
        assert kept.observations["y"].tolist() == calls[:2]
        assert kept.pending["x"].tolist() == calls[2:]


def test_ctrl_c_waits_for_running_evaluations_and_blames_no_point(campaign, monkeypatch):
    running, interrupted = threading.Barrier(3), threading.Event()

    def interrupted_third_ask(*arguments, **options):
        running.wait(timeout=30)
        threading.Timer(0.05, interrupted.set).start()
        raise KeyboardInterrupt

    def source(result):
        def evaluate(x):
            running.wait(timeout=30)
            interrupted.wait(timeout=30)
            return result

        return evaluate

    campaign.add_pending({"x": [0.2, 0.8], "source": ["hf", "lf"]})
    monkeypatch.setattr(campaign._planner, "ask", interrupted_third_ask)
    with ThreadPoolExecutor(3) as executor, pytest.raises(KeyboardInterrupt):
        campaign.run({"hf": source(5.0), "lf": source(math.nan)}, 200, executor=executor)
    assert campaign.observations["y"].tolist() == [5.0]
    assert campaign.pending["source"].tolist() == ["lf"]


def test_a_target_that_keeps_failing_is_reported_and_ends_the_run(campaign):
    def broken(x):
        raise OSError("no licence")

    with pytest.warns(RuntimeWarning, match="'hf' keeps failing: 5 .*OSError: no licence") as seen:
        told = campaign.run(BOTH | {"hf": broken}, 1000, progress=False)
    assert seen[0].filename == __file__
    failed = told[told["failed"]]
    assert failed["cost"].tolist() == [10] * 5
    assert failed["x"].is_unique


@pytest.mark.parametrize(
    ("result", "reason"),
    [(None, "None"), (math.inf, "inf"), ("diverged", "diverged"), (np.zeros(2), "ValueError")],
)
def test_anything_but_a_finite_number_is_a_failure(campaign, result, reason):
    told = campaign.run({"hf": lambda x: result}, 100, 1, progress=False)
    assert reason in told["failure_reason"][0]


def test_another_source_that_keeps_failing_is_dropped(campaign):
    with pytest.warns(RuntimeWarning, match="'lf' keeps failing: 2 times in a row, so"):
        told = campaign.run(BOTH | {"lf": lambda x: math.nan}, 100, 15, max_failures=2)
    assert told.groupby("source")["failed"].agg(list)["lf"] == [True, True]
    assert told["source"].iloc[-1] == "hf"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"functions": {"HF": parabola}}, ValueError, "'HF' is not a source"),
        ({"functions": {"lf": parabola}}, ValueError, "neither a function nor an observation"),
        ({"functions": {"hf": 3}}, TypeError, "not callable"),
        ({"functions": {"hf": lambda z: z}}, TypeError, "keyword arguments"),
        ({"budget": math.nan}, ValueError, "budget must be"),
        ({"max_iterations": 2.5}, ValueError, "max_iterations must be"),
        ({"workers": 0}, ValueError, "workers must be"),
        ({"checkpoint": "no/such/folder.json"}, FileNotFoundError, "no folder"),
    ],
)
def test_a_bad_call_spends_nothing(campaign, options, error, message):
    with pytest.raises(error, match=message):
        campaign.run(**{"functions": BOTH, "budget": 50} | options)
    assert campaign.observations.empty
    assert campaign.pending.empty


def test_a_restarted_script_does_not_overwrite_its_checkpoint(campaign, tmp_path):
    path = tmp_path / "c.json"
    campaign.tell(pd.DataFrame({"x": [0.5], "source": "hf", "y": 1.0}))
    campaign.save(path)
    with pytest.raises(FileExistsError, match=r"Campaign\.load"):
        Campaign({"x": (0, 1)}, {"hf": 10, "lf": 1}, "hf").run(BOTH, 50, checkpoint=path)
    assert len(Campaign.load(path).observations) == 1


def test_an_optimisation_ends_on_the_target_with_budget_left_for_cheap_runs():
    def source(x):
        return math.sin(7 * x) + x

    campaign = Campaign({"x": (0, 1)}, {"hf": 10, "lf": 1}, "hf")
    campaign.tell(
        [{"x": x, "source": "hf", "y": source(x)} for x in (0.1, 0.9)]
        + [{"x": x, "source": "lf", "y": source(x)} for x in (0.0, 0.25, 0.5, 0.75, 1.0)]
    )
    campaign.run({"hf": source, "lf": source}, budget=19, progress=False)
    made = campaign.observations.iloc[7:]
    assert made["source"].iloc[-1] == "hf" and made["cost"].sum() < 19
