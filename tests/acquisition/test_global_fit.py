import pytest
import torch
from botorch.exceptions import UnsupportedError

from mufasa_torch import ExpectedImprovementForGlobalFit, ExpectedPredictionError, MeanSquaredError
from tests.models.helpers import BOUNDS, assert_close, at, brute_force, data, inputs, scrambled

X, Y = data()
# The target's rows, 0 to 5, are spread among the others.
ORDER = [6, 0, 1, *range(7, 15), 2, 3, 15, 4, *range(16, 21), 5, 21, 22, 23]
X, Y = X[ORDER], Y[ORDER]
TARGET_ROWS = [ORDER.index(row) for row in range(6)]
TEST_X = inputs(30, seed=1)
RULES = [MeanSquaredError, ExpectedImprovementForGlobalFit, ExpectedPredictionError]


@pytest.fixture
def model():
    return scrambled(X, Y, bounds=BOUNDS)


def nearest(x, among):
    return min(among, key=lambda row: ((x - X[row, :2]) / (BOUNDS[1] - BOUNDS[0])).norm())


def squared_error(model, row, known):
    mean, _ = brute_force(model, X[[row]], keep=[other for other in known if other != row])
    return (Y[row, 0] - mean[0]).square().item()


def test_mmse_eigf_and_mepe_by_brute_force(model):
    mean, covariance = brute_force(model, at(TEST_X, 0))
    variance, closest = covariance.diagonal(), [nearest(x, TARGET_ROWS) for x in TEST_X]
    errors = {row: squared_error(model, row, range(24)) for row in TARGET_ROWS}
    target, x = model.target_model(), TEST_X.unsqueeze(1)
    assert_close(MeanSquaredError(target)(x), variance)
    assert_close(ExpectedImprovementForGlobalFit(target)(x), (mean - Y[closest, 0]) ** 2 + variance)
    assert_close(
        ExpectedPredictionError(target, balance=0.3)(x),
        0.3 * x.new_tensor([errors[row] for row in closest]) + 0.7 * variance,
    )


@pytest.mark.parametrize("miss", [0.05, 0.5, 100.0])
def test_the_balance_adapts_to_the_latest_target_row(model, miss):
    *earlier, last = TARGET_ROWS
    predicted, _ = brute_force(model, X[[last]], keep=list(range(last)))
    model.train_targets[last] = model.outcome_transform((predicted + miss).view(1, 1))[0].item()
    expected = squared_error(model, nearest(X[last, :2], earlier), range(last))
    balance = ExpectedPredictionError.adapted_balance(model.target_model())
    assert balance.item() == pytest.approx(0.99 * min(0.5 * miss**2 / expected, 1), rel=1e-6)


def test_the_balance_is_a_half_with_one_target_row():
    target = scrambled(*data((1, 5))).target_model()
    assert ExpectedPredictionError.adapted_balance(target) == 0.5


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_follows_a_refit_and_is_differentiable(model, rule):
    acqf, x = rule(model.target_model()), TEST_X[:3].unsqueeze(1)
    assert torch.autograd.gradcheck(acqf, x.clone().requires_grad_())
    model.fit(max_iterations=2)
    assert_close(acqf(x), rule(model.target_model())(x))


@pytest.mark.parametrize("rule", RULES)
def test_each_replicate_gets_its_own_values(rule):
    X, Y = data(batch=(2,))
    model, alone = scrambled(X, Y), scrambled(X[1], Y[1])
    alone._parts.write(model.hyperparameter_vector()[1])
    x = inputs(4, 2, 1, seed=1)
    assert_close(rule(model.target_model())(x)[:, 1], rule(alone.target_model())(x[:, 1]))


@pytest.mark.parametrize("rule", RULES)
def test_pending_points_are_refused_and_not_ignored(model, rule):
    with pytest.raises(UnsupportedError, match="X_pending"):
        rule(model.target_model()).set_X_pending(TEST_X)


def test_bad_arguments_are_named(model):
    with pytest.raises(TypeError, match="target_model"):
        ExpectedImprovementForGlobalFit(model)
    with pytest.raises(ValueError, match="`balance` must lie between 0 and 1"):
        ExpectedPredictionError(model.target_model(), balance=1.5)
