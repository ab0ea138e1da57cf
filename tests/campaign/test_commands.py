"""Sources that are programs: their decks, their results, and their lives beyond the campaign's."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mufasa_torch import Campaign
from mufasa_torch.cli import app
from mufasa_torch.execution import Command, jobs
from mufasa_torch.execution.folders import RunFolder
from mufasa_torch.execution.processes import is_alive

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="its solvers are shell scripts")

PATH = Path("c.json")
OPTIONS = {"checkpoint": PATH, "progress": False}
# It logs its start, and above 0.5 waits to be let go.
GATED = """
echo {{ x }} $$ $PPID >> ../../log
{% if x > 0.5 %}
until [ -e ../../go ]; do sleep 0.02; done
{% endif %}
echo y = {{ x }}
"""


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log").touch()
    yield
    (tmp_path / "go").touch()


def shell(script, results=None, **options):
    return Command(["sh", "-c", script], results=results or {"y": r"y = (\S+)"}, **options)


def starts():
    """For each start of the solver: its x, its process and its keeper's."""
    rows = map(str.split, Path("log").read_text().splitlines())
    return [(float(x), int(solver), int(keeper)) for x, solver, keeper in rows]


def resume(script=GATED, **options):
    campaign = Campaign.load(PATH)
    count = len(campaign.pending)
    campaign.run({"hf": shell(script)}, max_iterations=count, **OPTIONS | options)
    return campaign.observations


def test_values_reach_the_deck_and_the_arguments_as_text():
    words = ["$(touch hacked)", "{{ y }}", "a b; 'c' \\1 <&>"]
    Path("case").mkdir()
    Path("case/deck").write_bytes(
        b"\xb5 ${#a} {{ word }}\r\n{{ inputs['a b'] * 2 }} {{ run_id }}\r\n"
    )
    Path("case/mesh").write_bytes(b"\0{{ x }}")
    Path("solve").write_text(
        '#!/bin/sh\nprintf %s "$1"; echo "{\\"y\\": 1.5D+0$MUFASA_RUN_ID}" > r'
    )
    Path("solve").chmod(0o755)
    campaign = Campaign({"word": words, "a b": (0, 9)}, {"hf": 1}, "hf")
    campaign.add_pending({"word": words, "a b": 1.25, "source": "hf"})
    solver = Command(["./solve", "{{ word }}"], templates=["solve", "case"], results="r")
    assert campaign.run({"hf": solver}, 3, **OPTIONS)["y"].tolist() == [15, 150, 1500]
    for run_id, word in enumerate(words, 1):
        folder = Path(f"c.runs/000{run_id}")
        deck = b"\xb5 ${#a} " + f"{word}\r\n2.5 {run_id}\r\n".encode()
        assert (folder / "case/deck").read_bytes() == deck
        assert (folder / "case/mesh").read_bytes() == b"\0{{ x }}"
        assert (folder / "stdout.txt").read_text() == word
        assert (folder / "exit_status.txt").read_text() == "0\n"
        assert json.loads((folder / "inputs.json").read_text()) == {"word": word, "a b": 1.25}
    assert not list(Path().rglob("hacked"))


def test_a_failure_says_how_the_solver_ended_and_what_it_last_said(queued):
    script = """case {{ x }} in
    0.1) echo y = 1; echo cost = 4;;
    0.2) seq 99 >&2; echo the mesh is tangled >&2; exit 3;;
    0.3) kill -SEGV $$;;
    0.4) sleep 100 & echo 0 $! 0 >> ../../log; echo step 7; wait;;
    0.5) echo diverged;;
    0.6) echo . >> ../../kills; kill -KILL $$;;
    esac"""
    solver = shell(script, {"y": r"y = (\S+)", "cost": r"cost = (\S+)"}, timeout=1)
    campaign = queued(0.1)
    assert campaign.run({"hf": solver}, 10, 1, **OPTIONS)["cost"].tolist() == [4]
    campaign.add_pending({"x": [0.2, 0.3, 0.4, 0.5, 0.6], "source": "hf"})
    told = campaign.run({"hf": solver}, 50, workers=5, **OPTIONS)
    reasons = told.set_index("x")["failure_reason"]
    assert reasons[0.2].startswith("sh ended with exit status 3; stderr.txt ends: 96 | 97")
    assert reasons[0.2].endswith("the mesh is tangled")
    assert reasons[0.3] == "sh ended with SIGSEGV"
    assert reasons[0.4].endswith("timeout of 1 s; stdout.txt ends: step 7")
    assert reasons[0.5].startswith("nothing in stdout.txt matches the pattern of 'y'")
    assert "SIGKILL 3 times" in reasons[0.6] and Path("kills").read_text() == ".\n" * 3
    assert not is_alive(starts()[0][1])
    assert Path("c.runs/0002/exit_status.txt").read_text() == "3\n"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"command": ["no-such-solver"]}, "'no-such-solver' is not on the PATH"),
        ({"command": ["deck"]}, "write './deck'"),
        ({"command": ["./deck"]}, "deck is not executable"),
        ({"command": "sh solve.sh"}, "must be a list"),
        ({"command": ["sh", "solve.sh"]}, "no solve.sh. List it among the templates"),
        ({"command": ["sh", "{{ x.real.z }}"]}, "cannot be filled in"),
        ({"command": ["sh", "{{ x"]}, "line 1: unexpected end"),
        ({"templates": ["deck"]}, "deck uses the unknown name 'z'"),
        ({"templates": ["absent"]}, "no template .*absent"),
        ({"templates": ["deck", "./deck"]}, "Two templates are called 'deck'"),
        ({"results": {"y": r"y = \S+"}}, "has no groups"),
        ({"results": {"y": "("}}, "no regular expression"),
        ({"results": {"y": {"regex": "(.)"}}}, "takes a pattern and a file"),
        ({"results": {"Y": "(.)"}}, "no pattern for 'y'"),
        ({"timeout": 0}, "timeout must be"),
    ],
)
def test_a_bad_command_is_refused_before_anything_is_paid_for(options, message, queued):
    Path("deck").write_text("{% if x > 2 %}{{ z }}{% endif %}")
    Path("solve.sh").touch()
    with pytest.raises(ValueError, match=message):
        queued(0.1).run({"hf": Command(**{"command": ["sh"]} | options)}, 10, **OPTIONS)
    assert not Path("c.runs").exists()


def test_a_program_that_cannot_be_started_blames_no_point(queued):
    Path("solve").write_text("#!/no/such/shell\n")
    Path("solve").chmod(0o755)
    campaign = queued(0.1)
    with pytest.raises(ValueError, match=r"c\.runs/0001: .*solve' cannot be started"):
        campaign.run({"hf": Command(["./solve"])}, 10, **OPTIONS)
    assert campaign.observations.empty


@pytest.mark.parametrize(
    ("mended", "y", "solves"), [("pattern", [0.1], 1), ("deck", [0.1], 2), ("nothing", [], 1)]
)
def test_a_first_result_that_cannot_be_read_stops_the_campaign(mended, y, solves, queued):
    script = GATED.replace("y =", "Y =")
    with pytest.raises(ValueError, match=r"first result of 'hf' cannot be read, in .*0001: noth"):
        queued(0.1, 0.2).run({"hf": shell(script)}, 20, **OPTIONS)
    campaign = Campaign.load(PATH)
    assert len(campaign.pending) == 2
    solver = {"pattern": shell(script, {"y": "Y = (.*)"}), "deck": shell(GATED)}
    told = campaign.run({"hf": solver.get(mended, shell(script))}, 10, **OPTIONS)
    assert len(told) == 1 and told["y"].dropna().tolist() == y and len(starts()) == solves


@pytest.mark.parametrize("kind", ["command", "function"])
def test_solves_outlive_a_killed_campaign_and_none_starts_twice(kind, queued, launch, wait_for):
    def function(x):
        with Path("log").open("a") as log:
            print(x, os.getpid(), os.getppid(), file=log)
        wait_for(Path("go").exists)
        return x

    def run():
        source = shell(GATED) if kind == "command" else function
        Campaign.load(PATH).run({"hf": source}, 30, workers=2, **OPTIONS)

    queued(0.6, 0.7, 0.8).save(PATH)
    victim = launch(run)
    wait_for(lambda: len(starts()) == 2)
    os.killpg(victim.pid, signal.SIGKILL)
    wait_for(lambda: victim.exitcode)
    with pytest.raises(FileExistsError, match="has 2 solves running"):
        queued(0.6).run({"hf": shell(GATED)}, 10, **OPTIONS)
    saved = PATH.stat().st_mtime_ns
    second = launch(run)
    wait_for(lambda: PATH.stat().st_mtime_ns > saved)
    time.sleep(0.3)
    os.killpg(second.pid, signal.SIGKILL)
    Path("go").touch()
    wait_for(lambda: len(Campaign.load(PATH).observations) == 2)
    assert sorted(resume()["y"]) == sorted(x for x, _, _ in starts()) == [0.6, 0.7, 0.8]


def test_ctrl_c_says_what_still_runs_and_how_to_stop_it(queued, launch, wait_for):
    def run():
        with Path("stderr").open("w", 1) as sys.stderr:
            queued(0.1, 0.6).run({"hf": shell(GATED)}, 20, **OPTIONS)

    victim = launch(run)
    wait_for(lambda: len(starts()) == 2)
    os.killpg(victim.pid, signal.SIGINT)
    wait_for(lambda: victim.exitcode == 130)
    said, (_, solver, keeper) = Path("stderr").read_text(), starts()[1]
    assert f"run 2 (hf), process {keeper}" in said and "run 1" not in said and is_alive(solver)
    stopped = CliRunner().invoke(app, said.split("mufasa ")[-1].split())
    assert stopped.output.endswith("0002: stopped\n") and not is_alive(solver)
    Path("go").touch()
    assert resume()["y"].tolist() == [0.1, 0.6]
    assert sorted(os.listdir("c.runs")) == ["0001", "0002", "0002.1"]  # noqa: PTH208


def test_without_a_checkpoint_a_solver_ends_with_the_campaign(queued, launch, wait_for, tmp_path):
    def run():
        sys.modules["tempfile"].tempdir = str(tmp_path)
        queued(0.6).run({"hf": shell(GATED)}, 10, progress=False)

    victim = launch(run)
    wait_for(starts)
    victim.kill()
    wait_for(lambda: not is_alive(starts()[0][1]))


def test_signals_from_outside_count_against_no_point(queued, launch, wait_for):
    blows = [(1, signal.SIGTERM), (1, signal.SIGKILL), (2, signal.SIGTERM), (2, signal.SIGKILL)]
    driver = launch(lambda: queued(0.6).run({"hf": shell(GATED)}, 10, **OPTIONS))
    for count, (whom, number) in enumerate(blows):
        wait_for(lambda count=count: len(starts()) > count and any(Path().glob("*/0001/*/solver")))
        os.kill(starts()[count][whom], number)
    wait_for(lambda: len(starts()) == 5)
    assert [is_alive(solver) for _, solver, _ in starts()] == [False] * 4 + [True]
    Path("go").touch()
    wait_for(lambda: driver.exitcode == 0)
    assert Campaign.load(PATH).observations[["y", "cost"]].to_numpy().tolist() == [[0.6, 10]]


def test_a_run_that_is_interrupted_again_and_again_stays_pending(queued, monkeypatch):
    monkeypatch.setattr("mufasa_torch.execution.runner.MAX_INTERRUPTIONS", 2)
    campaign = queued(0.1)
    with pytest.warns(RuntimeWarning, match="run 1 was interrupted 2 times, last by SIGTERM"):
        campaign.run({"hf": shell("kill $PPID; sleep 9")}, 100, **OPTIONS)
    assert campaign.observations.empty and len(campaign.pending) == 1


def test_a_job_gets_its_sources_resources_and_the_users_settings(queued, tmp_path, monkeypatch):
    pytest.importorskip("submitit", reason="needs the extra 'slurm'")
    # This sbatch runs the job at once. `scripts/benchmarks launch-kills --slurm` has a real one.
    sbatch = """case "$*" in
    *nowhere*) echo invalid partition >&2; exit 1;;
    --test-only*) ;;
    *) cp "$1" job; env > env; bash "$1"; echo Submitted batch job 7;;
    esac"""
    for name, script in {"sbatch": sbatch, "squeue": "", "srun": "", "scancel": ""}.items():
        Path(name).write_text(f"#!/bin/sh\n{script}")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    for name in ("SLURM_CONF", "SLURM_JOB_ID", "SBATCH_ACCOUNT", "SBATCH_JOB_NAME"):
        monkeypatch.setenv(name, "mine")
    campaign, options = queued(0.1), OPTIONS | {"queue": "slurm"}
    with pytest.raises(ValueError, match="'hf': Slurm refuses its job: invalid partition"):
        campaign.run({"hf": shell("", resources={"partition": "nowhere"})}, 10, **options)
    solver = shell("echo y = $Y", timeout=90, resources={"cpus_per_task": 8, "setup": "export Y=5"})
    assert campaign.run({"hf": solver}, 10, **options)["y"].tolist() == [5]
    assert {"--cpus-per-task=8", "--time=4", "--no-requeue"} < {*Path("job").read_text().split()}
    passed_on = {line for line in Path("env").read_text().split() if line.endswith("=mine")}
    assert passed_on == {"SLURM_CONF=mine", "SBATCH_ACCOUNT=mine"}


class Queue:
    def __init__(self, state):
        self.state = lambda folder, max_age: state


@pytest.fixture
def far_away():
    """The folder of a run that a keeper on another machine has taken on."""
    folder = RunFolder(Path("c.runs/0001"), "a" * 32)
    folder.create()
    folder.write("job", {"queue": "slurm"})
    folder.claim(host="another", pid=1, born=0)
    return folder


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        *((state, "waits") for state in ("RUNNING", "SUSPENDED", "UNKNOWN", "COMPLETED", None)),
        *((state, "starts again") for state in ("PREEMPTED", "NODE_FAIL", "CANCELLED")),
        *((state, "fails") for state in ("TIMEOUT", "OUT_OF_MEMORY")),
    ],
)
def test_only_its_own_limits_fail_a_job_that_left_no_result(state, expected, far_away):
    job = jobs.Job(far_away, Queue(state))
    assert expected == (
        "waits" if not job.has_ended() else "fails" if job.ending.outcome else "starts again"
    )


def test_a_keeper_on_another_machine_is_lost_when_its_heartbeat_stops(far_away, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    job = jobs.Job(far_away)
    for beat in (1, 2, 3, 3):
        os.utime(far_away.records / "start", (beat, beat))
        now[0] += 100
        assert not job.has_ended()
    now[0] += 100
    assert job.has_ended() and job.ending.outcome is None
