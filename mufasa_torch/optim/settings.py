"""The settings of the knobs that a search may choose, for each source."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.models.columns import Columns, Knob
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.utils.checks import DataError

# Each candidate of a pool is scored at about so many settings, the target's among them.
_POOL_SETTINGS = 5
# A run that costs more than this share of the target's might as well be one that counts.
WORTH_TURNING_DOWN = 0.5


def check_settings(domain: Domain, structure: Columns) -> None:
    """Require that a search can set each knob to its target, which no constraint may name."""
    box = Domain(domain.bounds, integers=domain.integers, levels=domain.levels)
    row = structure.at_full_fidelity(box.clip(box.bounds[:1]))
    for at, knob in structure.input_knobs.items():
        if not box.clip(row)[0, at].isclose(row[0, at]):
            raise DataError(f"Input {at} cannot take its target setting, {knob.target:g}.")
        if any(at in indices for indices, _, _ in domain.constraints):
            raise DataError(f"A constraint names input {at}, which is a knob.")


def at_full_fidelity(domain: Domain, structure: Columns) -> Domain:
    """The part of a domain in which every knob is at its target setting."""
    return _holding(domain, structure.input_knobs)


def of_source(domain: Domain, structure: Columns, source: int) -> Domain:
    """A domain in which only a source's own knobs are free. A pool lists some of their settings."""
    own = structure.knobs_of(source)
    domain = _holding(domain, {at: k for at, k in structure.input_knobs.items() if at not in own})
    if domain.candidates is None or not own:
        return domain
    count = max(round(_POOL_SETTINGS ** (1 / len(own))), 2)
    rungs = [_rungs(domain, at, knob, count) for at, knob in own.items()]
    settings = torch.cartesian_prod(*rungs).view(-1, len(own))
    pool = domain.candidates.repeat(len(settings), 1)
    pool[:, list(own)] = settings.repeat_interleave(len(domain.candidates), dim=0)
    return replace(domain, candidates=pool)


def _holding(domain: Domain, knobs: Mapping[int, Knob]) -> Domain:
    if not knobs:
        return domain
    bounds, pool = domain.bounds.clone(), domain.candidates
    for at, knob in knobs.items():
        bounds[:, at] = knob.target
        pool = None if pool is None else pool[pool[:, at] == bounds[0, at]]
    return replace(domain, bounds=bounds, candidates=pool)


def _rungs(domain: Domain, at: int, knob: Knob, count: int) -> Tensor:
    """Settings across a knob's range; in equal ratios if it is positive, as costs go."""
    low, high = domain.bounds[:, at].tolist()
    rows = domain.bounds[:1].repeat(count + 1, 1)
    spread = (np.geomspace if low > 0 else np.linspace)(low, high, count)
    rows[:, at] = rows.new_tensor([*spread, knob.target])
    return domain.clip(rows)[:, at].unique()
