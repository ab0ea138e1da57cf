"""The model's covariance on plain tensors, shared by the fit and by prediction.

With `a` the signed scale of each source, the covariance of two rows is `a a' R`, where

    R = categories * latent(s, s') * (k + detail + (c^2 + [s = s'] d_s^2) k_d) + [s = s'] t_s^2

and `k`, `detail` and `k_d` are kernels on the continuous inputs.

`modules.py` builds the same covariance from GPyTorch kernels, whose lazy operators cost several
times the arithmetic at the sizes that adaptive sampling works at.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.models.detail_kernel import FINENESS
from mufasa_torch.models.latent_kernel import embed, latent_correlation, look_up
from mufasa_torch.models.rows import by_row
from mufasa_torch.models.structure import Structure

# Correlations below exp(-100) are zero to any use, and their products would be slow denormals.
_SMALLEST_EXPONENT = -100.0


class Points(NamedTuple):
    """Rows of a transformed `batch x n x (d+1)` tensor, split by the kind of column."""

    x: Tensor  # batch x n x continuous inputs, centred on the unit cube
    source: Tensor  # batch x n x sources, one-hot
    categories: tuple[Tensor, ...]  # each batch x n x levels, one-hot

    @classmethod
    def of(cls, X: Tensor, structure: Structure) -> "Points":
        return cls(
            X[..., list(structure.continuous)] - 0.5,
            structure.sources.one_hot(X[..., structure.source_column]),
            tuple(levels.one_hot(X[..., column]) for column, levels in structure.categories),
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "Points":
        return Points(
            function(self.x), function(self.source), tuple(map(function, self.categories))
        )

    def extend(self, other: "Points") -> "Points":
        """These rows, followed by those of `other`."""
        pairs = zip(
            (self.x, self.source, *self.categories),
            (other.x, other.source, *other.categories),
            strict=True,
        )
        x, source, *categories = (torch.cat(pair, dim=-2) for pair in pairs)
        return Points(x, source, tuple(categories))

    def take(self, by_source: Tensor) -> Tensor:
        """Spread `batch x sources` values over the `batch x n` rows."""
        return by_row(by_source, self.source)


class Term(NamedTuple):
    """One stationary term of `R` between two sets of points."""

    value: Tensor  # batch x n x m
    slope: Tensor | None  # times the squared scaled difference in an input: d value / d log length
    features: Tensor  # batch x n x continuous inputs: the first set over the length scales
    detail: Tensor | None = None  # batch x n x m: the part of the value that is fine detail


class Covariance:
    """`R` and the noise, for a `batch x P` hyperparameter vector.

    Attributes:
        mean: The `batch x 1` constant mean.
        scale: `batch x sources`, the signed `a`.
        positions: Complex latent positions of the sources, then of each categorical column.
        tables: The latent correlations that go with `positions`.
        detail, shared_discrepancy: `batch x 1` variances relative to `a^2`, or `None`.
        discrepancy, offset, learned_noise: `batch x sources` variances relative to `a^2`, or
            `None` where the model has no such term.
    """

    def __init__(self, structure: Structure, vector: Tensor) -> None:
        self.structure = structure
        raw = structure.split(vector)
        shape = (*vector.shape[:-1], len(structure.sources))
        self.mean = raw["mean"]
        log_scale = raw["amplitude"] + raw["scale"] if "scale" in raw else raw["amplitude"]
        self.scale = log_scale.exp().expand(shape)
        if "sign" in raw:
            self.scale = self.scale * raw["sign"]

        self.positions = [embed(raw["distance"], raw["angle"], structure.sources.reference)]
        self.positions += [
            embed(raw[f"distance_{column}"], raw[f"angle_{column}"], levels.reference)
            for column, levels in structure.categories
        ]
        self.tables = [latent_correlation(positions) for positions in self.positions]

        self.detail, self.discrepancy, self.offset, self.learned_noise = (
            (2 * raw[name]).exp() if name in raw else None
            for name in ("detail", "discrepancy", "offset", "noise")
        )
        if self.learned_noise is not None and self.learned_noise.shape != shape:
            learned, self.learned_noise = self.learned_noise, vector.new_zeros(shape)
            self.learned_noise[..., list(structure.learned_noise)] = learned

        self._stationary = [(raw["lengthscale"].exp().unsqueeze(-2), self.tables[0])]
        self.shared_discrepancy = None
        if self.discrepancy is not None:
            self.shared_discrepancy = (2 * raw["shared_discrepancy"]).exp()
            shared = self.shared_discrepancy.unsqueeze(-1) * self.tables[0]
            lengthscale = raw["discrepancy_lengthscale"].exp().unsqueeze(-2)
            self._stationary.append((lengthscale, shared + self.discrepancy.diag_embed()))

    def terms(self, first: Points, second: Points, with_slope: bool = False) -> list[Term]:
        """The shared term of `R` and, where the model has one, the discrepancy term."""
        categories = [
            look_up(*operands)
            for operands in zip(self.tables[1:], first.categories, second.categories, strict=True)
        ]
        terms: list[Term] = []
        for lengthscale, table in self._stationary:
            weight = math.prod(categories, start=look_up(table, first.source, second.source))
            features = first.x / lengthscale
            exponent = _half_squared_distance(
                features, features if second is first else second.x / lengthscale
            )
            value, slope = self._profile(exponent, weight, with_slope)
            detail = None
            if self.detail is not None and not terms:
                detail = (FINENESS**2 * exponent).clamp_(_SMALLEST_EXPONENT, 0.0).exp_()
                detail = (detail * weight).mul_(self.detail.unsqueeze(-1))
                slope = None if slope is None else slope.add(detail, alpha=FINENESS**2)
                value = value + detail
            terms.append(Term(value, slope, features, detail))
        return terms

    def total(self, terms: list[Term], first: Points, second: Points) -> Tensor:
        """Add up `terms` and the offsets to the `batch x n x m` matrix `R`, in new memory."""
        if self.offset is None:
            total = terms[0].value.clone()
        else:
            total = (first.source * self.offset.unsqueeze(-2)) @ second.source.mT
            total = total.add_(terms[0].value)
        return total.add_(terms[1].value) if len(terms) > 1 else total

    def __call__(self, first: Points, second: Points) -> Tensor:
        return self.total(self.terms(first, second), first, second)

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
        return (self.tables[0] + own.diag_embed()) * weight.unsqueeze(-1) * weight.unsqueeze(-2)

    def _shared_variance(self) -> Tensor:
        """The `batch x sources` part of the diagonal of `R` that the latent kernel shares."""
        parts = [part for part in (self.detail, self.shared_discrepancy) if part is not None]
        return sum(parts, start=torch.ones_like(self.scale))

    def _profile(
        self, exponent: Tensor, weight: Tensor, with_slope: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The value and slope of `weight` times the kernel, at `exponent = -r^2 / 2`."""
        if self.structure.kernel == "rbf":
            value = exponent.clamp(_SMALLEST_EXPONENT, 0.0).exp_() * weight
            return value, value if with_slope else None
        # The floor keeps the gradient of the root finite where two points coincide.
        distance = (-10 * exponent).clamp_(1e-30, _SMALLEST_EXPONENT**2).sqrt_()
        decay = (-distance).exp_() * weight
        linear = torch.addcmul(decay, decay, distance)
        value = torch.addcmul(linear, decay * distance, distance, value=1 / 3)
        return value, linear.mul_(5 / 3) if with_slope else None


def _half_squared_distance(first: Tensor, second: Tensor) -> Tensor:
    """Minus half the squared distance of `n` to `m` rows, in one matrix product."""
    first_norm = -0.5 * first.square().sum(-1, keepdim=True)
    second_norm = first_norm if second is first else -0.5 * second.square().sum(-1, keepdim=True)
    left = torch.cat([first, first_norm, torch.ones_like(first_norm)], dim=-1)
    right = torch.cat([second, torch.ones_like(second_norm), second_norm], dim=-1)
    return left @ right.mT
