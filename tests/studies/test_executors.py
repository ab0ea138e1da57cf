import os
import sys

import pandas as pd
import pytest

from mufasa_torch.studies import StudyError, run_study

# In a worker it insists on one thread, and ends that worker in mid-batch if a file says so.
PROBLEM = """
import multiprocessing, os, pathlib, torch
from mufasa_torch.problems import MultiFidelityProblem, Source

calls = 0

def target(X):
    global calls
    calls += 1
    if os.getpid() != {parent}:
        assert torch.get_num_threads() == 1
        if calls == 3:
            try:
                pathlib.Path(__file__).with_name("die").unlink()
                os._exit(1)
            except FileNotFoundError:
                pass
    return X[:, 0].sin()

problem = MultiFidelityProblem(
    {{"x": (0, 6)}}, {{"fine": Source(target, 5), "rough": Source(lambda X: X[:, 0].cos(), 1)}}
)
"""
CONFIG = """
problem = "mortal:problem"
goal = "minimize"
methods = ["space-filling"]
replicates = 4
start.sizes = 2
stop.iterations = 8
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "mortal.py").write_text(PROBLEM.format(parent=os.getpid()))
    (tmp_path / "study.toml").write_text(CONFIG)
    yield lambda **options: run_study(tmp_path / "study.toml", progress=False, **options).history
    del sys.modules["mortal"]


def test_worker_processes_give_the_same_history(study):
    pd.testing.assert_frame_equal(study(workers=2), study())


def test_a_dead_worker_process_is_reported(study, tmp_path):
    (tmp_path / "die").touch()
    with pytest.raises(StudyError, match="a worker process died"):
        study(workers=2, replicates=1)


def test_a_dask_cluster_survives_the_loss_of_a_worker(study, tmp_path):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "die").touch()
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path / "dask"),
    ) as cluster:
        history = study(scheduler=cluster.scheduler_address)
    assert not (tmp_path / "die").exists()
    pd.testing.assert_frame_equal(history, study())
