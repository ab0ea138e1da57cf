"""What a study wants of its problem's outcomes, and how good the target's results are so far."""

from typing import Any

from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.campaign.goals import Goals


class Scoring:
    """The goals of a config on tensors, whose `m` columns are the outcomes in `goals.names`."""

    def __init__(self, goals: Goals) -> None:
        self.goals = goals
        self.aims = Aims(len(goals.names), **goals.by_id(), threshold=goals.threshold)
        self.reference: Tensor | None = None

    def fix_reference(self, truth: Tensor) -> None:
        """Take the default reference point from `n x m` true values, for all replicates alike."""
        self.reference = self.aims.reference_point(truth[~truth.isnan().any(-1)])

    def options(self) -> dict[str, Any]:
        """The arguments of `suggest`. A default reference point rests on what it cannot know."""
        if self.goals.is_plain:
            return {"goal": self.aims.goal, "threshold": self.goals.threshold}
        return self.goals.by_id()

    def best(self, Y: Tensor) -> float | None:
        """The best feasible of `n x m` values, or their hypervolume; None if there is neither."""
        if not self.aims.has_optimum:
            return None
        merits = self.aims.merits(Y[self.aims.are_met(Y)] if len(Y) else Y)
        if self.goals.has_front:
            return DominatedPartitioning(self.reference, merits).compute_hypervolume().item()
        return (merits.max() * self.aims.signs(Y)).item() if len(merits) else None
