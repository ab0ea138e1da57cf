"""The output folder, from which a study resumes.

study.json                  the format version, the config, and the versions used
methods/NAME/method.json    what the method's name stood for
methods/NAME/0007.json      one finished replicate
"""

import json
import os
import platform
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mufasa_torch.studies.config import Config
from mufasa_torch.studies.errors import StudyError

FORMAT = 1
_PACKAGES = ("mufasa-torch", "torch", "gpytorch", "botorch", "numpy", "scipy")
# Which replicates are asked for, and where the table lies, change no replicate's result.
_FREE_KEYS: Any = {"methods": True, "replicates": True, "custom": True, "table": {"file"}}


@dataclass
class Record:
    """One finished replicate.

    Attributes:
        samples: Rows of the history. The first is the start design; an iteration of CoKriging has
            several, the highest level last.
        latent: A row for each source, from the last fit; empty without a latent space.
    """

    method: str
    replicate: int
    seed: int
    start_cost: float
    samples: list[dict[str, Any]]
    latent: list[dict[str, Any]]


class Folder:
    """The folder of one study. Opening one that holds anything else raises, and changes nothing.

    Args:
        path: The folder, which is created if need be.
        config: The study. It may add methods and replicates to those in the folder.
        fingerprint: A digest of the problem.
    """

    def __init__(self, path: Path, config: Config, fingerprint: str) -> None:
        self.path = path
        identity = config.model_dump(exclude=_FREE_KEYS) | {"problem definition": fingerprint}
        manifest = self._read_manifest() or {"format": FORMAT, "identity": identity, "runs": []}
        self._require_same("study", manifest["identity"], identity)
        methods = {name: asdict(config.method(name)) for name in config.methods}
        for name, method in methods.items():
            # Until a replicate has finished, a mistake in a method's options can be mended.
            if self.finished(name):
                self._require_same(name, _read(self._method(name) / "method.json"), method)

        versions = {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES}
        run = {"config": config.model_dump(exclude_none=True), "versions": versions}
        if run not in manifest["runs"]:
            manifest["runs"].append(run)
        _write(path / "study.json", manifest, indent=2)
        for name, method in methods.items():
            _write(self._method(name) / "method.json", method, indent=2)
        asked = [name for earlier in manifest["runs"] for name in earlier["config"]["methods"]]
        self._order = dict.fromkeys(asked)

    def finished(self, method: str) -> set[int]:
        """The replicates of `method` that are in the folder."""
        return {
            int(file.stem) for file in self._method(method).glob("*.json") if file.stem.isdigit()
        }

    def save(self, record: Record) -> None:
        _write(self._replicate(record.method, record.replicate), vars(record))

    def records(self) -> list[Record]:
        """Every replicate in the folder, with the methods in the order of their first run."""
        present = sorted(file.parent.name for file in self.path.glob("methods/*/method.json"))
        return [
            Record(**_read(self._replicate(method, replicate)))
            for method in self._order | dict.fromkeys(present)
            for replicate in sorted(self.finished(method))
        ]

    def _method(self, name: str) -> Path:
        return self.path / "methods" / name

    def _replicate(self, method: str, replicate: int) -> Path:
        return self._method(method) / f"{replicate:04}.json"

    def _read_manifest(self) -> dict[str, Any] | None:
        if not (self.path / "study.json").exists():
            if self.path.is_file() or any(self.path.glob("[!.]*")):
                raise StudyError(f"{self.path} is in use and holds no study; choose another --out")
            return None
        manifest = _read(self.path / "study.json")
        if not isinstance(manifest, dict) or not {"format", "identity", "runs"} <= manifest.keys():
            raise StudyError(
                f"{self.path} holds a study.json of other origin; choose another --out"
            )
        if manifest["format"] != FORMAT:
            raise StudyError(
                f"{self.path} is in format {manifest['format']}, and this version of mufasa_torch "
                f"reads format {FORMAT}; choose another --out"
            )
        return manifest

    def _require_same(self, what: str, stored: dict[str, Any], asked: dict[str, Any]) -> None:
        if changed := [key for key in asked if stored.get(key) != asked[key]]:
            raise StudyError(
                f"{self.path} holds results of a different config (the {what} differs in: "
                f"{', '.join(changed)}); choose another --out, or delete that folder"
            )


def _read(file: Path) -> Any:
    try:
        return json.loads(file.read_text(encoding="utf-8"))
    except ValueError as error:
        raise StudyError(f"{file} is damaged ({error}); delete it and run again") from None


def _write(file: Path, content: Any, indent: int | None = None) -> None:
    """Write all or nothing, whenever the process is killed."""
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(f".{file.name}.{os.getpid()}")
    partial.write_text(json.dumps(content, indent=indent), encoding="utf-8")
    partial.replace(file)
