import pickle
from copy import deepcopy

import pytest
import torch
from botorch.models import AffineFidelityCostModel, MultiTaskGP, SingleTaskMultiFidelityGP
from scipy.stats import norm

from mufasa_torch import EIReductionPerCost, VarianceReductionPerCost
from tests.models.helpers import (
    BOUNDS,
    COSTS,
    assert_close,
    at,
    brute_force,
    data,
    inputs,
    rows,
    scrambled,
)

X, Y = data()
TARGET_X, NEW, PENDING = inputs(3, seed=1), rows(4, 2, seed=2), rows(2, seed=3)
RULES = [VarianceReductionPerCost, EIReductionPerCost]


@pytest.fixture
def model():
    return scrambled(X, Y)


def by_brute_force(model, value, pending):
    """The mean fall in `value(mean, variance)` over `TARGET_X`, per cost, for each of `NEW`."""

    def given(sampled):
        mean, covariance = brute_force(model, at(TARGET_X, 0), sampled=sampled)
        return value(mean.numpy(), covariance.diagonal().numpy()).mean()

    return [
        (given(pending) - given(torch.cat([pending, new])))
        / sum(COSTS[s] for s in new[:, 2].tolist())
        for new in NEW
    ]


@pytest.mark.parametrize("pending", [PENDING[:0], PENDING])
def test_eq_20(model, pending):
    acqf = VarianceReductionPerCost(model, TARGET_X, COSTS, X_pending=pending)
    assert_close(acqf(NEW), by_brute_force(model, lambda mean, variance: variance, pending))


@pytest.mark.parametrize("pending", [PENDING[:0], PENDING])
@pytest.mark.parametrize("sign", [1, -1])
def test_eq_19_with_the_best_of_the_targets_observations(model, sign, pending):
    def improvement(mean, variance):
        gain, std = sign * mean - (sign * Y[:6]).max().item(), variance**0.5
        return gain * norm.cdf(gain / std) + std * norm.pdf(gain / std)

    acqf = EIReductionPerCost(model, TARGET_X, COSTS, maximize=sign > 0, X_pending=pending)
    assert_close(acqf(NEW), by_brute_force(model, improvement, pending), 1e-6)


@pytest.mark.parametrize(("rule", "power"), list(zip(RULES, [2, 1], strict=True)))
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_values_are_in_the_outcomes_units(model, rule, power, unit):
    scaled = rule(scrambled(X, unit * Y), TARGET_X, COSTS)(NEW)
    assert_close(scaled / unit**power, rule(model, TARGET_X, COSTS)(NEW))


@pytest.mark.parametrize("rule", RULES)
def test_gradcheck(model, rule):
    acqf = rule(model, TARGET_X, {0: 1e-3, 1: 1e-3, 2: 1e-3}, X_pending=PENDING)
    assert torch.autograd.gradcheck(lambda x: acqf(at(x, [0, 1])), inputs(2, 2).requires_grad_())


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("nugget", [0.0, 1e-8])
def test_nothing_is_gained_once_the_location_itself_is_pending(rule, nugget):
    model = scrambled(X, Y, noise="none", nugget=nugget)
    new = NEW.clone().requires_grad_()
    value = rule(model, TARGET_X, COSTS, X_pending=at(TARGET_X, 0))(new)
    value.sum().backward()
    assert (value < 1e-10).all() and new.grad.isfinite().all()


@pytest.mark.parametrize("rule", RULES)
def test_each_replicate_has_its_own_location_and_values(rule):
    X, Y = data(batch=(2,))
    model, alone = scrambled(X, Y), scrambled(X[1], Y[1])
    alone._parts.write(model.hyperparameter_vector()[1])
    target_X, new = inputs(2, 3, seed=1), rows(4, 2, 2, seed=2)
    assert_close(
        rule(model, target_X, COSTS)(new)[:, 1], rule(alone, target_X[1], COSTS)(new[:, 1])
    )


@pytest.mark.parametrize("rule", RULES)
def test_the_cached_projection_is_never_stale_or_unusable(model, rule):
    acqf = rule(model, TARGET_X, COSTS)
    with torch.inference_mode():
        before = acqf(NEW)
    new = NEW.clone().requires_grad_()
    for _ in range(2):
        acqf(new).sum().backward()
    assert new.grad.abs().sum() > 0
    for copy in (deepcopy(acqf), pickle.loads(pickle.dumps(acqf))):
        assert_close(copy(NEW), before)
    model.fit(max_iterations=1, fresh_starts=0)
    assert_close(acqf(NEW), rule(model, TARGET_X, COSTS)(NEW))


@pytest.mark.parametrize("rule", RULES)
def test_float32_and_another_default_device(model, rule):
    expected, new = rule(model, TARGET_X, COSTS)(NEW), NEW.float()
    single = scrambled(X.float(), Y.float())
    with torch.device("meta"):
        value = rule(single, TARGET_X.float(), COSTS)(new)
    assert value.dtype == torch.float32
    assert_close(value, expected, 1e-3)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("rule", RULES)
def test_moves_to_cuda(model, rule):
    acqf = rule(model, TARGET_X, COSTS)
    expected = acqf(NEW)
    assert_close(acqf.cuda()(NEW.cuda()).cpu(), expected)


def test_a_botorch_cost_model_or_a_function(model):
    expected = VarianceReductionPerCost(model, TARGET_X, {0: 5.0, 1: 7.0, 2: 9.0})(NEW)
    for costs in (AffineFidelityCostModel({2: 2.0}, fixed_cost=5.0), lambda X: 5 + 2 * X[..., 2:]):
        assert_close(VarianceReductionPerCost(model, TARGET_X, costs)(NEW), expected)


# GPyTorch's own index kernel builds a sparse tensor.
@pytest.mark.filterwarnings("ignore:Sparse invariant checks are implicitly disabled")
@pytest.mark.parametrize(
    ("build", "target"),
    [
        (lambda X, Y: MultiTaskGP(X, Y, task_feature=-1), 0),
        (lambda X, Y: MultiTaskGP(X, Y, task_feature=-1, output_tasks=[1]), 1),
        (lambda X, Y: SingleTaskMultiFidelityGP(X, Y, data_fidelities=[2]), 1),
    ],
)
def test_a_stock_model_gives_what_conditioning_it_gives(build, target):
    def unit(X):
        return torch.cat([(X[..., :2] - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0]), X[..., 2:]], dim=-1)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = build(unit(X[:16]), Y[:16]).eval()
    target_X, new = unit(at(TARGET_X, target)), unit(at(inputs(2, seed=2), [0, 1]))
    before = model.posterior(target_X).variance
    after = model.condition_on_observations(new, Y[:2]).posterior(target_X).variance
    value = VarianceReductionPerCost(model, target_X[:, :2], {0: 3.0, 1: 1.0})(new)
    assert_close(value, (before - after).mean().view(1) / 4, 1e-6)
    assert EIReductionPerCost(model, target_X[:, :2], {0: 3.0, 1: 1.0}, best_f=22.0)(new) > 0
    with pytest.raises(TypeError, match="Pass `best_f`"):
        EIReductionPerCost(model, target_X[:, :2], {0: 3.0, 1: 1.0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"costs": {0: 1.0, 1: 1.0}}, "`costs` is missing the cost of source 2"),
        ({"costs": {**COSTS, 1: 0.0}}, "`costs` must be positive and finite, but source 1"),
        ({"costs": {**COSTS, 1: -2}}, "`costs` must be positive"),
        ({"costs": {**COSTS, 1: torch.nan}}, "`costs` must be positive"),
        ({"costs": {**COSTS, 1: None}}, "`costs` must be positive"),
        ({"costs": {"rig": 1.0}}, "`costs` must have source ids as keys"),
        ({"costs": {}}, "`costs` must have source ids as keys"),
        ({"costs": lambda X: X[..., 2:]}, "`costs` must be positive and finite, but gave 0"),
        ({"costs": lambda X: X}, "`costs` must give one cost a row"),
        ({"target_X": rows(1)}, "`target_X` must have shape"),
        ({"X_pending": inputs(1)}, "`X_pending` must have shape"),
        ({"best_f": torch.nan}, "`best_f` must be finite"),
    ],
)
def test_bad_arguments_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        EIReductionPerCost(model, **{"target_X": TARGET_X, "costs": COSTS, **options})(X[:, None])
