"""Whatever a user changes in the GPyTorch model, everything else follows."""

import pickle
from copy import deepcopy
from functools import partial

import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.exceptions import UnsupportedError
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import LinearKernel, MaternKernel, RQKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import LinearMean

from mufasa_torch import MultiFidelityLVGP, Search, preposterior_variance, suggest
from mufasa_torch.kernels.detail import DetailKernel
from mufasa_torch.models.general.loss import AutogradLoss
from mufasa_torch.models.module_tree import ModuleTree
from tests.models.helpers import (
    BOUNDS,
    COSTS,
    assert_close,
    assert_same_posterior,
    at,
    data,
    inputs,
    log_posterior,
    mll_of,
    moments,
    respond,
    rows,
    scrambled,
)

X, Y = data()
TEST_X = rows(5, seed=1)


def detail(model):
    return next(each for each in model.modules() if isinstance(each, DetailKernel))


def replace_the_inner_kernel(model):
    detail(model).base_kernel = RQKernel(ard_num_dims=2, active_dims=[0, 1]).double()


def replace_it_by_its_like(model):
    detail(model).base_kernel = deepcopy(detail(model).base_kernel)
    detail(model).base_kernel.lengthscale = 0.5


def set_nu(model):
    detail(model).base_kernel.nu = 0.5


def override_the_kernels_forward(model):
    kernel = detail(model).base_kernel
    kernel.forward = lambda *args, **params: 2 * MaternKernel.forward(kernel, *args, **params)


def override_the_models_forward(model):
    class Tilted(MultiFidelityLVGP):
        def forward(self, x):
            prior, x = super().forward(x), self.transform_inputs(x) if self.training else x
            return MultivariateNormal(prior.mean + x[..., 0], 2 * prior.lazy_covariance_matrix)

    model.__class__ = Tilted


def add_a_term(model):
    model.covar_module = model.covar_module + LinearKernel(active_dims=[0, 1]).double()


def replace_a_constraint(model):
    detail(model).base_kernel.register_constraint("raw_lengthscale", Interval(0.4, 2.0).double())


def replace_the_mean(model):
    model.mean_module = LinearMean(3).double().initialize(weights=0.5, bias=0.1)


def replace_the_likelihood(model):
    model.likelihood = GaussianLikelihood().double()


EDITS = [
    replace_the_inner_kernel,
    replace_it_by_its_like,
    set_nu,
    override_the_kernels_forward,
    override_the_models_forward,
    add_a_term,
    replace_a_constraint,
    replace_the_mean,
    replace_the_likelihood,
]


def by_gpytorch(model, X, with_noise=False):
    """The mean and covariance of `model(X)`, in the outcome's units."""
    X = model.transform_inputs(X)
    normal = model.likelihood(model(X), X) if with_noise else model(X)
    shift, unit = model.outcome_transform.means.item(), model.outcome_transform.stdvs.item()
    return shift + unit * normal.mean.detach(), unit**2 * normal.covariance_matrix.detach()


def assert_all_agree(model):
    """`posterior` and the pre-posterior variance, against `model(X)` and Bayes' rule on that."""
    for noise in (False, True):
        ours = moments(model, TEST_X, observation_noise=noise)
        for pair in zip(ours, by_gpytorch(model, TEST_X, noise), strict=True):
            assert_close(*pair, 1e-6)
    target_X, new = inputs(3, seed=2), rows(2, seed=3)
    _, K = by_gpytorch(model, torch.cat([at(target_X, 0), new]))
    after = K[:3, :3] - K[:3, 3:] @ by_gpytorch(model, new, True)[1].inverse() @ K[3:, :3]
    assert_close(preposterior_variance(model, target_X, new), after.diagonal(), 1e-6)


@pytest.fixture(params=EDITS)
def edit(request):
    return request.param


def test_the_posterior_the_call_and_the_preposterior_variance_follow_an_edit(edit):
    model = scrambled(X, Y)
    assert_all_agree(model)
    before, _ = moments(model, TEST_X)
    assert model.uses_fast_path
    edit(model)
    assert not model.uses_fast_path
    assert (moments(model, TEST_X)[0] - before).abs().max() > 1e-3
    assert_all_agree(model)


def test_the_step_follows_an_edit(edit):
    model, pool = scrambled(X, Y), inputs(30, seed=4)
    edit(model)
    step = suggest(
        model, None, COSTS, "fit", candidates=pool, first_stage="mmse", second_stage="variance"
    )
    variance = by_gpytorch(model, at(pool, 0))[1].diagonal()
    assert step.target_X.equal(pool[variance.argmax(), None])
    reduction = variance.max() - preposterior_variance(model, step.target_X, step.X)
    source = int(step.X[0, 2])
    assert_close(step.scores[source], reduction / COSTS[source], 1e-6)


def test_the_fit_follows_an_edit(edit):
    model = scrambled(X, Y)
    edit(model)
    before = log_posterior(model)
    fit_gpytorch_mll(mll_of(model), fresh_starts=2, max_iterations=5)
    parameters = model.hyperparameters()
    loss = AutogradLoss(model.train(), parameters, model.dense_data().flatten())
    vectors = torch.stack([parameters.read(), parameters.read() + 1e-3])
    values, gradients, _ = loss(vectors, torch.zeros(2, dtype=torch.long))
    assert_close(-values[0], log_posterior(model).detach())
    assert -values[0] > before + 1
    # By the trapezium rule.
    assert_close(values[1] - values[0], 1e-3 * gradients.mean(0).sum(), 1e-3)


def test_the_general_path_gives_what_the_fast_one_does():
    fast, general = (MultiFidelityLVGP(*data((6, 10)), bounds=BOUNDS) for _ in range(2))
    general.covar_module.note = "any change at all"
    assert_close(log_posterior(general.fit()).detach(), log_posterior(fast.fit()).detach(), 0.01)
    general.load_state_dict(fast.state_dict())
    assert fast.uses_fast_path and not general.uses_fast_path
    assert_same_posterior(general, fast, TEST_X[TEST_X[:, 2] < 2], 1e-6, observation_noise=True)
    assert_close(general.source_correlation(), fast.source_correlation())
    search = Search(restarts=2)
    steps = [suggest(each, BOUNDS, COSTS, q=2, search=search, seed=0) for each in (general, fast)]
    assert_close(steps[0].X, steps[1].X, 1e-3)


@pytest.mark.parametrize(
    "use",
    [
        deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: model.to(torch.float32),
        lambda model: model.fit(max_iterations=1),
        lambda model: model.condition_on_observations(TEST_X, respond(TEST_X)),
        lambda model: (model(TEST_X), model)[1],
        lambda model: (model.load_state_dict(model.state_dict()), model)[1],
        lambda model: (model.likelihood.initialize(noise=0.1), model)[1],
    ],
)
def test_ordinary_use_keeps_the_fast_path(use):
    assert use(scrambled(X, Y)).uses_fast_path


def test_the_factor_of_an_edited_model_is_kept_until_it_changes_again():
    model = scrambled(X, Y)
    set_nu(model)
    first = model.snapshot()
    before = first.mean(TEST_X)
    assert model.snapshot() is first
    detail(model).base_kernel.nu = 1.5
    assert_all_agree(model)
    assert first.mean(TEST_X).equal(before)


def test_a_new_term_is_named_in_one_place(monkeypatch):
    stock = ModuleTree._correlation_kernel
    trend = partial(LinearKernel, active_dims=[0, 1])
    monkeypatch.setattr(ModuleTree, "_correlation_kernel", lambda tree: stock(tree) + trend())
    model = MultiFidelityLVGP(X, Y).fit(fresh_starts=0, max_iterations=5)
    (term,) = (each for each in model.modules() if isinstance(each, LinearKernel))
    assert not model.uses_fast_path and term.raw_variance != 0
    assert_all_agree(model)


def test_a_likelihood_of_known_noise_grows_with_the_data():
    model = scrambled(X, Y)
    model.likelihood = FixedNoiseGaussianLikelihood(torch.full_like(Y[:, 0], 0.1))
    new = rows(2, seed=3)
    grown = model.condition_on_observations(new, respond(new))
    variance = grown.posterior(at(inputs(3, seed=2), 0)).variance[:, 0]
    assert_close(variance, preposterior_variance(model, inputs(3, seed=2), new))


def test_a_parameter_that_replicates_share_is_named():
    model = MultiFidelityLVGP(*data((4, 6), batch=(2,)))
    replace_the_likelihood(model)
    with pytest.raises(UnsupportedError, match=r"share \['likelihood.noise_covar.raw_noise'\]"):
        fit_gpytorch_mll(mll_of(model))


def test_a_replaced_latent_kernel_has_no_positions():
    model = scrambled(X, Y)
    model.covar_module = MaternKernel().double()
    assert_all_agree(model)
    with pytest.raises(UnsupportedError, match="latent kernel"):
        model.latent_positions()
