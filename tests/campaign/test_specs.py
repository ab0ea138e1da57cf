import subprocess
import sys

import numpy as np
import pytest

from mufasa_torch.campaign.specs import Input, parse_input, parse_spec

GOOD = {
    "inputs": {"x": (0, 1), "c": ["a", "b"]},
    "sources": {"hf": 10, "lf": 1},
    "target": "hf",
    "goal": "minimize",
    "response": "y",
}


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ((1, 4), Input("x", "range", 1, 4)),
        ([0.5, 4], Input("x", "range", 0.5, 4)),
        (np.array([1, 4]), Input("x", "range", 1, 4)),
        (["a", "b"], Input("x", "categories", 0, 1, ("a", "b"))),
        ([False, True], Input("x", "categories", 0, 1, (False, True))),
        ({"type": "categories", "values": [2, 8]}, Input("x", "categories", 0, 1, (2, 8))),
        ({"type": "values", "values": [8, 2]}, Input("x", "values", 2, 8, (2, 8))),
        ({"low": 1, "high": 4, "default": 2}, Input("x", "range", 1, 4, default=2)),
        ({"values": ["a"], "retired": ["b"]}, Input("x", "categories", 0, 0, ("a", "b"))),
        ({"type": "log", "low": 1e-3, "high": 1}, Input("x", "log", 1e-3, 1)),
        ({"type": "integer", "low": -2, "high": 3}, Input("x", "integer", -2, 3)),
    ],
)
def test_forms_of_an_input(spec, expected):
    assert parse_input("x", spec) == expected
    assert parse_input("x", expected.to_spec()) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": {}}, "at least one"),
        ({"inputs": {"x": (2, 1)}}, "'x'.*below"),
        ({"inputs": {"x": (1, 1)}}, "'x'.*below"),
        ({"inputs": {"x": (0, float("inf"))}}, "finite"),
        ({"inputs": {"x": [1, 2, 3]}}, "categories"),
        ({"inputs": {"x": "ab"}}, "expected"),
        ({"inputs": {"x": ["a", "a"]}}, "twice"),
        ({"inputs": {"x": {"type": "log", "low": 0, "high": 1}}}, "positive"),
        ({"inputs": {"x": {"type": "integer", "low": 0.5, "high": 3}}}, "whole"),
        ({"inputs": {"x": {"type": "range", "low": 0, "hi": 3}}}, "unknown key 'hi'"),
        ({"inputs": {"x": {"type": "int", "low": 0, "high": 3}}}, "type must be"),
        ({"inputs": {"cost": (0, 1)}}, "'cost' of its own"),
        ({"inputs": {f"x{i}": (0, 1) for i in range(501)}}, "limit is 500"),
        ({"response": "x"}, "both"),
        ({"target": "HF"}, "'hf', 'lf'"),
        ({"goal": "min"}, "'minimize'"),
        ({"sources": {"hf": 0}}, "positive"),
        ({"sources": {"hf": True}}, "positive"),
        ({"sources": {"hf": {"bounds": {}}}}, "'cost' is missing"),
        ({"sources": {"hf": {"cost": 1, "bounds": {"c": (0, 1)}}}}, "not a numeric input"),
        ({"sources": {"hf": {"cost": 1, "bounds": {"x": (2, 3)}}}}, "outside"),
    ],
)
def test_a_bad_description_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        parse_spec(**GOOD | change)


def test_a_sources_bounds_are_cut_to_the_inputs_range():
    spec = parse_spec(**GOOD | {"sources": {"hf": {"cost": 1, "bounds": {"x": (0.5, 9)}}}})
    assert spec.sources[0].bounds == {"x": (0.5, 1.0)}


def test_specs_import_neither_torch_nor_pandas():
    code = "import sys, mufasa_torch.campaign.specs; print({'torch', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
