"""What is left to spend, in a campaign's own terms."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.specs import Source


@dataclass(frozen=True)
class Allowance:
    """What is left to spend, pending runs deducted, and the ids of the sources to spend it on.

    Where inputs are fixed, `narrowed` has each source that can keep to them, with those bounds.
    """

    sources: tuple[int, ...]
    budget: float = math.inf
    iterations: float = math.inf
    narrowed: Mapping[int, Source] = field(default_factory=dict)

    def after(self, runs: Sequence[Run]) -> "Allowance":
        spent = math.fsum(run.cost for run in runs)
        return replace(self, budget=self.budget - spent, iterations=self.iterations - len(runs))
