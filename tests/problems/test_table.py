import pandas as pd
import pytest
import torch

from mufasa_torch.problems import TableReplay


@pytest.fixture
def table():
    return pd.DataFrame(
        [
            ("b", 2.0, 7.0, "model", 20.0, 1.0),
            ("a", 1.0, 7.0, "model", 10.0, 3.0),
            ("a", 1.0, 7.0, "lab", 1.0, 50.0),
            ("b", 2.0, 7.0, "lab", 2.0, 50.0),
            ("twin of b", 2.0, 7.0, "lab", 4.0, 50.0),
        ],
        columns=["id", "x", "constant", "source", "y", "cost"],
    )


def replay(table, **options):
    return TableReplay(table, **{"inputs": ["x", "constant"], "target": "lab", **options})


def test_responses_are_looked_up_and_repeats_averaged(table):
    problem = replay(table, label="id")
    X = torch.tensor([[1, 7, 0], [1, 7, 1], [2, 7, 0], [2, 7, 1]], dtype=torch.double)
    assert problem(X).tolist() == [1, 10, 3, 20]
    assert problem.source_names == {0: "lab", 1: "model"}
    assert problem.costs == {0: 50, 1: 2}
    assert (problem.minimum, problem.maximum) == (1, 3)
    assert problem.labels == ["b / twin of b", "a"]
    with pytest.raises(ValueError, match="not a candidate"):
        problem(X.new_tensor([1.5, 7, 0]))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.drop(index=1), {}, "'model' has no row for 1 of the 2 .* lab, model"),
        (lambda t: t.assign(y=[1, 2, "n/a", 4, 5]), {}, "'y', data row 3: 'n/a' is not a finite"),
        (lambda t: t, {"response": "z"}, "no column 'z'; it has id, x"),
        (lambda t: t, {"response": "x"}, "'x' is given two roles"),
        (lambda t: t, {"target": "rig"}, "'rig'; found model, lab"),
        (lambda t: t, {"cost": {"lab": 5}}, "'model' has no cost"),
    ],
)
def test_a_bad_table_is_explained(table, change, options, message):
    with pytest.raises(ValueError, match=message):
        replay(change(table), **options)


def test_the_real_tables(real_data):
    cofs = pd.read_csv(real_data / "cofs.csv")
    problem = TableReplay(cofs, inputs=cofs.columns[1:-3], target="gcmc", label="id")
    assert problem.candidates.shape == (608, 14)
    assert problem.maximum == pytest.approx(18.5345, abs=1e-4)
    assert problem.labels[problem.values[:, 0].argmax()] == "19440N2"
    freesolv = pd.read_csv(real_data / "freesolv.csv")
    problem = TableReplay(freesolv, inputs=freesolv.columns[1:-3], target="experiment")
    assert (len(problem.candidates), problem.maximum) == (637, 25.47)
