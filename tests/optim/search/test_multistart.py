import math

import numpy as np
import pytest
import torch

from mufasa_torch import Search
from mufasa_torch.optim.search import Domain, maximize
from mufasa_torch.optim.search.scorer import Scorer


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def box(d):
    return Domain(tensor([[0.0] * d, [1.0] * d]))


def generators(*seeds):
    return [np.random.default_rng(seed) for seed in seeds]


def hill_with_needle(needle, width):
    """A broad hill of height 0 in the middle, and a narrow peak that no raw sample finds."""

    def score(X):
        X = X.squeeze(-2)
        hill = -(X - 0.5).square().sum(-1)
        return hill + 5 * (-((X - needle) / width).square().sum(-1)).exp()

    return score


def best_row(score, domain, **options):
    X, values = maximize(score, domain, torch.Size(), generators(0), Search(), **options)
    return X[values.argmax()]


def test_a_narrow_peak_in_a_corner_is_found():
    corner = tensor([1.0, 0.0, 1.0, 1.0, 0.0, 0.0])
    found = best_row(hill_with_needle(corner, 0.01), box(6))
    torch.testing.assert_close(found, corner, atol=1e-3, rtol=0)


def test_a_narrow_peak_is_found_from_a_sample_on_its_flank():
    samples = torch.from_numpy(np.random.default_rng(1).random((40, 6)))
    needle = samples[17] + 0.004
    score = hill_with_needle(needle, 0.01)
    torch.testing.assert_close(best_row(score, box(6), samples=samples), needle, atol=1e-3, rtol=0)
    assert score(best_row(score, box(6)).view(1, 1, -1)) < 0.01


def test_an_infinite_slope_along_a_fixed_column_does_not_stop_the_climb():
    def score(X):
        return -X[..., 0, 0].sqrt() - 100 * (X[..., 0, 1:] - 0.3).square().sum(-1)

    found = best_row(score, Domain(tensor([[0, 0, 0, 0], [0, 1, 1, 1]])))
    torch.testing.assert_close(found, tensor([0, 0.3, 0.3, 0.3]), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("d", "distinct"), [(1, 2), (6, 64), (70, 128)])
def test_no_corner_is_repeated(d, distinct):
    for rows in box(d).corners(128, generators(0, 1)).unbind(1):
        assert len(rows) == len(rows.unique(dim=0)) == distinct


def test_corners_keep_to_the_categories_and_to_fixed_columns():
    bounds = tensor([[-1, 2, 7, 0, 3], [4, 9, 7, 5, 8]])
    corners = Domain(bounds, categories={1: [2, 5, 9]}, integers=[3]).corners(64, generators(0, 1))
    assert corners.shape == (16, 2, 5)
    for rows in corners.unbind(1):
        taken = [column.unique().tolist() for column in rows.T]
        assert taken == [[-1, 4], [2, 5, 9], [7], [0, 5], [3, 8]]


def test_only_the_wanted_rows_inside_the_domain_are_scored():
    rng, calls = np.random.default_rng(0), []
    X = torch.from_numpy(rng.uniform(-0.2, 1.2, (1, 50, 3, 2)))
    wanted = torch.from_numpy(rng.random((1, 50, 3)) < 0.4)

    def score(rows):
        calls.append(len(rows))
        return rows.sum((-2, -1))

    scorer = Scorer(score, lambda rows: rows[..., 0] < 0.8, torch.Size([3]))
    scored = wanted & ((X >= 0) & (X <= 1)).all(-1)
    expected = X.sum(-1).where(scored & (X[..., 0] < 0.8), -math.inf)
    assert scorer.admissible(X, [box(2)], wanted).equal(expected)
    assert calls == [scored.sum(1).max()]
    assert scorer.admissible(X, [box(2)], False).isneginf().all()
    assert len(calls) == 1


@pytest.mark.parametrize(("compete", "last"), [(True, [False, True]), (False, [True, True])])
def test_a_domain_falls_out_only_where_it_competes_and_within_its_replicate(compete, last):
    values = tensor([[[0.0, -9.0]], [[-0.4, -9.2]], [[-3.0, -8.9]]])
    scorer = Scorer(torch.sum, None, torch.Size([2]), domains_compete=compete)
    assert scorer.contends(values, 0.5).squeeze(1).tolist() == [[True, True], [True, True], last]
