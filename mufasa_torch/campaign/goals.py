"""What a campaign wants of its outcomes: a goal for some, and limits on some."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

from mufasa_torch.campaign.checks import is_number, listed
from mufasa_torch.campaign.constraints import parse_constraints, refusal
from mufasa_torch.campaign.limits import MAX_OBJECTIVES, MAX_OUTCOMES, check_limit

Goal = Literal["minimize", "maximize", "fit", "threshold"]

GOALS = get_args(Goal)
OPTIMA = ("minimize", "maximize")
WARPS = ("auto", "log", "none")
DEFAULT_RESPONSE = "y"


@dataclass(frozen=True)
class Goals:
    """The outcomes of a campaign. An outcome's id is its position in `names`.

    Attributes:
        objectives: The goal of each outcome that has one.
        limits: The lowest and the highest value allowed, for each outcome that is constrained.
        texts: The constraints, as they were written.
        reference: For some of several objectives, the worst value that is of any interest.
        threshold: The value whose crossing is sought, if that is the goal.
    """

    objectives: dict[str, Goal]
    limits: dict[str, tuple[float, float]]
    texts: list[str]
    reference: dict[str, float]
    threshold: float | None = None

    @cached_property
    def names(self) -> list[str]:
        """The objectives, then the other outcomes."""
        return list(self.objectives | self.limits)

    @property
    def has_optimum(self) -> bool:
        """Whether there is a best run. The other goals concern the whole domain."""
        return next(iter(self.objectives.values())) in OPTIMA

    @property
    def has_front(self) -> bool:
        """Whether there are several objectives to trade against each other."""
        return len(self.objectives) > 1 and self.has_optimum

    def outcome_id(self, name: Any) -> int:
        """That of the first for None."""
        if name is not None and name not in self.names:
            raise ValueError(f"{name!r} is not an outcome; they are {listed(self.names)}.")
        return 0 if name is None else self.names.index(name)

    def by_id(self) -> dict[str, Any]:
        """The arguments of `suggest`, but for the threshold."""
        by_name: dict[str, dict[str, Any]] = {
            "goal": self.objectives,
            "outcome_constraints": self.limits,
            "ref_point": self.reference,
        }
        return {
            argument: {at: values[name] for at, name in enumerate(self.names) if name in values}
            for argument, values in by_name.items()
        }

    @property
    def is_plain(self) -> bool:
        """Whether there is one outcome, and no limit on it."""
        return len(self.names) == 1 and not self.limits

    def are_met(self, values: Sequence[float | None]) -> bool:
        """Whether a run has a value for every outcome, and each lies within its limits."""
        limits = (self.limits.get(name, (-math.inf, math.inf)) for name in self.names)
        pairs = zip(values, limits, strict=True)
        return all(value is not None and low <= value <= high for value, (low, high) in pairs)

    def lacking(
        self, stated: Collection[str], known: Collection[str], is_target: bool
    ) -> list[str]:
        """The outcomes that a result should have named, so that their absence is likely a slip.

        Args:
            stated: The names in the result.
            known: The outcomes that other results have named, whose spelling is therefore right.
            is_target: Whether the result is the target's. Another source needs one objective.
        """
        absent = [name for name in self.names if name not in stated]
        if is_target:
            return [name for name in absent if name in self.objectives or name not in known]
        return list(self.objectives) if set(self.objectives) <= set(absent) else []

    def in_words(self) -> str:
        if self.threshold is not None:
            return f"find where {self.names[0]} crosses {self.threshold:g}"
        aims = " and ".join(f"{goal} {name}" for name, goal in self.objectives.items())
        return aims + (f" (with {', '.join(self.texts)})" if self.texts else "")


def parse_goals(
    goal: Any,
    response: Any,
    constraints: Any,
    reference: Any,
    inputs: Collection[str],
    threshold: Any = None,
) -> Goals:
    """Check the arguments of `Campaign` that speak of outcomes, given the names of the inputs."""
    objectives = _parse_objectives(goal, response)
    first = next(iter(objectives.values()))
    if (first == "threshold") != (threshold is not None):
        raise ValueError("The goal 'threshold' and a value for `threshold` go together.")
    if threshold is not None and not is_number(threshold):
        raise ValueError(f"The threshold must be a finite number, not {threshold!r}.")
    if threshold is not None and len(objectives) > 1:
        raise ValueError(f"A threshold is for one outcome, not for {listed(objectives)}.")
    if first in OPTIMA:
        check_limit(len(objectives), MAX_OBJECTIVES, "objectives")

    limits: dict[str, tuple[float, float]] = {}
    parsed = parse_constraints(constraints, "outcome_constraints", [*objectives, *inputs])
    for constraint in parsed:
        (name, weight), *others = constraint.weights.items()
        low, high = limits.get(name, (-math.inf, math.inf))
        limit = constraint.limit / weight
        limits[name] = (max(low, limit), high) if weight > 0 else (low, min(high, limit))
        cause = ""
        if first not in OPTIMA:
            cause = f"needs something to minimize or maximize, and the goal is {first!r}"
        elif misplaced := [each for each in constraint.weights if each in inputs]:
            cause = f"names the input {listed(misplaced)}, and so belongs in input_constraints"
        elif others:
            cause = (
                f"must limit one outcome by a number, but names {listed(constraint.weights)}. "
                "Make their combination an outcome, or put one name in `backticks`"
            )
        elif constraint.is_equality:
            cause = f"asks for an exact result. Give a band, like '0.9 <= {name} <= 1.1'"
        elif limits[name][0] >= limits[name][1]:
            cause = f"leaves no room for {name!r}"
        if cause:
            raise refusal(constraint.text, cause)

    texts = list(dict.fromkeys(constraint.text for constraint in parsed))
    goals = Goals(
        objectives,
        limits,
        texts,
        _parse_reference(reference, objectives),
        None if threshold is None else float(threshold),
    )
    check_limit(len(goals.names), MAX_OUTCOMES, "outcomes")
    if goals.reference and not goals.has_front:
        raise ValueError("A reference_point needs several objectives to minimize or maximize.")
    return goals


def outcome_names(goal: Any, response: Any, constraints: Any) -> list[str]:
    """The names of the outcomes, for use before those of the inputs are known."""
    any_level = 0.0 if "threshold" in _parse_objectives(goal, response).values() else None
    return parse_goals(goal, response, constraints, None, (), any_level).names


def parse_warp(warp: Any, outcomes: Collection[str]) -> str | dict[str, str]:
    """Check one of `WARPS`, or a mapping from some outcomes to these."""
    by_name = dict(warp) if isinstance(warp, Mapping) else dict.fromkeys(outcomes, warp)
    for name, each in by_name.items():
        if name not in outcomes:
            raise ValueError(f"The warp names {name!r}; the outcomes are {listed(outcomes)}.")
        if each not in WARPS:
            raise ValueError(f"The warp must be one of {listed(WARPS)}, not {each!r}.")
    return by_name if isinstance(warp, Mapping) else warp


def _parse_objectives(goal: Any, response: Any) -> dict[str, Goal]:
    names = list(response) if isinstance(response, list | tuple) and response else [response]
    for name in [*names, *(goal if isinstance(goal, Mapping) else ())]:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"The response must be the name of a column, not {name!r}.")
    objectives = dict(goal) if isinstance(goal, Mapping) and goal else dict.fromkeys(names, goal)
    if response != DEFAULT_RESPONSE and not set(names) <= set(objectives):
        raise ValueError(f"The goal names {listed(objectives)}, and not the response {response!r}.")
    for each in objectives.values():
        if each not in GOALS:
            raise ValueError(f"The goal must be one of {listed(GOALS)}, not {each!r}.")
    if len({each in OPTIMA or each for each in objectives.values()}) > 1:
        raise ValueError(
            "The goal must be 'fit' for every outcome, or for none, and 'threshold' alone."
        )
    return objectives


def _parse_reference(reference: Any, objectives: Collection[str]) -> dict[str, float]:
    reference = {} if reference is None else reference
    if not isinstance(reference, Mapping) or not all(
        name in objectives and is_number(value) for name, value in reference.items()
    ):
        raise ValueError(
            f"The reference_point must map objectives ({listed(objectives)}) to finite numbers, "
            f"not {reference!r}."
        )
    return {name: float(value) for name, value in reference.items()}
