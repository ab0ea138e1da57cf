"""A campaign's results as the tests of `models.responses` see them: warps, outliers and noise."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.space import Space
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.models.encoding import LEVEL_COORDINATE
from mufasa_torch.models.responses.outliers import find_outliers
from mufasa_torch.models.responses.warp import Warp, learn_warps, logarithms

# Repeats that differ by less than this share of their source's range differ by rounding.
_ROUNDING = 1e-6
# A few repeats may overstate the noise, so only this share of their variance counts as known.
_SURE_SHARE = 0.1


class Results(NamedTuple):
    """The values of one outcome, each with its point and its source."""

    points: tuple[tuple[float, ...], ...]
    y: tuple[float, ...]
    sources: tuple[int, ...]


def as_tensor(values: object) -> Tensor:
    """Campaigns work in double precision on the CPU, whatever torch's defaults are."""
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def results_of(runs: Sequence[Run], outcome: int) -> Results:
    """Those of runs that all have a value of the outcome."""
    y = tuple(y for run in runs if (y := run.value(outcome)) is not None)
    return Results(tuple(run.point for run in runs), y, tuple(run.source for run in runs))


@lru_cache(maxsize=4)  # The warning of an outlier, and a second look at it, ask again.
def outliers_among(space: Space, results: Results) -> list[int]:
    """The positions of the outliers."""
    return find_outliers(*_as_tensors(space, results)).nonzero()[:, 0].tolist() if results.y else []


def choose_warps(spec: Spec, space: Space, told: Sequence[Run], outcome: int) -> Warp:
    """Each source's warp of an outcome: the one that the user named, or else the likeliest.

    Raises:
        ValueError: If a value has no logarithm, and the user has named that.
    """
    runs = [run for run in told if run.status == "done" and run.value(outcome) is not None]
    name, count = spec.outcomes[outcome], len(spec.sources)
    x, y, source = _as_tensors(space, results_of(runs, outcome))
    if spec.warps[name] == "none":
        return no_warps(count)
    if spec.warps[name] == "auto":
        return learn_warps(x, y, source, count)
    if y.min() <= 0:
        row = told.index(runs[int(y.argmin())])
        raise ValueError(
            f"Observation {row} has {y.min():g} as {name!r}, which has no logarithm. Retract it, "
            "or use the warp 'auto', which can shift the logarithm."
        )
    return logarithms(y, count)


def no_warps(count: int) -> Warp:
    return Warp(*as_tensor(np.zeros((2, count))))


def noise_of_repeats(runs: Sequence[Run], outcome: int) -> dict[int, float]:
    """For each source whose repeats differ, a noise variance that it surely has.

    Learned noise may be mere misfit. Only a known one makes a further repeat worth its cost.
    """
    groups: dict[int, dict[object, list[float]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        if (y := run.value(outcome)) is not None:
            groups[run.source][run.point, run.candidate].append(y)
    noise = {}
    for source, by_point in groups.items():
        if variances := [np.var(values, ddof=1) for values in by_point.values() if len(values) > 1]:
            extent = np.ptp(np.concatenate(list(by_point.values())))
            if (typical := float(np.median(variances))) > (_ROUNDING * extent) ** 2:
                noise[source] = _SURE_SHARE * typical
    return noise


def _as_tensors(space: Space, results: Results) -> tuple[Tensor, Tensor, Tensor]:
    points, y, source = map(np.array, results)
    numbers = np.delete(space.to_unit(points), list(space.cat_levels), axis=1)
    levels = (points[:, [column]] == each for column, each in space.cat_levels.items())
    x = np.hstack([numbers, *(LEVEL_COORDINATE * flags for flags in levels)])
    return as_tensor(x), as_tensor(y), as_tensor(source).long()
