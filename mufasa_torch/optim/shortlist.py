"""The candidates worth a close look, for a model that holds a summary.

The variances that a step needs at a large pool would take many minutes. The means take seconds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.models.snapshot import Snapshot
from mufasa_torch.models.summary.chunks import means_at
from mufasa_torch.optim.settings import of_source
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.rows import with_source

# For each source.
SHORTLIST = 600
# How far within the limits a prediction must lie, in standard deviations of all predictions.
_MARGINS = (-0.1, 0.0, 0.03, 0.1, 0.3, 1.0)
_DIRECTIONS = 16


@torch.no_grad()
def by_promise(models: Sequence[Snapshot], aims: Aims, rows: Tensor) -> Tensor:
    """The positions of the target's `N x (d+1)` rows, from the most promising on.

    Several rankings take turns: by each margin on the limits, and along some directions on a front.
    Every other turn goes to a random row, which may be worth a run for what is unknown there.
    """
    rng = np.random.default_rng(0)
    at_random = torch.as_tensor(rng.permutation(len(rows)), device=rows.device)
    if not aims.has_optimum:
        return at_random
    means = torch.stack([means_at(each, rows) for each in models], -1)
    spread = means.std(0).clamp_min(1e-300)
    slack = pad(aims.margins(means) / spread[aims.constrained], (0, 1), value=torch.inf).amin(-1)
    losses = aims.merits(means / spread)
    losses = losses.amax(0) - losses
    count = _DIRECTIONS if losses.shape[-1] > 1 else 1
    rankings = []
    for weights in losses.new_tensor(rng.dirichlet(np.ones(losses.shape[-1]), count)):
        order = (losses * weights).amax(-1).argsort(stable=True)
        for margin in _MARGINS if aims.limits else (0.0,):
            rankings.append(order[(margin - slack[order]).relu().argsort(stable=True)].argsort())
    place = torch.stack(rankings).amin(0).argsort(stable=True).argsort()
    return place.minimum(at_random.argsort()).argsort(stable=True)


def with_shortlist(state: StepState) -> StepState:
    """The state with a large pool cut down to the most promising rows that each source may take."""
    pool, column = state.domain.candidates, state.structure.source_column
    if pool is None or len(pool) <= 2 * SHORTLIST:
        return state
    aims = state.posteriors.aims
    models = state.posteriors.members[: aims.count]
    order, chosen = by_promise(models, aims, state.at_target(pool)), []
    for source, domain in {state.structure.target: state.domain, **state.domains}.items():
        safe, unsafe = [], []
        for part in order.split(SHORTLIST):
            rows = with_source(pool[part], source, column)
            is_open, is_safe = domain.contains(pool[part]) & state.is_new(rows), state.is_safe(rows)
            safe.append(part[is_open & is_safe])
            unsafe.append(part[is_open & ~is_safe])
            if sum(map(len, safe)) >= SHORTLIST:
                break
        chosen.append(torch.cat([*safe, *unsafe])[:SHORTLIST])
    # The very best stay even if they are taken, so that the pool is never empty.
    short = pool[torch.cat([order[:1], *chosen]).unique()]
    domains = {
        source: of_source(replace(each, candidates=short), state.structure, source)
        for source, each in state.domains.items()
    }
    return replace(state, domain=replace(state.domain, candidates=short), domains=domains)
