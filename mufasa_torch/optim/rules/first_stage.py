"""The first stage: where is the target most of interest? (Eq. 12)"""

import math

import torch
from botorch.acquisition import (
    PosteriorMean,
    UpperConfidenceBound,
)
from botorch.acquisition.analytic import LogProbabilityOfImprovement
from torch import Tensor

from mufasa_torch.acquisition import (
    ExpectedImprovementForGlobalFit,
    ExpectedPredictionError,
)
from mufasa_torch.acquisition.closed_form import LogImprovement, LogVariance
from mufasa_torch.acquisition.prices import Prices
from mufasa_torch.models.target_model import TargetModel
from mufasa_torch.optim.rules.shuffle import draw_mode
from mufasa_torch.optim.search import for_one_source
from mufasa_torch.optim.search.climbs import Score
from mufasa_torch.optim.state import StepState

FITTING_RULES = ("mmse", "eigf", "mepe")
OPTIMISING_RULES = ("ei", "pi", "ucb", "mean")

_UNAFFORDABLE = 1e6


def standard_target(state: StepState) -> TargetModel:
    """The target in units of its prior scale, with the incumbent at zero and larger as better.

    BoTorch's analytic rules floor the variance at 1e-12, which suits no other units.
    """
    model = state.model
    unit = model.scale[..., [model.structure.sources.reference]].abs()
    maximize = state.goal != "minimize"
    return TargetModel(
        model.rescale(model.best(maximize).unsqueeze(-1), unit if maximize else -unit)
    )


def named_rule(name: str, state: StepState) -> Score:
    """A built-in rule, as a logarithm wherever it is positive."""
    if name == "ei":
        return LogImprovement(state.model, maximize=state.goal != "minimize")
    if name == "mmse":
        return LogVariance(state.model)
    target = standard_target(state)
    incumbent = state.model.factor.new_zeros(())
    if name == "pi":
        return LogProbabilityOfImprovement(target, incumbent)
    if name in ("ucb", "mean"):
        rule = (
            UpperConfidenceBound(target, incumbent + 4) if name == "ucb" else PosteriorMean(target)
        )
        # In hundredths of the prior scale, so that the search's tolerance is fine enough.
        return lambda X: 100 * rule(X)
    if name == "mepe":
        rule = ExpectedPredictionError(target, ExpectedPredictionError.adapted_balance(target))
    else:
        rule = ExpectedImprovementForGlobalFit(target)
    return lambda X: rule(X).log()


def locate(
    state: StepState,
    rule: Score,
    shuffle: bool = False,
    seeds: Tensor | None = None,
    prices: Prices | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise `rule` over the inputs at which the target could still be sampled.

    The search for an optimum also starts beside `s x batch x d` seeds, by default the best rows.
    With `prices`, a logarithmic rule is taken per price of the target, where that varies.

    Returns:
        The `batch x d` location of interest and the rule's value there, which is minus infinity
        for a replicate that has no such input left.
    """
    if not shuffle and state.posteriors.aims.has_optimum:
        seeds = _beside(state, _best_predicted_rows(state) if seeds is None else seeds)

    def penalty(X: Tensor) -> Tensor:
        # Where the target's cost varies, an input that it can still afford comes first.
        cost = state.cost(state.at_target(X))
        return _UNAFFORDABLE * (cost > state.budget) + (prices.log_effort(cost) if prices else 0.0)

    def score(X: Tensor) -> Tensor:
        value = rule(X) + state.log_chance(state.at_target(X))
        return value if state.costs.table is not None else value - penalty(X[..., 0, :])

    X, values = state.maximize(
        score,
        state.domain,
        purpose=1,
        allowed=lambda X: state.is_new(state.at_target(X)),
        seeds=seeds,
        search=for_one_source(state.search),
        all_modes=shuffle,
        benefit=rule,
        log_price=penalty,
    )
    chosen = values.argmax(0)
    if shuffle:
        chosen = draw_mode(X / state.domain.width, values, state.generators(purpose=2))
    chosen = chosen.unsqueeze(0)
    return X.take_along_dim(chosen.unsqueeze(-1), dim=0)[0], values.gather(0, chosen)[0]


def _best_predicted_rows(state: StepState) -> Tensor:
    """Two `batch x d` starts: the incumbent, and the sampled input with the best prediction.

    Late in a search the improvement is a narrow peak beside them, which raw samples miss.
    """
    inputs = state.taken_inputs
    predicted = standard_target(state).mean(inputs)
    is_target = state.model.is_target()
    best = [
        predicted.masked_fill(~among, -math.inf).argmax(-1) for among in (is_target, ~is_target)
    ]
    return inputs.take_along_dim(torch.stack(best, dim=-1).unsqueeze(-1), dim=-2).movedim(-2, 0)


def _beside(state: StepState, rows: Tensor) -> Tensor:
    # Exactly on an observation the variance has no gradient, and a joint posterior is singular.
    moved = torch.lerp(rows, state.domain.bounds.mean(0), 0.01)
    categories = list(state.domain.categories)
    moved[..., categories] = rows[..., categories]
    return moved
