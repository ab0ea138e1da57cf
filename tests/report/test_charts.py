import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from mufasa_torch import Campaign
from mufasa_torch.campaign.surrogate import Surrogate
from mufasa_torch.report.charts import chart, make_chart
from mufasa_torch.report.review import Review
from mufasa_torch.report.review.sections import cut


def legend(figure):
    legends = filter(None, (ax.get_legend() for ax in figure.axes))
    return [text.get_text() for each in legends for text in each.get_texts()]


def labelled(ax, label):
    return [each for each in (*ax.lines, *ax.patches) if each.get_label() == label]


def curves(ax):
    return [line for line in ax.lines if len(line.get_xdata()) > 50]


@pytest.fixture(scope="module")
def blend(tell):
    """A mixture that is too hot where a is over 0.6, and fails where b is."""
    campaign = Campaign(
        dict.fromkeys("abc", (0, 1)),
        {"rig": 1},
        "rig",
        input_constraints=["a + b + c == 1"],
        outcome_constraints=["heat <= 0.6"],
    )

    def run(p):
        return {"y": (p["c"] - p["a"]).where(p["b"] < 0.6), "heat": p["a"].where(p["b"] < 0.6)}

    return tell(campaign, rig=(30, run))


def test_slices_are_the_predictions_in_the_users_units(known, review):
    figure = make_chart(review, "slices").draw(None).figure
    plain, log = figure.axes
    assert [(ax.get_xlabel(), ax.get_xscale()) for ax in figure.axes] == [
        ("a", "linear"),
        ("rate", "log"),
    ]
    rate, y = curves(log)[0].get_data()
    assert (rate[0], rate[-1]) == (1e-4, 1e-1) and plain.get_ylim() == log.get_ylim()
    predicted = known.predict({"a": review.optimum.point[0], "rate": rate}, interval=0.95)
    assert y == pytest.approx(predicted["mean"])
    band = log.collections[0].get_paths()[0].vertices[:, 1]
    assert [band.min(), band.max()] == [predicted["lower"].min(), predicted["upper"].max()]
    assert legend(figure)[:3] == ["rig", "good (rescaled)", "dice"] and log.get_ylim()[1] < 20


def test_a_slice_goes_through_a_chosen_row_and_several_divide_the_given_axes(known):
    row, (left, right) = known.observations.iloc[0], Figure().subplots(1, 2)
    assert known.plot("slices", ax=left, inputs=["rate"], at=row) is left
    assert [[row["rate"], row["y"]]] in [line.get_xydata().tolist() for line in left.lines]
    assert known.plot("slices", ax=right, at=row) is right and len(right.figure.axes) == 3


def test_the_other_figures_agree_with_the_tables(known, review):
    table = known.diagnostics()
    rho = table.loc["good", "correlation"]
    assert f"good\nρ = {rho:.3f}" in [text.get_text() for text in known.plot("latent").texts]
    assert known.plot("agreement").get_title() == f"correlation {rho:.2f}"
    bars = [bar.get_width() for bar in known.plot("spend").patches]
    assert bars == [220, 20, 19, 10]  # The second is the run of the rig that failed.
    seen = np.vstack([line.get_xydata() for line in known.plot("accuracy").lines[:-1]])
    assert sorted(seen[:, 0]) == pytest.approx(sorted(known.observations["y"][:10]))
    assert known.plot().lines[0].get_xydata()[-1].tolist() == [249, known.best()["y"]]


def test_a_mixture_is_cut_only_where_it_is_possible(blend):
    space = blend._ledger.space
    line = cut(space, np.array([0.2, 0.3, 0.5]), [0], 11)
    assert line.allowed.all() and line.points.sum(1) == pytest.approx(1)
    assert line.points[:, 0] == pytest.approx(np.linspace(0, 1, 11))
    assert line.points[2] == pytest.approx([0.2, 0.3, 0.5])
    plane = cut(space, np.array([0.2, 0.3, 0.5]), [0, 1], 11)
    assert (plane.allowed == (plane.points[:, :2].sum(1) < 1.01)).all()


def test_importance_under_constraints_predicts_at_no_impossible_point(blend, monkeypatch):
    def only_mixtures(points):
        assert points.sum(1) == pytest.approx(1)
        return {"mean": points[:, 0]}

    monkeypatch.setattr(Surrogate, "predict", staticmethod(only_mixtures))
    ax = blend.plot("importance")
    # Given one share of a uniform mixture of three, a quarter of another's variance is explained.
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([1, 0.25, 0.25], abs=0.07)
    assert "input constraints" in ax.figure.get_supxlabel()


def test_a_contour_marks_the_impossible_the_infeasible_and_the_failing(blend):
    ax = blend.plot("contour", inputs=["a", "b"], at={"a": 0.2, "b": 0.3, "c": 0.5})
    places = {
        "breaks an input constraint": (0.8, 0.8),
        "likely infeasible": (0.8, 0.1),
        "runs fail": (0.1, 0.8),
    }
    for region, place in places.items():
        (patch,) = labelled(ax, region)
        assert patch.get_path().contains_point(place)
        assert not patch.get_path().contains_point((0.2, 0.2))
    assert len(labelled(ax, "failed")[0].get_xdata()) == blend.observations["failed"].sum()
    assert "c can move as well" in ax.figure.get_supxlabel().replace("\n", " ")


def test_a_contour_marks_runs_that_are_pending_or_lack_an_outcome():
    campaign = Campaign({"a": (0, 1), "b": (0, 1)}, {"rig": 9, "lf": 1}, "rig", "fit", ["u", "v"])
    campaign.tell({"a": [0.1, 0.7], "b": 0.5, "source": "lf", "u": [1, 2], "v": [1, "failed"]})
    campaign.add_pending({"a": 0.2, "b": 0.9, "source": "rig"})
    ax = campaign.plot("contour")
    assert labelled(ax, "lacks an outcome")[0].get_xydata().tolist() == [[0.7, 0.5]]
    assert labelled(ax, "pending")[0].get_xydata().tolist() == [[0.2, 0.9]]


def test_discrete_inputs_are_cut_at_their_own_values():
    inputs = {
        "n": {"type": "integer", "low": 2, "high": 5},
        "t": {"type": "range", "low": 1, "high": 2, "step": 0.25},
        "m": ["x", "y", "z"],
    }
    space = Campaign(inputs, {"rig": 1}, "rig")._ledger.space
    levels = cut(space, np.array([3.0, 1.5, 0.0]), [0, 1, 2], 50).levels
    assert [list(each) for each in levels] == [[2, 3, 4, 5], [1, 1.25, 1.5, 1.75, 2], [0, 1, 2]]


def test_a_pool_is_drawn_as_its_candidates():
    pool = pd.DataFrame({"x": np.arange(8.0), "m": ["$a$", "_b"] * 4})
    campaign = Campaign(["x", "m"], {"rig": 1}, "rig", "fit", candidates=pool)
    campaign.tell(pool[:4].assign(source="rig", y=[1, 3, 2, 5]))
    ax = campaign.plot("contour")
    assert sorted(ax.collections[0].get_offsets()[:, 0]) == list(range(8))
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$a\$", "_b"]
    assert "between the candidates" in campaign.plot("slices").figure.get_supxlabel()
    assert campaign.plot().get_xlabel() == "observed y"


def test_the_front_is_that_of_pareto():
    campaign = Campaign({"x": (0, 4)}, {"rig": 1}, "rig", {"u": "maximize", "v": "minimize"})
    campaign.tell({"x": [1, 2, 3], "source": "rig", "u": [1, 2, 1.5], "v": [1, 2, 3]})
    front, dominated = (dots.get_offsets().tolist() for dots in campaign.plot().collections)
    assert (front, dominated) == ([[1, 1], [2, 2]], [[1.5, 3]])


@pytest.mark.parametrize("goal", ["minimize", "fit", {"u": "minimize", "v": "maximize"}])
def test_a_campaign_without_runs_has_a_plot_and_says_why_it_has_no_others(goal):
    campaign = Campaign({"x": (0, 1)}, {"rig": 1, "lf": 1}, "rig", goal)
    assert campaign.plot().get_xlabel() in ("spend", "u")
    for kind in ("slices", "importance", "accuracy", "agreement", "latent"):
        with pytest.raises(ValueError, match="no model until the target"):
            campaign.plot(kind)


def test_many_runs_are_thinned_and_the_figure_says_so(tell, monkeypatch):
    monkeypatch.setattr(chart, "MOST_MARKS", 5)
    campaign = Campaign({"a": (0, 1), "b": (0, 1)}, {"rig": 9, "_lf": 1}, "rig")
    tell(campaign, _lf=(8, lambda p: p["a"]))
    ax = make_chart(Review(campaign._planner), "contour").draw(None)
    assert len(ax.lines[0].get_xdata()) == 5 and legend(ax.figure) == ["_lf"]
    assert "Only 5 of the 8 runs" in ax.figure.get_supxlabel()


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        ("slices", {"inputs": ["b"]}, "some of 'a', 'rate'"),
        ("slices", {"at": {"b": 1}}, "at names 'b'"),
        ("slices", {"at": {"a": 2, "rate": 0.01}}, "2 lies outside the bounds"),
        ("contour", {"inputs": "a", "at": {"a": 1, "rate": 0.01}}, "two inputs"),
        ("spend", {"inputs": ["a"]}, "not for 'spend'"),
    ],
)
def test_bad_arguments_are_named(known, kind, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        known.plot(kind, **arguments)
