"""Where a campaign may ask: within constraints, on steps, at fixed values, of some sources."""

import numpy as np
import pandas as pd
import pytest

from mufasa_torch import Campaign

MIXTURE = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}
SOURCES = {"hf": 5, "lf": 1}


def bowl(a, b, c):
    return (a - 0.7) ** 2 + (b - 0.1) ** 2 + (c - 0.2) ** 2


FUNCTIONS = {"hf": bowl, "lf": lambda a, b, c: 0.9 * bowl(a, b, c) + 0.02 * c}


def started(inputs=MIXTURE, sources=SOURCES, **options):
    campaign = Campaign(inputs, sources, "hf", **options)
    points = pd.DataFrame(np.random.default_rng(0).dirichlet([1] * 3, 9), columns=list(MIXTURE))
    campaign.tell(points.assign(source=["hf", "lf", "lf"] * 3, y=bowl(**points)))
    return campaign


def test_a_mixture_keeps_its_constraints_from_the_start_and_reaches_their_edge():
    campaign = Campaign(MIXTURE, SOURCES, "hf", input_constraints=["a + b + c == 1", "a <= 2 * b"])
    runs = campaign.run(FUNCTIONS, 40, 22, progress=False)
    np.testing.assert_allclose(runs["a"] + runs["b"] + runs["c"], 1, atol=1e-10)
    assert (runs["a"] <= 2 * runs["b"] + 1e-10).all()
    # On the edge (2t, t, 1 - 3t) the bowl is lowest at t = 3.9 / 14.
    assert campaign.best()["y"] < bowl(7.8 / 14, 3.9 / 14, 2.3 / 14) + 2e-3


@pytest.mark.parametrize("step", [0.1, 0.01])
def test_a_mixture_in_steps_has_clean_values_that_add_up(step):
    inputs = {key: {"type": "range", "low": 0, "high": 1, "step": step} for key in MIXTURE}
    campaign = Campaign(inputs, SOURCES, "hf", input_constraints=["a + b + c == 1"])
    points = campaign.run(FUNCTIONS, 30, 10, progress=False)[list(MIXTURE)]
    assert len(points) > 6
    assert points.equals(points.round(2))
    np.testing.assert_allclose(points.sum(axis=1), 1, atol=1e-12)


def test_steps_count_from_low_and_stop_short_of_a_high_between_them():
    inputs = {"t": {"type": "range", "low": 0.1, "high": 1.0, "step": 0.25}}
    asked = Campaign(inputs, {"hf": 1}, "hf").ask(9)
    assert sorted(asked["t"]) == [0.1, 0.35, 0.6, 0.85]


def test_a_row_between_steps_is_used_and_never_asked_for():
    campaign = started(MIXTURE | {"a": {"type": "range", "low": 0, "high": 1, "step": 0.25}})
    assert campaign.best()["a"] % 0.25
    assert not (campaign.ask(3)["a"] % 0.25).any()


def test_log_inputs_may_be_limited_by_their_ratio():
    inputs = {key: {"type": "log", "low": 0.001, "high": 10} for key in "ab"}
    campaign = Campaign(inputs, {"hf": 1}, "hf", input_constraints=["a <= b / 50", "b <= 2"])
    runs = campaign.run({"hf": lambda a, b: -np.log(a)}, 9, progress=False)
    assert (runs["a"] <= runs["b"] / 50 * (1 + 1e-9)).all()
    assert campaign.best()["a"] == pytest.approx(0.04, rel=1e-3)


def test_a_row_that_breaks_a_constraint_is_never_the_best_but_a_rounded_one_may_be():
    campaign = started(input_constraints=["a + b + c == 1"])
    with pytest.warns(UserWarning, match=r"Row 0: it breaks the constraint 'a \+ b \+ c == 1'"):
        campaign.tell({"a": 0.5, "b": 0.5, "c": 0.5, "source": "hf", "y": -2})
    campaign.tell({"a": 0.33, "b": 0.33, "c": 0.33, "source": "hf", "y": -1})
    assert campaign.best()["y"] == -1


def test_rounded_rows_of_the_target_still_count_as_the_best_so_far():
    campaign = Campaign(MIXTURE, SOURCES, "hf", input_constraints=["a + b + c == 1"])
    points = started().observations
    campaign.tell(points.assign(a=points["a"] + 0.002))
    assert np.isfinite(campaign.ask().attrs["expected_gain"])


def test_only_candidates_within_the_constraints_are_asked_for():
    pool = pd.DataFrame(np.random.default_rng(0).random((40, 3)), columns=list(MIXTURE))
    campaign = Campaign(None, SOURCES, "hf", candidates=pool, input_constraints=["a <= b"])
    runs = campaign.run(FUNCTIONS, 30, 10, progress=False)
    assert len(runs) > 6
    assert (runs["a"] <= runs["b"]).all()


@pytest.mark.parametrize("goal", ["minimize", "fit"])
@pytest.mark.parametrize("is_started", [False, True])
def test_a_fixed_input_holds_for_one_batch(goal, is_started):
    options = {"goal": goal, "input_constraints": ["a + b + c == 1"]}
    campaign = started(**options) if is_started else Campaign(MIXTURE, SOURCES, "hf", **options)
    asked = campaign.ask(3, fixed={"a": 0.37})
    assert asked["a"].tolist() == [0.37] * 3
    np.testing.assert_allclose(asked["b"] + asked["c"], 0.63, atol=1e-10)
    assert (campaign.ask(2)["a"] != 0.37).any()


def test_the_best_is_sought_for_the_value_that_is_fixed():
    campaign = started()
    for _ in range(5):
        asked = campaign.ask(sources=["hf"], fixed={"a": 0.05})
        campaign.tell(asked.assign(y=bowl(**asked[list(MIXTURE)])))
    assert campaign.observations["y"].tail(5).min() < bowl(0.05, 0.1, 0.2) + 0.02


def test_a_category_may_be_fixed_and_a_source_that_lacks_a_fixed_value_is_left_out():
    sources = {"hf": 5, "lf": {"cost": 1, "bounds": {"x": (0, 0.5)}}}
    campaign = Campaign({"x": (0, 1), "z": (0, 1), "alloy": ["steel", "brass"]}, sources, "hf")
    asked = campaign.ask(3, fixed={"alloy": "brass", "x": 0.9})
    assert asked[["alloy", "source"]].to_numpy().tolist() == [["brass", "hf"]] * 3


@pytest.mark.parametrize("source", SOURCES)
def test_only_the_sources_that_are_named_are_asked(source):
    for campaign in (started(), Campaign(MIXTURE, SOURCES, "hf")):
        assert campaign.ask(2, sources=[source])["source"].tolist() == [source] * 2


def test_a_source_that_is_data_only_informs_and_is_never_run():
    campaign = started(sources={"hf": 5, "lf": {"cost": 1, "available": False}})
    assert set(campaign.run(FUNCTIONS, 10, progress=False)["source"]) == {"hf"}
    assert set(campaign.ask(2)["source"]) == {"hf"}
    assert len(campaign.model.train_Y) == 11


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"a": 1.2}}, "'a' at 1.2, outside its range"),
        ({"fixed": {"d": 0.5}}, "'d', which is not an input"),
        ({"fixed": {"a": "high"}}, "is not a number"),
        ({"fixed": {"a": [0.1, 0.2]}}, "is not a number"),
        ({"fixed": {"c": 0.33}}, "between its steps"),
        ({"fixed": {"a": 0.8, "b": 0.8}}, "leave no point"),
        ({"fixed": ["a"]}, "must map"),
        ({"sources": ["rig"]}, "'rig' is not a source"),
        ({"sources": ["old"]}, "data only"),
        ({"sources": []}, "at least one"),
    ],
)
def test_a_bad_request_is_refused_and_leaves_nothing_pending(options, message):
    inputs = MIXTURE | {"c": {"type": "range", "low": 0, "high": 1, "step": 0.1}}
    sources = SOURCES | {"old": {"cost": 1, "available": False}}
    campaign = Campaign(inputs, sources, "hf", input_constraints=["a + b + c == 1"])
    with pytest.raises(ValueError, match=message):
        campaign.ask(**options)
    assert campaign.pending.empty


def test_a_run_keeps_to_listed_values_and_curved_constraints_and_reaches_their_corner():
    def rig(bolt, w, h):
        return (bolt - 7.6) ** 2 / 20 - (w * h) ** 0.5 - 0.1 * w

    inputs = {"bolt": {"type": "values", "values": [4, 5, 6, 8, 12]}, "w": (1, 9), "h": (1, 9)}
    constraints = ["w * h <= 12", "sqrt(w) + h ** 2 >= 5"]
    c = Campaign(inputs, {"rig": 1}, "rig", input_constraints=constraints)
    runs = c.run({"rig": rig}, 16, progress=False)
    for row in [*runs.to_dict("records"), c.recommend()]:
        assert row["bolt"] in (4, 5, 6, 8, 12)
        assert row["w"] * row["h"] <= 12 + 1e-11 and row["w"] ** 0.5 + row["h"] ** 2 >= 5 - 1e-11
    assert c.best()["y"] < -4.27
