"""The model's covariance on plain tensors, shared by the fit and by prediction.

With `a` the signed scale of each source, the covariance of two rows is `a a' R`, where

    R = categories * latent(s, s') * (k + detail + (c^2 + [s = s'] d_s^2) k_d) + [s = s'] t_s^2

and `k`, `detail` and `k_d` are kernels on the continuous inputs. The first term holds `k` and the
detail, and the second `k_d`. Both are computed at once, along a dimension of terms.

`module_tree.py` builds the same covariance from GPyTorch kernels, whose lazy operators cost several
times the arithmetic at the sizes that adaptive sampling works at.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.kernels.detail import FINENESS
from mufasa_torch.kernels.latent import log_correlation
from mufasa_torch.models.dense.unpack import Q_FACTOR, unpack
from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.structure import DEVIATIONS, ModelStructure
from mufasa_torch.numerics.workspace import Workspace

# Correlations below exp(-100) are zero to any use, and their products would be slow denormals.
_LARGEST_DECAY = 100.0
# Exponents are kept in bits, since `exp2` is up to 2.5 times as fast as `exp`.
_BITS = 1 / math.log(2)
_STEEPNESS = {"rbf": 1.0, "matern": 1 / 6}


class Features(NamedTuple):
    """`n` points as the columns that `Anchors` multiply."""

    powers: Tensor  # batch x n x (1 + 2 inputs): `EncodedRows.powers`
    levels: Tensor  # batch x n x all levels: `EncodedRows.levels`
    source: Tensor  # batch x n x sources

    @classmethod
    def of(cls, points: EncodedRows) -> "Features":
        return cls(points.powers(), points.levels(), points.source)


class Anchors(NamedTuple):
    """`m` points as matrices, whose products with other points' features give what `R` needs."""

    distance: Tensor  # batch x terms x (1 + 2 inputs) x m: `Features.powers` times this is `q`
    log_weight: Tensor  # batch x terms x all levels x m: for `Features.levels`, in bits
    offset: Tensor | None  # batch x sources x m: for `Features.source`

    def after(self, start: int) -> "Anchors":
        """Those from the index `start` on."""
        offset = None if self.offset is None else self.offset[..., start:]
        return Anchors(self.distance[..., start:], self.log_weight[..., start:], offset)


class Terms(NamedTuple):
    """The stationary terms of `R` between `n` points and `m` anchors."""

    value: Tensor  # batch x terms x n x m
    slope: Tensor | None  # the same shape: `-d value / d q`, over `Covariance.steepness`
    detail: Tensor | None  # batch x 1 x n x m: the first term's detail, over its variance


class Covariance:
    """`R` and the noise, for a `batch x P` hyperparameter vector.

    Attributes:
        mean: The `batch x 1` constant mean.
        scale: `batch x sources`, the signed `a`.
        rates: `batch x terms x inputs`: what a squared difference in each input adds to `q`.
        steepness: The factor that `Terms.slope` leaves out.
        positions: Complex latent positions of the sources, then of each categorical column.
        log_separations: For each of those, `batch x 1` or `None`.
        detail, shared_discrepancy: `batch x 1` variances relative to `a^2`, or `None`.
        discrepancy, offset, learned_noise: `batch x sources` variances relative to `a^2`, or
            `None` where the model has no such term.
    """

    def __init__(self, structure: ModelStructure, vector: Tensor) -> None:
        self.structure, self.steepness = structure, _STEEPNESS[structure.kernel]
        parts = unpack(structure, vector)
        self.mean = parts["mean"]
        self.scale = parts["scale"] * parts["sign"] if "sign" in parts else parts["scale"]
        self.detail, self.discrepancy, self.shared_discrepancy, self.offset, self.learned_noise = (
            map(parts.get, DEVIATIONS)
        )
        terms = 1 if self.discrepancy is None else 2
        self.rates = parts["rates"].view(
            *vector.shape[:-1], terms, parts["rates"].shape[-1] // terms
        )

        suffixes = structure.embeddings
        self.positions = [torch.polar(parts[f"radius{s}"], parts[f"angle{s}"]) for s in suffixes]
        self.log_separations = [parts.get(f"separation{suffix}") for suffix in suffixes]
        tables = list(map(log_correlation, self.positions, self.log_separations))
        by_term = [tables[0]]
        if self.discrepancy is not None and self.shared_discrepancy is not None:
            variance = self.shared_discrepancy.unsqueeze(-1) + self.discrepancy.diag_embed()
            by_term.append(tables[0] + variance.log())
        self._log_tables = [
            torch.stack(each, dim=-3) * _BITS
            for each in (by_term, *([table] * terms for table in tables[1:]))
        ]

    def anchors(self, points: EncodedRows) -> Anchors:
        """Prepare `points` for any number of covariances with other points."""
        x, rates = points.x.mT.unsqueeze(-3), self.rates.unsqueeze(-1)
        linear = rates * x
        constant = (linear * x).sum(-2, keepdim=True)
        distance = torch.cat([constant, -2.0 * linear, rates.expand_as(linear)], dim=-2)
        log_weight, *categories = (
            table @ one_hot.mT.unsqueeze(-3)
            for table, one_hot in zip(
                self._log_tables, (points.source, *points.categories), strict=True
            )
        )
        if categories:
            log_weight = torch.cat([log_weight, *categories], dim=-2)
        offset = None if self.offset is None else self.offset.unsqueeze(-1) * points.source.mT
        return Anchors(distance, log_weight, offset)

    def terms(
        self,
        points: Features,
        anchors: Anchors,
        with_slope: bool = False,
        memory: Workspace | None = None,
    ) -> Terms:
        """The terms of `R`. They are differentiable unless `memory` is given."""
        *batch_shape, n, _ = points.powers.shape
        terms, _, m = anchors.distance.shape[-3:]

        def out(name: str, count: int = terms) -> Tensor | None:
            return None if memory is None else memory.take(name, (*batch_shape, count, n, m))

        for_q, is_rbf = out("q"), self.structure.kernel == "rbf"
        q = torch.matmul(points.powers.unsqueeze(-3), anchors.distance, out=for_q)
        log_weight = torch.matmul(points.levels.unsqueeze(-3), anchors.log_weight, out=out("log"))
        # The floor keeps the gradient of the root finite where two points coincide.
        q = q.clamp_(1e-30, _LARGEST_DECAY if is_rbf else _LARGEST_DECAY**2)

        detail, fineness = None, FINENESS**2 / (2 * Q_FACTOR[self.structure.kernel])
        if self.detail is not None:
            rate = _BITS * fineness
            detail = torch.sub(_first(log_weight), _first(q), alpha=rate, out=out("detail", 1))
            detail = detail.clamp_min_(-_BITS * _LARGEST_DECAY).exp2_()

        # With `memory`, the value takes the place of `q`, and the slope that of the root.
        if is_rbf:
            value = slope = log_weight.sub_(q, alpha=_BITS).exp2_()
            if detail is not None:
                value = torch.mul(slope, 1.0, out=for_q)
        else:
            # These two operations take less time than `sqrt`.
            for_root = out("root")
            root = torch.mul(torch.rsqrt(q, out=for_root), q, out=for_root)
            decay = log_weight.sub_(root, alpha=_BITS).exp2_()
            slope = torch.addcmul(decay, decay, root, out=for_root)
            value = torch.addcmul(slope, decay, q, value=1 / 3, out=for_q)
        if detail is not None and self.detail is not None:
            variance = self.detail.view(*self.detail.shape, 1, 1)
            _first(value).addcmul_(detail, variance)
            if with_slope:
                _first(slope).addcmul_(detail, variance, value=fineness / self.steepness)
        return Terms(value, slope if with_slope else None, detail)

    def total(
        self, terms: Terms, points: Features, anchors: Anchors, out: Tensor | None = None
    ) -> Tensor:
        """Add up `terms` and the offsets to the `batch x n x m` matrix `R`."""
        first, *others = terms.value.unbind(-3)
        if anchors.offset is None:
            total = torch.mul(first, 1.0, out=out)
        else:
            total = torch.matmul(points.source, anchors.offset, out=out).add_(first)
        return total.add_(others[0]) if others else total

    def __call__(self, points: EncodedRows, others: EncodedRows | Anchors) -> Tensor:
        anchors = self.anchors(others) if isinstance(others, EncodedRows) else others
        features = Features.of(points)
        return self.total(self.terms(features, anchors), features, anchors)

    def variance(self) -> Tensor:
        """The `batch x sources` diagonal of `R`."""
        own = [part for part in (self.discrepancy, self.offset) if part is not None]
        return sum(own, start=self._shared_variance())

    def noise(self) -> Tensor:
        """The `batch x sources` learned noise and nugget, relative to `a^2`."""
        if self.learned_noise is None:
            return torch.full_like(self.scale, self.structure.nugget)
        return self.learned_noise + self.structure.nugget

    def source_correlation(self, with_noise: bool = False) -> Tensor:
        """The `batch x sources x sources` correlation at one input, offsets aside."""
        own = torch.zeros_like(self.scale) if self.discrepancy is None else self.discrepancy
        own = own + self.noise() if with_noise else own
        own = own / self._shared_variance()
        weight = self.scale.sign() * (1 + own).rsqrt()
        latent = log_correlation(self.positions[0]).exp()
        return (latent + own.diag_embed()) * weight.unsqueeze(-1) * weight.unsqueeze(-2)

    def _shared_variance(self) -> Tensor:
        """The `batch x sources` part of the diagonal of `R` that the latent kernel shares."""
        parts = [part for part in (self.detail, self.shared_discrepancy) if part is not None]
        return sum(parts, start=torch.ones_like(self.scale))


def _first(terms: Tensor) -> Tensor:
    return terms.narrow(-3, 0, 1)
