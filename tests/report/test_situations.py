"""Units, gaps, unreachable aims, untested inputs and thresholds, as a reader meets them."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest

from mufasa_torch import Campaign
from mufasa_torch.report import outlook, page, results
from mufasa_torch.report.charts import make_chart
from mufasa_torch.report.review import Review
from mufasa_torch.report.review.sections import cut
from mufasa_torch.report.review.untested import untested_inputs


def drawn(review, kind):
    return make_chart(review, kind).draw(None)


def test_units_title_and_notes_reach_the_page_and_every_axis(tell, tmp_path, monkeypatch):
    units = {"power": "kW", "gap": "mm", "y": "MPa", "cost": "h"}
    inputs = {"power": (1, 9), "gap": (0, 1)}
    campaign = Campaign(inputs, {"rig": 9, "lf": 1}, "rig", units=units, title="Welds <2>")
    tell(campaign, rig=(5, lambda p: p["power"] + p["gap"]), lf=(6, lambda p: p["power"]))
    campaign._ledger.notes = ["Torch replaced in May"]
    review = Review(campaign._planner)
    for kind, labels in {
        "convergence": ("cost (h)", "best y of rig (MPa)"),
        "spend": ("spend (h)", ""),
        "slices": ("power (kW)", "y (MPa)"),
        "accuracy": ("observed y (MPa)", "predicted from the other runs\n(MPa)"),
        "agreement": ("lf (MPa)", "rig (MPa)"),
        "contour": ("power (kW)", "gap (mm)"),
    }.items():
        ax = drawn(review, kind)
        assert (ax.get_xlabel(), ax.get_ylabel()) == labels
    assert ax.child_axes[0].get_ylabel() == "predicted y (MPa)"
    monkeypatch.setattr(page, "_charts", lambda _: [])
    text = campaign.report(tmp_path / "r.html").read_text("utf-8")
    assert "<h1>Welds &lt;2&gt;</h1>" in text and "Torch replaced in May" in text
    cells = set(map(unescape, re.findall("<span>(.*?)</span>", text)))
    assert {"power (kW)", "y (MPa)", "cost (h)", "spend (h)"} <= cells
    assert not cells & units.keys() and " MPa, in row" in text


def test_an_outcome_that_is_pending_or_not_measured_is_shown_as_that():
    campaign = Campaign({"a": (0, 1), "b": (0, 1)}, {"rig": 9, "lf": 1}, "rig", "fit", ["u", "v"])
    v = ["pending", "not measured", "failed", 4]
    campaign.tell({"a": [0.1, 0.3, 0.5, 0.7], "b": 0.5, "source": "lf", "u": [1, 2, 3, 4], "v": v})
    review = Review(campaign._planner)
    table = page._runs(review, {}, {})
    assert table["header"] == ["source", "u", "v", "a", "b", "cost"]
    assert [cells[2] for _, _, cells, _ in table["rows"]] == list(map(str, v))
    lines = make_chart(review, "contour", 1).draw(None).lines
    marks = {line.get_label(): list(line.get_xdata()) for line in lines}
    assert (marks["pending"], marks["not measured"]) == ([0.1], [0.3])


def test_listed_values_and_a_curved_constraint_are_drawn_where_they_are(tell):
    inputs = {"d": {"type": "values", "values": [0.01, 0.02, 0.1, 5]}, "x": (0, 2)}
    campaign = Campaign(inputs, {"rig": 1}, "rig", "fit", input_constraints=["d * x**2 <= 5"])
    review = Review(tell(campaign, rig=(8, lambda p: p["x"] + p["d"]))._planner)
    assert list(cut(review.space, review.focus.point, [0], 49).levels[0]) == [0.01, 0.02, 0.1, 5]
    ax = drawn(review, "contour")
    assert ax.get_xscale() == "log" and 0 < ax.get_xlim()[0] < 0.01
    (impossible,) = (patch.get_path() for patch in ax.patches)
    assert [impossible.contains_point(p) for p in ((5, 1.2), (5, 0.8), (0.1, 1.9))] == [1, 0, 0]
    assert drawn(review, "slices").get_xscale() == "log"


@pytest.mark.parametrize(
    ("reference", "cause"),
    [
        ({"mass": 0.02, "drag": 0.02}, "may be reached alone"),
        ({"drag": -0.5}, "reach it in drag."),
        ({"mass": 0.5, "drag": 0.5}, None),
    ],
)
def test_a_reference_point_out_of_reach_is_not_called_convergence(reference, cause):
    goal, x = {"mass": "minimize", "drag": "minimize"}, np.array([0, 0.1, 0.22, 0.5, 0.9, 1])
    campaign = Campaign({"x": (0, 1)}, {"rig": 1}, "rig", goal, reference_point=reference)
    campaign.tell({"x": x, "source": "rig", "mass": (x - 0.2) ** 2, "drag": (x - 0.8) ** 2})
    review = Review(campaign._planner)
    best = results.best_design(review, dict.fromkeys(review.told, ""))
    assert ("none beats the reference point" in best.verdict) == bool(cause)
    if cause:
        answer = outlook.whether_to_go_on(review, 0.01)
        assert "out of reach" in answer.verdict and cause in answer.grounds[0]


def test_an_input_that_the_target_has_not_varied_and_a_source_ignores_is_unknown():
    campaign = Campaign(dict.fromkeys("abc", (0, 1)), {"rig": 9, "lf": 1}, "rig")
    runs = pd.DataFrame(np.random.default_rng(0).random((25, 3)), columns=list("abc"))
    runs.loc[:4, "b"] = [0.5, 0.5, 0.52, 0.5, 0.49]  # The rig has tried c, which has no effect.
    campaign.tell(runs.assign(source=["rig"] * 5 + ["lf"] * 20, y=np.sin(4 * runs["a"])))
    review = Review(campaign._planner)
    assert untested_inputs(review, 0) == [1]
    assert "effect of b on y is unknown" in " ".join(results.how_sure(review).grounds)
    ax = drawn(review, "importance")
    said = {n.get_text(): t.get_text() for n, t in zip(ax.get_yticklabels(), ax.texts, strict=True)}
    assert (said["b"], said["c"]) == ("unknown", "0%")


def test_a_threshold_on_one_input_is_told_as_its_stretches():
    campaign = Campaign({"x": (0, 3)}, {"rig": 1}, "rig", "threshold", threshold=0.5)
    campaign.tell({"x": (x := np.linspace(0, 3, 10)), "source": "rig", "y": np.sin(x)})
    review = Review(campaign._planner)
    answer = results.what_is_learned(review)
    share = re.search(r"above 0.5 in (\d+) % of the domain", answer.verdict)[1]
    assert float(share) == pytest.approx(100 * (2 * np.pi / 3) / 3, abs=1.5)
    ends = re.search(r"where x is (\S+) to (\S+)\.", " ".join(answer.grounds)).groups()
    assert list(map(float, ends)) == pytest.approx([np.pi / 6, 5 * np.pi / 6], abs=0.02)
    assert "wrong side" in results.how_sure(review).verdict
    with pytest.raises(ValueError, match="A threshold has no best"):
        campaign.plot("convergence")


def test_the_boundary_of_a_threshold_is_drawn_where_it_is(tell):
    campaign = Campaign(dict.fromkeys("ab", (0, 1)), {"rig": 1}, "rig", "threshold", threshold=1.2)
    ax = tell(campaign, rig=(12, lambda p: p["a"] + p["b"])).plot()
    assert ax.collections[0].get_paths()[0].vertices.sum(1) == pytest.approx(1.2, abs=0.03)


def test_a_run_whose_limit_is_not_measured_is_not_drawn_as_infeasible():
    campaign = Campaign({"x": (0, 1)}, {"rig": 1}, "rig", outcome_constraints=["bow <= 1"])
    bow = [0.5, 2, "not measured"]
    campaign.tell({"x": [0.1, 0.5, 0.9], "source": "rig", "y": [3, 2, 1], "bow": bow})
    marks = {line.get_label(): list(line.get_ydata()) for line in campaign.plot().lines}
    assert (marks["infeasible"], marks["lacks an outcome"]) == ([2], [1])


def test_a_threshold_in_a_pool_counts_the_candidates():
    pool = pd.DataFrame([(a, b) for a in range(5) for b in range(4)], columns=["a", "b"])
    campaign = Campaign(["a", "b"], {"rig": 1}, "rig", "threshold", threshold=4.5, candidates=pool)
    campaign.tell(pool.assign(source="rig", y=pool["a"] + pool["b"])[::2][:9])
    campaign.tell(pool.assign(source="rig", y=pool["a"] + pool["b"])[3::8])
    verdict = results.what_is_learned(Review(campaign._planner)).verdict
    assert "above 4.5 for 6 of the 20 candidates" in verdict
