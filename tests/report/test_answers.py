"""The report's answers, on problems whose answers are known."""

import re

import numpy as np
import pytest
import torch

from mufasa_torch import Campaign
from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.acquisition.goals.optimum import Outlook
from mufasa_torch.acquisition.posteriors import Posteriors
from mufasa_torch.campaign.surrogate import Surrogate
from mufasa_torch.campaign.wording import number
from mufasa_torch.report import data, outlook, results
from mufasa_torch.report.review import Review
from mufasa_torch.report.review.worth import Worth, judge_source, needed_correlation


def labels(review):
    return {run: str(at) for at, run in enumerate(review.told)}


def wave(p):
    return np.sin(5 * p["x"])


def test_the_best_design_is_the_best_row_beside_the_true_optimum(known, review):
    answer, best = results.best_design(review, labels(review)), known.best()
    assert answer.verdict == f"The best y so far is {best['y']:.6g}, in row {best.name}."
    predicted = {name: float(value) for name, _, value in answer.table.rows}
    assert predicted == pytest.approx({"y": 1, "a": 0.3, "rate": 0.01}, rel=0.5)


def test_the_interval_holds_the_truth_at_the_predicted_optimum(review, bowl):
    low, high = re.search(r"y is (\S+) to (\S+) ", results.how_sure(review).verdict).groups()
    assert float(low) < bowl(review.space.named(review.optimum.point)) < float(high)


def test_a_useless_source_is_told_from_a_good_one(tell):
    campaign = Campaign({"x": (0, 1)}, {"rig": 20, "good": 1, "dice": 1}, "rig")
    dice = 15, lambda p: np.random.default_rng(1).normal(size=len(p))
    tell(campaign, rig=(8, wave), good=(10, lambda p: p["x"] - 30 * wave(p)), dice=dice)
    answer = data.which_sources(Review(campaign._planner))
    assert answer.verdict == "Worth the cost: good. Little like the target: dice."


def test_a_fit_that_a_wrong_row_has_bent_does_not_vouch_for_a_useless_source(review):
    assert judge_source(review, 2, 0, correlation=0.93) == Worth.DOUBTFUL


def test_a_source_that_costs_more_than_the_target_does_not_earn_it(tell):
    campaign = Campaign({"x": (0, 1)}, {"rig": 5, "twin": 6, "new": 1}, "rig")
    tell(campaign, rig=(6, wave), twin=(8, wave), new=(2, wave))
    review = Review(campaign._planner)
    assert data.which_sources(review).verdict == "Too dear: twin. Too early to tell: new."
    assert data.which_rows(review, data.doubts(review), {}).verdict == "No result stands out."


def test_the_needed_correlation_is_where_a_control_variate_breaks_even():
    rho, share = needed_correlation(0.1), np.linspace(0.001, 0.999, 999)
    # Of a budget of 1, this share buys target runs and the rest cheap ones, at a tenth of the cost.
    variance = (1 - rho**2) / share + rho**2 * 0.1 / (1 - share)
    assert variance.min() == pytest.approx(1, abs=1e-4)


def test_a_code_and_a_mistyped_value_are_named_and_no_other_row(review):
    answer = data.which_rows(review, data.doubts(review), labels(review))
    assert answer.verdict == "Check rows 38 and 39."
    expected = re.search(
        r"y = 5100, where the other runs predict about (\S+)\. ", answer.grounds[0]
    )
    assert float(expected[1].replace(",", "")) == pytest.approx(1153, rel=0.1)
    assert answer.grounds[1].startswith("Row 39 (rig): y = -999 looks like a code")


def test_a_search_is_told_to_go_on_until_it_has_the_optimum_and_asks_the_same(tell):
    quiet, watched = (
        tell(Campaign({"x": (0, 1)}, {"rig": 5}, "rig", "maximize"), rig=(5, wave)) for _ in "ab"
    )
    assert 1 - watched.best()["y"] > 0.01
    assert outlook.whether_to_go_on(Review(watched._planner), 0.005).verdict.startswith("Yes")
    for campaign in (quiet, watched):
        campaign.tell(
            {"x": (x := np.linspace(0.05, 0.95, 11)), "source": "rig", "y": np.sin(5 * x)}
        )
    assert 1 - watched.best()["y"] < 0.01
    assert outlook.whether_to_go_on(Review(watched._planner), 0.05).verdict.startswith("No:")
    assert watched.pending.empty and watched.ask().equals(quiet.ask())


def test_a_positive_response_is_promised_no_gain_beyond_zero(tell):
    campaign = Campaign({"x": (0, 1)}, {"rig": 5}, "rig", warp="log")
    tell(campaign, rig=(4, lambda p: np.exp(6 * wave(p))))
    model, best = campaign.model, campaign.best()["y"]
    outlook = Outlook(Posteriors.of([model], Aims(1, "minimize")))
    gain = outlook.in_own_units(torch.tensor(3 * best))  # This is one of 3 in the logarithm.
    assert gain.item() == pytest.approx(best * (1 - np.exp(-3)), rel=1e-4)


def test_a_fit_is_done_once_its_error_is_small(tell):
    for count, advice in ((3, "Yes"), (16, "No")):
        campaign = tell(Campaign({"x": (0, 1)}, {"rig": 5}, "rig", "fit"), rig=(count, wave))
        review, x = Review(campaign._planner), np.linspace(0, 1, 50)
        error = np.sqrt(np.mean((campaign.predict({"x": x})["mean"] - np.sin(5 * x)) ** 2))
        assert (error < 0.05) == (advice == "No")
        assert outlook.whether_to_go_on(review, 0.05).verdict.startswith(advice)
    span = re.findall(r"-?\d+\.?\d*", results.what_is_learned(review).verdict)
    assert [float(end) for end in span] == pytest.approx([-1, 1], abs=0.02)


def test_equal_results_prove_nothing(tell):
    flat = (6, lambda p: 0 * p["x"])
    review = Review(tell(Campaign({"x": (0, 1)}, {"a": 5, "b": 1}, "a"), a=flat, b=flat)._planner)
    assert results.how_sure(review).verdict.startswith("Not sure yet")
    assert data.which_sources(review).verdict == "Too early to tell: b."


def test_the_check_of_accuracy_is_that_of_the_diagnostics(tell):
    campaign = Campaign({"x": (0, 1)}, {"rig": 5, "lf": 1}, "rig", warp="log")
    tell(campaign, rig=(5, lambda p: np.exp(3 * wave(p))), lf=(7, lambda p: np.exp(p["x"])))
    held, said = Review(campaign._planner).surrogates[0].held_out, campaign.diagnostics().loc["rig"]
    assert held.observed == pytest.approx(campaign.observations["y"][:5])
    assert (held.rmse, held.is_covered.mean()) == pytest.approx(said[["loo_rmse", "loo_coverage"]])


def test_the_importance_of_a_fit_to_ishigami_is_the_known_one(monkeypatch):
    campaign = Campaign(dict.fromkeys("xyz", (-np.pi, np.pi)), {"rig": 1}, "rig", "fit", "f")

    def exact(_, points):
        x, y, z = points.T
        return {"mean": np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)}

    monkeypatch.setattr(Surrogate, "predict", exact)
    found = Review(campaign._planner).importance(0)
    assert found.alone == pytest.approx([0.3139, 0.4424, 0.0], abs=0.03)
    assert found.total == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.03)


@pytest.mark.parametrize(
    ("x", "apart", "text"),
    [(19478.2, np.inf, "19,478"), (0.012345, np.inf, "0.0123"), (1000.1234, 0.05, "1,000.123")],
)
def test_numbers_keep_the_digits_that_matter(x, apart, text):
    assert number(x, apart=apart) == text
