"""The negative log posterior of the hyperparameters, with closed-form derivatives.

For `alpha = R^-1 y` and `G = (R^-1 - alpha alpha^T) / 2`, the gradient in a hyperparameter is
`sum(G * dR)`. The curvature is the average information matrix `U^T R^-1 U / 2`, whose columns
are `U = dR alpha` (Gilmour, Thompson and Cullis, Biometrics 1995). Neither needs more than
products of `n x n` matrices with thin ones.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.models.dense import Covariance, Points, Term
from mufasa_torch.models.levels import Levels
from mufasa_torch.models.newton import Evaluation
from mufasa_torch.models.priors import student_t_log_density, student_t_log_normaliser
from mufasa_torch.models.structure import Structure

# How many matrix entries to work on at once: what stays in a CPU's cache, or keeps a GPU busy.
_CHUNK_ENTRIES = {"cpu": 2**17, "other": 2**25}


class Data(NamedTuple):
    """Training data in the model's own units, as float64."""

    points: Points
    y: Tensor  # batch x n, in the fixed origin and unit of each source
    known_noise: Tensor  # batch x n
    log_jacobian: Tensor  # batch: what that change of units adds to the loss

    def flatten(self) -> "Data":
        """The same data with exactly one batch dimension."""
        batch_shape, n = self.y.shape[:-1], self.y.shape[-1]
        return Data(
            self.points.map(
                lambda part: part.expand(*batch_shape, -1, -1).reshape(
                    batch_shape.numel(), *part.shape[-2:]
                )
            ),
            self.y.reshape(-1, n),
            self.known_noise.expand_as(self.y).reshape(-1, n),
            self.log_jacobian.expand(batch_shape).reshape(-1),
        )

    def select(self, rows: Tensor) -> "Data":
        return Data(self.points.map(lambda part: part[rows]), *(part[rows] for part in self[1:]))


class Loss:
    """The loss of many hyperparameter vectors, each on the data of one replicate.

    Args:
        structure: The model's structure.
        data: Data with one batch dimension, the replicates.
    """

    def __init__(self, structure: Structure, data: Data) -> None:
        self.structure, self.data = structure, data
        (self._loc, self._width, self._df), self._has_prior = structure.priors(data.y)
        n = data.y.shape[-1]
        self._normaliser = student_t_log_normaliser(self._width, self._df) @ self._has_prior
        self._constant = 0.5 * n * math.log(2 * math.pi)
        self._chunk = max(1, _CHUNK_ENTRIES["cpu" if data.y.is_cpu else "other"] // n**2)

    def __call__(self, vector: Tensor, replicate: Tensor, order: int = 2) -> Evaluation:
        """Evaluate `b x P` vectors on the `b` replicates named, with derivatives up to `order`.

        A vector whose covariance cannot be factorised gets an infinite loss, and disturbs no other.
        """
        chunks = [
            _negative_log_likelihood(
                Covariance(self.structure, part), self.data.select(rows), order
            )
            for part, rows in zip(
                vector.split(self._chunk), replicate.split(self._chunk), strict=True
            )
        ]
        value, *derivatives = (
            parts[0] if len(parts) == 1 else torch.cat(parts) for parts in zip(*chunks, strict=True)
        )
        value = value + self.penalty(vector)
        if order > 0:
            deviation = vector - self._loc
            # The reweighted least-squares curvature, which stays positive in the prior's tails.
            weight = self._has_prior * (self._df + 1) / (self._df * self._width**2 + deviation**2)
            derivatives[0].addcmul_(weight, deviation)
            if order > 1:
                derivatives[1].diagonal(dim1=-2, dim2=-1).add_(weight)
        return Evaluation(value + self._constant - self._normaliser, *derivatives)

    def penalty(self, vector: Tensor) -> Tensor:
        """How far the log prior of `b x P` vectors lies below its peak."""
        return -student_t_log_density(vector - self._loc, self._width, self._df) @ self._has_prior

    def likelihood(self, vector: Tensor) -> Tensor:
        """The negative log likelihood of `replicates x P` vectors, one for each replicate."""
        replicates = torch.arange(len(vector), device=vector.device)
        return self(vector, replicates, order=0).value + self._normaliser - self.penalty(vector)


def _negative_log_likelihood(covariance: Covariance, data: Data, order: int) -> list[Tensor]:
    """The value less its constant, then the gradient and curvature as far as `order` asks."""
    points = data.points
    scale = points.take(covariance.scale)
    y = (data.y - covariance.mean) / scale
    known_noise = data.known_noise / scale.square()
    terms = covariance.terms(points, points, with_slope=order > 0)
    R = covariance.total(terms, points, points)
    R.diagonal(dim1=-2, dim2=-1).add_(points.take(covariance.noise()) + known_noise)

    # R is symmetric, and its transpose has the column-major layout that LAPACK works in.
    factor, failed = torch.linalg.cholesky_ex(R.mT)
    if failed.any():
        factor[failed > 0] = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
    whitened = torch.linalg.solve_triangular(factor, y.unsqueeze(-1), upper=False)
    log_determinant = (factor.diagonal(dim1=-2, dim2=-1) * scale.abs()).log().sum(-1)
    value = 0.5 * whitened.square().sum((-2, -1)) + log_determinant + data.log_jacobian
    value = value.masked_fill(failed > 0, math.inf)
    if order == 0:
        return [value]

    alpha = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    G = torch.cholesky_inverse(factor).mT.baddbmm_(alpha, alpha.mT, beta=0.5, alpha=-0.5)
    derivatives = _Derivatives(G, alpha, with_action=order > 1)
    derivatives.add_mean_and_scales(points.source, R, y, scale, known_noise)
    derivatives.add_kernel(covariance, points, terms)
    names = [name for name, block in covariance.structure.blocks.items() if block.initial]
    gradient = torch.cat([derivatives.gradient[name] for name in names], dim=-1)
    if order == 1:
        return [value, gradient]
    action = torch.cat([derivatives.action[name] for name in names], dim=-1)
    action = torch.linalg.solve_triangular(factor, action, upper=False)
    return [value, gradient, 0.5 * action.mT @ action]


class _Derivatives:
    """Collects `sum(G * dR)` (`b x size`) and `dR alpha` (`b x n x size`) for each block."""

    def __init__(self, G: Tensor, alpha: Tensor, with_action: bool) -> None:
        self.G, self.alpha, self.with_action = G, alpha, with_action
        self.G_diagonal = G.diagonal(dim1=-2, dim2=-1)
        self.gradient: dict[str, Tensor] = {}
        self.action: dict[str, Tensor] = {}

    def add_mean_and_scales(
        self, source: Tensor, R: Tensor, y: Tensor, scale: Tensor, known_noise: Tensor
    ) -> None:
        alpha = self.alpha.squeeze(-1)
        # A scale multiplies all of R but the known noise, and diag(G R) = (1 - alpha y) / 2.
        by_row = 1 - alpha * y - 2 * self.G_diagonal * known_noise
        by_source = (by_row.unsqueeze(-1) * source).sum(-2)
        self.gradient.update(
            mean=-(alpha / scale).sum(-1, keepdim=True),
            amplitude=by_source.sum(-1, keepdim=True),
            scale=by_source,
            sign=torch.zeros_like(by_source),
        )
        if self.with_action:
            action = source * (y - 2 * known_noise * alpha).unsqueeze(-1)
            action = action.baddbmm_(R, source * self.alpha)
            self.action.update(
                mean=math.sqrt(2) / scale.unsqueeze(-1),
                amplitude=action.sum(-1, keepdim=True),
                scale=action,
                sign=torch.zeros_like(action),
            )

    def add_kernel(self, covariance: Covariance, points: Points, terms: list[Term]) -> None:
        structure, source = covariance.structure, points.source
        weighted = [self.G * term.value for term in terms]
        for name, term, M in zip(
            ("lengthscale", "discrepancy_lengthscale"), terms, weighted, strict=False
        ):
            self._add_lengthscales(name, term, M)
        value, M = terms[0].value, weighted[0]
        if len(terms) > 1:
            self._add_discrepancy(covariance, source, terms[1].value, weighted[1])
            value, M = value + terms[1].value if self.with_action else value, M.add_(weighted[1])
        embeddings = [("", structure.sources)]
        embeddings += [(f"_{column}", levels) for column, levels in structure.categories]
        for (suffix, levels), positions, one_hot in zip(
            embeddings, covariance.positions, (source, *points.categories), strict=True
        ):
            self._add_embedding(suffix, levels, positions, one_hot, value, M)

        if (detail := terms[0].detail) is not None:
            self.gradient["detail"] = 2 * (self.G * detail).sum((-2, -1)).unsqueeze(-1)
            if self.with_action:
                self.action["detail"] = 2 * (detail @ self.alpha)

        # Each remaining hyperparameter is the log standard deviation of one source's own block.
        if covariance.offset is not None:
            twice = 2 * covariance.offset
            self.gradient["offset"] = twice * (source * (self.G @ source)).sum(-2)
            if self.with_action:
                self.action["offset"] = source * (twice.unsqueeze(-2) * (self.alpha.mT @ source))
        if covariance.learned_noise is not None:
            diagonal = 2 * source * covariance.learned_noise.unsqueeze(-2)
            diagonal = diagonal[..., list(structure.learned_noise)]
            self.gradient["noise"] = (self.G_diagonal.unsqueeze(-1) * diagonal).sum(-2)
            if self.with_action:
                self.action["noise"] = diagonal * self.alpha

    def _add_discrepancy(
        self, covariance: Covariance, source: Tensor, value: Tensor, weighted: Tensor
    ) -> None:
        """A source's own variance is a share of its block of the term; the rest is common."""
        assert covariance.discrepancy is not None and covariance.shared_discrepancy is not None
        share = covariance.discrepancy / (covariance.discrepancy + covariance.shared_discrepancy)
        own_block = source * share.unsqueeze(-2)
        by_source = 2 * (weighted @ source)
        own = by_source * own_block
        self.gradient["discrepancy"] = own.sum(-2)
        self.gradient["shared_discrepancy"] = (by_source - own).sum((-2, -1)).unsqueeze(-1)
        if self.with_action:
            by_source = 2 * (value @ (source * self.alpha))
            self.action["discrepancy"] = own = by_source * own_block
            self.action["shared_discrepancy"] = (by_source - own).sum(-1, keepdim=True)

    def _add_lengthscales(self, name: str, term: Term, weighted: Tensor) -> None:
        """`dR = slope * (f_i - f_j)^2`, with the square multiplied out."""
        assert term.slope is not None
        f, squared = term.features, term.features.square()
        M = weighted if term.slope is term.value else self.G * term.slope
        self.gradient[name] = 2 * (squared * M.sum(-1, keepdim=True) - f * (M @ f)).sum(-2)
        if self.with_action:
            moments = term.slope @ torch.cat([self.alpha, f * self.alpha, squared * self.alpha], -1)
            zeroth, first, second = moments.split([1, f.shape[-1], f.shape[-1]], dim=-1)
            self.action[name] = squared * zeroth - 2 * f * first + second

    def _add_embedding(
        self,
        suffix: str,
        levels: Levels,
        positions: Tensor,
        one_hot: Tensor,
        value: Tensor,
        weighted: Tensor,
    ) -> None:
        """Moving a level multiplies its row and column of the latent table by `exp(rate)`."""
        if len(levels) == 1:
            return
        moved = positions.unsqueeze(-1)
        # The real part is the rate in the log distance, the imaginary part that in the angle.
        rate = -2 * moved.conj() * (moved - positions.unsqueeze(-2))
        rates = torch.cat([rate.real, rate.imag], dim=-2)
        others = levels.others
        free = others + [len(levels) + position for position in others[1:]]
        rates, owners = rates[..., free, :], one_hot[..., others + others[1:]]
        names, split = (f"distance{suffix}", f"angle{suffix}"), [len(others), len(others) - 1]
        gradient = 2 * (rates * (owners.mT @ (weighted @ one_hot))).sum(-1)
        self.gradient.update(zip(names, gradient.split(split, dim=-1), strict=True))
        if self.with_action:
            by_level = value @ (one_hot * self.alpha)
            action = owners * (by_level @ rates.mT)
            action.addcmul_(one_hot @ rates.mT, by_level[..., others + others[1:]])
            self.action.update(zip(names, action.split(split, dim=-1), strict=True))
