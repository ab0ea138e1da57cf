import numpy as np
import pytest
import scipy.optimize
import torch

from mufasa_torch.numerics.minimize import Evaluation, minimize

STARTS = torch.from_numpy(np.random.default_rng(0).uniform(-0.5, 0.7, (5, 3)))


def residuals(x):
    """Their squares add up to Rosenbrock's function."""
    return torch.cat([10 * (x[..., 1:] - x[..., :-1] ** 2), 1 - x[..., :-1]], dim=-1)


def rosenbrock(x, index, with_curvature=True):
    r, J = residuals(x), torch.vmap(torch.func.jacrev(residuals))(x)
    curvature = 2 * J.mT @ J if with_curvature else None
    return Evaluation(r.square().sum(-1), 2 * (r.unsqueeze(-2) @ J).squeeze(-2), curvature)


def solve(objective, starts=STARTS, lower=(-2.0,) * 3, upper=(2.0,) * 3):
    box = starts.new_tensor([lower, upper])
    return minimize(objective, starts, *box, max_iterations=300, tolerance=1e-13, max_step=1.0)


@pytest.mark.parametrize("with_curvature", [True, False])
@pytest.mark.parametrize(
    ("lower", "upper"),
    [((-2, -2, -2), (2, 2, 2)), ((-2, -2, -2), (0.7, 2, 2)), ((0, 0.5, -2), (2, 0.5, 0.1))],
    ids=["interior", "on a bound", "fixed variable"],
)
def test_finds_scipys_minimum(with_curvature, lower, upper):
    x, value = solve(lambda x, index: rosenbrock(x, index, with_curvature), STARTS, lower, upper)
    expected = scipy.optimize.minimize(
        scipy.optimize.rosen,
        np.full(3, 0.5),
        jac=scipy.optimize.rosen_der,
        bounds=list(zip(lower, upper, strict=True)),
        tol=1e-14,
    )
    np.testing.assert_allclose(value, expected.fun, atol=1e-8)
    np.testing.assert_allclose(x, np.tile(expected.x, (5, 1)), atol=1e-4)


def test_a_converged_problem_leaves_the_batch():
    seen = []
    starts = torch.cat([torch.ones(1, 3, dtype=torch.float64), STARTS])
    solve(lambda x, index: seen.append(index.tolist()) or rosenbrock(x, index), starts)
    assert sum(0 in index for index in seen) <= 2 < len(seen)


@pytest.mark.parametrize("failure", [torch.nan, torch.inf])
def test_a_failing_problem_disturbs_no_other(failure):
    def objective(x, index):
        parts = rosenbrock(x, index)
        for part in parts:
            part[index == 2] = failure
        return parts

    (x, value), (clean, _) = solve(objective), solve(rosenbrock)
    assert value[2] == torch.inf
    assert x[2].equal(STARTS[2])
    torch.testing.assert_close(x[[0, 1, 3, 4]], clean[[0, 1, 3, 4]], rtol=0, atol=1e-12)


def test_a_system_that_cannot_be_factorised_still_leads_downhill_and_disturbs_no_other():
    def objective(x, index):
        value, gradient, curvature = rosenbrock(x, index)
        curvature[index == 0] += 1e6 * (1 - torch.eye(3))
        return Evaluation(value, gradient, curvature)

    (x, value), (clean, _) = solve(objective), solve(rosenbrock)
    assert value[0] < 0.1 * rosenbrock(STARTS, None).value[0]
    torch.testing.assert_close(x[1:], clean[1:], rtol=0, atol=1e-12)


def test_a_failed_start_beside_a_singular_system_stops_no_other():
    def objective(x, index):
        value = (x.sum(-1) - 1).square().where(index > 0, torch.nan)
        gradient = 2 * (x.sum(-1, keepdim=True) - 1).expand_as(x)
        return Evaluation(value, gradient, (2 + 0 * value)[:, None, None].expand(-1, 3, 3))

    _, values = solve(objective)
    assert values[0].isinf()
    assert values[1:].max() < 1e-10


def test_backs_away_from_where_the_objective_is_undefined():
    visited = []

    def objective(x, index):
        visited.append(x.min().item())
        return Evaluation((x - 0.01 * x.log()).sum(-1), 1 - 0.01 / x)

    x, _ = solve(objective, STARTS.abs())
    assert min(visited) < 0
    np.testing.assert_allclose(x, 0.01, rtol=1e-3)
