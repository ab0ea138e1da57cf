from math import inf, nan

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean

from mufasa_torch import Search, suggest

COSTS = {0: 10.0, 1: 2.0, 2: 1.0}
PLANE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
rows = PLANE.new_tensor


def constrained(*constraints):
    return {"inequality_constraints": list(constraints)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "minimise"}, "`goal` must be one of"),
        ({"q": 0}, "`q` must be a positive integer"),
        ({"q": 1.5}, "`q` must be a positive integer"),
        ({"bounds": None}, "Pass `bounds`"),
        ({"bounds": PLANE.flip(0)}, "`bounds` is reversed"),
        ({"bounds": rows([[0, 0, 0], [1, 1, 2]])}, "`bounds`.*without the source column"),
        ({"bounds": rows([[0, 0], [1, inf]])}, "`bounds` holds an infinite value"),
        ({"bounds": 0.5 * PLANE + 0.2, "integer_dims": [1]}, r"`bounds` leaves no value.*\[1\]"),
        ({"costs": {0: 1.0, 1: 1.0}}, r"`costs` is missing.*\[2\]"),
        ({"costs": {**COSTS, 1: 0.0}}, "`costs` must be positive.*source 1"),
        ({"costs": {**COSTS, 1: nan}}, "`costs` must be positive.*source 1"),
        ({"costs": lambda X: X[..., :1] - 2}, "`costs` must be positive"),
        ({"X_pending": rows([[0.5, 0.5]])}, "`X_pending`.*source column included"),
        ({"X_pending": rows([[0.5, 0.5, 4]])}, "`X_pending` holds the unknown source id 4"),
        ({"X_pending": rows([[[0.5, 0.5, 1]]] * 2)}, "`X_pending` has batch shape"),
        ({"X_failed": rows([[nan, 0.5, 1]])}, "`X_failed` holds a NaN"),
        ({"X_failed": rows([[0.5, 0.5, 0.5]])}, "`X_failed` holds the unknown source id 0.5"),
        ({"candidates": PLANE[:0]}, "`candidates` must have shape"),
        ({"candidates": rows([[0, 0, 0]])}, "`candidates`.*without the source column"),
        ({"candidates": PLANE + 2}, "No row of `candidates`"),
        ({"candidates": PLANE / 2, "integer_dims": [0]}, "`candidates` holds a fractional"),
        ({"sources": []}, "`sources` is empty"),
        ({"sources": [1, 8]}, r"`sources` names the unknown sources \[8\]"),
        ({"sources": ["fine"]}, "`sources` takes integers"),
        ({"sources": [1], "second_stage": "target"}, "needs the target 0 among `sources`"),
        ({"source_bounds": {8: PLANE}}, "`source_bounds` names the unknown"),
        ({"source_bounds": {1: PLANE + 2}}, r"`source_bounds\[1\]` leaves no value"),
        ({"integer_dims": [2]}, "`integer_dims`.*2 inputs"),
        ({"integer_dims": [0.5]}, "`integer_dims` takes integers"),
        (constrained(([0, 2], [1, 1], 0)), "`inequality_constraints` names columns"),
        (constrained(([0, 1], [1], 0)), "one coefficient for each"),
        (constrained([0, 1], [1, 1], 0), "`inequality_constraints` must be a list of"),
        (constrained(([0], [nan], 0)), "`inequality_constraints` holds a NaN"),
        (constrained(([0, 1], [1, 1], 3)), "No point within `bounds`"),
        (constrained(([0, 1], [1, 1], 1), ([0, 1], [-1, -1], -0.999)), "No point within"),
        (
            {**constrained(([0], [1], 0.2), ([0], [-1], -0.8)), "integer_dims": [0]},
            "No point within `bounds`",
        ),
        ({"first_stage": "best"}, "`first_stage` must be one of"),
        ({"second_stage": "best"}, "`second_stage` must be one of"),
        ({"goal": "fit", "first_stage": "ei"}, "needs `goal`"),
        ({"goal": "fit", "second_stage": "ei"}, "needs `goal`"),
        ({"first_stage": "ucb", "shuffle": True}, "`shuffle` weighs modes"),
        ({"remaining_budget": -1}, "`remaining_budget` must not be negative"),
        ({"remaining_budget": torch.ones(2)}, "`remaining_budget` must be a number"),
        ({"remaining_iterations": nan}, "`remaining_iterations` must not be negative or NaN"),
        ({"seed": -1}, "`seed` must be an integer from 0 up"),
        ({"seed": [1, 2]}, "`seed`.*each of the 1 replicates"),
        ({"seed": 1.5}, "`seed` takes integers"),
    ],
)
def test_a_bad_value_is_named(plane, options, message):
    with pytest.raises(ValueError, match=message):
        suggest(plane, **{"bounds": PLANE, "costs": COSTS, "seed": 0, **options})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model", None),
        ("bounds", [[0, 0], [1, 1]]),
        ("costs", [10, 2, 1]),
        ("search", {"restarts": 2}),
        ("first_stage", 3),
        ("first_stage", lambda target: None),
    ],
)
def test_a_bad_type_is_named(plane, name, value):
    with pytest.raises(TypeError, match=f"`{name}` must"):
        suggest(**{"model": plane, "bounds": PLANE, "costs": COSTS, "seed": 0, name: value})


@pytest.mark.parametrize("options", [{"restarts": 0}, {"raw_samples": 2.5}, {"optimizer": "adam"}])
def test_a_bad_search_is_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}` must be"):
        Search(**options)


def test_a_first_stage_on_all_sources_is_refused(plane):
    with pytest.raises(ValueError, match=r"`first_stage` on `model.target_model\(\)`"):
        suggest(plane, PLANE, COSTS, first_stage=PosteriorMean(plane), seed=0)


@pytest.mark.parametrize(
    ("name", "value"), [("candidates", [[0.5, 4, 1]]), ("X_pending", [[0.5, 4, 1, 0]])]
)
def test_an_unknown_category_is_named(mixed, name, value):
    with pytest.raises(ValueError, match=f"`{name}` holds the unknown category 4 for input 1"):
        suggest(mixed, rows([[0, 0, 0], [1, 9, 6]]), COSTS, seed=0, **{name: rows(value)})


@pytest.mark.parametrize("array", [np.array, torch.tensor])
def test_integers_may_come_in_arrays(plane, array):
    options = {"sources": [1, 2], "integer_dims": [0], "seed": 3}
    arrays = {name: array(value) for name, value in options.items()}
    step = suggest(plane, PLANE, COSTS, q=np.int64(1), **arrays)
    assert step.X.equal(suggest(plane, PLANE, COSTS, **options).X)
