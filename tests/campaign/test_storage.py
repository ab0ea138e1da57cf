import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign
from mufasa_torch.campaign import storage
from mufasa_torch.campaign.specs import RESERVED_COLUMNS
from mufasa_torch.utils import atomic

VERSION_1 = Path(__file__).with_name("campaign_v1.json")
VERSION_2 = Path(__file__).with_name("campaign_v2.json")
VERSION_3 = Path(__file__).with_name("campaign_v3.json")

names = st.text(min_size=1, max_size=5).filter(lambda s: s.strip() and s not in RESERVED_COLUMNS)
amounts = st.none() | st.floats(0, 1e9)


@st.composite
def inputs(draw):
    """The specification of an input, and a strategy for its values."""
    kind = draw(st.sampled_from(["range", "log", "integer", "categories"]))
    if kind == "categories":
        values = draw(st.lists(st.text(max_size=4), min_size=1, max_size=4, unique=True))
        return values, st.sampled_from(values)
    if kind == "integer":
        low = draw(st.integers(-99, 99))
        return {"type": kind, "low": low, "high": low + 9}, st.integers(low, low + 9)
    low = draw(st.floats(1e-9 if kind == "log" else -1e6, 1e6))
    high = low + draw(st.floats(1e-3, 1e6))
    return {"type": kind, "low": low, "high": high}, st.floats(low, high)


@st.composite
def campaigns(draw):
    response, label, *columns = draw(st.lists(names, min_size=3, max_size=5, unique=True))
    drawn = {name: draw(inputs()) for name in columns}
    sources = draw(st.dictionaries(names, st.floats(1e-6, 1e6), min_size=1, max_size=3))
    point = {name: values for name, (_, values) in drawn.items()}
    point[label] = st.none() | st.text(max_size=4) | st.integers(-9, 9) | st.floats()
    pool = draw(st.none() | st.lists(st.fixed_dictionaries(point), min_size=1, max_size=6))
    campaign = Campaign(
        {name: spec for name, (spec, _) in drawn.items()},
        sources,
        draw(st.sampled_from(list(sources))),
        draw(st.sampled_from(["minimize", "maximize", "fit"])),
        response,
        draw(st.integers(0, 2**70)),
        candidates=pool,
    )
    campaign.ask(draw(st.integers(1, 3)))
    result = {"source": st.sampled_from(list(sources)), "cost": amounts, "noise": amounts}
    rows = st.fixed_dictionaries(point | result | {response: st.floats()})
    campaign.tell(draw(st.lists(rows, max_size=5)))
    return campaign


@settings(
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(campaign=campaigns())
@pytest.mark.filterwarnings("ignore:.* is far from the other results")  # Any float can be drawn.
@pytest.mark.filterwarnings("ignore:Row .* could not be matched")
def test_any_campaign_survives_the_round_trip(campaign, tmp_path_factory):
    folder = tmp_path_factory.mktemp("round_trip")
    first, second = folder / "first.json", folder / "second.json"
    campaign.save(first)
    loaded = Campaign.load(first)
    loaded.save(second)
    assert first.read_bytes() == second.read_bytes()
    assert_frame_equal(loaded.observations, campaign.observations, check_exact=True)
    assert_frame_equal(loaded.pending, campaign.pending, check_exact=True)
    assert loaded._spec == campaign._spec
    assert repr(loaded) == repr(campaign)


@pytest.mark.parametrize("seed", range(2))
def test_a_loaded_campaign_asks_the_same_at_every_stage(seed, tmp_path):
    generator = np.random.default_rng(seed)
    rate = {"type": "log", "low": 0.1, "high": 10}
    pool = {"rate": generator.uniform(0.1, 10, 30)} if seed else None
    campaign = Campaign({"rate": rate}, {"hf": 4, "lf": 1}, "hf", seed=seed, candidates=pool)
    # Each pair is how many to ask for, and how many of those pending to tell.
    for q, count in [(3, 2), (4, 5), (1, 0), (1, 2), (1, 0), (1, 0)]:
        campaign.save(tmp_path / "c.json")
        loaded = Campaign.load(tmp_path / "c.json")
        assert_frame_equal(loaded.ask(q), campaign.ask(q), check_exact=True)
        told = campaign.pending.sample(count, random_state=seed)
        campaign.tell(told.assign(y=np.sin(np.log(told["rate"])) + (told["source"] == "lf")))
    assert "start design" not in campaign.explain()["reason"][0]
    assert json.loads((tmp_path / "c.json").read_text())["fit"]["started_from"]


def test_a_file_of_version_1_opens_whole():
    campaign = Campaign.load(VERSION_1)
    told = campaign.observations
    assert told["deflection"].tolist()[:3] == [4.5, 3.25, 6.0]
    assert told["failed"].tolist() == [False] * 7 + [True]
    assert told["note"][0] == "first batch"
    assert campaign.best()[["thickness", "alloy", "ribs"]].tolist() == [3.0, "steel", 4]
    assert len(campaign.pending) == 1
    assert len(campaign.ask()) == 1


def test_version_1_becomes_version_3_with_nothing_changed(tmp_path):
    Campaign.load(VERSION_1).save(tmp_path / "c.json")
    old = json.loads(VERSION_1.read_text())
    runs = [
        run | {"attempts": 0, "ticket": None, "outcomes": {}, "missing": {}} for run in old["runs"]
    ]
    runs = [run | {"id": number} for number, run in enumerate(runs, 1)]
    expected = old | {"version": 3, "runs": runs, "retracted": [], "covar_module": None}
    expected["sources"] = {name: s | {"available": True} for name, s in old["sources"].items()}
    expected |= {"outcome_constraints": [], "input_constraints": []}
    expected |= {"reference_point": {}, "outcome_fits": {}, "warp": "auto"}
    expected |= {"threshold": None, "units": {}, "title": "", "notes": [], "last_id": len(runs)}
    assert json.loads((tmp_path / "c.json").read_text()) == expected


def test_a_file_of_version_2_opens_whole(tmp_path):
    campaign = Campaign.load(VERSION_2)
    assert campaign.observations["y"].tolist() == [1.5, 0.25]
    assert campaign.pareto()[["mass", "temp"]].to_numpy().tolist() == [[2.0, 31.0]]
    assert campaign.pending["x"].tolist() == [0.75]
    campaign.save(tmp_path / "c.json")
    old, new = (json.loads(path.read_text()) for path in (VERSION_2, tmp_path / "c.json"))
    assert [run.pop("id") for run in new["runs"] + new["retracted"]] == [1, 2, 3, 4]
    missing = [run.pop("missing") for run in new["runs"] + new["retracted"]]
    assert missing == [{}, {}, {"mass": "failed"}, dict.fromkeys(["mass", "temp"], "not measured")]
    assert {key: new[key] for key in old} == old | {"version": 3}


def test_a_file_of_version_3_opens_whole(tmp_path):
    campaign = Campaign.load(VERSION_3)
    assert [run.id for run in campaign._ledger.runs] == [1, 2, 4, 5]
    assert campaign.observations["mass status"].tolist()[1:] == ["pending", "failed"]
    assert campaign.pending["bolt"].tolist() == [5, 8]
    assert (campaign._spec.title, campaign._spec.with_unit("bolt")) == ("Bracket", "bolt (mm)")
    campaign.save(tmp_path / "c.json")
    assert (tmp_path / "c.json").read_text() == VERSION_3.read_text()


def test_an_id_stays_with_its_run_and_is_never_reused(tmp_path):
    campaign = Campaign({"x": (0, 1)}, {"hf": 1}, "hf")
    asked = campaign.ask(3)
    campaign.tell(asked.iloc[[1]].assign(y=1.0))
    campaign.withdraw(asked.iloc[[2]])
    campaign.save(tmp_path / "c.json")
    loaded = Campaign.load(tmp_path / "c.json")
    loaded.ask()
    statuses = [(run.id, run.status) for run in loaded._ledger.runs]
    assert statuses == [(1, "pending"), (2, "done"), (4, "pending")]


def test_a_ticket_cannot_name_a_file_elsewhere(tmp_path):
    content = json.loads(VERSION_2.read_text())
    content["runs"][-1]["ticket"] = "../notes.txt"
    (tmp_path / "c.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=r"damaged: runs\.2\.ticket"):
        Campaign.load(tmp_path / "c.json")


def test_hyperparameters_of_another_layout_are_only_a_hint(tmp_path):
    asked = []
    for vector in ([0.5] * 3, None):
        content = json.loads(VERSION_1.read_text())
        content["fit"] |= {"started_from": vector, "ended_at": vector}
        (tmp_path / "c.json").write_text(json.dumps(content))
        asked.append(Campaign.load(tmp_path / "c.json").ask())
    assert_frame_equal(*asked)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged.*not valid JSON"),
        (lambda text: "", "damaged.*not valid JSON"),
        (lambda text: "[1]", "not a saved campaign"),
        (lambda text: text.replace('"version": 1', '"version": 4, "new": 0'), "version 4.*newer"),
        (lambda text: text.replace('"version": 1,', ""), "damaged.*version"),
        (lambda text: text.replace('"status"', '"id": 1, "status"'), "damaged.*the id 1"),
        (lambda text: text.replace('"seed"', '"sede"'), "damaged.*seed"),
        (lambda text: text.replace("3.25", "NaN"), r"damaged: runs\.1\.response"),
        (lambda text: text.replace("3.25", "null"), "damaged.*done has the response None"),
        (lambda text: text.replace('"alloy": "steel"', '"alloy": "tin"'), "damaged.*'tin'"),
        (lambda text: text.replace('"source": "mesh"', '"source": "?"'), "damaged.*not a source"),
        (lambda text: text.replace('"candidate": null', '"candidate": 0'), "damaged.*pool"),
    ],
)
def test_a_damaged_file_is_named_and_left_alone(damage, message, tmp_path):
    path, text = tmp_path / "c.json", damage(VERSION_1.read_text())
    path.write_text(text)
    with pytest.raises(ValueError, match=rf"c\.json.*{message}"):
        Campaign.load(path)
    assert path.read_text() == text


def test_a_file_past_the_limit_is_neither_read_nor_written(tmp_path, monkeypatch):
    campaign = Campaign.load(VERSION_1)
    monkeypatch.setattr(storage, "MAX_SAVED_BYTES", 100)
    monkeypatch.setattr("mufasa_torch.campaign.encoder.MAX_SAVED_BYTES", 100)
    with pytest.raises(ValueError, match="limit is 100"):
        Campaign.load(VERSION_1)
    with pytest.raises(ValueError, match="limit is 100"):
        campaign.save(tmp_path / "c.json")


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "c.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    monkeypatch.setattr(atomic, "RETRY_PAUSES", ())
    with pytest.raises(OSError, match="No space"):
        Campaign.load(VERSION_1).save(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_cost_function_has_to_be_given_again(tmp_path):
    costs = {"hf": lambda x: 1 + x}
    Campaign({"x": (0, 1)}, costs | {"lf": 1}, "hf").save(tmp_path / "c.json")
    with pytest.raises(ValueError, match="cost of 'hf' was a function"):
        Campaign.load(tmp_path / "c.json")
    loaded = Campaign.load(tmp_path / "c.json", costs=costs)
    loaded.tell(pd.DataFrame({"x": [0.5], "source": "hf", "y": 0}))
    assert loaded.observations["cost"][0] == 1.5
