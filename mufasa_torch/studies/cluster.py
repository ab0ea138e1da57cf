"""Making sure that a Dask cluster runs the same library as its client."""

import hashlib
import pkgutil
from pathlib import Path
from typing import Any

from mufasa_torch.studies.errors import StudyError


def _library_digest() -> str:
    digest = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix):
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


# Taken on import, since a process keeps the code that it imported through any upgrade.
LIBRARY = _library_digest()


def check_cluster(client: Any) -> None:
    """Raise a StudyError if the scheduler or a worker lacks this library, or has another."""
    # A function of the standard library, since ours may be just what they cannot load.
    probe = pkgutil.resolve_name, f"{__name__}:LIBRARY"
    try:
        client.run_on_scheduler(*probe)
    except ImportError as error:
        raise _lacking("the Dask scheduler", error) from None
    for address, answer in client.run(*probe, on_error="return").items():
        if isinstance(answer, ImportError):
            raise _lacking(f"the Dask worker {address}", answer)
        if isinstance(answer, str):  # Otherwise the worker is lost, which a study survives.
            require_library(answer, address)


def require_library(digest: str, worker: str) -> None:
    """Raise a StudyError unless a worker and its client, one of which is here, agree."""
    if digest != LIBRARY:
        raise StudyError(
            f"the Dask worker {worker} runs other code of mufasa_torch than the client; install "
            "the same version on both, and restart whichever was running before"
        )


def _lacking(who: str, error: ImportError) -> StudyError:
    return StudyError(
        f"{who} cannot import this version of mufasa_torch ({error}); the scheduler and every "
        "worker need it, so install it there and restart them"
    )
