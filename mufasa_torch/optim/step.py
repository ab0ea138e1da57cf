"""One step of MuFASa (the paper's Algorithm 1): where to sample next, and with which source."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims, GoalOption, LimitsOption
from mufasa_torch.numerics.device import seeded
from mufasa_torch.optim import arguments
from mufasa_torch.optim.domains import NonlinearConstraint
from mufasa_torch.optim.recall import with_recall
from mufasa_torch.optim.rules import custom, default, flat, paper, scouting
from mufasa_torch.optim.rules.first_stage import (
    FITTING_RULES,
    OPTIMISING_RULES,
    locate,
    named_rule,
)
from mufasa_torch.optim.search import Search
from mufasa_torch.optim.search.domain import Constraint
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.checks import DataError, check_choice
from mufasa_torch.utils.costs import CostsOption
from mufasa_torch.utils.rows import without_source


class NoCandidateError(ValueError):
    """Nothing is left to propose.

    Attributes:
        replicates: The flat indices of the replicates that this holds for.
    """

    def __init__(self, message: str, replicates: Sequence[int] = (0,)) -> None:
        super().__init__(message)
        self.replicates = list(replicates)


class _OnDemand:
    """A field that may be given as a function, which is called when it is first read.

    The expected gain of a fit takes all members of an ensemble, and many loops never read it.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, step: Any, value: Any) -> None:
        vars(step)[self._name] = value

    def __get__(self, step: Any, owner: type) -> Any:
        if step is not None and callable(vars(step)[self._name]):
            with torch.no_grad():
                vars(step)[self._name] = vars(step)[self._name]()
        return None if step is None else vars(step)[self._name]


@dataclass(frozen=True)
class Step:
    """What `suggest` proposes, and why.

    Attributes:
        X: The `batch x q x (d+1)` rows to sample.
        target_X: The `batch x q x d` locations of interest. For the integrated variance it is
            `batch x m x d`: the points that the first row's integral was taken over.
        scores: For each source id, the best `batch x q` benefit per cost found; the highest won.
            It is zero where the source was not available. A source far behind gets less of the
            search, so its score may be too low.
        reasons: Nested lists of shape `batch x q`, with the ground of each choice in words.
        candidate_index: From a pool, the `batch x q` rows of `candidates` that were chosen.
        expected_gain: Under the default rule, what there was to gain before each of the
            `batch x q` rows, in the outcome's units. For an optimum it is the most that one run
            of the target is expected to improve on its best, which is infinite before the first.
            For a fit it is the predicted root mean square error, and for a threshold the share of
            the domain that is expected to be misjudged. Pending rows count as known.
            Only a feasible row is a best, several objectives gain hypervolume, and a fit of
            several outcomes has the greatest of their errors.

    Example:
        >>> step = suggest(model, bounds, costs)
        >>> train_X = torch.cat([train_X, step.X])
    """

    X: Tensor
    target_X: Tensor
    scores: dict[int, Tensor]
    reasons: list[Any]
    candidate_index: Tensor | None = None
    expected_gain: Tensor | None = _OnDemand()  # type: ignore[assignment]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"expected_gain": self.expected_gain}


@with_recall
@torch.inference_mode(False)  # The searches need gradients, whatever mode the caller is in.
def suggest(
    model: Model,
    bounds: Tensor | None,
    costs: CostsOption,
    goal: GoalOption = "minimize",
    *,
    outcome_constraints: LimitsOption = None,
    ref_point: Mapping[int, float] | None = None,
    threshold: float | None = None,
    q: int = 1,
    X_pending: Tensor | None = None,
    X_failed: Tensor | None = None,
    candidates: Tensor | None = None,
    sources: Collection[float] | None = None,
    source_bounds: Mapping[int, Tensor] | None = None,
    integer_dims: Sequence[int] = (),
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    nonlinear_inequality_constraints: Sequence[NonlinearConstraint] | None = None,
    discrete_values: Mapping[int, Sequence[float]] | None = None,
    first_stage: str | custom.FirstStage | None = None,
    shuffle: bool = False,
    second_stage: str | custom.SecondStage | None = None,
    remaining_budget: float | Tensor | None = None,
    remaining_iterations: int | Tensor | None = None,
    search: Search | None = None,
    seed: int | Sequence[int] | None = None,
    source_feature: int | None = None,
    target_source: float | None = None,
) -> Step:
    """Choose the next `q` samples for each replicate of a fitted model.

    No observed or pending row is proposed again, unless its source has a known noise. Columns
    in `bounds`, `candidates`, `integer_dims` and the constraints count the `d` inputs alone.
    A model's knobs count among them, and their settings are chosen with the inputs.

    Args:
        model: The fitted model: a `MultiFidelityEnsemble`, a `MultiFidelityLVGP`, or a stock exact
            GP with a source column, such as `MultiTaskGP` or `SingleTaskMultiFidelityGP`. The
            sources of the latter are the fidelity values that `sources` or the keys of `costs`
            list. For several outcomes, a `ModelListGP` with one of these for each.
        bounds: The `2 x d` domain. It may be `None` for a pool.
        costs: A cost for each source id, or a BoTorch cost model. With knobs, the former is that of
            the target setting, and other settings are taken to cost in proportion.
        goal: `"minimize"` or `"maximize"` for the first outcome, `"fit"` for all, or
            `"threshold"`. Or a mapping from the indices of outcomes to these, with up to four
            objectives.
        outcome_constraints: For some indices of outcomes, the `(lower, upper)` limits within which
            the target is feasible. One of the two may be `None`.
        ref_point: For some indices of several objectives, the worst value that counts towards
            the hypervolume. By default it lies a little beyond the worst on the predicted front.
        threshold: For that goal, the value whose crossing is sought.
        q: The number of rows. Each is chosen with those before it pending.
        X_pending: `(batch) x p x (d+1)` rows under way.
        X_failed: `(batch) x f x (d+1)` rows that failed. The step learns from them where
            each source fails, and keeps out. They may include rows that lack one outcome.
        candidates: An `N x d` pool to choose from, less the columns of any knobs.
        sources: The sources that may be proposed; by default all of the model's.
        source_bounds: A `2 x d` box for each source that covers only part of the domain.
            An optimum is sought within the target's box.
        integer_dims: The inputs that take whole values.
        inequality_constraints: Linear constraints on the inputs, as for `optimize_acqf`.
        equality_constraints: Likewise.
        nonlinear_inequality_constraints: As for `optimize_acqf`: `(function, True)`, where the
            function maps a row of `d` inputs to a tensor that is 0 or more where it is allowed.
        discrete_values: For each numeric input that takes listed values only, those values.
        first_stage: `"mmse"`, `"eigf"` or `"mepe"` for fitting; `"ei"`, `"pi"`, `"ucb"` or
            `"mean"` for optimising; any BoTorch acquisition function on `model.target_model()`;
            or a function that builds one from a target model, and so sees the pending rows.
        shuffle: Whether to draw the location of interest among the modes of the first stage,
            in proportion to their values, rather than take the highest.
        second_stage: `"variance"` (Eq. 20), `"ei"` (Eq. 19), `"integrated"`, or `"target"` to
            sample the target at the location of interest. `None` is the default rule. Or a
            function `(model, target_X, costs)` that builds an acquisition function on rows, whose
            value takes their cost into account. Its model believes the pending rows, and
            `target_X` is the `batch x 1 x d` location of interest.
        remaining_budget: What may still be spent, pending rows aside. No step exceeds it.
        remaining_iterations: How many rows may still be sampled, this step's included.
        search: The effort of the searches.
        seed: Makes the step repeatable, and leaves the global generator alone. A batch takes
            one seed for each replicate, or counts up from the one given.
        source_feature: The source column of a stock model; by default its task or fidelity.
        target_source: The target's value there. By default the first output task of a
            `MultiTaskGP`, which is 0, and 1 for a `SingleTaskMultiFidelityGP`.

    Raises:
        NoCandidateError: If the pool, the budget or the iterations are used up.

    Example:
        >>> step = suggest(model, bounds, {0: 10.0, 1: 1.0}, "minimize", q=2)
        >>> step.X, step.reasons
    """
    models = arguments.read_models(model, costs, sources, source_feature, target_source)
    aims = Aims(len(models), goal, outcome_constraints, ref_point, threshold)
    model = models[0]
    is_default = first_stage is None and second_stage is None and not shuffle
    if not (aims.is_plain or is_default):
        raise DataError("Only the default rule serves several outcomes or `outcome_constraints`.")
    if not isinstance(q, Integral) or q < 1:
        raise DataError(f"`q` must be a positive integer, but is {q!r}.")
    rule = _compose_rule(model, aims, first_stage, shuffle, second_stage)
    is_flat = torch.stack([flat.is_flat(each) for each in models]).all(0)
    if second_stage is None and is_flat.any():
        rule = partial(flat.fill_while_flat, rule=rule, is_flat=is_flat)
    state = arguments.read_state(
        models,
        bounds,
        costs,
        aims,
        X_pending=X_pending,
        X_failed=X_failed,
        candidates=candidates,
        sources=sources,
        source_bounds=source_bounds,
        integer_dims=integer_dims,
        inequality_constraints=inequality_constraints,
        equality_constraints=equality_constraints,
        nonlinear_inequality_constraints=nonlinear_inequality_constraints,
        discrete_values=discrete_values,
        remaining_budget=remaining_budget,
        remaining_iterations=remaining_iterations,
        search=search,
        seed=seed,
        # An optimum counts only where the target can confirm it.
        within_target=aims.has_optimum or second_stage == "target",
        with_doubt=is_default,
    )
    domains, target, column = state.domains, state.structure.target, state.structure.source_column
    state.costs.check_target(target, domains)
    if second_stage == "target" and target not in domains:
        raise DataError(f'`second_stage="target"` needs the target {target} among `sources`.')
    if aims.has_optimum and second_stage is not None and not state.is_target.any(-1).all():
        raise DataError(
            "Only the default rule can seek an optimum before the target has been observed. "
            "Leave out `second_stage` until then."
        )

    decisions, rows, reasons = [], [], []
    # An acquisition function of the user's may draw from the global generator.
    with torch.no_grad(), seeded(state.seeds[0] % 2**63, state.taken.device):
        for position in range(q):
            if position:
                state = state.after(rows[-1])
            decisions.append(rule(state))
            row, reason = _winner(decisions[-1], state, position)
            rows.append(row)
            reasons.append(reason)

    X = torch.stack(rows, dim=-2)
    scores = torch.stack(
        [
            each.offers.log_scores.exp() if each.scores is None else each.scores
            for each in decisions
        ],
        dim=-1,
    )
    by_source = dict(zip(domains, scores, strict=True))
    interests = [decision.target_X for decision in decisions]
    gains = [each.expected_gain for each in decisions if each.expected_gain is not None]
    return Step(
        X=state.structure.as_given(X),
        target_X=torch.cat(interests, dim=-2) if interests[0].shape[-2] == 1 else interests[0],
        scores={each: by_source.get(each, torch.zeros_like(scores[0])) for each in model.sources},
        reasons=np.array([*paper.REASONS.values()])[
            torch.stack(reasons, dim=-1).cpu().numpy()
        ].tolist(),
        candidate_index=None
        if candidates is None
        else _find(state.structure.without_knobs(without_source(X, column)), candidates),
        expected_gain=(lambda: torch.stack([gain() for gain in gains], -1)) if gains else None,
    )


def _compose_rule(
    model: arguments.SourceModel,
    aims: Aims,
    first_stage: str | custom.FirstStage | None,
    shuffle: bool,
    second_stage: str | custom.SecondStage | None,
) -> Callable[[StepState], paper.Decision]:
    if second_stage is not None and not callable(second_stage):
        check_choice("second_stage", second_stage, paper.SECOND_STAGES)
    if isinstance(second_stage, AcquisitionFunction):
        raise TypeError(
            "`second_stage` must build its acquisition function from `(model, target_X, costs)`, "
            "since only the first stage tells `target_X`."
        )
    if isinstance(first_stage, str):
        check_choice("first_stage", first_stage, FITTING_RULES + OPTIMISING_RULES)
    elif first_stage is not None and not callable(first_stage):
        raise TypeError(
            "`first_stage` must be a name, an acquisition function or a function that builds one, "
            f"but is a {type(first_stage).__name__}."
        )
    if not aims.has_optimum and (first_stage in OPTIMISING_RULES or second_stage == "ei"):
        raise DataError(
            f'A rule of improvement needs `goal` "minimize" or "maximize", not "{aims.goal}".'
        )
    if aims.threshold is not None and (first_stage or second_stage or shuffle):
        raise DataError("Only the default rule serves a `threshold`.")
    if first_stage is None and (shuffle or second_stage not in (None, "integrated")):
        first_stage = "ei" if aims.has_optimum else "mmse"
    if shuffle and first_stage not in (*FITTING_RULES, "ei", "pi"):
        raise DataError("`shuffle` weighs modes by their values: name a rule that is positive.")

    def first(state: StepState) -> Tensor:
        # BoTorch's constructors put their buffers on the default device.
        with torch.device(state.taken.device):
            if isinstance(first_stage, str):
                score = named_rule(first_stage, state)
            else:
                score = custom.first_stage_score(first_stage, model, state)
        return locate(state, score, shuffle)[0]

    locator = None if first_stage is None else first
    if callable(second_stage):
        return partial(custom.custom_rule, first_stage=first, factory=second_stage, model=model)
    if second_stage is not None:
        return partial(paper.paper_rule, first_stage=locator, second_stage=second_stage)
    return partial(scouting.scout_first, rule=partial(default.default_rule, first_stage=locator))


def _winner(decision: paper.Decision, state: StepState, position: int) -> tuple[Tensor, Tensor]:
    """The `batch x (d+1)` best offer and the reason for it."""
    best, source = decision.offers.log_scores.max(dim=0, keepdim=True)
    stuck = best[0].isinf() | (state.iterations < 1)
    if stuck.any():
        raise NoCandidateError(
            f"Nothing is left to propose{f' after {position} rows' if position else ''}: every "
            "candidate is observed, pending or failed, or beyond the budget or iterations left.",
            stuck.flatten().nonzero().flatten().tolist(),
        )
    row = decision.offers.rows.take_along_dim(source.unsqueeze(-1), dim=0)[0]
    return row, decision.reasons.gather(0, source)[0]


def _find(inputs: Tensor, candidates: Tensor) -> Tensor:
    """The first row of `candidates` that equals each of the `batch x q x d` inputs."""
    candidates = candidates.to(inputs)
    found = [(candidates == row).all(-1).byte().argmax() for row in inputs.flatten(0, -2)]
    return torch.stack(found).view(inputs.shape[:-1])
