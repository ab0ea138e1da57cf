"""Fitted campaigns that the tests share, and must therefore leave as they are."""

import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from mufasa_torch import Campaign
from mufasa_torch.report.review import Review


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def tell():
    """Tells a campaign `source=(count, function)` at random points that it allows."""

    def tell(campaign, **sources):
        ledger, rng = campaign._ledger, np.random.default_rng(0)
        for name, (count, function) in sources.items():
            unit = rng.random((count, len(ledger.spec.inputs)))
            points = ledger.space.from_unit(unit, ledger.spec.sources[0])
            rows = pd.DataFrame(map(ledger.space.named, points))
            y = function(rows)
            results = y if isinstance(y, dict) else {ledger.spec.response: y}
            campaign.tell(rows.assign(source=name, **results))
        return campaign

    return tell


@pytest.fixture(scope="session")
def bowl():
    return lambda p: 10 * (p["a"] - 0.3) ** 2 + (np.log10(p["rate"]) + 2) ** 2 / 4 + 1


@pytest.fixture(scope="session")
def known(tell, bowl):
    """A bowl with its lowest point, 1, at a = 0.3 and rate = 0.01. Rows 38 and 39 are wrong."""
    campaign = Campaign(
        {"a": (0, 1), "rate": {"type": "log", "low": 1e-4, "high": 1e-1}},
        {"good": 1, "rig": 20, "dice": 1},
        "rig",
    )
    dice = np.random.default_rng(1)
    tell(
        campaign,
        rig=(10, bowl),
        good=(18, lambda p: 1000 * (bowl(p) + 0.3 * p["a"])),
        dice=(10, lambda p: dice.normal(3, 1, len(p))),
    )
    with warnings.catch_warnings(action="ignore"):
        campaign.tell({"a": 0.35, "rate": 0.005, "source": "good", "y": 5100})  # It is 1153.
        campaign.tell({"a": 0.8, "rate": 0.001, "source": "rig", "y": -999})
    return campaign


@pytest.fixture(scope="session")
def review(known):
    return Review(known._planner)
