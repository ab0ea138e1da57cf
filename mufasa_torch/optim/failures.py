"""Where runs fail: the chance that a row works, from the rows that did and did not."""

from collections.abc import Mapping
from itertools import product

import torch
from torch import Tensor

from mufasa_torch.models.classifier import ProbitPosterior, fit_probit
from mufasa_torch.models.columns import Columns
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.utils.costs import Costs
from mufasa_torch.utils.rows import by_row, with_source, without_source

# Each hypothesis has an amplitude, a length scale over the unit cube's diagonal, and a correlation
# between the sources. Without amplitude, failures strike at random; with a small one, some do.
_SOFT, _SHARP = 1.5, 20.0
_HYPOTHESES = [(0.0, 1.0, 0.0), *product((_SOFT, _SHARP), (0.15, 0.6), (0.2, 0.999))]
# The share of its source's usual chance that makes a row safe. The bold bar holds where chances
# vary by luck, and while a cheap source can test an edge that a few failures may only feign.
_CAUTIOUS, _BOLD = 0.85, 0.45
_CONVINCING_FAILURES = 5
# A source that costs at most this share of the target's cost is worth sending ahead of it.
CHEAP_SHARE = 0.25
# Sources mostly fail for one cause, so that is the presumption.
_LOG_ODDS_OF_SHARING = 1.0
# Whatever the cause, the close neighbours of a failed row are suspect: this share of each range.
_SUSPECT_RADIUS = 0.05
# The model of the outcome is most hopeful where it has no data, by more than any mere chance
# outweighs. So the discount falls this steeply beyond the safe rows.
_STEEPNESS = 3e3
# The most rows of either kind that the classifier sees.
_MOST_ROWS = 128


def has_scouts(costs: Costs, domains: Mapping[int, Domain], structure: Columns) -> bool:
    """Whether a source on offer costs less than the target stands to lose at a doubtful row."""
    corner = structure.at_full_fidelity(next(iter(domains.values())).bounds[0])
    rows = [with_source(corner, each, structure.source_column) for each in domains]
    target, *others = costs(torch.stack([structure.at_target(corner), *rows])).flatten().tolist()
    return min(others) <= CHEAP_SHARE * target


class FailureModel:
    """A classifier over the inputs and sources, under the likeliest of a few hypotheses.

    Args:
        worked: The `batch x n x (d+1)` rows that gave a result.
        failed: The `batch x f x (d+1)` rows that did not.
        domain: The domain, on the `d` inputs.
        structure: The columns of a row.
        has_scouts: Whether a cheap source can go ahead of the target.
    """

    @torch.no_grad()
    def __init__(
        self, worked: Tensor, failed: Tensor, domain: Domain, structure: Columns, has_scouts: bool
    ) -> None:
        self._domain, self._structure = domain, structure
        failed = failed[..., -_MOST_ROWS:, :]
        worked = self._thinned(worked, failed)
        self._x, self._source = self._features(torch.cat([worked, failed], dim=-2))
        labels = self._x.new_ones(self._x.shape[-2])
        labels[worked.shape[-2] :] = -1
        self._failed = self._features(failed)

        hypotheses = self._x.new_tensor(_HYPOTHESES)
        hypotheses = hypotheses.view(len(hypotheses), *(1 for _ in self._x.shape[:-2]), -1)
        fits = fit_probit(self._covariance(self._x, self._source, hypotheses)[0], labels)
        log_odds = _LOG_ODDS_OF_SHARING * (hypotheses[..., 2] > 0.5)
        best = (fits.log_evidence + log_odds).argmax(0, keepdim=True)
        self._hypothesis = hypotheses.take_along_dim(best.unsqueeze(-1), dim=0)[0]
        amplitude, _, sharing = self._hypothesis.split(1, dim=-1)
        is_tested = has_scouts and failed.shape[-2] < _CONVINCING_FAILURES
        is_bold = (amplitude < _SHARP) | ((sharing > 0.5) & is_tested)
        self._bar = torch.full_like(amplitude, _CAUTIOUS).masked_fill(is_bold, _BOLD)
        weights, whitener = (
            part.take_along_dim(best[..., None, None], dim=0)[0] for part in fits[:2]
        )
        self._posterior = ProbitPosterior(weights, whitener, fits.log_evidence.gather(0, best)[0])

        # Each source's usual chance is that at the better of the inputs where any has worked.
        x = self._x[..., : worked.shape[-2], :]
        identity = torch.eye(len(structure.sources), dtype=x.dtype, device=x.device)
        usual = [self._log_chance(x, source.expand(*x.shape[:-1], -1)) for source in identity]
        self._log_usual = torch.stack(usual, dim=-1).quantile(0.75, dim=-2)

    def shared_risk(self, rows: Tensor) -> Tensor:
        """The chance that `r x batch x (d+1)` rows fail for a cause that other sources share."""
        x, source = self._features(rows.movedim(0, -2))
        log_share = self._log_chance(x, source) - by_row(self._log_usual, source)
        return (-log_share.clamp_max(0.0).expm1() * self._hypothesis[..., 2:]).movedim(-1, 0)

    def is_safe(self, rows: Tensor) -> Tensor:
        """Flags for the `r x batch x (d+1)` rows that lie in no region of failure."""
        x, source = self._features(rows.movedim(0, -2))
        return (self._log_chance(x, source) >= self._log_bar(source)).movedim(-1, 0)

    def log_discount(self, rows: Tensor) -> Tensor:
        """The log chance of `r x batch x (d+1)` rows, and far less where they are not safe."""
        x, source = self._features(rows.movedim(0, -2))
        log_chance = self._log_chance(x, source)
        wall = _STEEPNESS * (self._log_bar(source) - log_chance).relu().square()
        squares = (x.unsqueeze(-2) - self._failed[0].unsqueeze(-3)).square().sum(-1)
        exponent = squares / (2 * _SUSPECT_RADIUS**2 * self._domain.bounds.shape[-1])
        beside = (-torch.expm1(-exponent - 1e-12)).log() * (source @ self._failed[1].mT)
        return (log_chance - wall + beside.amin(-1)).movedim(-1, 0)

    def _log_bar(self, source: Tensor) -> Tensor:
        return self._bar.log() + by_row(self._log_usual, source)

    def _log_chance(self, x: Tensor, source: Tensor) -> Tensor:
        margin = self._posterior.margin(*self._covariance(x, source, self._hypothesis))
        return torch.special.log_ndtr(margin)

    def _covariance(self, x: Tensor, source: Tensor, hypothesis: Tensor) -> tuple[Tensor, Tensor]:
        """The `batch x q x n` covariance of rows with the data, and their `batch x q` variance.

        A linear term carries an edge on beyond the data, and a Matérn term lets it bend.
        """
        amplitude, length, sharing = hypothesis[..., None, None].unbind(-3)
        d = self._domain.bounds.shape[-1]
        inner, norm = x @ self._x.mT, x.square().sum(-1, keepdim=True)
        squares = norm + self._x.square().sum(-1).unsqueeze(-2) - 2 * inner
        distance = (3 * squares.clamp_min(1e-24) / d).sqrt() / length
        shape = 1 + 12 * inner / d + (1 + distance) * (-distance).exp()
        same = source @ self._source.mT
        cross = amplitude.square() * shape * (sharing + (1 - sharing) * same) + 1 + 0.25 * same
        return cross, (amplitude.square() * (2 + 12 * norm / d) + 1.25).squeeze(-1)

    def _features(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Inputs centred on the unit cube with categories as indicators, and the sources'."""
        structure, domain, rows = self._structure, self._domain, rows.double()
        inputs = without_source(rows, structure.source_column)
        unit = (inputs - domain.bounds.mean(0)) / domain.width
        if structure.lacked:
            unit = unit * without_source(structure.takes(rows), structure.source_column)
        numeric = [column for column in range(unit.shape[-1]) if column not in domain.categories]
        levels = [0.5 * each.one_hot(rows[..., column]) for column, each in structure.categories]
        source = structure.sources.one_hot(rows[..., structure.source_column])
        return torch.cat([unit[..., numeric], *levels], dim=-1), source

    def _thinned(self, worked: Tensor, failed: Tensor) -> Tensor:
        """At most `_MOST_ROWS` of the rows that worked, most of them near a failure."""
        surplus = worked.shape[-2] - _MOST_ROWS
        if surplus <= 0:
            return worked
        distance = torch.cdist(self._features(worked)[0], self._features(failed)[0]).amin(-1)
        ranks = torch.arange(_MOST_ROWS, device=worked.device)
        ranks = ranks + (surplus * (ranks / _MOST_ROWS) ** 3).long()
        return worked.take_along_dim(distance.argsort(-1)[..., ranks, None], dim=-2)
