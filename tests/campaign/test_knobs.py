"""Knobs, real costs and sources that lack inputs, by names."""

import math
import time

import numpy as np
import pandas as pd
import pytest
import torch

from mufasa_torch import Campaign, MuFASa
from mufasa_torch.campaign.files import read_campaign

BOX = {"w": (1, 9), "h": (1, 9)}
CELLS = {"type": "log", "low": 1e3, "high": 1e6, "target": 1e6}
EPOCHS = {"type": "integer", "low": 1, "high": 20, "target": 20}
SOURCES = {"fem": {"cost": 60, "fidelity": {"cells": CELLS}}, "rule": {"cost": 1, "inputs": ["w"]}}


def fem(w, h, cells):
    return (w - 3) ** 2 + (h - 6) ** 2 / 2 - 100 * (1 + h / 9) / cells**0.5


def rule(w):
    return 0.9 * (w - 3.2) ** 2


@pytest.fixture(scope="module")
def finished():
    campaign = Campaign(BOX, SOURCES, "fem", input_constraints=["w * h <= 40"])
    campaign.run({"fem": fem, "rule": rule}, budget=200, max_iterations=22, progress=False)
    return campaign


def test_a_run_turns_the_knob_and_only_the_target_setting_can_be_best(finished):
    runs, best = finished.observations, finished.best()
    own = runs[runs["source"] == "fem"]
    assert own["cells"].min() < 1e5 and runs["cost"].sum() <= 200
    assert np.allclose(own["cost"], 60 * own["cells"] / 1e6)
    assert best["cells"] == 1e6 and best["y"] < 0.1 and own["y"].min() < best["y"]
    assert runs.loc[runs["source"] == "rule", ["h", "cells"]].isna().all(axis=None)
    assert finished.recommend()[["w", "h"]].tolist() == pytest.approx([3, 6], abs=0.4)


def test_it_is_saved_and_told_again_whole(finished, tmp_path):
    finished.save(tmp_path / "saved.json")
    loaded, again = Campaign.load(tmp_path / "saved.json"), Campaign(BOX, SOURCES, "fem")
    again.tell(finished.observations)
    for each in (loaded, again):
        pd.testing.assert_frame_equal(each.observations, finished.observations)


def test_a_study_file_and_its_table_take_the_same_keys(finished, tmp_path):
    (tmp_path / "study.toml").write_text(
        'goal = "minimize"\ntarget = "fem"\n[inputs]\nw = [1, 9]\nh = [1, 9]\n'
        "[sources.fem]\ncost = 60\n"
        'fidelity = { cells = { type = "log", low = 1e3, high = 1e6, target = 1e6 } }\n'
        '[sources.rule]\ncost = 1\ninputs = ["w"]\n'
    )
    finished.observations.drop(columns="failed").to_csv(tmp_path / "runs.csv", index=False)
    campaign = read_campaign(tmp_path / "study.toml", tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(campaign.observations, finished.observations)
    assert campaign.ask(sources=["rule"])[["h", "cells"]].isna().all(axis=None)


def test_a_revision_never_passes_a_coarse_run_for_the_target(finished):
    plain = finished.revise(sources={"fem": 60, "rule": SOURCES["rule"]})
    runs = plain.observations
    assert (runs.loc[runs["source"] == "fem", "cells"] == 1e6).all()
    assert "fem (turned down)" in set(runs["source"]) and plain.best()["y"] == finished.best()["y"]
    finer = SOURCES | {
        "fem": {"cost": 600, "fidelity": {"cells": CELLS | {"high": 1e7, "target": 1e7}}}
    }
    with pytest.warns(UserWarning, match="provisional"):
        finished.revise(sources=finer).best()


def test_a_result_answers_the_plan_of_its_own_setting():
    campaign = Campaign(BOX, SOURCES, "fem")
    plans = [{"w": 2, "h": 3, "cells": cells, "source": "fem"} for cells in (12345, 1e6)]
    campaign.add_pending([*plans, {"w": 4, "source": "rule"}])
    campaign.tell([plans[0] | {"cells": 12000, "y": 1}, {"w": 4, "h": 8, "source": "rule", "y": 2}])
    assert campaign.pending["cells"].tolist() == [1e6]


def test_a_learning_curve_is_one_run_with_a_row_for_each_setting():
    def train(w, h, epochs):
        marks = sorted({1, (epochs + 1) // 2, epochs})
        return [{"epochs": n, "y": fem(w, h, 1e3 * n), "cost": n / 2} for n in marks]

    campaign = Campaign(BOX, {"net": {"cost": 10, "fidelity": {"epochs": EPOCHS}}}, "net")
    campaign.add_pending({"w": 2.0, "h": 5.0, "epochs": 20, "source": "net"})
    runs = campaign.run({"net": train}, max_iterations=1, progress=False)
    assert runs[["epochs", "cost"]].to_numpy().tolist() == [[1, 0], [10, 0], [20, 10]]
    assert campaign.best()["y"] == fem(2, 5, 2e4)
    with pytest.raises(ValueError, match="needs a valid 'epochs'"):
        campaign.run({"net": lambda **_: [{"y": 1}, {"y": 2}]}, max_iterations=1, progress=False)
    assert campaign.observations["y"].iloc[-1] == 2


def test_a_pool_is_searched_at_several_settings():
    pool = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (40, 2)), columns=[*BOX])
    cells = {"type": "values", "values": [1000, 10_000, 100_000]}
    sources = SOURCES | {"fem": {"cost": 60, "fidelity": {"cells": cells}}}
    campaign = Campaign(BOX, sources, "fem", candidates=pool.assign(id=range(40)))
    for left in range(16, 0, -1):
        (row,) = campaign.ask(remaining_iterations=left).to_dict("records")
        y = fem(row["w"], row["h"], row["cells"]) if row["source"] == "fem" else rule(row["w"])
        campaign.tell(row | {"y": y})
    runs = campaign.observations
    assert campaign.pending.empty and runs["cells"].min() < runs["cells"].max() == 100_000
    assert (pool.loc[runs["id"], "w"].to_numpy() == runs["w"]).all()


def test_told_costs_steer_the_search_and_overrun_by_one_run_at_most():
    def solver(x, size):  # The size changes only the cost, by a factor of 100.
        return {"y": math.sin(7 * x), "cost": 100**size}

    campaign = Campaign({"x": (0, 1), "size": (0, 1)}, {"cfd": 1}, "cfd")
    costs = campaign.run({"cfd": solver}, budget=150, max_iterations=14, progress=False)["cost"]
    assert len(costs) == 14 and costs[:-1].sum() < 150 and costs[6:].median() < 3


def test_a_new_declared_cost_is_not_overruled_by_the_old_one():
    campaign = Campaign({"x": (0, 1)}, {"rig": 100}, "rig")
    campaign.tell({"x": [0.1, 0.5, 0.9], "source": "rig", "y": [3, 1, 2]})
    assert len(campaign.revise(sources={"rig": 1}).ask(remaining_budget=2)) == 1


def test_a_timed_source_runs_on_a_budget_under_a_second():
    def solver(x):
        time.sleep(0.02)
        return x

    campaign = Campaign({"x": (0, 1)}, {"rig": "seconds"}, "rig")
    costs = campaign.run({"rig": solver}, budget=0.1, progress=False)["cost"]
    assert costs.min() >= 0.02 and costs[:-1].sum() < 0.1


def test_each_outcome_may_state_its_noise():
    def solver(x):
        return {"y": x, "mass": 2 * x, "noise": {"y": 0.01, "mass": 0.04}}

    campaign = Campaign(
        {"x": (0, 1)}, {"rig": 1}, "rig", outcome_constraints=["mass <= 1"], warp="none"
    )
    campaign.run({"rig": solver}, max_iterations=3, progress=False)
    campaign.tell(
        {"x": 0.5, "source": "rig", "y": 0.5, "mass": 1, "noise": 0.01, "noise: mass": 0.04}
    )
    known = [each.joint.known_variance.flatten().tolist() for each in campaign.model.models]
    assert known == [pytest.approx([0.01] * 4), pytest.approx([0.04] * 4)]


def test_the_loop_on_tensors_learns_each_replicates_costs():
    def evaluate(X):
        y = (X[:, :1] - 0.3) ** 2 + 0.1 * (1 - X[:, 1:2])
        return y, 10 * (0.05 + X[:, 1])

    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    loop = MuFASa(
        bounds, {0: 1.0}, seed=[0, 1], budget=45, target_fidelities={1: 1.0}, iterations=12
    )
    X = loop.run(evaluate).train_X
    assert (
        (loop.spent <= 45 + 1).all()
        and (X[..., 1] == 1).any(-1).all()
        and (X[..., 1] < 0.2).any(-1).all()
    )
    assert torch.allclose(loop.recommend(), bounds.new_tensor([0.3, 1.0]), atol=0.05)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({"fidelity": {"w": EPOCHS}}, "knob 'w' is named like an input"),
        ({"fidelity": {"y": EPOCHS}}, "knob 'y' is named like another column"),
        ({"fidelity": {"n": EPOCHS | {"target": 21}}}, "target setting, 21, lies outside"),
        ({"fidelity": {"n": EPOCHS | {"target": 2.5}}}, "not a value that it takes"),
        ({"fidelity": {"n": ["coarse", "fine"]}}, "two or more numbers"),
        ({"inputs": []}, "at least one of 'w', 'h'"),
        ({"inputs": ["t"]}, "'t' is not an input"),
        ({"inputs": ["w"]}, "target must take every input"),
    ],
)
def test_a_bad_source_is_refused(source, cause):
    with pytest.raises(ValueError, match=cause):
        Campaign(BOX, {"fem": {"cost": 1} | source}, "fem")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cells": None}, "Row 1 has no 'cells'"),
        ({"cells": -5}, "not positive"),
        ({"h": None}, "'h'"),
        ({"cost": -1}, "0 or more"),
    ],
)
def test_a_bad_row_changes_nothing(change, cause):
    campaign, row = (
        Campaign(BOX, SOURCES, "fem"),
        {"w": 2, "h": 3, "cells": 1e4, "source": "fem", "y": 1},
    )
    with pytest.raises(ValueError, match=cause):
        campaign.tell([row, row | change])
    assert campaign.observations.empty


def test_the_report_says_which_setting_earns_its_cost(tmp_path):
    def solver(x, cells):  # The coarsest mesh sees another function.
        return np.sin(6 * x) + (cells == 1e3) * 3 * np.cos(13 * x) + 1 / cells**0.5

    campaign = Campaign({"x": (0, 1)}, {"fem": SOURCES["fem"]}, "fem")
    for cells, count in ((1e3, 14), (1e4, 12), (9e5, 3), (1e6, 6)):
        x = np.linspace(0, 1, count)
        campaign.tell({"x": x, "cells": cells, "source": "fem", "y": solver(x, cells)})
    page = campaign.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Best for its cost: fem at cells = 10000." in page
    assert "cells = 1000" in {text.get_text() for text in campaign.plot("latent").texts}
