"""Reading a solver's results from the files that it has written."""

import codecs
import json
import math
import os
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mufasa_torch.execution.evaluation import as_cells, with_curve
from mufasa_torch.execution.folders import STDERR, STDOUT
from mufasa_torch.execution.outcome import Ending, Outcome

LAST_LINES, LAST_CHARACTERS = 5, 500

# Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
_DIGITS = r"[+-]?(?:\d+\.?\d*|\.\d+)"
_NUMBER = re.compile(rf"({_DIGITS})(?:[edq]([+-]?\d+)|([+-]\d{{3}}))?", re.I)
# It fills a field with stars if the number does not fit.
_NOT_FINITE = re.compile(r"\*+|[+-]?(?:nan(?:\(\w*\))?|inf(?:inity)?)", re.I)
_JSON_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[^\s,:\[\]{}"]+')


def read_number(text: str) -> float:
    """A number as C or Fortran prints it, and NaN for one that is not finite."""
    text = text.strip()
    if _NOT_FINITE.fullmatch(text):
        return math.nan
    if not (match := _NUMBER.fullmatch(text)):
        raise ValueError(f"{text[:40]!r} is not a number")
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def parse_results(results: Any) -> str | dict[str, dict[str, str]]:
    """Check the `results` of a command: a file's name, or a file and a pattern for each name."""
    if isinstance(results, str | os.PathLike) and str(results).strip():
        return os.fspath(results)
    if not isinstance(results, Mapping) or not results:
        raise ValueError(
            "results must be the name of a JSON file, or give a file and a pattern for each "
            f"outcome, not {results!r}."
        )
    return {name: _parse_rule(name, rule) for name, rule in results.items()}


def _parse_rule(name: str, rule: Any) -> dict[str, str]:
    if isinstance(rule, str):
        rule = {"pattern": rule}
    if not isinstance(rule, Mapping) or {*rule} - {"file"} != {"pattern"}:
        raise ValueError(f"The result {name!r} takes a pattern and a file, not {rule!r}.")
    file, pattern = rule.get("file", STDOUT), rule["pattern"]
    if not isinstance(file, str | os.PathLike) or not isinstance(pattern, str):
        raise ValueError(f"The file and the pattern of {name!r} must be texts, not {rule!r}.")
    try:
        groups = re.compile(pattern).groups
    except re.error as error:
        raise ValueError(f"The pattern of {name!r} is no regular expression: {error}.") from None
    if groups != 1:
        raise ValueError(
            f"The pattern of {name!r}, '{pattern}', has {groups or 'no'} groups. It needs one, "
            r"around the number, as in 'MAX = (\S+)'. Write any other as (?:...)."
        )
    return {"file": os.fspath(file), "pattern": pattern}


@dataclass(frozen=True)
class Reader:
    """How to read the results of a run.

    Attributes:
        results: As `parse_results` returns them.
        outcomes: The campaign's.
        needs_all: Whether the source must give each of them, and not just one.
    """

    results: str | dict[str, dict[str, str]]
    outcomes: list[str]
    needs_all: bool

    @property
    def files(self) -> list[str]:
        if isinstance(self.results, str):
            return [self.results]
        return [rule["file"] for rule in self.results.values()]

    def lacking(self, names: Collection[str]) -> list[str]:
        lacking = [name for name in self.outcomes if name not in names]
        return lacking if self.needs_all or lacking == self.outcomes else []

    def read(self, folder: Path, seconds: float | None) -> Ending:
        """The values that can be read, and as the fault what cannot.

        Raises:
            OSError: If the folder is out of reach.
        """
        values: dict[str, Any] = {}
        faults: list[str] = []
        if isinstance(self.results, str):
            try:
                self._read_json(folder, self.results, values)
            except ValueError as error:
                faults.append(str(error))
        else:
            for name, rule in self.results.items():
                try:
                    values[name] = _last_match(name, folder, rule["file"], rule["pattern"])
                except ValueError as error:
                    faults.append(str(error))
        if not faults:
            return Ending(Outcome(values, None, seconds))
        fault = "; ".join(dict.fromkeys(faults)) + last_words(folder)
        values = dict.fromkeys(self.outcomes, math.nan) | values
        return Ending(Outcome(values, fault, seconds), fault=fault)

    def _read_json(self, folder: Path, file: str, values: dict[str, Any]) -> None:
        try:
            content = with_curve(json.loads(_JSON_TOKEN.sub(_as_json, _text(folder, file))))
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"{file} is not JSON ({error})") from None
        if isinstance(content, int | float) and len(self.outcomes) == 1:
            content = {self.outcomes[0]: content}
        if not isinstance(content, dict):
            raise ValueError(f'{file} must hold values by name, like {{"{self.outcomes[0]}": 1.5}}')
        values |= as_cells(content)
        for name in filter(values.__contains__, (*self.outcomes, "cost", "noise")):
            try:
                if isinstance(values[name], str):
                    values[name] = read_number(values.pop(name))
                elif isinstance(content[name], list | dict) and values[name] is None:
                    raise ValueError("it is not one number")
            except ValueError as error:
                raise ValueError(f"{name!r} in {file}: {error}") from None
        if lacking := self.lacking(values):
            raise ValueError(f"{file} has no {lacking[0]!r}, only {[*values]}")


def _as_json(token: re.Match[str]) -> str:
    """A number as JSON spells it. A whole one stays so."""
    with suppress(ValueError):
        return str(int(token[0]))
    with suppress(ValueError):
        return json.dumps(read_number(token[0]))
    return token[0]


def _last_match(name: str, folder: Path, file: str, pattern: str) -> float:
    """The last, since a solver that prints a value at each step ends with the final one."""
    matches = re.findall(pattern, _text(folder, file), re.MULTILINE)
    if not matches:
        raise ValueError(f"nothing in {file} matches the pattern of {name!r}, '{pattern}'")
    try:
        return read_number(matches[-1])
    except ValueError as error:
        raise ValueError(f"{name!r} in {file}: {error}") from None


def _text(folder: Path, file: str) -> str:
    try:
        data = (folder / file).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        folder.stat()  # It is another matter if the whole folder is away.
        raise ValueError(f"there is no file {file}") from None
    except (IsADirectoryError, PermissionError) as error:
        raise ValueError(f"{file} cannot be read: {error.strerror}") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def last_words(folder: Path) -> str:
    """The end of the error output, or else of the standard output, to follow a cause."""
    for name in (STDERR, STDOUT):
        with suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 8 * LAST_CHARACTERS))
            text = file.read().decode(errors="replace").replace("\0", "")
            if lines := [" ".join(line.split()) for line in text.splitlines() if line.strip()]:
                return f"; {name} ends: " + " | ".join(lines[-LAST_LINES:])[-LAST_CHARACTERS:]
    return ""
