import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from typer.testing import CliRunner

from examples import saving
from mufasa_torch.cli import app

SLENDER = {"root_height": 30, "tip_height": 30, "thickness": 10}
SLENDER |= {"hole_x": 200, "hole_half_length": 20, "hole_height": 0.2}


@pytest.fixture
def bracket(monkeypatch):
    pytest.importorskip("skfem", reason="needs the extra 'examples'")
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples" / "bracket")
    return import_module("optimize")


def test_the_mesh_and_beam_theory_agree_with_the_textbook_on_a_slender_arm(bracket):
    inertia = 10 * 30**3 / 12
    expected = {"stress": 5000 * 300 * 15 / inertia, "deflection": 5000 * 300**3 / 21e4 / inertia}
    for source in (bracket.simulator.fine, bracket.simulator.beam):
        result = source(**SLENDER)
        assert {name: result[name] for name in expected} == pytest.approx(expected, rel=0.03)


def test_the_bracket_campaign_runs_every_simulator_within_its_constraints(bracket):
    runs = bracket.optimize(budget=60, max_iterations=12).observations
    assert set(runs["source"]) == {"fem", "beam"}
    times = runs.groupby("edges")["cost"].min()
    assert times.index.min() < 12 and times.iloc[0] < times[24]
    assert not runs["failed"].any()
    assert (runs["root_height"] <= 4 * runs["tip_height"] + 1e-6).all()
    assert not (runs["thickness"] % 0.5).any()


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX (Debian's calculix-ccx)")
def test_the_calculix_study_agrees_with_beam_theory_and_writes_its_report(tmp_path):
    study = Path(__file__).parents[1] / "examples" / "calculix" / "study.toml"
    options = ["--budget", "36", "--max-runs", "9", "--workers", "2", "--dir", str(tmp_path)]
    result = CliRunner().invoke(app, ["launch", str(study), *options])
    assert result.exit_code == 0, result.output
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert set(runs["source"]) == {"fine", "coarse"} and not runs["failed"].any()
    assert "deflection" in (tmp_path / "report.html").read_text(encoding="utf-8")
    x = np.linspace(0, 400, 401)
    for run in runs.itertuples():
        area = 20 * np.interp(x, [0, 200, 400], [run.root, run.middle, run.tip])
        bending, shear = (400 - x) ** 2 / (21e4 * area**3 / 20**2 / 12), 1.2 * 2.6 / 21e4 / area
        error = 0.04 if run.source == "fine" else 0.2
        assert run.deflection == pytest.approx(2000 * np.trapezoid(bending + shear, x), rel=error)
        assert run.mass == pytest.approx(7.85e-6 * np.trapezoid(area, x), rel=1e-5)


def test_the_demo_charges_every_run_and_credits_only_the_expensive_source():
    # The optimum is -333.9 and the median -129, so the goal is about -331.9.
    rows = [("cheap", -400, 1), ("expensive", -331, 10), ("cheap", 0, 1), ("expensive", -333, 10)]
    ours = pd.DataFrame(rows, columns=["source", "y", "cost"]).assign(method=saving.OURS, seed=0)
    runs = pd.concat([ours, ours.iloc[[1]].assign(method=saving.STOCK)], ignore_index=True)
    costs = saving.cost_to_goal(saving.gaps(runs))
    assert costs.to_dict() == {(saving.OURS, 0): 22, (saving.STOCK, 0): np.inf}


def test_the_demo_gives_both_methods_one_budget_and_draws_them():
    with torch.random.fork_rng():
        runs = saving.compare(seeds=1, budget=70)
    spent = runs.groupby("method")["cost"].sum()
    assert spent[saving.STOCK] == 70 and 60 < spent[saving.OURS] <= 70
    figure = saving.draw(runs, saving.gaps(runs))
    assert {saving.OURS, saving.STOCK} < {text.get_text() for text in figure.legends[0].texts}
