import os
import sys

import pandas as pd
import pytest
import torch

from mufasa_torch.studies import StudyError, executors, run_study
from mufasa_torch.studies import study as study_module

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


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
    ) as cluster:
        yield cluster


def test_dask_workers_run_the_code_that_the_client_has(study, cluster, tmp_path, monkeypatch):
    before = study(scheduler=cluster.scheduler_address)
    module = tmp_path / "mortal.py"
    module.write_text(module.read_text().replace(".sin()", ".sin() + 1000"))
    execute = study_module._execute

    def without_the_file(*arguments):
        module.unlink()
        execute(*arguments)

    monkeypatch.setattr(study_module, "_execute", without_the_file)
    after = study(scheduler=cluster.scheduler_address)
    assert (after["best"] - before["best"]).tolist() == pytest.approx([1000] * len(before))


def test_the_device_is_checked_where_the_work_runs(study, cluster, monkeypatch):
    def not_here():
        raise AssertionError("The client has looked for a GPU of its own.")

    monkeypatch.setattr(torch.cuda, "device_count", not_here)
    with pytest.raises(StudyError, match=r"no device 'cuda:99': torch sees \d+ cuda"):
        study(scheduler=cluster.scheduler_address, device="cuda:99")


def test_a_scheduler_without_the_package_is_named(study, cluster, monkeypatch):
    monkeypatch.setitem(
        sys.modules, "mufasa_torch.studies.cluster", None
    )  # It runs in this process.
    with pytest.raises(StudyError, match="the Dask scheduler cannot import this version of mufasa"):
        study(scheduler=cluster.scheduler_address)


def test_workers_with_another_version_are_refused(study, cluster, monkeypatch):
    monkeypatch.setattr("mufasa_torch.studies.cluster.LIBRARY", "upgraded")
    message = "the Dask worker tcp://127.0.0.1.* runs other code of mufasa_torch"
    with pytest.raises(StudyError, match=message):
        study(scheduler=cluster.scheduler_address)
    # As if they had joined once the study was under way.
    monkeypatch.setattr(executors, "check_cluster", lambda client: None)
    monkeypatch.setattr(executors, "LIBRARY", "upgraded")
    with pytest.raises(StudyError, match=message):
        study(scheduler=cluster.scheduler_address)


def test_a_dask_cluster_survives_the_loss_of_a_worker(study, cluster, tmp_path):
    (tmp_path / "die").touch()
    history = study(scheduler=cluster.scheduler_address)
    assert not (tmp_path / "die").exists()
    pd.testing.assert_frame_equal(history, study())
