"""What is wanted of several outcomes, and what a point is then expected to gain.

The outcomes are independent normals. The gain is the volume that a point adds to the front of the
objectives, if it is feasible. For one objective the front is the best value, and that volume is
the improvement on it. Throughout, `m` counts the outcomes and `o` the objectives.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from numbers import Integral
from typing import Any, TypeAlias

import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from mufasa_torch.acquisition.goals import GLOBAL_GOALS
from mufasa_torch.models.responses.warp import Warp
from mufasa_torch.numerics.device import constant, select
from mufasa_torch.numerics.improvement import (
    log_improvement_reduction,
    log_uncertain_improvement,
)
from mufasa_torch.numerics.volumes import Sloped, cells_beyond, log_chance, log_volume
from mufasa_torch.utils.checks import DataError, check_choice, is_number

GoalOption: TypeAlias = str | Mapping[int, str]
LimitsOption: TypeAlias = Mapping[int, tuple[float | None, float | None]] | None

_SIGNS = {"minimize": -1.0, "maximize": 1.0}
_MOST_OBJECTIVES = 4
# How far the default reference lies below the front, in standard deviations of the predictions.
# One objective uses it only while nothing is feasible, and the depth then favours safe inputs.
_REFERENCE_DEPTH = {"one": 3.0, "several": 0.5}


class Aims:
    """The objectives and the constraints among `count` outcomes, checked.

    Args:
        count: The number of outcomes.
        goal, outcome_constraints, ref_point, threshold: As for `suggest`.

    Attributes:
        objectives: The outcomes that have a goal.
        constrained: The outcomes that have limits.
        warp: The `batch x m` warps of the values that the methods take, once `warped`.
        plain: These aims for values in the outcomes' own units.
    """

    warp: Warp

    def __init__(
        self,
        count: int,
        goal: GoalOption,
        outcome_constraints: LimitsOption = None,
        ref_point: Mapping[int, float] | None = None,
        threshold: float | None = None,
    ) -> None:
        if not isinstance(goal, Mapping):
            goal = dict.fromkeys(range(count if goal == "fit" else 1), goal)
        self.threshold, self.plain = threshold, self
        self.count, self.goals = count, _by_outcome("goal", goal, count)
        for each in self.goals.values():
            check_choice("goal", each, (*_SIGNS, *GLOBAL_GOALS))
        limits = _by_outcome("outcome_constraints", outcome_constraints or {}, count)
        self.limits = {outcome: _read_limits(ends) for outcome, ends in limits.items()}
        self.reference = _by_outcome("ref_point", ref_point or {}, count)
        self.objectives, self.constrained = list(self.goals), list(self.limits)
        self._by_device: dict[torch.device, tuple[Tensor, Tensor, Tensor, Tensor]] = {}

        kinds = {each in _SIGNS or each for each in self.goals.values()}
        if len(kinds) != 1 or (self.limits and not self.has_optimum):
            raise DataError(
                '`goal` must be "fit" for some outcomes or "threshold" for one, with no '
                '`outcome_constraints`, or else "minimize" or "maximize" for at least one.'
            )
        if (self.goal == "threshold") != (threshold is not None):
            raise DataError('`threshold` and the `goal` "threshold" go together.')
        if threshold is not None and not (is_number(threshold) and math.isfinite(threshold)):
            raise DataError(f"`threshold` must be a finite number, but is {threshold!r}.")
        if threshold is not None and count > 1:
            raise DataError(f"A `threshold` is for one outcome, but there are {count}.")
        if len(self.goals) > _MOST_OBJECTIVES and self.has_optimum:
            raise DataError(f"`goal` has {len(goal)} objectives; the limit is {_MOST_OBJECTIVES}.")
        for outcome, value in self.reference.items():
            if not self.has_optimum or len(self.goals) == 1 or outcome not in self.goals:
                raise DataError("`ref_point` is for the objectives of a `goal` that has several.")
            if not is_number(value) or not math.isfinite(value):
                raise DataError(f"`ref_point` must hold finite numbers, but has {value!r}.")

    @property
    def goal(self) -> str:
        """That of the first objective."""
        return self.goals[self.objectives[0]]

    @property
    def has_optimum(self) -> bool:
        return self.goal in _SIGNS

    @property
    def is_plain(self) -> bool:
        """Whether there is one outcome, and no limit on it."""
        return self.count == 1 and not self.limits

    def among(self, outcomes: Sequence[int]) -> dict[str, Any]:
        """The arguments that give these aims for a model of only some outcomes."""
        goal, limits, reference = (
            {at: each[outcome] for at, outcome in enumerate(outcomes) if outcome in each}
            for each in (self.goals, self.limits, self.reference)
        )
        return {
            "goal": goal,
            "outcome_constraints": limits,
            "ref_point": reference if len(goal) > 1 else None,
            "threshold": self.threshold,
        }

    def warped(self, warp: Warp) -> "Aims":
        """The same aims, for values that went through the `batch x m` warps."""
        warped = copy(self)
        warped.warp, warped._by_device = warp, {}
        return warped

    def is_objective(self, like: Tensor) -> Tensor:
        """`m` flags."""
        return self._tensors(like.device)[1].any(-1)

    def signs(self, like: Tensor) -> Tensor:
        """The `o` factors that make larger values the better ones."""
        return constant(tuple(_SIGNS.get(goal, 0.0) for goal in self.goals.values()), like)

    def merits(self, values: Tensor) -> Tensor:
        """The `... x o` objectives of `... x m` values, with larger as better."""
        return select(values, self.objectives) * self.signs(values)

    def are_met(self, values: Tensor) -> Tensor:
        """`batch x n` flags for the `batch x n x m` values within all limits. A NaN is not."""
        # A value on its very limit comes back from the model's units a little off.
        size = select(values, self.constrained).nan_to_num().abs().amax(-2, keepdim=True)
        margins = self.margins(values.movedim(-2, 0)).movedim(0, -2)
        is_within = margins >= -64 * torch.finfo(values.dtype).eps * size
        return is_within.all(-1) & ~self.merits(values).isnan().any(-1)

    def reference_point(self, predicted: Tensor) -> Tensor:
        """The `batch x o` least merits that count, given `batch x n x m` predictions.

        Unless they were given, they lie below the worst on the predicted front.
        """
        merits, is_counted = self.merits(predicted), self.is_on_front(predicted)
        is_counted |= ~is_counted.any(-1, keepdim=True)
        worst = merits.masked_fill(~is_counted.unsqueeze(-1), math.inf).amin(-2)
        depth = _REFERENCE_DEPTH["one" if len(self.goals) == 1 else "several"]
        default = worst - depth * spread_of(merits)
        if not self.reference:
            return default
        listed = [[float(self.reference.get(at, math.nan))] for at in range(self.count)]
        given = self._on_scale(default.new_tensor(listed))[..., self.objectives, 0]
        return default.where(given.isnan(), given * self.signs(default))

    def is_on_front(self, values: Tensor, among: Tensor | bool = True) -> Tensor:
        """`batch x n` flags for the feasible values `among` some that no other of them beats."""
        among = self.are_met(values) & among
        merits = self.merits(values).masked_fill(~among.unsqueeze(-1), -math.inf)
        if len(self.goals) == 1:
            return among & (merits == merits.amax(-2, keepdim=True))[..., 0]
        return among & is_non_dominated(merits)

    def cells(self, merits: Tensor, counted: Tensor, reference: Tensor) -> Tensor:
        """As `cells_beyond`, but nothing is to gain beyond an objective's own limit."""
        cells = cells_beyond(merits, counted, reference)
        if self.limits.keys().isdisjoint(self.objectives):
            return cells
        limits = self._all_limits(merits)[..., self.objectives, :]
        most = (limits * self.signs(merits).unsqueeze(-1)).amax(-1, keepdim=True).unsqueeze(-3)
        if most.isinf().all():
            return cells
        if cells.shape[-1] == 1:
            cells = torch.cat([cells, torch.full_like(cells, math.inf)], dim=-1)
        return cells.minimum(most)

    def log_gain(self, mean: Tensor, std: Tensor, cells: Tensor) -> Sloped:
        """The expected gain of `... x batch x m` normals, beyond the front of these `cells`."""
        signed, objectives, constrained, limits = self._tensors(mean.device)
        value, by_mean, by_std = log_volume(mean @ signed, std @ objectives, cells)
        by_mean, by_std = by_mean @ signed.T, by_std @ objectives.T
        if self.limits:
            chance = log_chance(mean @ constrained, std @ constrained, limits)
            value = value + chance.value.sum(-1)
            by_mean = by_mean + chance.by_mean @ constrained.T
            by_std = by_std + chance.by_std @ constrained.T
        return Sloped(value, by_mean, by_std)

    def log_worth(self, mean: Tensor, std: Tensor, cells: Tensor, share: Tensor) -> Tensor:
        """What it is worth to remove a `share` of each outcome's variance, `... x batch x m`.

        For an objective this is Eq. 17: the gain that was owed to the uncertainty removed. For a
        constraint, the part of the gain that a violation would forfeit is at stake, and as much
        of that counts as Eq. 17 takes off the expected excess beyond the limit.
        """
        mean, std, share = torch.broadcast_tensors(mean, std, share.clamp(1e-300, 1 - 1e-12))
        before = self.attached_log_gain(mean, std, cells).unsqueeze(-1)
        alone = self._tensors(mean.device)[1].T
        alone = alone.reshape(len(alone), *[1] * (mean.dim() - 1), -1)
        after = self.attached_log_gain(mean, std * (1 - share * alone).sqrt(), cells).movedim(0, -1)
        # The floor ranks the samples where the difference is lost in rounding.
        _, objectives, constrained, limits = self._tensors(mean.device)
        worth = 1e-14 * share - (after - before).clamp_max(0.0).expm1() @ objectives.T
        if self.limits:
            margin, spread = self.margins(mean), select(std, self.constrained)
            removed = select(share, self.constrained) * spread.square()
            resolved = log_improvement_reduction(margin, spread.square(), removed)
            resolved = resolved - log_uncertain_improvement(margin, spread)
            at_stake = -log_chance(select(mean, self.constrained), spread, limits).value.expm1()
            worth = worth + (at_stake * resolved.clamp_max(0.0).exp()) @ constrained.T
        return before + worth.log()

    def attached_log_gain(self, mean: Tensor, std: Tensor, cells: Tensor) -> Tensor:
        """The value of `log_gain`, which autograd can differentiate once."""
        mean, std = torch.broadcast_tensors(mean, std)
        value, by_mean, by_std = self.log_gain(mean.detach(), std.detach(), cells)
        # Zero in value, these terms give the result its gradient.
        return value + (by_mean * (mean - mean.detach()) + by_std * (std - std.detach())).sum(-1)

    def _build_tensors(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Matrices that pick the merits, objectives and constrained outcomes, and the limits."""
        with torch.inference_mode(False):
            identity = torch.eye(self.count, dtype=torch.float64, device=device)
            objectives, constrained = (
                select(identity, self.objectives),
                select(identity, self.constrained),
            )
            limits = select(self._all_limits(identity), self.constrained, -2)
            return objectives * self.signs(identity), objectives, constrained, limits

    def _all_limits(self, like: Tensor) -> Tensor:
        """`(batch) x m x 2`."""
        limits = tuple(self.limits.get(at, (-math.inf, math.inf)) for at in range(self.count))
        return self._on_scale(constant(limits, like))

    def _on_scale(self, values: Tensor) -> Tensor:
        """`m x k` values in the outcomes' own units, as `(batch) x m x k` on the scale in use."""
        if self.plain is self or not self.limits | self.reference:
            return values
        return self.warp.map(lambda part: part.unsqueeze(-1)).of_limits(values)

    def _tensors(self, device: torch.device) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        if device not in self._by_device:
            self._by_device[device] = self._build_tensors(device)
        return self._by_device[device]

    def margins(self, values: Tensor) -> Tensor:
        """How far each constrained outcome lies inside its nearer limit."""
        lower, upper = self._tensors(values.device)[-1].unbind(-1)
        values = select(values, self.constrained)
        return (values - lower).minimum(upper - values)


def spread_of(merits: Tensor) -> Tensor:
    """The `batch x o` standard deviations of `batch x n x o` merits, or 1 where all are equal."""
    spread = merits.std(-2, correction=0)
    return spread.where(spread > 0, 1.0)


def _by_outcome(name: str, given: Any, count: int) -> dict[int, Any]:
    if not isinstance(given, Mapping) or not all(
        isinstance(outcome, Integral) and 0 <= int(outcome) < count for outcome in given
    ):
        raise DataError(
            f"`{name}` must be a mapping whose keys are among the model's {count} outcomes, "
            f"counted from 0, but is {given!r}."
        )
    return {int(outcome): value for outcome, value in given.items()}


def _read_limits(ends: Any) -> tuple[float, float]:
    is_pair = isinstance(ends, tuple | list) and len(ends) == 2
    if is_pair and all(end is None or is_number(end) for end in ends):
        lower = -math.inf if ends[0] is None else float(ends[0])
        upper = math.inf if ends[1] is None else float(ends[1])
        if lower < upper and (math.isfinite(lower) or math.isfinite(upper)):
            return lower, upper
    raise DataError(
        f"`outcome_constraints` takes `(lower, upper)` with room between them, and None for at "
        f"most one of the two, but has {ends!r}."
    )
