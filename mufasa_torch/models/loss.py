"""The negative log posterior of the hyperparameters, with closed-form derivatives.

For `alpha = R^-1 y` and `G = (R^-1 - alpha alpha^T) / 2`, the gradient in a hyperparameter is
`sum(G * dR)`. The curvature is the average information matrix `U^T R^-1 U / 2`, whose columns
are `U = dR alpha` (Gilmour, Thompson and Cullis, Biometrics 1995). `derivatives.py` has both.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mufasa_torch.models.dense import Covariance
from mufasa_torch.models.derivatives import by_hyperparameter, times_alpha, times_matrix
from mufasa_torch.models.newton import Evaluation
from mufasa_torch.models.points import Points
from mufasa_torch.models.priors import student_t_log_density, student_t_log_normaliser
from mufasa_torch.models.structure import Structure
from mufasa_torch.models.workspace import Workspace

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
        self._memory = Workspace(data.y)

    @torch.no_grad()
    def __call__(self, vector: Tensor, replicate: Tensor, order: int = 2) -> Evaluation:
        """Evaluate `b x P` vectors on the `b` replicates named, with derivatives up to `order`.

        A vector whose covariance cannot be factorised gets an infinite loss, and disturbs no other.
        """
        chunks = [
            _negative_log_likelihood(
                Covariance(self.structure, part), self.data.select(rows), order, self._memory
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


def _negative_log_likelihood(
    covariance: Covariance, data: Data, order: int, memory: Workspace
) -> list[Tensor]:
    """The value less its constant, then the gradient and curvature as far as `order` asks."""
    points = data.points
    scale = points.take(covariance.scale)
    y = (data.y - covariance.mean) / scale
    known_noise = data.known_noise / scale.square()
    anchors = covariance.anchors(points)
    terms = covariance.terms(points, anchors, order > 0, memory)
    R = covariance.total(terms, points, anchors, memory)
    R.diagonal(dim1=-2, dim2=-1).add_(points.take(covariance.noise()) + known_noise)

    # R is symmetric, and its transpose has the column-major layout that LAPACK works in.
    factor, inverse = (memory.take(name, R.shape).mT for name in ("factor", "inverse"))
    failed = R.new_empty(len(R), dtype=torch.int32)
    torch.linalg.cholesky_ex(R.mT, out=(factor, failed))
    if failed.any():
        factor[failed > 0] = torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
    whitened = torch.linalg.solve_triangular(factor, y.unsqueeze(-1), upper=False)
    log_determinant = (factor.diagonal(dim1=-2, dim2=-1) * scale.abs()).log().sum(-1)
    value = 0.5 * whitened.square().sum((-2, -1)) + log_determinant + data.log_jacobian
    value = value.masked_fill(failed > 0, math.inf)
    if order == 0:
        return [value]

    alpha = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
    y, scale, known_noise = y.unsqueeze(-1), scale.unsqueeze(-1), known_noise.unsqueeze(-1)
    curvature = []
    if order > 1:
        # A scale multiplies all of R but the known noise.
        by_scale = (points.source * (y - 2 * known_noise * alpha)).baddbmm_(
            R, points.source * alpha
        )
        sums = times_alpha(points, terms, alpha)
        action = by_hyperparameter(covariance, points, sums, math.sqrt(2) / scale, by_scale)
        action = torch.linalg.solve_triangular(factor, action, upper=False)
        curvature.append(0.5 * action.mT @ action)

    G = torch.cholesky_inverse(factor, out=inverse).mT.baddbmm_(
        alpha, alpha.mT, beta=0.5, alpha=-0.5
    )
    sums = times_matrix(points, terms, G)
    # The diagonal of `G R` is `(1 - alpha y) / 2`.
    by_scale = points.source * (1 - alpha * y - 2 * sums.diagonal * known_noise)
    gradient = by_hyperparameter(covariance, points, sums, -alpha / scale, by_scale).sum(-2)
    return [value, gradient, *curvature]
