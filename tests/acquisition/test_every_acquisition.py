"""Each of BoTorch's single-output acquisition functions, on `target_model()`."""

import inspect
from importlib import import_module
from pkgutil import iter_modules

import botorch.acquisition
import pytest
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction, PosteriorMean
from botorch.acquisition.utils import get_optimal_samples
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf
from gpytorch.kernels import MaternKernel

from mufasa_torch import Search, suggest
from tests.models.helpers import BOUNDS, COSTS, at, data, inputs, scrambled

X, Y = data()
X = at((X[:, :2] - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0]), X[:, 2].tolist())
UNIT = X.new_tensor([[0, 0], [1, 1]])
POINTS = (inputs(12, seed=1) - BOUNDS[0]) / (BOUNDS[1] - BOUNDS[0])

# BoTorch advises its logarithmic forms over these older ones.
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning")


def botorch_classes():
    """By name, from the modules outside the package for several objectives."""
    package = botorch.acquisition
    modules = [
        import_module(f"{package.__name__}.{each.name}")
        for each in iter_modules(package.__path__)
        if not each.ispkg
    ]
    return {
        name: kind
        for module in modules
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, AcquisitionFunction)
        and kind.__module__ == module.__name__
        and not inspect.isabstract(kind)
    }


OF_ANOTHER_KIND = {
    "several outputs": [
        "ConstrainedExpectedImprovement",
        "LogConstrainedExpectedImprovement",
        "MultiOutputAcquisitionFunctionWrapper",
        "MultiOutputPosteriorMean",
    ],
    "comparisons": [
        "AnalyticExpectedUtilityOfBestOption",
        "PairwiseBayesianActiveLearningByDisagreement",
        "PairwiseMCPosteriorVariance",
        "qExpectedUtilityOfBestOption",
    ],
    "wrappers": ["FixedFeatureAcquisitionFunction", "ProjectedAcquisitionFunction"],
}
# The guide lists these, with the reasons.
REFUSED = {
    "NoisyExpectedImprovement": "SingleTaskGP",
    "LogNoisyExpectedImprovement": "SingleTaskGP",
    "qBayesianActiveLearningByDisagreement": "[Ff]ully Bayesian",
}
CLASSES = botorch_classes()
NAMES = sorted(CLASSES.keys() - {name for names in OF_ANOTHER_KIND.values() for name in names})


def build(name, target):
    """The function, with each argument that it needs chosen by that argument's name."""
    signature = inspect.signature(CLASSES[name].__init__).parameters
    arguments = {
        "model": target,
        "best_f": target.mean(POINTS[:2]).max(),
        "beta": 2.0,
        "weights": X.new_ones(1),
        "batch_sizes": [1],
        "candidate_set": POINTS,
        "mc_points": POINTS,
        "X_baseline": target.train_X,
        "X_observed": target.train_X,
        "constraints": [lambda y: 22 - y[..., 0]] if name.startswith("q") else {0: (22.0, None)},
        "acq_function": PosteriorMean(target),
        "raw_acqf": PosteriorMean(target),
        "penalty_func": lambda X: X.sum((-2, -1)),
        "regularization_parameter": 0.1,
        "prior_module": lambda X: X.sum(-1),
        "proximal_weights": X.new_ones(2),
    }
    if "optimal_inputs" in signature:
        optima = get_optimal_samples(target, UNIT, num_optima=2, raw_samples=16, num_restarts=1)
        arguments["optimal_inputs"], arguments["optimal_outputs"] = optima
    needed = [key for key, each in signature.items() if each.default is each.empty][1:]
    options = {key: arguments[key] for key in needed}
    if "num_fantasies" in signature:
        options["num_fantasies"] = [3] if "batch_sizes" in signature else 3
    return CLASSES[name](**options)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module", params=["fast", "general"])
def model(request):
    kernel = MaternKernel() if request.param == "general" else None
    return scrambled(X, Y, covar_module=kernel, bounds=UNIT)


@pytest.mark.parametrize("name", NAMES)
def test_it_is_built_and_climbed(model, name):
    if name in REFUSED:
        with pytest.raises((UnsupportedError, RuntimeError), match=REFUSED[name]):
            build(name, model.target_model())
        return
    acqf = build(name, model.target_model())
    q = acqf.get_augmented_q_batch_size(1) if isinstance(acqf, OneShotAcquisitionFunction) else 1
    starts = POINTS[: 2 * q].view(2, q, 2)
    x, value = optimize_acqf(
        acqf,
        UNIT,
        q=1,
        num_restarts=2,
        batch_initial_conditions=starts,
        # Each start by itself: from SciPy 1.18 on, BoTorch climbs their sum, and one may fall.
        options={"maxiter": 2, "max_optimization_problem_aggregation_size": 1},
        retry_on_optimization_warning=False,
    )
    assert x.shape == (1, 2)
    assert value > acqf(starts).max()


@pytest.mark.parametrize(
    "name", ["qKnowledgeGradient", "PathwiseThompsonSampling", "qPredictiveEntropySearch"]
)
def test_it_serves_as_the_first_stage(name):
    model, built = scrambled(X, Y, bounds=UNIT), []

    def first_stage(target):
        built.append(build(name, target))
        return built[-1]

    search = Search(raw_samples=8, restarts=2, max_iterations=5)
    if name == "qKnowledgeGradient":  # Its fantasies must be solved too, or the result is luck.
        search = Search(restarts=4)
    step = suggest(model, UNIT, COSTS, "maximize", first_stage=first_stage, search=search, seed=0)
    (acqf,) = built
    rows = torch.cat([step.target_X, POINTS]).unsqueeze(1)
    if name == "qKnowledgeGradient":
        values = acqf.evaluate(rows, bounds=UNIT, num_restarts=4, raw_samples=512)
    else:
        values = acqf(rows)
    assert values[0] >= values[1:].quantile(0.75)
