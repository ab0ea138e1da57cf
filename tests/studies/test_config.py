import sys

import pytest

from mufasa_torch.studies import StudyError
from mufasa_torch.studies.config import load_config, packaged_configs
from mufasa_torch.studies.strategies import make_strategy
from mufasa_torch.studies.study_setup import StudySetup

SASENA = {"problem": "sasena", "goal": "minimize", "start": {"sizes": 2}, "stop": {"iterations": 1}}


@pytest.mark.parametrize(
    ("name", "costs", "sizes", "iterations", "budget", "replicates"),
    [
        ("simple1d_gf", [100, 10, 10, 10], [2, 5, 5, 5], 20, 600, 50),
        ("sasena_bo", [1000, 1, 1], [2, 5, 5], 200, 7000, 50),
        ("borehole_gf", [1000, 10, 10, 10, 10], [4, 10, 10, 10, 10], 150, 8000, 20),
        ("borehole_bo", [1000, 100, 10, 100, 10], [5, 5, 25, 5, 25], 200, 20000, 20),
        ("wing_gf", [1000, 100, 10, 1], [5, 5, 10, 50], 150, 20000, 20),
        ("wing_bo", [1000, 100, 10, 1], [5, 5, 10, 50], 200, 20000, 20),
    ],
)
def test_the_papers_settings(name, costs, sizes, iterations, budget, replicates):
    setup = StudySetup(*load_config(name))
    stop = setup.config.stop
    assert (list(setup.costs.values()), setup.start_sizes) == (costs, sizes)
    assert (stop.iterations, stop.cost, setup.config.replicates) == (iterations, budget, replicates)
    assert stop.at_optimum == (name == "sasena_bo")


@pytest.mark.parametrize("name", packaged_configs())
def test_methods_share_the_start_design(name):
    setup = StudySetup(*load_config(name))
    starts = {
        m: set(map(tuple, make_strategy(setup, m).start(7).tolist())) for m in setup.config.methods
    }
    shared = starts["mufasa"]
    target = {row for row in shared if row[-1] == 0}
    assert (len(shared), len(target)) == (sum(setup.start_sizes), setup.start_sizes[0])
    assert starts.pop("sfgp") == target
    assert starts.pop("cokriging", target) >= target
    assert all(start == shared for start in starts.values())


def test_cokriging_starts_nested_at_its_own_sizes():
    strategy = make_strategy(StudySetup(*load_config("borehole_gf")), "cokriging")
    X = strategy.start(0)
    levels = [set(map(tuple, X[X[:, -1] == s, :-1].tolist())) for s in strategy.hierarchy]
    assert [len(level) for level in levels] == [50, 50, 50, 50, 20]
    assert levels[0] >= levels[1] >= levels[2] >= levels[3] >= levels[4]


def test_own_problems_are_found_and_never_confused(tmp_path, monkeypatch):
    for folder, make in (("here", "Sasena"), ("there", "Simple1D")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "own.py").write_text(f"from mufasa_torch.problems import {make} as it")
    config, _ = load_config(SASENA | {"problem": "own:it"})
    monkeypatch.chdir(tmp_path / "here")
    try:
        assert StudySetup(config, tmp_path).names == ["HF", "LF1", "LF2"]
        with pytest.raises(StudyError, match="another module 'own' is already imported"):
            StudySetup(config, tmp_path / "there")
    finally:
        del sys.modules["own"]


def test_a_variation_keeps_what_it_does_not_change():
    variation = {"base": "sfgp", "model": {"kernel": "matern"}, "suggest": {"first_stage": "pi"}}
    method = load_config(SASENA | {"custom": {"mine": variation}})[0].method("mine")
    assert method.model == {"variant": "paper", "kernel": "matern"}
    assert method.suggest == {"first_stage": "pi", "second_stage": "target"}
    assert method.target_only


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"replicats": 3}, "unknown key 'replicats'; choose from problem, .*replicates"),
        (
            {"stop": {"budget": 5}},
            r"in \[stop\]: unknown key 'budget'; choose from iterations, cost",
        ),
        ({"stop": {"cost": 5}}, "needs the key 'stop.iterations'"),
        ({"stop": 5}, "stop: should be a table, not 5"),
        ({"problem": "sasina"}, "unknown problem 'sasina'; choose from simple1d, sasena"),
        ({"problem": None}, "either `problem` or a"),
        ({"problem": "no_such_module:it"}, "No module named 'no_such_module'"),
        ({"problem": "math:pi"}, "gives a float, not a"),
        (
            {"goal": "min"},
            "goal: should be 'fit', 'minimize', 'maximize' or 'threshold', not 'min'",
        ),
        ({"methods": ["cokriging"]}, "unknown 'minimize' method 'cokriging'; choose from mufasa,"),
        ({"costs": {"HF": 0}}, "costs.HF: should be greater than 0"),
        ({"costs": {"hf": 1}}, "'hf'; choose from HF, LF1, LF2"),
        ({"start": {"sizes": "2"}}, "start.sizes: should be a valid integer, not '2'"),
        ({"start": {"sizes": 0}}, "start.sizes: should be greater than 0"),
        ({"start": {"sizes": {"HF": -1}}}, "start.sizes.HF: should be greater"),
        ({"start": {"sizes": {"HF": 1}}}, "a size for the source 'LF1'"),
        ({"start": {"sizes": {"HF": 0, "LF1": 0, "LF2": 0}}}, "at least one point"),
        (
            {"methods": ["mufasa-m"], "start": {"sizes": {"HF": 0, "LF1": 1, "LF2": 1}}},
            "one point of the target",
        ),
        ({"goal": "maximize", "stop": {"iterations": 1, "at_optimum": True}}, "its maximum"),
        ({"search": {"effort": 1}}, "'effort'; choose from"),
        ({"custom": {"../up": {"base": "sfgp"}}}, "needs a new name"),
        ({"custom": {"sfgp": {"base": "sfgp"}}}, "needs a new name"),
        (
            {"methods": ["m"], "custom": {"m": {"base": "sfgp", "model": {"kernal": "rbf"}}}},
            "custom.m.model 'kernal'; choose from .*kernel",
        ),
    ],
)
def test_a_mistake_gets_one_line(change, message):
    with pytest.raises(StudyError, match=message) as caught:
        setup = StudySetup(*load_config(SASENA | change))
        make_strategy(setup, setup.config.methods[0])
    assert "\n" not in str(caught.value)
