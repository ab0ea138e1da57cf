"""Adaptive steps, predictions and figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

from mufasa_torch import Campaign
from mufasa_torch.campaign.costs import NamedCostModel
from mufasa_torch.optim import NoCandidateError


def started(sources=None, goal="minimize", **columns):
    campaign = Campaign({"x": (0, 1)}, sources or {"lf": 1, "hf": 10}, "hf", goal)
    x = np.array([0.1, 0.5, 0.9, 0.0, 0.25, 0.45, 0.7, 1.0])
    y = np.sin(6 * x) + np.repeat([0, 0.2], [3, 5])
    campaign.tell({"x": x, "source": ["hf"] * 3 + ["lf"] * 5, "y": y, **columns})
    return campaign


def test_adaptive_runs_avoid_those_told_failed_and_pending():
    campaign = started()
    failed = campaign.ask()
    campaign.tell(failed.assign(y=np.nan))
    asked = pd.concat([campaign.ask(2), campaign.ask()])
    assert list(asked) == ["x", "source"]
    everything = pd.concat([campaign.observations[["x", "source"]], asked])
    assert not everything.round(6).duplicated().any()
    assert len(campaign.model.train_Y) == 8
    why = campaign.explain()
    assert list(why) == ["x", "source", "reason", "score: lf", "score: hf"]
    assert why.notna().all(axis=None)


def test_looking_changes_nothing_that_is_asked():
    quiet, watched = started(), started()
    for _ in range(2):
        watched.model.fit(warm_start=watched.model.hyperparameter_vector()).train()
        watched.predict({"x": [0.3]}), watched.diagnostics(), repr(watched)
        for campaign in (quiet, watched):
            campaign.tell({"x": len(campaign.observations) / 31, "source": "lf", "y": 1.1})
        asked = quiet.ask()
        assert_frame_equal(watched.ask(), asked, check_exact=True)
        for campaign in (quiet, watched):
            campaign.tell(asked.assign(y=np.sin(6 * asked["x"])))


def test_global_state_is_neither_used_nor_changed():
    expected = started().ask()
    torch.manual_seed(123)
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    with torch.no_grad():
        assert_frame_equal(started().ask(), expected, check_exact=True)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert np.array_equal(np.random.get_state()[1], before[1])


def test_a_source_without_observations_is_suggested_within_its_bounds():
    campaign = started({"lf": 10, "hf": 10, "new": {"cost": 1, "bounds": {"x": (0.6, 0.65)}}})
    asked = campaign.ask(3, remaining_budget=2.5)
    assert asked["source"].tolist() == ["new", "new"]
    assert asked["x"].between(0.6, 0.65).all()
    with pytest.raises(NoCandidateError, match=r"can be had for 0\.5"):
        campaign.ask(remaining_budget=0.5)


def test_mixed_inputs_reach_the_model_and_an_unseen_category_is_suggested():
    inputs = {
        "rate": {"type": "log", "low": 1e-3, "high": 10},
        "n": {"type": "integer", "low": 1, "high": 4},
        "alloy": ["a", "b", "unseen"],
    }
    campaign = Campaign(inputs, {"hf": 1}, "hf", "fit")
    told = pd.DataFrame({"rate": np.geomspace(1e-3, 10, 12), "n": [1, 2, 3, 4] * 3})
    told["alloy"] = list("abbaabbaabab")
    y = np.log10(told["rate"]) + 0.1 * told["n"] + 2 * (told["alloy"] == "b")
    campaign.tell(told.assign(source="hf", y=y))
    assert campaign.model.train_X[1].tolist() == pytest.approx([np.log(told["rate"][1]), 2, 1, 0])
    asked = campaign.ask(2)
    assert "unseen" in asked["alloy"].tolist()
    assert asked["rate"].between(1e-3, 10).all()
    assert asked["n"].isin([1, 2, 3, 4]).all()


def test_a_varying_cost_steers_the_choice():
    def cost(x):
        return 1.0 if x < 0.4 else 1e4

    asked = started({"lf": cost, "hf": 1e4}, "fit").ask(remaining_budget=100)
    assert asked["source"][0] == "lf"
    assert asked["x"][0] < 0.4


def test_the_cost_model_has_the_functions_value_and_gradient():
    inputs = {"x": (0, 2), "rate": {"type": "log", "low": 0.1, "high": 10}, "c": ["a", "b"]}
    sources = {"lf": 3, "hf": lambda x, rate, c: 1 + x**2 * rate + (c == "b")}
    campaign = Campaign(inputs, sources, "hf")
    model = NamedCostModel(campaign._ledger.space, campaign._ledger.knobs)
    X = torch.tensor([[[0.5, 1, 1, 1]], [[2, -1, 0, 1]], [[1, 1, 1, 0]]], dtype=torch.float64)
    X.requires_grad_()
    x, log_rate, c, source = X.unbind(-1)
    expected = torch.where(source == 1, 1 + x**2 * log_rate.exp() + c.detach(), 3.0)[..., None]
    cost = model.posterior(X).mean
    torch.testing.assert_close(cost, expected)
    slopes = [torch.autograd.grad(value.sum(), X)[0] for value in (cost, expected)]
    torch.testing.assert_close(*slopes, rtol=1e-5, atol=1e-8)


def test_a_bad_cost_function_is_named():
    with pytest.raises(ValueError, match=r"cost of 'hf'.*returned -1"):
        Campaign({"x": (0, 1)}, {"hf": lambda x: -1}, "hf").ask()


def test_predictions_are_the_averaged_posterior_of_the_target():
    campaign = started()
    table = pd.DataFrame({"x": np.linspace(0, 1, 601)}, index=np.arange(601)[::-1])
    predicted = campaign.predict(table)
    assert predicted.index.equals(table.index)
    X = torch.tensor([[0.0, 1], [0.3, 1], [1.0, 1]], dtype=torch.float64)
    exact, noisy = (campaign.model.posterior(X, observation_noise=each) for each in (False, True))
    expected = torch.cat([exact.mean, exact.variance.sqrt(), noisy.variance.sqrt()], dim=-1)
    np.testing.assert_allclose(predicted.iloc[[0, 180, 600]], expected.detach(), rtol=1e-6)
    assert list(predicted) == ["mean", "std", "std_observed"]
    assert campaign.predict([]).empty


def test_prediction_needs_one_observation_of_the_target():
    campaign = Campaign({"x": (0, 1), "c": ["a", "b"]}, {"lf": 1, "hf": 10}, "hf")
    table = {"x": [0.2, 0.9], "c": ["a", "b"]}
    with pytest.raises(ValueError, match="until the target, 'hf', is observed"):
        campaign.predict(table)
    assert campaign.diagnostics()["correlation"].isna().all()
    campaign.tell({"x": 0.2, "c": "a", "source": "hf", "y": 7.0})
    predicted = campaign.predict(table)
    assert predicted["mean"][0] == pytest.approx(7.0, abs=0.05)
    assert predicted["std"][1] > predicted["std"][0]


def test_a_known_noise_loosens_the_fit_to_its_row():
    noise = [0, 0.25, 0] + [np.nan] * 5
    std = started(noise=noise).predict({"x": [0.1, 0.5]})["std"]
    assert std[0] < 0.01 < std[1] < 0.5


def test_diagnostics_count_failures_and_told_costs():
    campaign = started(cost=[8, 8, 8, 1, 1, 1, 1, 1])
    campaign.tell({"x": 0.33, "source": "hf", "y": np.nan})
    table = campaign.diagnostics()
    assert table.loc["hf", ["count", "failed", "spend"]].tolist() == [3, 1, 34]
    assert table.loc["hf", "correlation"] == pytest.approx(1)
    assert table.loc["lf", "correlation"] > 0.7


def test_figures_show_the_campaigns_names_and_values():
    campaign = started()
    figure, axes = plt.subplots(4)
    for ax, kind in zip(axes, ["convergence", "allocation", "latent", "sources"], strict=True):
        assert campaign.plot(kind, ax=ax) is ax
    plt.close(figure)
    assert axes[0].lines[0].get_xydata()[-1].tolist() == [35, np.sin(6 * 0.9)]
    assert sorted(bar.get_height() for bar in axes[1].patches) == [3, 5]
    assert any("lf" in text.get_text() for text in axes[2].texts)
    assert axes[3].get_ylabel() == "y"
    with pytest.raises(ValueError, match="'latent'"):
        campaign.plot("map")
