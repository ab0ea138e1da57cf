"""The output folder, from which a study resumes.

study.json                  the format version, the config, and the versions used
code.json                   a digest of each module of a user's problem
methods/NAME/method.json    what the method's name stood for, and the revision of its defaults
methods/NAME/0007.json      one finished replicate
"""

import json
import platform
import warnings
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mufasa_torch.studies.config import Config
from mufasa_torch.studies.errors import StudyError
from mufasa_torch.studies.methods import Method
from mufasa_torch.studies.revision import DEFAULTS_REVISION, uses_defaults
from mufasa_torch.studies.user_code import UserCode
from mufasa_torch.utils.atomic import write_atomically

FORMAT = 1
_REVISION = "defaults_revision"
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
        code: The source of a user's problem.

    Attributes:
        outdated: The methods whose results come from another revision of the defaults.
    """

    def __init__(self, path: Path, config: Config, fingerprint: str, code: UserCode) -> None:
        self.path, self._replicates = path, config.replicates
        identity = config.model_dump(exclude=_FREE_KEYS) | {"problem definition": fingerprint}
        manifest = self._read_manifest() or {"format": FORMAT, "identity": identity, "runs": []}
        self._require_same("study", manifest["identity"], identity)
        self._check_code(code)
        self.outdated = list(filter(self._is_outdated, self._started()))
        for name in filter(self.finished, config.methods):
            self._check_method(name, config)

        versions = {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES}
        run = {"config": config.model_dump(exclude_none=True), "versions": versions}
        if run not in manifest["runs"]:
            manifest["runs"].append(run)
        _write(path / "study.json", manifest, indent=2)
        if digests := code.digests():
            _write(path / "code.json", digests, indent=2)
        for name in config.methods:
            # Until a replicate has finished, a mistake in a method's options can be mended.
            if not self.finished(name):
                method = config.method(name)
                revision = {_REVISION: DEFAULTS_REVISION} if uses_defaults(method) else {}
                _write(self._method(name) / "method.json", asdict(method) | revision, indent=2)
        asked = [name for earlier in manifest["runs"] for name in earlier["config"]["methods"]]
        self._order = dict.fromkeys(asked)

    def finished(self, method: str) -> set[int]:
        """The replicates of `method` that are in the folder."""
        return {
            int(file.stem) for file in self._method(method).glob("*.json") if file.stem.isdigit()
        }

    def missing(self, method: str) -> list[int]:
        """The replicates of `method` that the study asks for, and the folder lacks."""
        return sorted(set(range(self._replicates)) - self.finished(method))

    def save(self, record: Record) -> None:
        _write(self._replicate(record.method, record.replicate), vars(record))

    def records(self) -> list[Record]:
        """Every replicate in the folder, with the methods in the order of their first run."""
        return [
            Record(**_read(self._replicate(method, replicate)))
            for method in self._order | dict.fromkeys(self._started())
            for replicate in sorted(self.finished(method))
        ]

    def _started(self) -> list[str]:
        """The methods that have results."""
        names = sorted(file.parent.name for file in self.path.glob("methods/*/method.json"))
        return list(filter(self.finished, names))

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

    def _check_code(self, code: UserCode) -> None:
        results = list(self.path.glob("methods/*/[0-9]*.json"))
        if not results:
            return
        if (self.path / "code.json").exists():
            stored, digests = _read(self.path / "code.json"), code.digests()
            if changed := sorted(n for n in stored | digests if stored.get(n) != digests.get(n)):
                raise StudyError(
                    f"{self.path} holds results of other code (the problem has changed in: "
                    f"{', '.join(changed)}); choose another --out, or delete that folder. If the "
                    f"change cannot alter a result, delete {self.path / 'code.json'}"
                )
            return
        # Without digests there are only the files' times, which a copy changes too.
        began = min(file.stat().st_mtime for file in results)
        files = [Path(code.modules[name].path) for name in code.digests()]
        if newer := [file for file in files if file.stat().st_mtime > began]:
            warnings.warn(
                f"{newer[0]} is newer than results in {self.path}, which has no record of their "
                "code; they are kept, and taken for results of the present code",
                stacklevel=4,
            )

    def _check_method(self, name: str, config: Config) -> None:
        stored, method = _read(self._method(name) / "method.json"), config.method(name)
        if name in config.custom or name not in self.outdated:
            self._require_same(name, stored, asdict(method))
        if name in self.outdated and self.missing(name):
            raise StudyError(
                f"{self.path} holds results of {name!r} from revision {stored.get(_REVISION, 1)} "
                f"of the default rule and model, and this version of mufasa_torch has revision "
                f"{DEFAULTS_REVISION}, so it cannot add replicates to them. Choose another --out, "
                f"or delete {self._method(name)} to run them all anew, or leave {name!r} out of "
                "--methods to keep them as they are"
            )

    def _is_outdated(self, name: str) -> bool:
        stored = _read(self._method(name) / "method.json")
        method = Method(**{key: stored[key] for key in ("rule", "model", "suggest")})
        return uses_defaults(method) and stored.get(_REVISION, 1) != DEFAULTS_REVISION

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
    file.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(file, json.dumps(content, indent=indent).encode())
