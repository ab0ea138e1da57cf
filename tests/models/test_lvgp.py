"""Awkward data that must work, and bad input that must be named."""

import pytest
import torch
from botorch.models.transforms import Log, Normalize

from mufasa_torch import ModelAverage, MultiFidelityLVGP, diagnose_sources, preposterior_variance
from tests.models.helpers import (
    BOUNDS,
    assert_close,
    assert_same_posterior,
    at,
    brute_force,
    data,
    fitted,
    inputs,
    moments,
    respond,
    rows,
    scrambled,
    with_category,
)

X, Y = data()
TEST_X = rows(8, seed=1)


@pytest.fixture(scope="module", params=["robust", "paper"])
def variant(request):
    return request.param


@pytest.fixture(scope="module")
def model(variant):
    return fitted(X, Y, variant=variant)


def changed(tensor, index, value):
    tensor = tensor.clone()
    tensor[index] = value
    return tensor


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
def test_posterior_is_the_textbooks_and_gpytorchs(kernel):
    model = scrambled(*with_category(X, Y), 0.01 * Y, cat_dims=[0], kernel=kernel, noise="learned")
    test_X, _ = with_category(TEST_X, respond(TEST_X))
    mean, covariance = brute_force(model, test_X)
    assert_close(moments(model, test_X)[0], mean)
    assert_close(moments(model, test_X)[1], covariance)
    called = model(model.transform_inputs(test_X))
    assert_close(model.train_Y.std() * called.stddev, covariance.diagonal().sqrt())


def test_batches_of_rows_broadcast_against_replicates():
    X, Y = data(batch=(2,))
    model, test_X = scrambled(X, Y), rows(4, 3, 1, 5)
    mean, covariance = moments(model, test_X)
    assert mean.shape == (4, 3, 2, 5)
    assert model.latent_positions().shape == (2, 3, 2)
    assert model.source_correlation().shape == (2, 3, 3)
    for index in range(2):
        alone = MultiFidelityLVGP(X[index], Y[index])
        alone._parts.write(model.hyperparameter_vector()[index])
        assert_close(mean[3, 1, index], brute_force(alone, test_X[3, 1, 0])[0])
        assert_close(covariance[3, 1, index], brute_force(alone, test_X[3, 1, 0])[1])


def test_any_source_ids_in_any_column(model, variant):
    def relabel(X):
        return torch.cat([X.new_tensor([3, 7, 20])[X[:, 2:].long()], X[:, :2]], dim=-1)

    other = fitted(relabel(X), Y, variant=variant, source_feature=0, target_source=3)
    assert other.sources == (3, 7, 20)
    expected = model.posterior(TEST_X, observation_noise=True)
    assert_close(other.posterior(relabel(TEST_X), observation_noise=True).mean, expected.mean)
    assert_same_posterior(other.target_model(), model.target_model(), TEST_X[:, :2])
    assert_close(
        preposterior_variance(other, inputs(2), relabel(TEST_X)),
        preposterior_variance(model, inputs(2), TEST_X),
    )


def test_the_target_lies_at_the_origin_wherever_its_id_sorts():
    positions = scrambled(X, Y, target_source=1).latent_positions()
    assert positions[1].tolist() == [0, 0]
    assert positions[0, 0] > 0 and positions[0, 1] == 0 and positions[2, 1] > 0


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_of_outcomes_and_inputs_do_not_matter(model, variant, unit):
    stretch = X.new_tensor([unit, 1 / unit, 1])
    other = fitted(X * stretch, Y * unit, variant=variant)
    mean, covariance = moments(model, TEST_X)
    assert_close(other.posterior(TEST_X * stretch).mean[:, 0] / unit, mean, 1e-4)
    assert_close(
        other.posterior(TEST_X * stretch).variance[:, 0] / unit**2, covariance.diag(), 1e-2
    )


def test_float32_data_give_float32_results_of_nearly_full_accuracy(model, variant):
    single = fitted(X.float(), Y.float(), variant=variant)
    posterior = single.posterior(TEST_X.float())
    after = preposterior_variance(single, inputs(3).float(), TEST_X.float())
    for result in (posterior.mean, posterior.variance, after, single.source_correlation()):
        assert result.dtype == torch.float32
    assert_close(posterior.mean, model.posterior(TEST_X).mean, 2e-3)
    assert (single.posterior(X.float()).variance > 0).all()


@pytest.mark.parametrize("disagreement", [0.0, 0.5])
def test_duplicate_points(variant, disagreement):
    model = fitted(torch.cat([X, X[:3]]), torch.cat([Y, Y[:3] + disagreement]), variant=variant)
    assert (
        model.posterior(X[:3]).mean - Y[:3] - disagreement / 2
    ).abs().max() < 0.01 + disagreement


@pytest.mark.parametrize("value", [0.0, 0.1, 1e9 + 0.1, 1e-9])
def test_constant_response(variant, value):
    posterior = fitted(X, torch.full_like(Y, value), variant=variant).posterior(TEST_X)
    assert posterior.mean.flatten().tolist() == pytest.approx([value] * 8, rel=1e-6, abs=1e-13)
    assert ((posterior.variance > 0) & (posterior.variance < 1e-2)).all()


@pytest.mark.parametrize("counts", [(1, 10), (6, 1, 8), (1, 1), (1,), (8,)])
def test_one_observation_of_a_source_or_one_source(variant, counts):
    X, Y = data(counts)
    model = fitted(X, Y, variant=variant, bounds=BOUNDS)
    assert_close(model.posterior(X).mean, Y, 1e-2)
    assert model.latent_positions().shape == (len(counts), 2)
    assert model.target_model().posterior(inputs(4, seed=3)).variance.isfinite().all()


def test_categories_alone_and_levels_not_yet_observed():
    X = torch.cartesian_prod(torch.arange(4.0), torch.zeros(1), torch.arange(2.0)).double()
    Y = X[:, :1] ** 2 + 0.1 * X[:, 2:]
    model = fitted(X, Y, cat_dims=[0, 1], cat_levels={0: range(5)}, sources=[0, 1, 2], noise="none")
    assert_close(model.posterior(X).mean, Y, 1e-4)
    unseen = model.posterior(X.new_tensor([[4, 0, 0], [0, 0, 2]])).variance
    assert (unseen > 100 * model.posterior(X).variance.max()).all()


def test_noise_of_each_kind_in_the_outcomes_units():
    relabelled = X * X.new_tensor([1, 1, 2])
    model = scrambled(relabelled, Y, noise={0: "none", 2: 0.3, 4: "learned"})
    test_X = at(inputs(3, seed=1), [0, 2, 4])
    noise = (
        model.posterior(test_X, observation_noise=True).variance - model.posterior(test_X).variance
    )
    assert noise[:2, 0].tolist() == pytest.approx([0.0, 0.3], abs=1e-6)
    assert noise[2] > 0.01
    assert_close(model.likelihood.noise * Y.var(), noise[:, 0])


def test_known_variances_are_a_fixed_noise_and_add_to_one():
    expected = scrambled(X, Y, noise=0.3)
    for Yvar, noise in ((0.3, None), (0.1, 0.2)):
        model = scrambled(X, Y, torch.full_like(Y, Yvar), noise=noise)
        assert_same_posterior(model, expected, TEST_X, observation_noise=True)


def exercise(X, Y, test_X):
    model = MultiFidelityLVGP(X, Y, 1e-3 * Y, cat_dims=[0], noise="learned").fit(fresh_starts=2)
    grown = model.condition_on_observations(test_X[:2], Y[:2])
    return [
        grown.posterior(test_X, observation_noise=True).variance,
        model.target_model().mean(test_X[:, :-1]),
        model.latent_positions(),
        preposterior_variance(model, test_X[:2, :-1], test_X[2:]),
        diagnose_sources(model, {0: 3, 1: 2, 2: 1}).loo_rmse,
        ModelAverage(model, draws=1).posterior(test_X).mean,
    ]


def test_no_tensor_is_created_on_the_default_device():
    tensors = (*with_category(X, Y), with_category(TEST_X, respond(TEST_X))[0])
    with torch.device("meta"):
        results = exercise(*tensors)
    for result, expected in zip(results, exercise(*tensors), strict=True):
        assert_close(result, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_cuda_gives_what_the_cpu_gives():
    tensors = (*with_category(X, Y), with_category(TEST_X, respond(TEST_X))[0])
    results = exercise(*(tensor.cuda() for tensor in tensors))
    for result, expected in zip(results, exercise(*tensors), strict=True):
        assert result.is_cuda
        assert_close(result.cpu(), expected, 1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"train_X": changed(X, (3, 1), torch.nan)}, r"`train_X` holds a NaN at index \(3, 1\)"),
        ({"train_Y": changed(Y, 2, torch.inf)}, "`train_Y` holds an infinite value"),
        ({"train_Yvar": changed(Y, 2, torch.nan)}, "`train_Yvar` holds a NaN"),
        ({"train_Yvar": -Y}, "`train_Yvar` holds a negative variance"),
        ({"train_Y": Y[:, 0]}, "`train_Y` must have shape"),
        ({"train_Y": Y.repeat(1, 2)}, "`train_Y` must have shape"),
        ({"train_Y": Y[:-1]}, "`train_Y` has 23 rows"),
        ({"train_Y": Y.repeat(2, 1, 1)}, "`train_Y` has batch shape"),
        ({"train_Y": Y.float()}, "`train_Y` is torch.float32"),
        ({"train_X": X.long()}, "`train_X` must have a floating-point dtype"),
        ({"train_X": X[:, 2:]}, "`train_X` needs at least two columns"),
        ({"train_X": changed(X, (7, 2), 0.5)}, "`train_X` holds the fractional source id 0.5"),
        ({"train_X": X[6:], "train_Y": Y[6:]}, "no observation of the target"),
        ({"train_X": X[:0], "train_Y": Y[:0]}, "no observation of the target"),
        ({"train_X": X.view(2, 12, 3), "train_Y": Y.view(2, 12, 1)}, r"target source in batch \[1"),
        ({"source_feature": 3}, "`source_feature` names column 3"),
        ({"sources": [0, 1]}, "source id 2, which is missing from `sources`"),
        ({"cat_dims": [-1]}, "`cat_dims` names column 2, which is the source column"),
        ({"cat_dims": [0]}, "fractional category"),
        ({"cat_levels": {0: [1, 2]}}, "`cat_levels` names columns"),
        ({"bounds": BOUNDS.flip(0)}, "`bounds` is reversed"),
        ({"bounds": at(BOUNDS, [0, 2])}, "`bounds` must have shape `2 x 2`"),
        ({"bounds": BOUNDS, "input_transform": None}, "pass only one"),
        ({"input_transform": Normalize(3)}, "`input_transform` alters the source column"),
        (
            {"train_X": X + X.new_tensor([0, 1e5, 0]), "input_transform": None},
            "column 1 of `train_X` lies over 1000 times its range from zero",
        ),
        ({"train_Y": -Y, "outcome_transform": Log()}, "outcome_transform.*NaN"),
        ({"variant": "fast"}, "`variant` must be one of"),
        ({"kernel": "cubic"}, "`kernel` must be one of"),
        ({"without": "prior"}, "`without` must be one of .* but is 'prior'"),
        ({"noise": -1.0}, "`noise` must be"),
        ({"noise": True}, "`noise` must be"),
        ({"noise": {0: None}}, "`noise` must be"),
        ({"noise": {5: 0.1}}, r"`noise` names the unknown sources \[5\]"),
        ({"nugget": -1e-8}, "`nugget` must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        MultiFidelityLVGP(**{"train_X": X, "train_Y": Y, **arguments})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.posterior(at(inputs(2), 5)), r"unknown source id 5; the model knows \[0, 1"),
        (lambda m: m.posterior(at(inputs(2), -0.7)), "unknown source id -0.7"),
        (lambda m: m.posterior(inputs(2)), "`X` must have shape .* source column included"),
        (lambda m: m.posterior(changed(X, (0, 0), torch.nan)), "`X` holds a NaN"),
        (lambda m: m.target_model().posterior(X), "without the source column"),
        (lambda m: m.condition_on_observations(X, Y * torch.nan), "`Y` holds a NaN"),
        (lambda m: m.condition_on_observations(X, Y, noise=-Y), "`noise` holds a negative"),
        (lambda m: m.condition_on_observations(at(X[:, :2], 0.5), Y), "fractional source id"),
        (lambda m: m.set_train_data(targets=Y[:, 0] * torch.nan), "`targets` holds a NaN"),
        (lambda m: m.set_train_data(at(X[:, :2], 5), Y[:, 0]), "unknown source id 5"),
        (lambda m: m.fit(torch.zeros(3)), "`warm_start` must have shape"),
        (lambda m: m.fit(m.hyperparameter_vector() * torch.nan), "`warm_start` holds a NaN"),
    ],
)
def test_bad_calls_are_named_and_change_nothing(call, message):
    model = scrambled(X, Y)
    with pytest.raises(ValueError, match=message):
        call(model)
    assert_same_posterior(model, scrambled(X, Y), TEST_X)


def test_an_unknown_category_is_refused_when_it_is_observed():
    X_cat, Y_cat = with_category(X, Y)
    model = scrambled(X_cat, Y_cat, cat_dims=[0])
    with pytest.raises(ValueError, match=r"unknown category \(column 0\) 4"):
        model.condition_on_observations(changed(X_cat, (0, 0), 4), Y_cat)
