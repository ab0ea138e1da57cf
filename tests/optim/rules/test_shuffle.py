import numpy as np
import pytest
import torch
from scipy.signal import find_peaks
from scipy.stats import chisquare

from mufasa_torch import MultiFidelityLVGP, suggest
from mufasa_torch.optim.rules.shuffle import draw_mode


def test_a_mode_is_drawn_by_its_value_however_many_searches_found_it():
    ends = torch.tensor([0.1, 0.5, 0.101, 0.9, 0.099, 0.7])
    values = torch.tensor([0.99, 3.0, 1.0, 6.0, 0.98, 0.0])
    draws = 3000
    chosen = draw_mode(
        ends.view(-1, 1, 1).expand(-1, draws, 1),
        values.log().view(-1, 1).expand(-1, draws),
        [np.random.default_rng(seed) for seed in range(draws)],
    )
    counts = chosen.bincount(minlength=6).numpy()
    assert counts[[0, 4, 5]].sum() == 0
    assert chisquare(counts[[2, 1, 3]], draws * np.array([0.1, 0.3, 0.6])).pvalue > 0.01


@pytest.mark.parametrize("shuffle", [True, False])
def test_locations_of_interest_follow_the_peaks_of_the_variance(shuffle):
    draws = 400 if shuffle else 10
    x = torch.tensor([0.0, 0.2, 0.44, 0.74, 1.0], dtype=torch.float64)
    X, Y = torch.column_stack([x, 0 * x]), x.new_tensor([[0.0], [1.0], [-1.0], [0.5], [0.0]])
    model = MultiFidelityLVGP(X.expand(draws, -1, -1), Y.expand(draws, -1, -1), variant="paper")
    grid = torch.linspace(0, 1, 501, dtype=torch.float64)
    variance = model.target_model().posterior(grid.view(-1, 1, 1, 1)).variance[:, 0].flatten()
    peaks = find_peaks(variance)[0]
    assert len(peaks) == 4

    options = {"first_stage": "mmse", "second_stage": "target", "shuffle": shuffle, "seed": 0}
    step = suggest(model, x.new_tensor([[0], [1]]), {0: 1.0}, "fit", **options)
    distance, nearest = (step.target_X.view(-1, 1) - grid[peaks]).abs().min(-1)
    assert distance.max() < 0.01
    if shuffle:
        expected = draws * variance[peaks] / variance[peaks].sum()
        assert chisquare(nearest.bincount(minlength=4), expected).pvalue > 0.01
    else:
        assert (nearest == variance[peaks].argmax()).all()
