"""Runs as Slurm jobs: submitit submits them, and `squeue` finds them again by their names.

submitit's own view of a job needs its id, which a kill just after the submission would lose, and
Slurm's accounting, which a cluster may not have. A job's name follows from the checkpoint.
"""

import math
import os
import re
import shlex
import shutil
import subprocess
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mufasa_torch.execution import keeper
from mufasa_torch.execution.folders import RunFolder

POLL_SECONDS = 30.0  # Results show in the folders at once. The controller is only asked for losses.
MARGIN_MINUTES = 2  # A job's time limit leaves it to the keeper to enforce the timeout.
ANSWER_SECONDS = 60
RETRY_PAUSES = (2, 10, 30, 60)  # A controller is sometimes too busy to answer.
LOG = "slurm.txt"

# The final states of squeue(1). In any other, a job is waiting, running or being cleaned up.
FAILURES = {
    "TIMEOUT": "timed out: the job passed its time limit",
    "OUT_OF_MEMORY": "the job ran out of memory",
}
LOSSES = ("BOOT_FAIL", "CANCELLED", "DEADLINE", "NODE_FAIL", "PREEMPTED", "REVOKED")
FINAL = (*FAILURES, *LOSSES, "COMPLETED", "FAILED")

# Options by which a job would not be found again, or would not run its keeper once.
_OURS = ("array", "chdir", "clusters", "error", "job-name", "output", "requeue", "wait", "wrap")
_SETTINGS = ("SLURM_CONF", "SLURM_CLUSTERS", "SBATCH_")
_VARIABLES = {"time": "timelimit", "mem": "mem-per-node", "array": "array-inx"}  # After SBATCH_.


def job_name(folder: RunFolder) -> str:
    return f"mufasa-{folder.path.name}-{folder.ticket[:12]}"


class Slurm:
    """The user's jobs, for one call of `Campaign.run`."""

    def __init__(self) -> None:
        self._states: dict[str, str] | None = None
        self._asked_at = -math.inf

    def check(self, resources: Mapping[str, Any], timeout: float) -> None:
        """Raise a ValueError unless Slurm would accept such a job. Nothing is submitted."""
        try:
            import submitit  # noqa: F401
        except ImportError:
            raise ValueError("Slurm needs an extra: pip install 'mufasa-torch[slurm]'.") from None
        if missing := [name for name in ("sbatch", "squeue", "srun") if not shutil.which(name)]:
            raise ValueError(f"Slurm's {missing[0]} is not on the PATH. Is this the cluster?")
        _setup(resources)
        options = _options(resources, timeout)
        flags = [f"--{key}" if x is True else f"--{key}={x}" for key, x in options.items()]
        with _own_environment(options):
            answer = _call("sbatch", "--test-only", *flags, "--wrap=true")
        if answer.returncode:
            raise ValueError(f"Slurm refuses its job: {' '.join(answer.stderr.split())}")

    def submit(self, folder: RunFolder, resources: Mapping[str, Any], timeout: float) -> None:
        from submitit import SlurmExecutor
        from submitit.core.utils import FailedJobError, FailedSubmissionError

        executor = SlurmExecutor(folder.records / "submitit")
        options = _options(resources, timeout)
        log = str(folder.path / LOG).replace("%", "%%")
        executor.update_parameters(
            job_name=job_name(folder),
            # Unless they are asked for, the partition's defaults hold and not submitit's.
            time=None,
            wckey=None,
            use_srun=False,  # One keeper, whose solver may call srun itself.
            # The keeper takes the script's place. submitit's runner would ignore SIGTERM, and
            # wait for a file that a campaign which is killed now never puts in place.
            setup=[
                *_setup(resources),
                f"cd {shlex.quote(str(folder.path))} || exit",
                f"exec {shlex.join(keeper.command_line(folder))}",
            ],
            additional_parameters={
                "signal": "B:CONT@1",  # In place of submitit's USR2, which would kill a solver.
                **options,
                "no-requeue": True,  # The campaign starts a lost run again, in a fresh folder.
                "output": log,
                "error": log,
            },
        )
        # Should a job be taken and yet not acknowledged, only one of the two can claim the folder.
        for pause in (*RETRY_PAUSES, None):
            try:
                with _own_environment(options):
                    executor.submit(int)
                break
            except (OSError, FailedJobError, FailedSubmissionError) as error:
                if pause is None:
                    raise OSError(f"Slurm did not take the job of {folder.path}: {error}") from None
                time.sleep(pause)
        if self._states is not None:
            self._states[job_name(folder)] = "PENDING"

    def state(self, folder: RunFolder, max_age: float = math.inf) -> str | None:
        """The state of a run's job: None if Slurm has forgotten it, or never had it."""
        if time.monotonic() - self._asked_at >= min(max_age, POLL_SECONDS):
            answer = _call(
                "squeue", "--me", "--all", "--noheader", "--states=all", "--format=%T %j"
            )
            self._asked_at, self._states = time.monotonic(), None
            if not answer.returncode:
                lines = (line.strip().partition(" ") for line in answer.stdout.splitlines())
                # Of two jobs with one name, the one that is not over counts.
                ordered = sorted(lines, key=lambda line: line[0] not in FINAL)
                self._states = {name: state for state, _, name in ordered}
        # A controller that does not answer has lost no job.
        return "UNKNOWN" if self._states is None else self._states.get(job_name(folder))

    def cancel(self, folder: RunFolder) -> None:
        _call("scancel", "--me", f"--name={job_name(folder)}")


def _options(resources: Mapping[str, Any], timeout: float) -> dict[str, Any]:
    options: dict[str, Any] = {"nodes": 1}
    if math.isfinite(timeout):
        options["time"] = math.ceil(timeout / 60) + MARGIN_MINUTES
    for key, value in resources.items():
        option = str(key).replace("_", "-")
        if option == "setup" or value is False:
            continue
        if option in _OURS:
            raise ValueError(f"resources cannot have {key!r}, as the campaign must find its jobs.")
        is_plain = isinstance(value, str | int | float) and "\n" not in str(value)
        if not is_plain or not re.fullmatch("[a-z][a-z-]+", option):
            raise ValueError(f"resources has {key!r} = {value!r}, which is no option of sbatch.")
        options[option] = value
    return options


def _setup(resources: Mapping[str, Any]) -> list[str]:
    lines = resources.get("setup", [])
    lines = [lines] if isinstance(lines, str) else lines
    if not isinstance(lines, list | tuple) or not all(isinstance(line, str) for line in lines):
        raise ValueError(f'setup must be lines of shell, like ["module load ccx"], not {lines!r}.')
    return list(lines)


@contextmanager
def _own_environment(options: Iterable[str]) -> Iterator[None]:
    """Hide the job in which the campaign itself may run, but not the user's settings."""
    from submitit.helpers import clean_env

    # To sbatch, a variable counts for more than a line of the job's script.
    overridden = [
        f"SBATCH_{_VARIABLES.get(option, option)}".upper().replace("-", "_")
        for option in (*options, *_OURS)
    ]
    settings = {
        name: text
        for name, text in os.environ.items()
        if name.startswith(_SETTINGS) and name not in overridden
    }
    with clean_env():
        os.environ.update(settings)
        yield


def _call(*command: str) -> subprocess.CompletedProcess[str]:
    # The user's defaults for squeue, such as a partition, would hide jobs.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=ANSWER_SECONDS,
            env=environment,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]} does not answer.")
    except FileNotFoundError:
        raise ValueError(f"Slurm's {command[0]} is not on the PATH. Is this the cluster?") from None
