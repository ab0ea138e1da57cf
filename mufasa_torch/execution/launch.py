"""A whole campaign from a study file, kept in one folder: what `mufasa launch` does."""

import hashlib
import itertools
import math
import re
import shlex
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mufasa_torch.campaign.checks import listed
from mufasa_torch.campaign.files import Study, read_study
from mufasa_torch.campaign.files.runs import build_campaign, read_runs_table
from mufasa_torch.campaign.files.study import reported_in
from mufasa_torch.execution.command import Command, Solver
from mufasa_torch.execution.workers import Workers
from mufasa_torch.io.text import warn
from mufasa_torch.io.writing import format_rows
from mufasa_torch.utils.atomic import write_atomically

if TYPE_CHECKING:  # A mistake in the study file should not have to wait for torch.
    from mufasa_torch.campaign import Campaign
    from mufasa_torch.campaign.ledger import Ledger
    from mufasa_torch.execution.runner import Runner

CHECKPOINT, TABLE, REPORT, DRY_RUN = "campaign.json", "runs.csv", "report.html", "dry-run"


def read_commands(study: Study, path: Path) -> dict[str, Command]:
    """The commands of a study's sources, whose files are found from the study file's folder."""
    commands = {}
    with reported_in(str(path)):
        for name, keys in study.commands.items():
            if not study.spec.sources[study.spec.source_id(name)].available:
                continue
            if "command" not in keys:
                raise ValueError(f"Source {name!r}: it has {listed(keys)}, but no command.")
            try:
                commands[name] = Command(**keys, base=path.parent)
            except ValueError as error:
                raise ValueError(f"Source {name!r}: {error}") from None
        if not commands:
            raise ValueError(
                'No source has a command. Write one, such as command = ["ccx", "part"], under '
                "[sources.NAME]."
            )
    return commands


@dataclass
class Launch:
    """A study, its campaign so far, and the means of going on with it.

    Attributes:
        budget, max_runs: The limits, over all calls with this folder.
    """

    path: Path
    folder: Path
    workers: Workers
    budget: float = math.inf
    max_runs: float = math.inf
    max_failures: int = 5
    tolerance: float | None = None
    seed: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        self.folder = self.folder.absolute()
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"{self.folder}: is a file; --dir names a folder")
        self.study = read_study(self.path)
        self.commands = read_commands(self.study, self.path)
        self.campaign = self._open()
        self.ledger = self.campaign._ledger
        with reported_in(str(self.path)):
            self.runner = self._runner()
            self.runner.check(lasting=True)

    def run(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        table = RunsTable(self.folder / TABLE, self.ledger)
        with self.campaign._files.recording(self.folder / CHECKPOINT) as (save, folders):

            def save_both() -> None:
                save()
                table.write()

            self.runner.run(save_both, folders)

    def report(self) -> Path:
        ids = [run.id for run in self.ledger.having("done", "failed")]
        return self.campaign.report(self.folder / REPORT, tolerance=self.tolerance, row_labels=ids)

    def rehearse(self) -> str:
        """Fill in a folder for each source, and say what a run would do there."""
        from mufasa_torch.execution.sources import example_run

        lines = []
        for source, each in enumerate(self.ledger.spec.sources):
            solver = self.runner.evaluators.get(source)
            if not isinstance(solver, Solver):
                lines.append(f"{each.name}: is not run")
                continue
            folder = self.folder / DRY_RUN / re.sub(r"[^\w -]", "_", each.name)
            folder.mkdir(parents=True, exist_ok=True)
            inputs = self.ledger.arguments(example_run(self.ledger, source))
            job = solver.lay_out(folder, inputs, run_id=0)
            lines += [f"{each.name}: {folder}", f"  command: {shlex.join(job['command'])}"]
            if unused := solver.unused(inputs):
                lines.append(f"  only in inputs.json: {listed(unused)}")
            # The user may have run the solver there by hand, to try the patterns.
            if any((folder / name).exists() for name in solver.reader.files):
                outcome, _, fault = solver.reader.read(folder, None)
                lines.append(f"  results found there: {fault or (outcome and outcome.response)}")
        return "\n".join(lines)

    def _open(self) -> "Campaign":
        study, checkpoint, table = self.study, self.folder / CHECKPOINT, self.folder / TABLE
        if table.exists() and not checkpoint.exists():
            earlier = read_runs_table(table, study, decimal=None, sheet=None)
            return build_campaign(study, earlier, self.seed)

        from mufasa_torch.campaign import Campaign

        seed = study.seed if self.seed is None else self.seed
        arguments = study.spec.arguments() | {"candidates": study.candidates, "seed": seed}
        if not checkpoint.exists():
            return Campaign(**arguments)
        saved = Campaign.load(checkpoint)
        had = saved._spec.arguments() | {"seed": saved._planner.seed}
        if study.candidates is None and all(had.get(key) == arguments[key] for key in arguments):
            return saved
        with reported_in(f"{self.path}, which differs from the campaign in {self.folder}"):
            return saved.revise(**arguments)

    def _runner(self) -> "Runner":
        from mufasa_torch.execution.runner import Runner, functions_by_id

        # Runs that came in a table were paid for otherwise.
        paid = [run for run in self.ledger.having("done", "failed") if run.attempts]
        return Runner(
            self.campaign._planner,
            functions_by_id(self.commands, self.ledger.spec),
            self.budget,
            self.max_runs,
            self.max_failures,
            self.workers,
            self.progress,
            self.tolerance,
            paid=sorted(paid, key=lambda run: run.id),
        )


class RunsTable:
    """All the runs as a table that the other commands read. The checkpoint is the record."""

    def __init__(self, path: Path, ledger: "Ledger") -> None:
        self.path, self.ledger = path, ledger
        # The digests of what was last written, by which an edit of the user's is known.
        self.digests = path.with_name(f".{path.name}.sha256")

    def write(self) -> None:
        """A table that cannot be written, as while a spreadsheet has it open, stops no run."""
        try:
            self._replace(self._content())
        except OSError as error:
            warn(f"{self.path} is not up to date: {error.strerror}.")

    def _content(self) -> bytes:
        runs = sorted(self.ledger.runs, key=lambda run: run.id)
        frame = self.ledger.frame(runs, results=True)
        frame.loc[[run.status == "pending" for run in runs], "cost"] = math.nan
        if "id" not in frame:  # A pool may have ids of its own.
            frame.insert(0, "id", [run.id for run in runs])
        elif "run id" not in frame and frame["id"].tolist() != [run.id for run in runs]:
            frame.insert(0, "run id", [run.id for run in runs])
        cells = frame.astype(object).where(frame.notna(), None)
        return format_rows([list(frame), *cells.itertuples(index=False)]).encode()

    def _replace(self, content: bytes) -> None:
        old, known = b"", []
        with suppress(FileNotFoundError):
            old = self.path.read_bytes()
            known = self.digests.read_text().split()
        if old == content:
            return
        digests = [hashlib.sha256(each).hexdigest() for each in (old, content)]
        if old and digests[0] not in known:
            names = (f"{self.path.stem}.kept-{n}.csv" for n in itertools.count(1))
            kept = next(path for path in map(self.path.with_name, names) if not path.exists())
            write_atomically(kept, old)
            warn(
                f"{self.path} is written anew after each run, and edits to it are not read once "
                f"the campaign has begun. Your version is kept as {kept.name}.",
            )
        write_atomically(self.digests, " ".join(digests).encode())
        write_atomically(self.path, content)
