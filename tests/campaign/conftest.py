import multiprocessing
import os
import signal
import sys
import time
from contextlib import suppress

import pytest

from mufasa_torch import Campaign


@pytest.fixture
def queued():
    """Makes a campaign whose next runs are known: these points are pending."""

    def make(*points):
        campaign = Campaign({"x": (0, 1)}, {"hf": 10}, "hf")
        campaign.add_pending({"x": list(points), "source": "hf"})
        return campaign

    return make


@pytest.fixture
def wait_for():
    def wait(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    return wait


@pytest.fixture
def launch():
    """Calls a function in a process that leads its own group, as a shell would start it."""
    if sys.platform != "linux":
        pytest.skip("forks, to spare each process the import of torch")
    processes = []

    def lead(function):
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            function()
        except KeyboardInterrupt:
            sys.exit(130)

    def start(function):
        processes.append(multiprocessing.get_context("fork").Process(target=lead, args=(function,)))
        processes[-1].start()
        return processes[-1]

    yield start
    for process in processes:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.join()
