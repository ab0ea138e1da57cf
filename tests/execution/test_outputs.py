import math

import pytest

from mufasa_torch.execution.outputs import Reader, parse_results, read_number


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1.5D+03", 1500),
        ("-.25d-1", -0.025),
        ("0.1234-105", 0.1234e-105),
        ("1.0+100", 1e100),
        ("2Q2", 200),
        (" +7. ", 7),
        ("3E0", 3),
    ],
)
def test_fortran_numbers(text, number):
    assert read_number(text) == number


@pytest.mark.parametrize("text", ["*******", "NaN", "-nan(ind)", "+Infinity"])
def test_what_is_not_finite_is_missing(text):
    assert math.isnan(read_number(text))


@pytest.mark.parametrize("text", ["1,5", "1_000", "12-3", "5mm", ""])
def test_anything_else_is_not_guessed_at(text):
    with pytest.raises(ValueError, match="is not a number"):
        read_number(text)


def read(folder, results, content, outcomes=("y",), encoding="utf-8"):
    (folder / "out").write_bytes(content.encode(encoding))
    return Reader(parse_results(results), list(outcomes), needs_all=True).read(folder, None)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_last_match_counts_in_any_encoding(encoding, tmp_path):
    rule = {"y": {"file": "out", "pattern": r"^µ = (\S+)$"}}
    ending = read(tmp_path, rule, "µ = 1\r\nµ = 2.D0\r\nend\r\n", encoding=encoding)
    assert ending.outcome.response == {"y": 2} and not ending.fault


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('{"y": 1.D2, "cost": "3d0", "mesh": "1d2"}', {"y": 100, "cost": 3, "mesh": "1d2"}),
        ('{"y": -.5, "cells": 12, "field": [1, 2]}', {"y": -0.5, "cells": 12, "field": None}),
        ('{"y": null}', {"y": None}),
        ("4.5\n", {"y": 4.5}),
    ],
)
def test_json_as_solvers_write_it(content, values, tmp_path):
    ending = read(tmp_path, "out", content)
    assert ending.outcome.response == values and not ending.fault


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        ('{"y": 1', "out is not JSON"),
        ("[1, 2]", "must hold values by name"),
        ('{"y": 1, "Z": 2}', "out has no 'z'"),
        ('{"y": "1,5", "z": 2}', "'y' in out: '1,5' is not a number"),
        ('{"y": [1], "z": 2}', "'y' in out: it is not one number"),
    ],
)
def test_json_that_cannot_be_read_names_the_cause(content, fault, tmp_path):
    assert fault in read(tmp_path, "out", content, outcomes="yz").fault
