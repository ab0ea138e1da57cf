import numpy as np
import pytest
import torch
from botorch import test_functions
from scipy.optimize import minimize
from scipy.stats import qmc

from mufasa_torch.problems import (
    Borehole,
    Hartmann6,
    Ishigami,
    MultiFidelityProblem,
    Sasena,
    Simple1D,
    Source,
    StyblinskiTang,
    WingWeight,
)

ALL = [Simple1D, Sasena, Borehole, WingWeight, Hartmann6, Ishigami, StyblinskiTang]


def points(problem, n, source=0):
    unit = qmc.Sobol(problem.dim - 1, rng=0).random(n)
    X = torch.from_numpy(qmc.scale(unit, *problem.input_bounds.numpy()))
    return torch.nn.functional.pad(X, (0, 1), value=source)


@pytest.mark.parametrize(
    ("problem", "printed"),
    [
        (Simple1D(), [0.6054, 0.3218, 0.7256]),
        (Sasena(), [2.0544, 1.8060]),
        (Borehole(), [3.6649, 1.3679, 0.4135, 0.4828]),
        (WingWeight(), [0.1990, 1.1424, 5.7469]),
    ],
)
def test_every_rrmse_of_the_papers_tables(problem, printed):
    target, *cheap = (problem(points(problem, 2**14, source)) for source in problem.costs)
    rrmse = [((values - target).square().mean() / target.var()).sqrt() for values in cheap]
    assert rrmse == pytest.approx(printed, rel=0.003)


@pytest.mark.parametrize("make", ALL[1:])
def test_the_stated_minimum_is_what_a_search_finds(make):
    problem = make()
    low, high = problem.input_bounds

    def value_and_gradient(unit):
        unit = torch.tensor(unit, requires_grad=True)
        value = problem(torch.nn.functional.pad(torch.lerp(low, high, unit), (0, 1)))
        return value.item(), torch.autograd.grad(value, unit)[0].numpy()

    X = points(problem, 1024)
    starts = (X[problem(X).argsort()[:8], :-1] - low) / (high - low)
    box = [(0, 1)] * len(low)
    found = min(minimize(value_and_gradient, x, jac=True, bounds=box).fun for x in starts.numpy())
    assert found == pytest.approx(problem.minimum, rel=1e-6)


def test_the_papers_optima():
    minima = [make().minimum for make in (Sasena, Borehole, WingWeight)]
    assert minima == pytest.approx([6.7820, 3.9855, 123.2537], abs=5e-5)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (Hartmann6(), test_functions.Hartmann(6)),
        (StyblinskiTang(), test_functions.StyblinskiTang(4)),
    ],
)
def test_standard_targets_agree_with_botorch(ours, theirs):
    X = points(ours, 64)
    torch.testing.assert_close(ours(X), theirs(X[:, :-1]), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("make", ALL)
def test_sources_mix_in_one_differentiable_batch(make):
    problem = make()
    X = torch.stack([points(problem, 2, source) for source in problem.costs], dim=1)
    one_by_one = torch.stack([problem(row, noise=False) for row in X.flatten(0, 1)])
    torch.testing.assert_close(problem(X, noise=False), one_by_one.view(X.shape[:-1]))
    assert torch.autograd.gradcheck(
        lambda inputs: problem(torch.cat([inputs, X[..., -1:]], -1), noise=False),
        X[..., :-1].clone().requires_grad_(),
        fast_mode=True,
    )


def test_the_faults_of_the_extra_sources():
    def correlation(problem, source):
        values = [problem(points(problem, 2048, s), noise=False) for s in (0, source)]
        return np.corrcoef(torch.stack(values).numpy())[0, 1]

    assert correlation(Ishigami(), 2) < -0.9
    assert abs(correlation(StyblinskiTang(), 3)) < 0.05
    problem = Ishigami()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        X = torch.stack([points(problem, 2048, source) for source in range(3)])
        noise = problem(X) - problem(X, noise=False)
    assert noise.std(-1).tolist() == pytest.approx([0, 1, 0], abs=0.05)


@pytest.mark.parametrize(
    ("bounds", "source", "message"),
    [
        ((1, 0), Source(torch.sin, 1), "input 'x' needs finite bounds"),
        ((0, 1), Source(torch.sin, 0), "source 'a' needs a positive"),
        ((0, 1), Source(torch.sin, 1, -1), "noise_std"),
        ((0, 1), Source(torch.sum, 1), "one value for each of its 2 input rows"),
    ],
)
def test_a_bad_definition_is_named(bounds, source, message):
    with pytest.raises(ValueError, match=message):
        MultiFidelityProblem({"x": bounds}, {"a": source})(torch.zeros(2, 2))
