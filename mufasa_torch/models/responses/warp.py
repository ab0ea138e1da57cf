"""Monotone maps of a source's response, from none to the logarithm, and the choice among them."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.models.responses.bank import Bank
from mufasa_torch.utils.checks import DataError, check_choice

# How far the pole of a logarithm lies beyond the responses, over their median's distance from them.
_GAPS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
# The log prior odds against a logarithm, against any other warp, and against leaving the warp of
# the source before.
_AGAINST_LOG, _AGAINST_OTHER, _AGAINST_CHANGE = 1.0, 4.0, 3.0
# Further odds against a warp that is to be acted on: a slight gain is not worth a changing model.
_CAUTION = 2.0
_FEWEST_ROWS = 4
_MOST_ROWS = 64
_SHORT_OF_THE_POLE = 1e-12


class Warp(NamedTuple):
    """`z = centre + log(1 + bend (y - centre)) / bend`, which has a slope of 1 at `centre`.

    A `bend` of 0 changes nothing, and `1 / centre` gives the logarithm. A positive one draws in
    an upper tail, and a negative one a lower tail. Where `bend (z - centre)` exceeds a `reach`, it
    goes on as a line. The fields broadcast with the responses.
    """

    centre: Tensor
    bend: Tensor
    reach: Tensor | None = None

    def __call__(self, y: Tensor) -> Tensor:
        """The warped responses: infinite at the pole, and beyond it."""
        stretch = (self._divisor * (y - self.centre)).clamp_min(-1.0)
        bent = stretch.log1p()
        if self.reach is not None:
            trusted = bent.minimum(self.reach)
            line = trusted + (stretch - trusted.expm1()) * (-trusted).exp()
            bent = line.where(bent > self.reach, bent)
        return torch.where(self.bend == 0, y, self.centre + bent / self._divisor)

    def of_limits(self, y: Tensor) -> Tensor:
        """The same, but finite for every finite value. One beyond the pole is put just short."""
        nearest = self.centre + (_SHORT_OF_THE_POLE - 1) / self._divisor
        is_beyond = (self.bend * (y - self.centre) < _SHORT_OF_THE_POLE - 1) & y.isfinite()
        return self(nearest.where(is_beyond, y))

    def inverse(self, z: Tensor) -> Tensor:
        bent = self.bend * (z - self.centre)
        trusted = bent if self.reach is None else bent.minimum(self.reach)
        stretch = trusted.expm1() + (bent - trusted) * trusted.exp()
        return torch.where(self.bend == 0, z, self.centre + stretch / self._divisor)

    def slope(self, y: Tensor) -> Tensor:
        """`dz / dy`."""
        growth = 1 + self.bend * (y - self.centre)
        return 1 / (growth if self.reach is None else growth.minimum(self.reach.exp()))

    @property
    def is_logarithm(self) -> Tensor:
        """Flags for the warps whose pole lies at zero."""
        return (self.bend * self.centre - 1).abs() < 1e-6

    @classmethod
    def joined(cls, warps: Sequence["Warp"]) -> "Warp":
        """Several side by side, along the last dimension."""
        reaches = [w.centre + math.inf if w.reach is None else w.reach for w in warps]
        parts = [w.centre for w in warps], [w.bend for w in warps], reaches
        return cls(*(torch.cat(part, dim=-1) for part in parts))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Warp":
        reach = None if self.reach is None else function(self.reach)
        return Warp(function(self.centre), function(self.bend), reach)

    def at(self, index: Tensor | int) -> "Warp":
        """Some of these warps, such as that of each row's source."""
        return self.map(lambda part: part[index])

    @property
    def _divisor(self) -> Tensor:
        return self.bend + (self.bend == 0)


class Judgement(NamedTuple):
    """How well each warp suits one source."""

    source: int
    warps: Warp  # each field holds a value for each option
    log_weight: Tensor  # kernels x options
    bank: Bank | None  # None where the rows are too few, so that there is one option
    trend: Tensor  # all rows x k: the constant, and what the sources before predict

    @property
    def best(self) -> int:
        return int(self.log_weight.logsumexp(0).argmax())


def choose_warps(name: str, x: Tensor, y: Tensor, source: Tensor, count: int) -> Warp:
    """The `batch x count` warps that `name` asks for, given a batch of `learn_warps`' arguments."""
    check_choice("warp", name, ("auto", "log", "none"))
    if name == "none":
        return Warp(y.new_zeros(*y.shape[:-1], count), y.new_zeros(*y.shape[:-1], count))
    if name == "log" and y.min() <= 0:
        raise DataError(
            f"`train_Y` holds {y.min():g}, which has no logarithm. The warp 'auto' can shift one."
        )
    data = (part.reshape(-1, *part.shape[y.dim() - 1 :]) for part in (x, y, source))
    each = [
        logarithms(own, count) if name == "log" else learn_warps(inputs, own, sources, count)
        for inputs, own, sources in zip(*data, strict=True)
    ]
    return _stack(each).map(lambda part: part.view(*y.shape[:-1], count))


def learn_warps(x: Tensor, y: Tensor, source: Tensor, count: int) -> Warp:
    """The most probable warp of each of `count` sources.

    Args:
        x: `n x d` inputs in the unit cube, with a column for each level of a category.
        y: The `n` responses.
        source: The position of each row's source.
        count: The number of sources.
    """
    judgements = judge_warps(x, y, source, torch.ones_like(y, dtype=torch.bool), _CAUTION)
    chosen = {each.source: each.warps.at(each.best) for each in judgements}
    # A source without rows follows the one with most.
    return _stack([chosen.get(each, next(iter(chosen.values()))) for each in range(count)])


def logarithms(y: Tensor, count: int) -> Warp:
    """The logarithm for each of `count` sources, whose responses `y` are all positive."""
    centre = y.min().expand(count)  # About any other, rounding could put it at the pole.
    return Warp(centre, 1 / centre)


def judge_warps(
    x: Tensor, y: Tensor, source: Tensor, used: Tensor, caution: float = 0.0
) -> Iterator[Judgement]:
    """Weigh the warps of each source on its `used` rows, from the source with most rows down.

    Each is regressed on those before it, so that a warp gains by making that relation linear.
    `caution` adds to the log odds against a warp that no source before has.
    """
    trend, before = torch.ones_like(y).unsqueeze(-1), None
    ids, counts = source[used].unique(return_counts=True)
    for each in ids[counts.argsort(descending=True, stable=True)].tolist():
        rows = ((source == each) & used).nonzero()[:, 0]
        warps, log_prior = _options(y[rows], before, caution)
        rows = rows[:: math.ceil(len(rows) / _MOST_ROWS)]
        if len(log_prior) == 1 or not _can_judge(y[rows]):
            judgement = Judgement(each, warps, log_prior[None], None, trend)
        else:
            own, columns = y[rows, None], trend[:, : max(1, len(rows) - _FEWEST_ROWS + 1)]
            versions = warps(own)
            bank = Bank(x[rows], versions, columns[rows])
            # The trend takes up a share of the rows, and with it that share of the Jacobian.
            jacobian = bank.freedom * warps.slope(own).log().mean(0)
            log_weight = bank.log_evidence + jacobian + log_prior
            judgement = Judgement(each, warps, log_weight, bank, columns)
            if len(ids) > 1:
                best = judgement.best
                # A source says the same everywhere along an input that it lacks, or never varied.
                seen = x.where(x[rows].std(0) > 0, x[rows[0]])
                mean = bank.mean(seen, columns, int(log_weight[:, best].argmax()), best)
                mean = (mean - versions[:, best].mean()) / versions[:, best].std()
                trend = torch.column_stack([trend, mean])
        yield judgement
        before = _Precedent(warps.at(judgement.best), y[(source == each) & used])


class _Precedent(NamedTuple):
    warp: Warp
    y: Tensor


def _options(y: Tensor, before: _Precedent | None, caution: float) -> tuple[Warp, Tensor]:
    """The warps that a source's responses allow, and their log prior."""
    centre, low, high = y.median(), y.min(), y.max()
    none = Warp(centre, torch.zeros_like(centre))
    is_led = before is not None and bool(before.warp.bend != 0)
    options = [(_followed(y, before), 0.0)] if before is not None and is_led else []
    options = [option for option in options if option[0](y).isfinite().all()]
    if not _can_judge(y):
        return _stack([options[0][0] if options else none]), y.new_zeros(1)
    options.append((none, _AGAINST_CHANGE * is_led))
    change = caution * (not is_led) + _AGAINST_CHANGE * (before is not None)
    # Rounding puts a value at the pole if it is over 16 decades below the centre.
    if (low > 0 or high < 0) and (logarithm := Warp(centre, 1 / centre))(y).isfinite().all():
        options.append((logarithm, _AGAINST_LOG + change))
    for end in (low, high):
        # Where many responses tie at one end, a pole next to it would win by its Jacobian alone.
        is_tied = (y == end).sum() > max(1, len(y) // 10)
        gaps = [gap for gap in _GAPS if end != centre and (gap >= 1 or not is_tied)]
        bends = (1 / ((1 + gap) * (centre - end)) for gap in gaps)
        options += [(Warp(centre, bend), _AGAINST_OTHER + change) for bend in bends]
    warps, against = zip(*options, strict=True)
    return _stack(warps), -y.new_tensor(against)


def _followed(y: Tensor, before: _Precedent) -> Warp:
    """The warp of the source before, moved only if `y` would reach its pole."""
    centre, bend, _ = before.warp
    if (bend * (y - centre)).min() > -1 + 1e-9:
        return before.warp
    end = torch.min if bend > 0 else torch.max
    return Warp(centre + end(y) - end(before.y), bend)


def _can_judge(y: Tensor) -> bool:
    return len(y) >= _FEWEST_ROWS and bool(y.std() > 1e-9 * y.abs().max())


def _stack(warps: Sequence[Warp]) -> Warp:
    return Warp(torch.stack([w.centre for w in warps]), torch.stack([w.bend for w in warps]))
