import io

import numpy as np
import pandas as pd
import pytest

from mufasa_torch import Campaign
from mufasa_torch.loop import engine
from mufasa_torch.optim import NoCandidateError

SOURCES = {"hf": 10, "lf": 1}


@pytest.fixture
def pool():
    """Candidates m0 and m5 have equal inputs, and one column is constant."""
    columns = {
        "name": [f"m{i}" for i in range(6)],
        "x": np.array([0, 1, 2, 3, 4, 0]) / 7,
        "constant": 1e20,
        "metal": ["Zn", "Cu", "Zn", "Cu", "Cu", "Zn"],
    }
    return pd.DataFrame(columns, index=list("uvwxyz"))


def test_inputs_are_taken_from_the_pool(pool):
    campaign = Campaign(sources=SOURCES, target="hf", candidates=pool.assign(id=range(6)))
    assert [(item.name, item.type) for item in campaign._spec.inputs] == [
        ("x", "range"),
        ("constant", "range"),
        ("metal", "categories"),
    ]
    assert list(campaign.ask()) == ["x", "constant", "metal", "source", "name", "id"]


def test_every_candidate_is_asked_once_of_each_source(pool):
    campaign = Campaign(["x", "constant", "metal"], SOURCES, "hf", candidates=pool)
    while len(campaign.observations) < 12:
        asked = campaign.ask(5)
        assert len(asked.merge(pool)) == len(asked)
        through_a_file = pd.read_csv(io.StringIO(asked.to_csv(index=False, float_format="%.8g")))
        campaign.tell(through_a_file.assign(y=np.sin(5 * asked["x"])))
        assert campaign.pending.empty
    assert len(campaign.observations.drop_duplicates(["name", "source"])) == 12
    assert len(campaign.observations) == 12
    with pytest.raises(NoCandidateError):
        campaign.ask()


def test_a_step_that_declines_is_not_overruled(pool, monkeypatch):
    def decline(*arguments, **options):
        raise NoCandidateError("Not worth it.")

    monkeypatch.setattr(engine, "suggest", decline)
    campaign = Campaign(["x"], SOURCES, "hf", candidates=pool)
    campaign.tell(pool.iloc[:4].assign(source="hf", y=range(4)))
    with pytest.raises(NoCandidateError):
        campaign.ask()


def test_told_rows_find_their_candidates(pool):
    campaign = Campaign(["x", "metal"], SOURCES, "hf", candidates=pool)
    campaign.tell(pool.loc[["z"]].assign(source="hf", y=1.0))
    campaign.tell({"x": [0, 0, 2 / 7, 0.5], "metal": "Zn", "source": ["hf"] + ["lf"] * 3, "y": 2})
    assert campaign.observations["name"].fillna("").tolist() == ["m5", "m0", "m0", "m2", ""]
    assert campaign.best()["name"] == "m5"


def test_the_start_design_takes_the_farthest_candidate():
    x = np.linspace(0, 1, 21)
    campaign = Campaign(["x"], {"hf": 1}, "hf", candidates={"x": x})
    campaign.tell({"x": 0.2, "source": "hf", "y": 0})
    assert campaign.ask(2)["x"].tolist() == pytest.approx([1.0, 0.6])


@pytest.mark.parametrize(
    ("change", "inputs", "message"),
    [
        (lambda pool: pool.iloc[:0], None, "empty"),
        (lambda pool: pool.assign(y=1.0), None, "column 'y'.*drop or rename"),
        (lambda pool: pool.assign(x=[0, 1, np.nan, 3, 4, 5]), None, "Row w, column 'x'"),
        (lambda pool: pool, ["x", "z"], "no column 'z'"),
        (lambda pool: pool, {"x": (0, 0.5)}, "Row y, column 'x'.*outside"),
        (lambda pool: {"x": np.zeros(1_000_001)}, None, "limit is 1,000,000"),
    ],
)
def test_a_bad_pool_is_refused(pool, change, inputs, message):
    with pytest.raises(ValueError, match=message):
        Campaign(inputs, SOURCES, "hf", candidates=change(pool))


def test_a_campaign_finds_the_best_framework(real_data):
    table = pd.read_csv(real_data / "cofs.csv")
    response = table.set_index(["id", "source"])["y"]
    costs = table.groupby("source")["cost"].first().to_dict()
    pool = table[table["source"] == "gcmc"].drop(columns=["source", "y", "cost"])
    campaign = Campaign(sources=costs, target="gcmc", goal="maximize", candidates=pool)
    left = 150 * 60.0  # Screening every framework cheaply would take 168 hours.
    best = response.xs("gcmc", level="source").idxmax()
    while best not in set(campaign.pareto()["id"]):  # Empty until the target has run.
        asked = campaign.ask(remaining_budget=left)  # Raises once the budget is spent.
        campaign.tell(asked.assign(y=response[asked["id"][0], asked["source"][0]]))
        left -= costs[asked["source"][0]]
    assert campaign.best()["y"] == response.xs("gcmc", level="source").max()
    assert set(campaign.observations["source"]) == set(costs)


@pytest.mark.parametrize(("limits", "expected"), [((0.3, 0.42), [0.35, 0.4]), ((1.5, 2), [])])
def test_a_source_gets_only_the_candidates_within_its_bounds(limits, expected):
    sources = {"hf": 10, "lf": {"cost": 1, "bounds": {"x": limits}}}
    x = [0, 0.1, 0.2, 0.35, 0.4, 0.6, 0.9]
    campaign = Campaign({"x": (0, 2)}, sources, "hf", "fit", candidates={"x": x})
    campaign.tell({"x": [0, 0.2, 0.6, 0.9], "source": "hf", "y": [1, 0, 2, 3]})
    asked = campaign.ask(9)
    assert sorted(asked["x"][asked["source"] == "lf"]) == expected
    assert sorted(asked["x"][asked["source"] == "hf"]) == [0.1, 0.35, 0.4]


def test_a_fixed_value_finds_its_candidates_whatever_their_rounding():
    grid = pd.DataFrame([(0.1 * a, b) for a in (3, 5, 7) for b in (0.0, 1.0)], columns=["a", "b"])
    campaign = Campaign(sources={"hf": 1}, target="hf", candidates=grid)
    for a in (0.3, 0.7):
        assert a not in set(grid["a"])
        assert campaign.ask(2, fixed={"a": a})["a"].tolist() == pytest.approx([a, a])
    with pytest.raises(ValueError, match="leave no point"):
        campaign.ask(fixed={"a": 0.301})
