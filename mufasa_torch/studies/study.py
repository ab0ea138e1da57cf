"""Run a study from its config to its tables and figures."""

from __future__ import annotations

import math
import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

from tqdm import tqdm

from mufasa_torch.io.writing import write_table
from mufasa_torch.studies.config import Config, load_config
from mufasa_torch.studies.errors import StudyError, require_known
from mufasa_torch.studies.executors import Executor, Job, open_executor
from mufasa_torch.studies.folder import Folder, Record
from mufasa_torch.studies.user_code import UserCode

# Whatever needs torch or pandas is imported in the functions, after the config has been checked.
if TYPE_CHECKING:
    import pandas as pd

    from mufasa_torch.studies.study_setup import StudySetup

_BAR = "{desc}{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class StudyResult(NamedTuple):
    """The contents of `history.csv` and `summary.csv`."""

    history: pd.DataFrame
    summary: pd.DataFrame


def run_study(
    config: str | Path | Mapping[str, Any],
    out: str | Path | None = None,
    *,
    methods: Sequence[str] | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    batch_size: int | None = None,
    memory: float = 2.0,
    figures: bool = True,
    progress: bool = True,
) -> StudyResult:
    """Run each method of a config from many start designs.

    Args:
        config: A TOML file, the name of a packaged config, or the contents as a mapping.
        out: The folder for the results. Replicates already in it are kept, and are part of the
            result. With None nothing is left on disk.
        methods: Replaces the config's methods.
        replicates: Replaces the config's number of replicates.
        seed: Replaces the config's seed.
        device: "cpu", "cuda" or "cuda:N", on the machine where the work runs.
        workers: The number of processes, of one thread each. With 1 the study runs in this one.
        scheduler: The address of a Dask scheduler, instead of `workers`.
        batch_size: The most replicates in one tensor batch; 1 runs them one after another.
        memory: The gigabytes that one batch may take, by an estimate.
        figures: Whether to draw figures into `out`.
        progress: Whether to show a progress bar.

    Raises:
        StudyError: If the config or an argument is wrong, or `out` holds something else.

    Example:
        >>> history, summary = run_study("sasena_bo", methods=["mufasa", "sfgp"], replicates=5)
    """
    for name, value in {"workers": workers, "batch_size": batch_size, "memory": memory}.items():
        if value is not None and not 0 < value < math.inf:
            raise StudyError(f"{name} must be positive and finite, not {value}")
    if scheduler is not None and workers != 1:
        raise StudyError("give either workers or a scheduler, not both")
    if device.startswith("mps"):
        raise StudyError("MPS lacks float64, in which a study computes; choose from cpu, cuda")
    require_known("device", [device.partition(":")[0]], ["cpu", "cuda"])
    if methods is not None:
        methods = [methods] if isinstance(methods, str) else list(methods)
    checked, home = load_config(config, methods=methods, replicates=replicates, seed=seed)

    from mufasa_torch.studies.strategies import make_strategy
    from mufasa_torch.studies.study_setup import StudySetup

    # With a scheduler the work runs elsewhere, and this machine need not have the device.
    setup = StudySetup(checked, home, device if scheduler is None else "cpu")
    fingerprint = setup.fingerprint()
    limits = {
        name: min(make_strategy(setup, name).batch_limit(memory * 1e9), batch_size or math.inf)
        for name in checked.methods
    }
    with ExitStack() as stack:
        executor = stack.enter_context(open_executor(workers, scheduler))
        path = Path(stack.enter_context(TemporaryDirectory()) if out is None else out)
        folder = Folder(path, checked, fingerprint, setup.code)
        missing = {name: folder.missing(name) for name in checked.methods}
        jobs = [
            partial(_run_job, checked, home, device, setup.code, fingerprint, name, batch)
            for name, batch in _batches(missing, limits, executor.slots)
        ]
        _execute(jobs, executor, folder, checked, progress)
        return _report(folder, setup, figures and out is not None)


def _batches(
    missing: Mapping[str, list[int]], limits: Mapping[str, float], slots: int
) -> list[tuple[str, list[int]]]:
    """Cut each method's replicates into even batches: as few as fit and keep all slots busy."""
    missing = {name: replicates for name, replicates in missing.items() if replicates}
    batches = []
    for name, replicates in missing.items():
        count = math.ceil(max(len(replicates) / limits[name], slots / len(missing)))
        batches += [(name, replicates[i::count]) for i in range(min(count, len(replicates)))]
    # Small batches last, where they fill the gaps that the large ones leave among the workers.
    return sorted(batches, key=lambda batch: -len(batch[1]))


def _run_job(
    config: Config,
    home: Path,
    device: str,
    code: UserCode,
    fingerprint: str,
    name: str,
    batch: list[int],
) -> Iterator[Any]:
    from mufasa_torch.studies.runner import run_batch
    from mufasa_torch.studies.study_setup import StudySetup

    setup = StudySetup(config, home, device, code)
    # A table is too large to send, so each job reads its own.
    if config.table and setup.fingerprint() != fingerprint:
        raise StudyError(
            f"the table {config.table.path(home)} on {platform.node()} is not the one that the "
            "study began with"
        )
    return run_batch(setup, name, batch)


def _execute(
    jobs: Sequence[Job], executor: Executor, folder: Folder, config: Config, progress: bool
) -> None:
    """Run the jobs, and save each replicate as it finishes."""
    kept = {name: folder.finished(name) for name in config.methods}
    shares = {(name, i): float(i in kept[name]) for name in kept for i in range(config.replicates)}
    if progress and (count := int(sum(shares.values()))):
        tqdm.write(f"Keeping {count} of {len(shares)} replicates from {folder.path}.")
    if progress and folder.outdated:
        names = ", ".join(folder.outdated)
        tqdm.write(f"The results of {names} are from other defaults than this version's.")
    if not jobs:
        return
    with tqdm(total=len(shares), bar_format=_BAR, disable=not progress, mininterval=0.5) as bar:
        for event in executor.run(jobs):
            if isinstance(event, Record):
                folder.save(event)
                shares[event.method, event.replicate] = 1.0
            else:
                shares.update(event)
            done = sum(share == 1 for share in shares.values())
            bar.set_postfix_str(f"{done}/{len(shares)} replicates", refresh=False)
            bar.update(min(sum(shares.values()), len(shares)) - bar.n)


def _report(folder: Folder, setup: StudySetup, figures: bool) -> StudyResult:
    from mufasa_torch.studies import tables

    records = folder.records()
    samples = tables.sample_table(records, setup)
    replicates = tables.replicate_table(records, setup)
    latent = tables.latent_table(records)
    result = StudyResult(tables.history_table(samples), tables.summary_table(replicates))
    for name, table in (result._asdict() | {"replicates": replicates, "latent": latent}).items():
        write_table(folder.path / f"{name}.csv", table.columns, table.itertuples(index=False))
    if figures:
        from mufasa_torch.studies.figures import save_figures

        save_figures(folder.path, samples, latent, setup)
    return result
