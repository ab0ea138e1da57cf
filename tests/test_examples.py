from importlib import import_module
from pathlib import Path

import pytest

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
    runs = bracket.optimize(budget=3, max_iterations=12).observations
    assert set(runs["source"]) == {"fine", "coarse", "beam"}
    assert not runs["failed"].any()
    assert (runs["root_height"] <= 4 * runs["tip_height"] + 1e-6).all()
    assert not (runs["thickness"] % 0.5).any()
