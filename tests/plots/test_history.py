import numpy as np
import pandas as pd
import pytest

from mufasa_torch.plots import plot_allocation, plot_convergence, plot_final_values, plot_spread

PLOTS = [plot_convergence, plot_spread, plot_final_values, plot_allocation]


@pytest.fixture
def history():
    """Three replicates of `mufasa`, one of which stops at once, and two of `sfgp`."""
    rows = [
        ("sfgp", 0, 0, None, 0, 9.0, 0.9),
        ("sfgp", 0, 1, "HF", 100, 8.0, 0.5),
        ("sfgp", 1, 0, None, 0, 7.0, 0.7),
        ("sfgp", 1, 1, "HF", 100, 6.0, 0.3),
        ("mufasa", 0, 0, None, 0, 9.0, 0.8),
        ("mufasa", 0, 1, "LF", 10, 9.0, 0.4),
        ("mufasa", 0, 2, "LF", 20, 9.0, 0.2),
        ("mufasa", 0, 3, "HF", 120, 1.0, 0.01),
        ("mufasa", 1, 0, None, 0, 7.0, 0.6),
        ("mufasa", 1, 1, "HF", 100, 3.0, 0.1),
        ("mufasa", 1, 2, "LF", 110, 3.0, 0.05),
        ("mufasa", 2, 0, None, 0, 2.0, 0.3),
    ]
    columns = ["method", "replicate", "iteration", "source", "cost", "best", "rrmse"]
    return pd.DataFrame(rows, columns=columns)


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_median_carries_each_replicate_forward(history, ax, shuffled):
    if shuffled:
        history = history.sample(frac=1, random_state=0)
    plot_convergence(history, optimum=0.5, ax=ax)
    median = line(ax, "mufasa").get_xydata().tolist()
    assert median == [[0, 7], [10, 7], [20, 7], [100, 3], [110, 3], [120, 2]]
    assert list(line(ax, "optimum").get_ydata()) == [0.5, 0.5]
    assert len(ax.lines) == 5 + 2 + 1  # Replicates, medians, optimum.


def test_spread_is_the_standard_deviation_at_each_cost(history, ax):
    plot_spread(history, ax=ax)
    states = [[9, 7, 2]] * 3 + [[9, 3, 2]] * 2 + [[1, 3, 2]]
    np.testing.assert_allclose(line(ax, "mufasa").get_ydata(), np.std(states, axis=1, ddof=1))


def test_spread_of_one_replicate_says_that_there_is_none(history, ax):
    plot_spread(history[history["replicate"] == 0], metric="rrmse", ax=ax)
    assert "two replicates" in ax.texts[0].get_text()


@pytest.mark.parametrize(
    ("metric", "expected"),
    [("best", [1, 2, 3]), ("rrmse", [0.01, 0.05, 0.3]), ("cost", [0, 110, 120])],
)
def test_boxes_hold_the_last_value_of_each_replicate(history, ax, metric, expected):
    plot_final_values(history, metric=metric, ax=ax)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["sfgp", "mufasa"]
    assert sorted(ax.collections[1].get_offsets()[:, 1]) == expected


def test_allocation_is_a_mean_over_all_replicates(history, ax):
    plot_allocation(history, ax=ax)
    heights = {bars.get_label(): list(bars.datavalues) for bars in ax.containers}
    assert [label.get_text() for label in ax.get_xticklabels()] == ["HF", "LF"]
    assert heights == {"sfgp": [1, 0], "mufasa": [2 / 3, 1]}


def test_errors_get_a_log_axis_unless_one_is_zero(history):
    assert plot_convergence(history, metric="rrmse").get_yscale() == "log"
    history.loc[7, "rrmse"] = 0.0
    assert plot_convergence(history, metric="rrmse").get_yscale() == "linear"


@pytest.mark.parametrize("name", ["mufasa", "my method"])
def test_a_method_keeps_its_colour_whatever_it_is_drawn_with(history, name):
    history["method"] = history["method"].replace("mufasa", name)
    together = plot_convergence(history)
    alone = plot_spread(history[history["method"] == name])
    assert line(together, name).get_color() == line(alone, name).get_color()
    assert line(together, name).get_color() != line(together, "sfgp").get_color()


@pytest.mark.parametrize("plot", [plot_convergence, plot_spread, plot_allocation])
def test_the_legend_is_in_the_figure_and_beside_the_data(history, ax, plot):
    assert plot(history, ax=ax) is ax
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.x1 <= legend.x0 < legend.x1 <= ax.figure.bbox.x1


@pytest.mark.parametrize("plot", PLOTS)
def test_a_study_that_took_no_step_can_be_drawn(history, ax, plot):
    assert plot(history[history["iteration"] == 0], ax=ax) is ax
    ax.figure.draw_without_rendering()


@pytest.mark.parametrize("plot", PLOTS)
def test_a_bad_table_is_named(history, plot):
    with pytest.raises(ValueError, match="no column 'replicate'"):
        plot(history.drop(columns="replicate"))
    with pytest.raises(ValueError, match="no rows"):
        plot(history.iloc[:0])


def test_a_bad_metric_is_named(history):
    with pytest.raises(ValueError, match="'rmse'; choose from best, rrmse"):
        plot_convergence(history, metric="rmse")
    with pytest.raises(ValueError, match="no value of 'rrmse'"):
        plot_final_values(history.assign(rrmse=np.nan), metric="rrmse")


@pytest.mark.parametrize("sign", [1, -1])
def test_regret_is_the_gap_to_the_optimum_on_a_log_axis(history, ax, sign):
    history["best"] *= sign
    plot_convergence(history, metric="regret", optimum=0.5 * sign, ax=ax)
    assert ax.get_yscale() == "log"
    assert list(line(ax, "mufasa").get_ydata()) == [6.5, 6.5, 6.5, 2.5, 2.5, 1.5]
    with pytest.raises(ValueError, match="needs the optimum"):
        plot_convergence(history, metric="regret")


@pytest.mark.parametrize("optimum", [1.0, 1.0001])  # A stated optimum may have been rounded.
def test_no_regret_lies_on_a_line_below_all_others(history, ax, optimum):
    plot_final_values(history, metric="regret", optimum=optimum, ax=ax)
    lowest, second, _ = sorted(ax.collections[1].get_offsets()[:, 1])
    assert ax.get_yscale() == "log" and 0 < lowest == line(ax, "optimum").get_ydata()[0] < second


def test_names_are_shown_as_they_are(history, ax):
    history["method"] = history["method"].replace({"sfgp": "_mine", "mufasa": "$a^$"})
    plot_convergence(history, ax=ax).figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_mine", r"\$a^\$"]
