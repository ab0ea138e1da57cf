"""A user's acquisition functions as the first or the second stage."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from torch import Tensor

from mufasa_torch.models.general.stock import StockView
from mufasa_torch.models.outcomes import OwnModel, SourceModel
from mufasa_torch.models.target_model import TargetModel
from mufasa_torch.optim.rules.paper import Decision, Locate, because
from mufasa_torch.optim.rules.second_stage import best_offers
from mufasa_torch.optim.search.climbs import Score
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.checks import DataError
from mufasa_torch.utils.costs import CostsOption
from mufasa_torch.utils.rows import join_rows, with_source

FirstStage = AcquisitionFunction | Callable[[TargetModel], AcquisitionFunction]
SecondStage = Callable[[Model, Tensor, CostsOption], AcquisitionFunction]

# How many rows show the size of a function's values.
_SAMPLES = 32


def first_stage_score(first_stage: Any, model: SourceModel, state: StepState) -> Score:
    """Any acquisition function on the `d` inputs, in units that suit the search."""
    acqf = first_stage
    if not isinstance(acqf, AcquisitionFunction):
        acqf = _build("first_stage", first_stage, TargetModel(_believing(model, state)))
    if isinstance(getattr(acqf, "model", None), OwnModel):
        raise DataError("Build `first_stage` on `model.target_model()`, not on the model itself.")
    score, inputs = acqf, state.structure.without_knobs
    is_log = getattr(acqf, "_log", False)
    if isinstance(acqf, OneShotAcquisitionFunction) and not is_log:
        score = _with_solutions(acqf, _solve_fantasies(acqf, inputs(state.domain.bounds), state))
    if not is_log:
        score = _over_its_spread(score, score(inputs(_sample(state))))
    return (lambda X: score(inputs(X))) if state.structure.knobs else score


def custom_rule(
    state: StepState, first_stage: Locate, factory: SecondStage, model: SourceModel
) -> Decision:
    """A first stage, then the best row of the function that `factory` builds."""
    x_star, column = first_stage(state), state.structure.source_column
    believing = _believing(model, state)
    own = believing.model if isinstance(believing, StockView) else believing
    with torch.device(x_star.device):
        acqf = _build("second_stage", factory, own, x_star.unsqueeze(-2), state.costs.model)
    is_log = getattr(acqf, "_log", False)
    value = score = acqf
    if isinstance(acqf, OneShotAcquisitionFunction):
        solutions = [
            _solve_fantasies(acqf, with_source(domain.bounds, source, column), state)
            for source, domain in state.domains.items()
        ]
        value = score = _with_solutions(acqf, torch.stack(solutions), state)
    if not is_log:
        inputs = torch.cat([_sample(state), x_star[None, ..., None, :]])
        values = value(torch.cat([with_source(inputs, source, column) for source in state.domains]))
        # A benefit per cost spans many orders of magnitude, which only its logarithm climbs well.
        score = _logarithm(value) if (values >= 0).all() else _over_its_spread(value, values)

    offers = best_offers(state, score, x_star, is_per_cost=True)
    scores = value(offers.rows.unsqueeze(-2)).double()
    scores = (scores.exp() if is_log else scores).where(offers.log_scores.isfinite(), 0.0)
    return Decision(offers, x_star.unsqueeze(-2), because("custom", offers), scores)


def _build(name: str, factory: Callable[..., Any], *arguments: Any) -> AcquisitionFunction:
    # Building one may take a search of its own, as the knowledge gradient's baseline does.
    with torch.enable_grad():
        acqf = factory(*arguments)
    if not isinstance(acqf, AcquisitionFunction):
        raise TypeError(
            f"`{name}` must return an acquisition function, not a {type(acqf).__name__}."
        )
    return acqf


def _believing(model: SourceModel, state: StepState) -> SourceModel:
    """The full model, with the pending rows observed at their predicted outcomes."""
    pending = state.taken[..., model.train_X.shape[-2] :, :]
    if pending.shape[-2] == 0:
        return model
    return model.condition_on_observations(pending, model.posterior(pending).mean)


def _solve_fantasies(acqf: OneShotAcquisitionFunction, bounds: Tensor, state: StepState) -> Tensor:
    """The solutions for its fantasies that a one-shot function takes after a row, at their optimum.

    With these fixed, as for the knowledge gradient, it is a lower bound that is tight at its best.
    """
    if state.model.batch_shape:
        raise DataError(f"A {type(acqf).__name__} cannot serve a batch of replicates.")
    with torch.enable_grad():
        tree, _ = optimize_acqf(
            acqf,
            bounds,
            q=1,
            num_restarts=state.search.restarts,
            raw_samples=max(state.search.raw_samples, state.search.restarts),
            options={"maxiter": state.search.max_iterations},
            return_full_tree=True,
            retry_on_optimization_warning=False,
        )
    return tree[1:].detach()


def _with_solutions(acqf: Score, solutions: Tensor, state: StepState | None = None) -> Score:
    """A one-shot function of single rows. With `state`, each of its sources has its `solutions`."""
    if state is None:
        return lambda X: acqf(join_rows(X, solutions))
    ids, column = solutions.new_tensor(list(state.domains)), state.structure.source_column
    return lambda X: acqf(join_rows(X, solutions[(X[..., column] - ids).abs().argmin(-1)]))


def _sample(state: StepState) -> Tensor:
    """`r x batch x 1 x d` inputs spread over the domain."""
    sample = state.domain.sample(_SAMPLES, state.generators(purpose=0), blur=True)
    return sample.view(len(sample), *state.model.batch_shape, 1, -1)


def _over_its_spread(score: Score, values: Tensor) -> Score:
    spread = values.amax(0) - values.amin(0)
    unit = spread.where(spread > 0, 1.0) / 10
    return lambda X: score(X) / unit


def _logarithm(score: Score) -> Score:
    return lambda X: score(X).double().clamp_min(torch.finfo(torch.float64).tiny).log()
