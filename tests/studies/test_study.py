import json
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from mufasa_torch import MultiFidelityEnsemble
from mufasa_torch.problems import Sasena
from mufasa_torch.studies import StudyError, run_study, runner, strategies, study
from mufasa_torch.studies.config import load_config
from mufasa_torch.studies.methods import builtin_methods
from mufasa_torch.studies.seeds import derive_seed
from mufasa_torch.studies.strategies import Strategy, make_strategy
from mufasa_torch.studies.study_setup import StudySetup
from mufasa_torch.utils.rows import with_source

SASENA = {
    "problem": "sasena",
    "goal": "minimize",
    "methods": ["mufasa-m"],
    "replicates": 2,
    "test_points": 64,
    "start": {"sizes": {"HF": 3, "LF1": 5, "LF2": 5}},
    "stop": {"iterations": 2},
}
FILL = SASENA | {"methods": ["space-filling"]}


def run(config, out=None, **options):
    return run_study(config, out, **{"progress": False, "figures": False} | options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("goal", ["fit", "minimize"])
def test_every_method_keeps_true_accounts(goal, tmp_path):
    methods = list(builtin_methods(goal))
    generator_state = torch.get_rng_state()
    history, summary = run(SASENA | {"goal": goal}, tmp_path, methods=methods)
    assert torch.equal(generator_state, torch.get_rng_state())
    assert summary["method"].tolist() == methods
    assert history["iteration"].tolist() == [0, 1, 2] * 2 * len(methods)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "history.csv"), history)

    sampled = history.query("iteration > 0")
    ids = sampled["source"].map({"HF": 0, "LF1": 1, "LF2": 2})
    truth = Sasena()(torch.tensor(np.column_stack([sampled["x"], ids])))
    np.testing.assert_allclose(sampled["response"], truth)
    assert set(sampled.query("method in ['sfgp', 'mf-lvgp-hf']")["source"]) == {"HF"}
    ends = pd.read_csv(tmp_path / "replicates.csv")
    assert ends.eval("cost == 1000 * samples_HF + samples_LF1 + samples_LF2").all()
    assert (ends["start_cost"] == np.where(ends["method"] == "sfgp", 3000, 3010)).all()
    assert history["rrmse"].notna().eq(goal == "fit").all()
    if goal == "minimize":
        for _, rows in history.groupby(["method", "replicate"]):
            seen = rows["response"].where(rows["source"] == "HF", rows["best"].iloc[0])
            assert rows["best"].tolist() == seen.cummin().tolist()

    latent = pd.read_csv(tmp_path / "latent.csv").query("method == 'mf-lvgp-hf'")
    assert latent["source"].tolist() == ["HF", "LF1", "LF2"] * 2
    np.testing.assert_allclose(latent["correlation"], np.exp(-(latent["distance"] ** 2)), atol=1e-9)


@pytest.mark.parametrize("goal", ["fit", "minimize"])
def test_no_tensor_is_made_on_the_default_device(goal, table_config):
    config = SASENA | {"goal": goal, "replicates": 1, "stop": {"iterations": 1}}
    with torch.device("meta"):
        history, _ = run(config, methods=list(builtin_methods(goal)))
        replayed, _ = run(table_config, methods=["space-filling"])
    assert np.isfinite(pd.concat([history, replayed]).query("iteration > 0")["response"]).all()


def test_rrmse_against_the_posterior_on_a_fine_grid():
    config = SASENA | {"rrmse": True, "test_points": 1024, "stop": {"iterations": 0}}
    history, _ = run(config, methods=["mufasa"], replicates=1)
    setup = StudySetup(*load_config(config))
    X = make_strategy(setup, "mufasa").start(derive_seed(0, 0))
    model = MultiFidelityEnsemble(X, Sasena()(X)[:, None], bounds=setup.bounds).fit()
    grid = with_source(torch.linspace(0, 10, 1001, dtype=torch.double)[:, None], 0, 1)
    error = model.posterior(grid).mean.detach().flatten() - Sasena()(grid)
    expected = error.square().mean().sqrt() / Sasena()(grid).std()
    assert history["rrmse"].item() == pytest.approx(expected.item(), rel=0.02)


def test_a_replicate_does_not_depend_on_its_batch():
    config = SASENA | {"replicates": 3, "stop": {"iterations": 3, "at_optimum": True}}
    config |= {"costs": {"LF1": 300, "LF2": 500}, "tolerance": 0.005, "methods": ["mufasa", "sfgp"]}
    together, alone = run(config).history, run(config, batch_size=1).history
    assert together.groupby(["method", "replicate"]).size().nunique() > 1
    pd.testing.assert_frame_equal(together, alone, rtol=1e-3)


def test_noise_and_designs_follow_the_seed():
    config = FILL | {"problem": "ishigami", "start": {"sizes": 2}, "stop": {"iterations": 9}}
    history = run(config).history
    pd.testing.assert_frame_equal(history, run(config, batch_size=1).history)
    assert set(history["x1"].dropna()).isdisjoint(run(config, seed=1).history["x1"])
    noisy = history.query("source == 'noisy'")
    noise = noisy.eval("response - sin(x1) * (1 + 0.1 * x3**4) - 7 * sin(x2)**2")
    assert noise.round(6).nunique() == 6
    assert 0.3 < noise.std() < 2


def test_only_the_papers_methods_overshoot_the_budget():
    config = SASENA | {"costs": {"LF1": 300, "LF2": 300}, "stop": {"iterations": 9, "cost": 1400}}
    history, _ = run(config, methods=["sfgp", "mufasa", "space-filling"])
    cost = history.groupby(["method", "replicate"])["cost"].max()
    assert (cost["sfgp"] == 2000).all()
    assert cost[["mufasa", "space-filling"]].between(1000, 1400).all()


def test_mfca_can_exclude_the_sources_found_biased_at_the_start(monkeypatch):
    verdicts = iter([torch.tensor([[False, True, False], [False, True, True]])])
    monkeypatch.setattr(strategies, "biased_sources", lambda model: next(verdicts))
    custom = {"m": {"base": "mfca", "suggest": {"exclude_biased": True}}}
    history, _ = run(SASENA | {"custom": custom}, methods=["m"])
    used = history.dropna(subset="source").groupby("replicate")["source"].agg(set)
    assert used.tolist() == [{"LF2"}, {"HF"}]


def test_fits_are_warm_and_batches_are_cut_to_the_memory(monkeypatch):
    fits, fit = [], Strategy.fit

    def spy(self, runs):
        fits.append((len(runs), runs[0].warm_start is not None))
        return fit(self, runs)

    monkeypatch.setattr(Strategy, "fit", spy)
    config = SASENA | {"methods": ["sfgp"], "stop": {"iterations": 1}}
    run(config)
    run(config, memory=1e-6)
    assert fits == [(2, False), (2, True)] + [(1, False), (1, True)] * 2


@pytest.fixture
def table_config(tmp_path):
    x = np.linspace(0, 1, 6)
    sources = [("NA", 10, np.sin(3 * x)), ("2", 1, np.sin(3 * x) + x / 5)]
    rows = [
        {"name": f"#{i}", "x": x[i], "by": source, "gain": y[i], "hours": cost}
        for source, cost, y in sources
        for i in range(6)
    ]
    pd.DataFrame(rows).to_csv(tmp_path / "screen.csv", index=False)
    columns = {"source": "by", "response": "gain", "cost": "hours", "label": "name"}
    return {
        "table": {"file": str(tmp_path / "screen.csv"), "inputs": ["x"], "target": "NA"} | columns,
        "goal": "maximize",
        "replicates": 3,
        "tolerance": 0,
        "start": {"design": "farthest", "sizes": 2},
        "stop": {"iterations": 50, "at_optimum": True},
    }


def test_a_replay_stops_when_the_target_has_seen_the_best(table_config):
    history, summary = run(table_config, methods=["mufasa", "mfca"])
    last = history.groupby(["method", "replicate"]).tail(1)
    assert last["best"].tolist() == pytest.approx([np.sin(1.8)] * 6)
    assert history["best"].ge(last["best"].min()).sum() == 6
    assert set(last["candidate"].dropna()) == {"#3"}
    assert summary.eval("total_cost_to_optimum_median == cost_median + 22").all()


def test_a_replay_ends_when_the_table_is_used_up(table_config):
    config = table_config | {"stop": {"iterations": 50}}
    _, summary = run(config, methods=["sfgp", "space-filling"])
    assert summary[["samples_NA", "samples_2"]].to_numpy().tolist() == [[4, 0], [4, 4]]


def test_a_job_refuses_a_table_that_is_not_the_studys(table_config, monkeypatch):
    table, execute = Path(table_config["table"]["file"]), study._execute

    def after_an_edit(*arguments):
        table.write_text(table.read_text().replace(",10\n", ",20\n"))
        execute(*arguments)

    monkeypatch.setattr(study, "_execute", after_an_edit)
    with pytest.raises(StudyError, match="is not the one that the study began with"):
        run(table_config)


def test_an_interrupted_study_keeps_what_it_finished(tmp_path, monkeypatch):
    started, run_batch = [], runner.run_batch

    def interrupted_once(setup, method, indices):
        started.append(indices)
        for event in run_batch(setup, method, indices):
            yield event
            if len(started) == 1 and not isinstance(event, dict):
                raise KeyboardInterrupt

    expected = run(FILL, replicates=4).history
    monkeypatch.setattr(runner, "run_batch", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run(FILL, tmp_path, replicates=3)
    run(FILL, tmp_path, replicates=3)
    pd.testing.assert_frame_equal(run(FILL, tmp_path, replicates=4).history, expected)
    assert started == [[0, 1, 2], [1, 2], [3]]

    _, summary = run(FILL, tmp_path, methods=["sfgp"], replicates=1)
    assert summary[["method", "replicates"]].to_numpy().tolist() == [
        ["space-filling", 4],
        ["sfgp", 1],
    ]
    runs = json.loads((tmp_path / "study.json").read_text())["runs"]
    assert runs[-1]["versions"]["torch"] == version("torch")


def test_other_folders_are_refused_and_left_alone(tmp_path, table_config):
    def refused(config, out, message):
        before = contents(tmp_path)
        with pytest.raises(StudyError, match=message):
            run(config, out)
        assert contents(tmp_path) == before

    out = tmp_path / "out"
    config = table_config | {"methods": ["m"], "custom": {"m": {"base": "space-filling"}}}
    run(config, out)
    refused(config, tmp_path, "holds no study")
    refused(config | {"seed": 1}, out, "differs in: seed")
    refused(config | {"custom": {"m": {"base": "sfgp"}}}, out, "differs in: rule")
    table = tmp_path / "screen.csv"
    pd.read_csv(table, keep_default_na=False).eval("gain = gain * (1 + (hours == 1))").to_csv(table)
    refused(config, out, "differs in: problem definition")
    manifest = out / "study.json"
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 2'))
    refused(config, out, "is in format 2")


def test_a_bad_option_names_its_method_and_can_be_mended(tmp_path):
    def config(kernel):
        variation = {"base": "sfgp", "model": {"kernel": kernel, "noise": {"HF": 0.01}}}
        return SASENA | {"methods": ["m"], "custom": {"m": variation}, "stop": {"iterations": 0}}

    with pytest.raises(StudyError, match=r"method 'm': .*matren"):
        run(config("matren"), tmp_path)
    assert len(run(config("matern"), tmp_path).history) == 2


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("goal", ["fit", "minimize"])
def test_cuda_agrees_with_the_cpu(goal):
    config = SASENA | {"goal": goal, "methods": list(builtin_methods(goal))}
    on_gpu, on_cpu = (run(config, device=d).history.query("iteration < 2") for d in ("cuda", "cpu"))
    pd.testing.assert_frame_equal(on_gpu, on_cpu, rtol=0.01)


def test_the_default_can_start_without_the_target():
    config = {
        "problem": "sasena",
        "goal": "minimize",
        "methods": ["mufasa"],
        "replicates": 2,
        "costs": {"HF": 20, "LF1": 1, "LF2": 1},
        "start": {"sizes": {"HF": 0, "LF1": 3, "LF2": 3}},
        "stop": {"iterations": 8, "cost": 100},
    }
    history = run_study(config, progress=False).history
    assert history[history["iteration"] == 0]["best"].isna().all()
    assert history.groupby("replicate")["best"].last().notna().all()
