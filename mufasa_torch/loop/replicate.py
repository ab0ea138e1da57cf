"""One replicate of a loop, and the fit of several at once."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.loop.problem import Problem, stacked
from mufasa_torch.loop.runs import Runs
from mufasa_torch.models.ensemble.model import MultiFidelityEnsemble
from mufasa_torch.models.fitting.together import fit_together

# A fit is a good start for up to this multiple of its rows, and so many more.
_MOST_GROWTH = (1.5, 50)

Models = dict[int, MultiFidelityEnsemble]


class WarmStart(NamedTuple):
    """The last fit of an outcome that was acted on.

    A model depends only on the runs and on this, and only a step moves it on. So looking at a model
    changes nothing, and a saved campaign can rebuild it.

    Attributes:
        rows: Its number of observations.
        started_from: Where it started: the start for as long as nothing more is observed.
        ended_at: Where it ended: the start from then on.
    """

    rows: int = 0
    started_from: list[float] | None = None
    ended_at: list[float] | None = None

    def vector(self, rows: int) -> list[float] | None:
        """Where a fit to so many observations starts."""
        if rows == self.rows:
            return self.started_from
        return None if rows > _MOST_GROWTH[0] * self.rows + _MOST_GROWTH[1] else self.ended_at


@dataclass(eq=False)
class Replicate:
    """A seed, the finished runs, the `p x (d+1)` pending rows, and each outcome's warm start."""

    seed: int
    runs: Runs
    pending: Tensor
    warm_starts: dict[int, WarmStart] = field(default_factory=dict)

    @property
    def counts(self) -> dict[int, int]:
        """The number of values of each outcome that has any."""
        return {at: n for at, n in enumerate(self.runs.has_value.sum(0).tolist()) if n}

    def start(self, outcome: int, rows: int) -> list[float] | None:
        return self.warm_starts.get(outcome, WarmStart()).vector(rows)

    def remember(self, vectors: dict[int, list[float]]) -> None:
        """Make the present fits, which ended at these vectors, the starts of the next."""
        for at, rows in self.counts.items():
            if rows != self.warm_starts.get(at, WarmStart()).rows:
                self.warm_starts[at] = WarmStart(rows, self.start(at, rows), vectors[at])

    def likeness(self) -> Hashable:
        """Replicates can share a batch only where this agrees."""
        runs, each = self.runs, []
        for at, rows in self.counts.items():
            noise, complete = runs[runs.has_value[:, at]].known_noise(at)
            each.append((at, rows, len(self.start(at, rows) or ()), noise is None, *complete))
        return *each, int(runs.is_setback.sum()), len(self.pending)


@torch.enable_grad()
def fit_models(problem: Problem, replicates: Sequence[Replicate]) -> Models:
    """A model for each outcome that has values, on replicates of one `likeness`."""
    models, starts = {}, []
    for at, rows in replicates[0].counts.items():
        models[at] = problem.build([each.runs for each in replicates], at)
        vectors = [each.start(at, rows) for each in replicates]
        # Another release, or a source whose noise has become known, lays the vector out
        # differently. It only saves time, so the fit then starts afresh.
        is_usable = len(vectors[0] or ()) == models[at].hyperparameter_vector().shape[-1]
        starts.append(stacked(list(map(problem.bounds.new_tensor, vectors))) if is_usable else None)
    fit_together([each.joint for each in models.values()], starts, **problem.fit_options)
    return {at: each.eval() for at, each in models.items()}
