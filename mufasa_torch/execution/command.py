"""A source that is a program."""

import hashlib
import json
import math
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from mufasa_torch.campaign.checks import is_number, listed
from mufasa_torch.execution.outputs import Reader, parse_results
from mufasa_torch.execution.templates import Text, read_templates

_SCRIPTS = (".py", ".sh", ".jl", ".m", ".R", ".pl")


class Command:
    """A program to run for a source, each time in a folder of its own, without a shell.

    Args:
        command: The program and its arguments, in which `{{ name }}` is filled in too.
        templates: Files or folders to copy there, with `{{ name }}` replaced by that input's
            value. They are Jinja templates, and also know `run_id`, `source` and `inputs`.
        results: The name of a JSON file that the program writes, with the outcomes by name. Or,
            for each outcome, `{"file": ..., "pattern": ...}`: a regular expression with one
            group, whose last match counts. The file is by default the standard output.
        timeout: The seconds after which a run is stopped, and fails. By default, that of `run`.
        resources: For a queue, `sbatch`'s long options, such as `{"cpus_per_task": 8}`, and under
            "setup" the lines of shell to run first.
        base: The folder from which the templates and the program are found. By default, the
            working directory.

    Example:
        >>> solver = Command(["ccx", "part"], templates=["part.inp"], results="results.json")
        >>> campaign.run({"fem": solver}, budget=600, workers=4, checkpoint="part.json")
    """

    def __init__(
        self,
        command: Sequence[str | PathLike[str]],
        *,
        templates: Sequence[str | PathLike[str]] = (),
        results: str | PathLike[str] | Mapping[str, Any] = "results.json",
        timeout: float | None = None,
        resources: Mapping[str, Any] | None = None,
        base: str | PathLike[str] = ".",
    ) -> None:
        self.command = _texts(command, "command", '["ccx", "part"]')
        if not self.command or not self.command[0]:
            raise ValueError("command must begin with the name of a program.")
        self.base = Path(base).absolute()
        self.arguments = [Text(each, f"The argument {each!r}") for each in self.command[1:]]
        paths = _texts(templates, "templates", '["part.inp"]')
        self.templates = read_templates(self._locate(path) for path in paths)
        self.results = parse_results(results)
        self.timeout = None if timeout is None else read_timeout(timeout)
        if not isinstance(resources, Mapping | None):
            raise ValueError(f"resources must give sbatch's options by name, not {resources!r}.")
        self.resources = dict(resources or {})

    def __repr__(self) -> str:
        return f"Command({self.command!r})"

    @property
    def texts(self) -> list[Text]:
        """All that is filled in."""
        return [*self.arguments, *(each.text for each in self.templates if each.text)]

    def program(self, *, elsewhere: bool = False) -> str:
        """The program, as it is found from a run's folder.

        Args:
            elsewhere: Whether it need not be on this machine's PATH, as a job's set-up finds it.
        """
        name = self.command[0]
        copied = {template.name: template.path for template in self.templates}
        if Path(name) in copied:
            path, program = copied[Path(name)], f".{os.sep}{Path(name)}"
        elif Path(name).name != name:
            path = self._locate(name)
            program = str(path)
        elif elsewhere:
            return name
        elif found := shutil.which(name):
            return str(Path(found).absolute())
        else:
            hint = " Give each argument as an item of its own." if " " in name else ""
            if (self.base / name).is_file():
                hint = f" For the one in {self.base}, write './{name}'."
            raise ValueError(f"The program {name!r} is not on the PATH.{hint}")
        if not shutil.which(path) and not (elsewhere and not path.exists()):
            cause = "is not executable" if path.exists() else "does not exist"
            raise ValueError(f"The program {path} {cause}.")
        return program

    def check_script(self) -> None:
        """Refuse `python solve.py` if that script would not be in the run's folder."""
        script = Path(self.command[1] if self.arguments else "")
        is_left_behind = all(template.name != script for template in self.templates)
        is_script = script.suffix in _SCRIPTS and (self.base / script).is_file()
        if is_script and is_left_behind and not script.is_absolute():
            raise ValueError(
                f"The command runs in the run's own folder, where there is no {script}. List it "
                "among the templates, or give its full path."
            )

    def _locate(self, path: str) -> Path:
        return Path(os.path.normpath(self.base / Path(path).expanduser()))


@dataclass(frozen=True)
class Solver:
    """A command that has been checked against the source that it stands for."""

    command: Command
    source: str
    program: str
    reader: Reader

    @classmethod
    def checked(
        cls,
        command: Command,
        source: str,
        example: Mapping[str, Any],
        outcomes: list[str],
        *,
        is_target: bool,
        is_queued: bool,
    ) -> "Solver":
        """Find, with an `example` of the inputs, all the faults that show without a run."""
        try:
            program = command.program(elsewhere=is_queued and "setup" in command.resources)
            command.check_script()
            solver = cls(command, source, program, Reader(command.results, outcomes, is_target))
            values = solver._values(example, 0)
            for text in command.texts:
                text.check(values)
                text.fill(values)
            if isinstance(command.results, dict) and solver.reader.lacking(command.results):
                raise ValueError(
                    f"results has no pattern for {listed(solver.reader.lacking(command.results))}, "
                    f"only for {listed(command.results)}."
                )
        except ValueError as error:
            raise ValueError(f"Source {source!r}: {error}") from None
        return solver

    def unused(self, inputs: Iterable[str]) -> list[str]:
        """The inputs that no template or argument names."""
        used = {name for text in self.command.texts for name in text.names}
        return [] if "inputs" in used else [name for name in inputs if name not in used]

    def lay_out(self, folder: Path, inputs: Mapping[str, Any], run_id: int) -> dict[str, Any]:
        """Fill a run's folder, and return what its keeper needs to know."""
        values = self._values(inputs, run_id)
        (folder / "inputs.json").write_text(json.dumps(inputs, indent=2) + "\n")
        for template in self.command.templates:
            template.place(folder, values)
        return {
            "command": self._command_line(values),
            "environment": {
                "MUFASA_RUN_ID": str(run_id),
                "MUFASA_RUN_FOLDER": str(folder),
                "PWD": str(folder),
            },
            "reader": asdict(self.reader),
            "digest": self.digest(inputs, run_id),
        }

    def digest(self, inputs: Mapping[str, Any], run_id: int) -> str:
        """What changes when the user edits a template, the command, or a script that it names."""
        values = self._values(inputs, run_id)
        line = self._command_line(values)
        files = [Path(each) for each in line if Path(each).is_absolute()]
        files += [each.path for each in self.command.templates if not each.text]
        # An argument may be too long for a file's name, which `os.access` alone takes calmly.
        stamps = [f.stat().st_mtime_ns for f in files if os.access(f, os.F_OK) and f.is_file()]
        contents = [each.content(values) for each in self.command.templates]
        return hashlib.sha256(repr((line, stamps, contents)).encode()).hexdigest()

    def _command_line(self, values: Mapping[str, Any]) -> list[str]:
        return [self.program, *(argument.fill(values) for argument in self.command.arguments)]

    def _values(self, inputs: Mapping[str, Any], run_id: int) -> dict[str, Any]:
        return {"run_id": run_id, "source": self.source, "inputs": dict(inputs), **inputs}


def read_timeout(timeout: Any) -> float:
    if timeout not in (None, math.inf) and not (is_number(timeout) and timeout > 0):
        raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    return math.inf if timeout is None else float(timeout)


def _texts(items: Any, name: str, example: str) -> list[str]:
    is_list = isinstance(items, Sequence) and not isinstance(items, str | bytes)
    if not is_list or not all(isinstance(x, str | PathLike) or is_number(x) for x in items):
        raise ValueError(f"{name} must be a list of texts, like {example}, not {items!r}.")
    return [os.fspath(item) if isinstance(item, PathLike) else str(item) for item in items]
