"""Rows that lie far from the rest of their source, where nothing else in the data leads to them.

Size alone makes a suspect. It is cleared by a neighbour that is extreme too, as on a sharp peak,
and by any warp, kernel or other source under which it would have been no great surprise.
"""

import torch
from scipy.spatial import KDTree
from scipy.special import stdtr
from torch import Tensor

from mufasa_torch.models.responses.warp import Judgement, judge_warps

# A suspect is this many times as far from its source's median as any row that is none.
_GAP = 2.0
_ROWS_FOR_EACH_SUSPECT = 5
# A neighbour can vouch for a row that is up to this many times as far out as itself.
_MOST_VOUCHED = 8.0
# Real responses have cliffs and tails that no GP expects. So the smaller a suspect's gap, the more
# of a surprise it must be: the chance of it must lie below `(gap / 100)^6`, within these limits.
_TELLING_GAP, _STEEPNESS = 100.0, 6
_CHANCES = (1e-10, 1e-2)
_MOST_DISTANCES = 10**7  # To compute at once. Beyond that, a tree finds the neighbours.


def find_outliers(x: Tensor, y: Tensor, source: Tensor) -> Tensor:
    """Flags for the outliers among `n` rows, with the arguments of `learn_warps`."""
    y = y / y.abs().max().clamp_min(torch.finfo(y.dtype).tiny)  # Squares must not overflow.
    is_suspect, gap = torch.zeros_like(y, dtype=torch.bool), torch.zeros_like(y)
    for each in source.unique():
        rows = source == each
        is_suspect[rows], gap[rows] = _suspects(x[rows], y[rows])
    is_sound = _limit(gap) <= _CHANCES[0]
    for each in source[~is_sound].unique():
        rows = (source == each) & ~is_sound
        # The square is 1 at the end of their range, and soon leaves the verdict to the own gap.
        gap[rows] = gap[rows].minimum(_gap_to_others(each, y, source, is_sound)[rows].square())
    limit = _limit(gap)
    is_outlier = limit > _CHANCES[0]
    if not is_outlier.any():
        return is_outlier
    for judgement in judge_warps(x, y, source, ~is_suspect):
        own = source == judgement.source
        if (rows := own & is_outlier).any():
            chance = own.sum() * _tail_chance(judgement, x[rows], y[rows], rows)
            is_outlier[rows] = chance < limit[rows]
    return is_outlier


def _limit(gap: Tensor) -> Tensor:
    return ((gap / _TELLING_GAP) ** _STEEPNESS).clamp_max(_CHANCES[1])


def _suspects(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Flags for the suspects among a source's rows, and their gaps; 0 for a row that is cleared."""
    deviation = y - y.median()
    sizes = deviation.abs().sort(descending=True).values
    most = len(y) // _ROWS_FOR_EACH_SUSPECT
    breaks = (sizes[:most] > _GAP * sizes[1 : most + 1]).nonzero()
    # On a plateau, any response at all is infinitely far out.
    if not len(breaks) or sizes[len(y) // 3] == 0:
        return torch.zeros_like(y, dtype=torch.bool), torch.zeros_like(y)
    largest_sound = sizes[breaks.max() + 1]
    is_suspect = deviation.abs() > largest_sound

    rows = is_suspect.nonzero()[:, 0]
    size = deviation[rows].abs()
    spacing, nearest = _nearest_other(x, rows)
    support = deviation[nearest] * deviation[rows].sign()
    is_vouched = support >= (size / _MOST_VOUCHED).clamp_min(largest_sound / _GAP)
    if 2 * is_vouched.sum() > len(rows):
        # They keep together, so they are a regime of the response, whose edge may lie anywhere.
        largest_sound = size[is_vouched].max()
    else:
        # Among scattered ones, some will be neighbours by chance.
        is_vouched &= spacing <= spacing.median() / _GAP if len(rows) > 2 else True
    # Rows that a search has packed round an optimum say little of the values far from it.
    extent = (2 * x[~is_suspect].var(0).sum()).sqrt()
    reach = (spacing / extent).square().nan_to_num(1.0).clamp_min(1.0)
    gap = ~is_vouched * size / (largest_sound * reach * len(rows) ** 0.5)
    return is_suspect, torch.zeros_like(y).index_put((rows,), gap)


def _nearest_other(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """How far each of some `rows` of `n x d` inputs lies from the nearest other, and which."""
    if len(rows) * len(x) <= _MOST_DISTANCES:
        return torch.cdist(x[rows], x).scatter(-1, rows.unsqueeze(-1), torch.inf).min(-1)
    found = KDTree(x.numpy(force=True)).query(x[rows].numpy(force=True), k=2)
    distance, index = map(x.new_tensor, found)
    # Of two at one input, either may come first.
    return distance[:, 1], index[:, 1].where(index[:, 1] != rows, index[:, 0]).long()


def _gap_to_others(own: Tensor, y: Tensor, source: Tensor, is_sound: Tensor) -> Tensor:
    """The gap of each `y`, were it of the source `own`, to the sources that take in its median.

    A search keeps the target's rows near the optimum, so they alone understate its range.
    """
    centre, gap = y[source == own].median(), torch.full_like(y, torch.inf)
    for each in source[source != own].unique():
        values = y[(source == each) & is_sound]
        low, high = values.aminmax()
        if 2 * low - high < centre < 2 * high - low:
            gap = gap.minimum((y - centre).abs() / (values - centre).abs().max())
    return gap


def _tail_chance(judgement: Judgement, x: Tensor, y: Tensor, rows: Tensor) -> Tensor:
    """How likely a reading at each of `m` inputs was to be as far out as `y`, on that side."""
    if judgement.bank is None:
        return torch.ones_like(y)
    centre, scale, freedom = judgement.bank.forecast(x, judgement.trend[rows])
    side = (y - judgement.warps.centre[-1]).sign().unsqueeze(-1)
    score = side * (judgement.warps(y.unsqueeze(-1)) - centre) / scale
    tails = y.new_tensor(stdtr(freedom, -score.numpy(force=True)))
    weights = (judgement.log_weight - judgement.log_weight.logsumexp((0, 1))).exp()
    return (weights.unsqueeze(-2) * tails).sum((0, 2))
