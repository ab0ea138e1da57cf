from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement

from mufasa_torch import MultiFidelityLVGP, suggest
from mufasa_torch.plots import plot_latent_map, plot_sources_1d, plot_stages_1d

BOUNDS = torch.tensor([[0.0], [6.0]], dtype=torch.float64)
COSTS = {2: 1.0, 5: 30.0, 9: 2.0}
NAMES = {2: "coarse", 5: "rig", 9: "fine"}


def fitted(shifts):
    """A model with the source column first, and a replicate for each of `shifts`."""
    source = torch.tensor([5, 5, 5, 2, 2, 2, 2, 9, 9, 9, 9], dtype=torch.float64)
    x = source.new_tensor([0.5, 2, 5, 0, 1.5, 3.5, 5.5, 1, 2.5, 4, 5.2])
    x = x + source.new_tensor(shifts).unsqueeze(-1)
    X = torch.stack([source.expand_as(x), x], dim=-1)
    Y = torch.sin(x + 0.05 * (source - 5)).unsqueeze(-1)
    return MultiFidelityLVGP(X, Y, source_feature=0, target_source=5, bounds=BOUNDS).fit()


@pytest.fixture(scope="module")
def model():
    return fitted(0.0)


@pytest.fixture(scope="module")
def step(model):
    return suggest(model, BOUNDS, COSTS, first_stage="ei", second_stage="variance", seed=0)


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found


def test_sources_show_the_posterior_the_data_and_the_step(model, step, ax):
    functions = {5: torch.sin}
    assert plot_sources_1d(model, BOUNDS, functions=functions, step=step, names=NAMES, ax=ax) is ax
    x, mean = ax.lines[0].get_data()
    posterior = model.target_model().posterior(torch.tensor(x).view(-1, 1, 1))
    np.testing.assert_allclose(mean, posterior.mean.detach().ravel(), atol=1e-9)
    points, band = ax.collections[:2]
    assert points.get_offsets()[:, 0].tolist() == [0.5, 2, 5]
    top = (posterior.mean + 1.96 * posterior.variance.sqrt()).max().item()
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    (truth,) = (each for each in ax.lines if each.get_ls() == "--" and len(each.get_xdata()))
    np.testing.assert_allclose(truth.get_ydata(), np.sin(x))
    assert line(ax, "location of interest").get_xdata()[0] == step.target_X.item()
    assert line(ax, "next sample").get_xdata()[0] == step.X[0, 1].item()
    assert set(NAMES.values()) <= {text.get_text() for text in ax.get_legend().get_texts()}


def test_the_stages_peak_at_the_scores_of_the_step(model, step, ax):
    target = model.target_model()
    improvement = LogExpectedImprovement(target, target.train_Y.min(), maximize=False)
    plot_stages_1d(model, BOUNDS, COSTS, step, first_stage=improvement, names=NAMES, ax=ax)
    best = max(step.scores.values())
    for source, name in NAMES.items():
        share = (step.scores[source] / best).item()
        assert line(ax, name).get_ydata().max() == pytest.approx(share, rel=0.01)
    shade = ax.collections[0].get_paths()[0].vertices
    assert shade[shade[:, 1].argmax()] == pytest.approx([step.target_X.item(), 1], abs=0.02)


def test_one_replicate_of_a_batch_is_drawn():
    batch = fitted([0.0, 0.25])
    step = suggest(batch, BOUNDS, COSTS, goal="fit", seed=0)
    sources = plot_sources_1d(batch, BOUNDS, step=step, replicate=1)
    stages = plot_stages_1d(batch, BOUNDS, COSTS, step, replicate=1)
    assert sources.collections[0].get_offsets()[:, 0].tolist() == [0.75, 2.25, 5.25]
    for ax in (sources, stages):
        assert line(ax, "next sample").get_xdata()[0] == step.X[1, 0, 1].item()
        assert not any(each.get_label() == "location of interest" for each in ax.lines)
    labels = plot_latent_map(batch, replicate=1).texts
    assert labels[1].xy == tuple(batch.latent_positions()[1, 0].tolist())
    with pytest.raises(ValueError, match="from 0 to 1"):
        plot_latent_map(batch, replicate=2)


def test_the_latent_map_labels_each_source_with_its_correlation(model, ax):
    assert plot_latent_map(model, names=NAMES, ax=ax) is ax
    positions, correlation = model.latent_positions().tolist(), model.source_correlation()[1]
    assert {text.get_text(): list(text.xy) for text in ax.texts if text.get_text()} == {
        "rig": [0, 0],
        f"coarse\nρ = {correlation[0]:.3f}": positions[0],
        f"fine\nρ = {correlation[2]:.3f}": positions[2],
    }
    assert "prior correlation" in ax.get_xlabel()


@pytest.mark.parametrize("last", [[0.0, 0.0], [0.7, 0.4]])
def test_labels_of_sources_in_one_place_do_not_overlap(last):
    positions = torch.tensor([[0.0, 0.0], [1e-4, 0.0], [0.0, 1e-4], [1e-4, 1e-4], last])
    crowded = SimpleNamespace(
        sources=(0, 1, 2, 3, 4),
        target_source=0,
        batch_shape=torch.Size(),
        latent_positions=lambda: positions,
        source_correlation=lambda: torch.ones(5, 5),
    )
    ax = plot_latent_map(crowded)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert len(boxes) == 5
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_bad_input_is_named(model):
    wide = MultiFidelityLVGP(torch.eye(3).double()[:2], torch.eye(2).double()[:, :1])
    with pytest.raises(ValueError, match="one input, and this one has 2"):
        plot_sources_1d(wide, BOUNDS)
    with pytest.raises(ValueError, match="bounds must be 2 x 1"):
        plot_sources_1d(model, BOUNDS.T)
    with pytest.raises(ValueError, match=r"source ids \[0\]"):
        plot_sources_1d(model, BOUNDS, functions={0: torch.sin})
