import numpy as np
import pandas as pd
import pytest

from mufasa_torch import Campaign
from mufasa_torch.campaign import storage
from mufasa_torch.models.responses import outliers

pytestmark = pytest.mark.usefixtures("small_summaries")

INPUTS = {"a": (0, 1), "b": (0, 1), "kind": ["p", "q"]}
SOURCES = {"hf": 20, "lf": 1}


def hf(a, b, kind):
    return np.exp(np.sin(5 * a) + 3 * (b - 0.4) ** 2 + 0.5 * (kind == "q"))


def lf(a, b, kind):
    return 0.9 * hf(a, b, kind) + 0.05 * b


def points(count, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"a": rng.random(count), "b": rng.random(count)}
    return pd.DataFrame(columns | {"kind": rng.choice(["p", "q"], count)})


def runs(x, targets=6):
    cheap, dear = x.assign(source="lf", y=lf(**x)), x[:targets]
    return pd.concat([cheap, dear.assign(source="hf", y=hf(**dear))], ignore_index=True)


def test_a_campaign_works_as_a_small_one_does(tmp_path):
    campaign, path = Campaign(INPUTS, SOURCES, "hf"), tmp_path / "campaign.json"
    campaign.tell(runs(points(800)))
    test = points(50, seed=1)
    np.testing.assert_allclose(campaign.predict(test)["mean"], hf(**test), rtol=0.1)
    assert hf(*campaign.recommend()[["a", "b", "kind"]]) == pytest.approx(np.exp(-1), rel=0.01)
    table = campaign.diagnostics()
    assert table["count"].tolist() == [6, 800] and table.loc["hf", "kept"] == 6
    assert 200 < table.loc["lf", "kept"] < 300

    campaign.run({"hf": hf, "lf": lf}, max_iterations=2, checkpoint=path, progress=False)
    assert campaign.best()["y"] == pytest.approx(np.exp(-1), rel=0.01)
    loaded = Campaign.load(path)
    pd.testing.assert_frame_equal(loaded.observations, campaign.observations)
    pd.testing.assert_frame_equal(loaded.ask(), campaign.ask())


def test_the_best_feasible_candidate_of_a_computed_pool_is_found_at_once():
    pool = points(800)
    campaign = Campaign(INPUTS, SOURCES, "hf", candidates=pool, outcome_constraints=["mass <= 1"])
    table = runs(pool)
    campaign.tell(table.assign(mass=table["a"] + table["b"]))
    best = hf(**pool)[pool["a"] + pool["b"] <= 1].nsmallest(2).iloc[-1]
    asked = campaign.ask()
    assert asked["source"].item() == "hf"
    for row in (asked.iloc[0], campaign.recommend()):
        assert row["a"] + row["b"] <= 1 and hf(*row[["a", "b", "kind"]]) <= best + 1e-12


def test_a_tree_finds_the_outliers_that_the_distances_do(monkeypatch):
    table = runs(points(400))
    table.loc[[7, 90], "y"] = 3e4, -2e4
    for most in (10**7, 0):
        monkeypatch.setattr(outliers, "_MOST_DISTANCES", most)
        campaign = Campaign(INPUTS, SOURCES, "hf")
        with pytest.warns(UserWarning, match="Row 7"):
            campaign.tell(table)
        assert campaign.observations.query("failed").index.tolist() == [7, 90]


def test_a_further_save_encodes_only_the_new_run_and_parses_nothing(tmp_path, monkeypatch):
    campaign, path = Campaign(INPUTS, SOURCES, "hf"), tmp_path / "campaign.json"
    campaign.tell(runs(points(300)))
    campaign.save(path)
    campaign.tell(runs(points(1, seed=1), targets=0))
    encoded, value_fields = [], storage._value_fields
    with monkeypatch.context() as patch:
        patch.setattr(storage, "_value_fields", lambda *a: encoded.append(a) or value_fields(*a))
        patch.delattr(storage, "read")
        campaign.save(path)
    assert len(encoded) == 1
    pd.testing.assert_frame_equal(Campaign.load(path).observations, campaign.observations)


@pytest.mark.parametrize(
    ("source", "count", "method", "message"),
    [
        ("lf", 250_001, "tell", "runs: 250,001, and the limit is 250,000"),
        ("lf", 10**6, "tell", "runs: more than the limit of 250,000"),
        ("hf", 5001, "tell", "the target's or pending: 5,001, and the limit is 5,000"),
        ("lf", 5001, "add_pending", "the target's or pending: 5,001, and the limit is 5,000"),
    ],
)
def test_the_limits(source, count, method, message):
    campaign = Campaign({"a": (0, 1)}, SOURCES, "hf")
    with pytest.raises(ValueError, match=message):
        getattr(campaign, method)(pd.DataFrame({"a": np.zeros(count), "source": source, "y": 1.0}))
    assert campaign.observations.empty and campaign.pending.empty


@pytest.mark.parametrize("count", [70, 500], ids=["exact", "summarised"])
def test_the_first_run_of_the_target_goes_to_the_optimum_of_the_table(count):
    campaign = Campaign(INPUTS, SOURCES, "hf")
    campaign.tell(runs(points(count), targets=0))
    first = campaign.ask(sources=["hf"]).iloc[0]
    assert hf(*first[["a", "b", "kind"]]) == pytest.approx(np.exp(-1), rel=0.05)
