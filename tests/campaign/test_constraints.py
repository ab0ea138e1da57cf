import math

import pytest

from mufasa_torch import Campaign
from mufasa_torch.campaign.constraints import parse_constraints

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
        (["a * b <= 1"], "not linear"),
        (["1 / a <= 1"], "not linear"),
        (["a ** 2 <= 1"], "not linear: it has a power"),
        (["sqrt(a) <= 1"], "not linear: it has a function"),
        (["a + rate <= 1"], "not linear in the logarithms"),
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
