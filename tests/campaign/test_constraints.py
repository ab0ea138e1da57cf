import math

import numpy as np
import pytest
import torch

from mufasa_torch import Campaign
from mufasa_torch.campaign.constraints import parse_constraints
from mufasa_torch.campaign.space import Space

INPUTS = {
    "a": (0, 1),
    "b": (0, 1),
    "n": {"type": "integer", "low": 0, "high": 9},
    "rate": {"type": "log", "low": 0.1, "high": 10},
    "alloy": ["steel", "brass"],
}


def campaign(**options):
    return Campaign(**{"inputs": INPUTS, "sources": {"hf": 9, "lf": 1}, "target": "hf"} | options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + b == 1", [({"a": 1, "b": 1}, 1, True)]),
        ("a <= 2 * b", [({"a": -1, "b": 2}, 0, False)]),
        ("-(a - 3)/2 > 1e-1*b*5 - -.5", [({"a": -0.5, "b": -0.5}, -1, False)]),
        ("1 ≤ a + a ≤ 3", [({"a": 2}, 1, False), ({"a": -2}, -3, False)]),
        ("peak temp<=36", [({"peak temp": -1}, -36, False)]),
        ("SiO2 (wt-%) - a = 4", [({"SiO2 (wt-%)": 1, "a": -1}, 4, True)]),
        ("`lift/drag` >= 45", [({"lift/drag": 1}, 45, False)]),
    ],
)
def test_a_constraint_is_read_as_weights_and_a_limit(text, expected):
    parsed = parse_constraints([text], "constraints", ["a", "b", "SiO2 (wt-%)", "peak"])
    assert [(each.weights, each.limit, each.is_equality) for each in parsed] == expected


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["a + c <= 1"], "names 'c', which is not an input"),
        (["alloy <= 1"], "not a numeric input"),
        (["a * b == 1"], "not linear, and so cannot be an equality"),
        (["a + rate == 1"], "not linear in the logarithms"),
        (["a * c <= 1"], "names 'c'"),
        (["floor(a) <= 1"], "calls 'floor', and the functions are 'sqrt'"),
        (["sqrt(a, b) <= 1"], "wrong number of arguments"),
        (["a <= 9 ** 9 ** 9"], "no finite value"),
        (["a * b >= 1.1"], "leave no point"),
        (["a / 0 <= 1"], "divides by zero"),
        (["a - a <= 1"], "depends on no name"),
        (["a <= 1e999"], "too large"),
        (["a + b"], "needs a comparison"),
        (["a != b"], "has '!'"),
        (["2 a <= 1"], "has 'a' where one of"),
        (["(a <= 1"], r"where '\)' is due"),
        (["a <="], "ends where a number or a name is due"),
        (["(" * 5000 + "a"], "nested too deeply"),
        ([("a", 1)], "list of texts"),
        (["a + b >= 2.1"], "leave no point"),
        (["a + b == 1", "a >= 0.7", "b >= 0.4"], "leave no point"),
        (["2 * n == 7"], "leave no point"),
    ],
)
def test_a_bad_input_constraint_is_refused_with_its_cause(texts, message):
    with pytest.raises(ValueError, match=message):
        campaign(input_constraints=texts)


@pytest.mark.parametrize(
    ("text", "is_met"),
    [
        ("a * n <= 2", lambda a, b, n, rate: a * n <= 2),
        ("-a ** 2 + 2 ^ -b ^ 2 > 0.5", lambda a, b, n, rate: -(a**2) + 2 ** -(b**2) > 0.5),
        ("a / b / 2 <= rate + 0.1", lambda a, b, n, rate: a / b / 2 <= rate + 0.1),
        ("a + rate <= 1", lambda a, b, n, rate: a + rate <= 1),
        ("sqrt(a - 0.5) <= 0.3", lambda a, b, n, rate: 0.5 <= a <= 0.59),
        (
            "1 < max(abs(ln(rate)), 0.2, sin(pi * a)) < 1.1",
            lambda a, b, n, rate: 1 < abs(math.log(rate)) < 1.1,
        ),
    ],
)
def test_a_nonlinear_constraint_means_what_it_does_in_python(text, is_met):
    c = campaign(input_constraints=[text])
    space, rng = c._ledger.space, np.random.default_rng(0)
    points = Space(space.inputs).from_unit(rng.random((500, 5)), c._spec.sources[0])
    expected = [is_met(*point[:4]) for point in points]
    assert 0 < sum(expected) < 500
    assert space.allows(points).tolist() == expected
    margins = space.search_options()["nonlinear_inequality_constraints"]
    on_tensors = torch.stack([f(torch.tensor(space.encode(points))) >= 0 for f, _ in margins])
    assert on_tensors.all(0).tolist() == expected
    assert all(is_met(*row[:4]) for row in c.ask(6).itertuples(index=False))


def test_listed_values_are_seen_by_their_size_and_tied_like_any_input():
    bolt = {"type": "values", "values": [12, 4, 5, 6, 8], "unit": "mm"}
    inputs = {"bolt": bolt, "w": (1, 9), "h": (1, 9)}
    c = campaign(inputs=inputs, input_constraints=["bolt * w <= 20", "bolt + h == 10"])
    asked = c.ask(12)
    assert set(asked["bolt"]) == {4, 5, 6, 8} and asked["bolt"].dtype == int
    assert (asked["bolt"] * asked["w"]).max() <= 20
    assert (asked["bolt"] + asked["h"]).tolist() == pytest.approx([10] * 12)
    assert c._ledger.space.to_unit(np.array([6, 1, 1]))[0] == 0.25
    with pytest.warns(UserWarning, match=r"breaks the constraint 'bolt \* w <= 20'"):
        c.tell({"bolt": 7, "w": 3, "h": 3, "source": "hf", "y": 1.0})
    with pytest.raises(ValueError, match="not one of 4, 5, 6, 8, 12"):
        c.ask(fixed={"bolt": 7})


def test_only_the_candidates_that_meet_a_nonlinear_constraint_are_chosen():
    pool = {"w": [1, 3, 4], "h": [13, 4, 4]}
    c = campaign(inputs=None, candidates=pool, input_constraints=["w * h <= 12"])
    assert set(c.ask(6)["w"]) == {3}


@pytest.mark.parametrize("argument", ["input_constraints", "outcome_constraints"])
def test_text_is_never_evaluated(argument, tmp_path):
    witness = tmp_path / "made"
    with pytest.raises(ValueError, match="The constraint"):
        campaign(**{argument: [f"a <= len(open({str(witness)!r}, 'w').name)"]})
    assert not witness.exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome_constraints": ["a <= 1"]}, "belongs in input_constraints"),
        ({"outcome_constraints": ["lift >= drag"]}, "must limit one outcome"),
        ({"outcome_constraints": ["lift ** 2 <= 3"]}, "not linear"),
        ({"inputs": {"t": {"type": "values", "values": [1, 1.0]}}}, "different numbers"),
        ({"outcome_constraints": ["lift == 3"]}, "Give a band"),
        ({"outcome_constraints": ["lift >= 3", "2 * lift <= 4"]}, "no room for 'lift'"),
        ({"outcome_constraints": ["cost <= 3"]}, "column 'cost' of its own"),
        ({"outcome_constraints": ["lift >= 3"], "goal": "fit"}, "the goal is 'fit'"),
        ({"goal": {"y": "fit", "z": "minimize"}}, "for every outcome, or for none"),
        ({"goal": {"y": "least"}}, "must be one of"),
        ({"goal": {}}, "must be one of"),
        ({"goal": {"u": "minimize"}, "response": "v"}, "not the response 'v'"),
        ({"goal": dict.fromkeys("vwxyz", "minimize")}, "Too many objectives"),
        ({"reference_point": {"y": 1}}, "needs several objectives"),
        ({"response": ["y", "z"], "reference_point": {"w": 1}}, "must map objectives"),
        ({"response": ["y", "z"], "reference_point": {"y": math.nan}}, "finite numbers"),
        ({"sources": {"hf": {"cost": 1, "available": "no"}}}, "true or false"),
        ({"inputs": {"t": {"type": "range", "low": 0, "high": 1, "step": 0}}}, "the step must"),
        ({"inputs": {"t": {"type": "range", "low": 0, "high": 1, "step": 2}}}, "the step must"),
        ({"inputs": {"t": {"type": "log", "low": 1, "high": 9, "step": 2}}}, "unknown key 'step'"),
        (
            {
                "sources": {"hf": 9, "lf": {"cost": 1, "bounds": {"a": (0, 0.2)}}},
                "input_constraints": ["a - b >= 0.5"],
            },
            "no point within the bounds of 'lf'",
        ),
        (
            {"inputs": None, "candidates": {"a": [1, 2]}, "input_constraints": ["a >= 3"]},
            "No candidate meets",
        ),
    ],
)
def test_bad_goals_and_steps_are_refused_with_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        campaign(**options)
