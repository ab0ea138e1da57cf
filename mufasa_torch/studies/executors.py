"""Where jobs run: here, in worker processes, or on a Dask cluster.

A job is a generator function. An executor passes on what the jobs yield as they yield it, so
progress shows and a finished replicate is saved at once, wherever it ran.
"""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from multiprocessing.queues import SimpleQueue
from typing import Any, Protocol

from mufasa_torch.studies.cluster import LIBRARY, check_cluster, require_library
from mufasa_torch.studies.errors import StudyError

Job = Callable[[], Iterator[Any]]

_POLL_SECONDS = 0.05
_CONNECT_SECONDS = 10
_outbox: SimpleQueue  # Set in each worker process.


class Executor(Protocol):
    """Runs jobs, `slots` of them at a time. A job that is run again may repeat its events."""

    @property
    def slots(self) -> int: ...

    def run(self, jobs: Sequence[Job]) -> Iterator[Any]: ...


@contextmanager
def open_executor(workers: int = 1, scheduler: str | None = None) -> Iterator[Executor]:
    """The executor for `--workers` or `--scheduler`."""
    if scheduler is None:
        yield InProcess() if workers == 1 else Processes(workers)
        return
    try:
        from distributed import Client
    except ImportError:
        raise StudyError("a scheduler needs Dask: pip install distributed") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot reach the Dask scheduler {scheduler!r}: {error}") from error
    with client:
        check_cluster(client)
        yield Cluster(client)


class InProcess:
    """One job after another, on the caller's own torch threads."""

    slots = 1

    def run(self, jobs: Sequence[Job]) -> Iterator[Any]:
        for job in jobs:
            yield from job()


class Processes:
    """Worker processes on this machine, which end when the study does, even if it is killed."""

    def __init__(self, slots: int) -> None:
        self.slots = slots

    def run(self, jobs: Sequence[Job]) -> Iterator[Any]:
        context = multiprocessing.get_context("spawn")  # Forking breaks OpenMP and CUDA.
        events = context.SimpleQueue()
        lifeline, held_end = context.Pipe(duplex=False)

        def receive() -> Iterator[Any]:
            while not events.empty():
                yield events.get()

        pool = ProcessPoolExecutor(self.slots, context, _start_worker, (events, lifeline))
        try:
            yield from _relay([pool.submit(_run_in_process, job) for job in jobs], receive)
            pool.shutdown()
        except BrokenProcessPool as error:
            raise StudyError(
                "a worker process died. If memory ran out, lower --memory or --workers; "
                "in a script, call run_study under `if __name__ == '__main__':`"
            ) from error
        finally:
            held_end.close()
            pool.shutdown()
            lifeline.close()
            events.close()


class Cluster:
    """The workers of a Dask scheduler, which hands the jobs of a lost worker to the others."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.slots = max(1, sum(client.nthreads().values()))

    def run(self, jobs: Sequence[Job]) -> Iterator[Any]:
        from distributed import KilledWorker, Queue

        events = Queue(client=self.client)

        def receive() -> Iterator[Any]:
            return map(pickle.loads, events.get(batch=True))

        futures = [
            self.client.submit(_run_on_cluster, job, events, LIBRARY, pure=False) for job in jobs
        ]
        try:
            yield from _relay(futures, receive)
        except KilledWorker as error:
            raise StudyError("a job killed several Dask workers; try a lower --memory") from error
        finally:
            self.client.cancel(futures)
            events.close()


def _relay(futures: list[Any], receive: Callable[[], Iterator[Any]]) -> Iterator[Any]:
    while futures:
        time.sleep(_POLL_SECONDS)
        # Look before receiving: a job that is done by now has already sent all its events.
        done = [future for future in futures if future.done()]
        yield from receive()
        for future in done:
            future.result()
            futures.remove(future)


def _on_one_thread(job: Job) -> Iterator[Any]:
    import torch

    torch.set_num_threads(1)
    return job()


def _start_worker(events: SimpleQueue, lifeline: Connection) -> None:
    global _outbox
    _outbox = events
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle.
    # NumPy and torch are yet to be imported, and size their thread pools by these.
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

    def exit_with_parent() -> None:
        wait([lifeline])
        os._exit(1)

    threading.Thread(target=exit_with_parent, daemon=True).start()


def _run_in_process(job: Job) -> None:
    for event in _on_one_thread(job):
        _outbox.put(event)


def _run_on_cluster(job: Job, events: Any, library: str) -> None:
    from distributed import get_worker

    require_library(library, get_worker().address)  # It may have joined since the study began.
    for event in _on_one_thread(job):
        events.put(pickle.dumps(event))
