import numpy as np
import pytest

from mufasa_torch.studies import StudyError, run_study

PROBLEM = """
from mufasa_torch.problems import MultiFidelityProblem, Source

problem = MultiFidelityProblem(
    {"a": (0, 1), "b": (0, 1), "cells": (1, 100)},
    {
        "fem": Source(
            lambda X: (X[:, 0] - 0.3) ** 2 + X[:, 1] - 1 / X[:, 2],
            cost=10,
            real_cost=lambda X: X[:, 2] * (1 + X[:, 1]) / 10,
        ),
        "rule": Source(lambda X: (X[:, -1] - 0.3) ** 2, cost=0.5, inputs=["a"]),
    },
    target_fidelities={"cells": 100},
)
"""


def test_a_study_charges_real_costs_and_credits_only_the_target_setting(tmp_path):
    (tmp_path / "meshed.py").write_text(PROBLEM)
    (tmp_path / "study.toml").write_text(
        'problem = "meshed:problem"\ngoal = "minimize"\nmethods = ["mufasa", "sfgp"]\n'
        "replicates = 2\n[start]\nsizes = { fem = 1, rule = 2 }\n"
        "[stop]\niterations = 14\ncost = 60\n"
    )
    history, _ = run_study(tmp_path / "study.toml", progress=False)
    for _, own in history.groupby(["method", "replicate"]):
        runs = own.iloc[1:]
        real = (runs["cells"] * (1 + runs["b"]) / 10).where(runs["source"] == "fem", 0.5)
        assert np.allclose(runs["cost"], real.astype(float).cumsum())
        at_target = runs.loc[runs["cells"] == 100, "response"]
        assert own["best"].iloc[-1] == min([own["best"].iloc[0], *at_target])
    assert history.loc[history["method"] == "mufasa", "cells"].min() < 50
    assert set(history.loc[history["method"] == "sfgp", "cells"].dropna()) == {100}
    with pytest.raises(StudyError, match="neither knobs"):
        run_study(tmp_path / "study.toml", methods=["mfca"], progress=False)
