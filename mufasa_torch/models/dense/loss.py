"""The negative log posterior of the hyperparameters, with closed-form derivatives.

For `alpha = R^-1 y` and `G = (R^-1 - alpha alpha^T) / 2`, the gradient in a hyperparameter is
`sum(G * dR)`. The curvature is the average information matrix `U^T R^-1 U / 2`, whose columns
are `U = dR alpha` (Gilmour, Thompson and Cullis, Biometrics 1995). `derivatives.py` has both.
"""

import math
from copy import copy

import torch
from torch import Tensor

from mufasa_torch.models.dense.bands import Bands
from mufasa_torch.models.dense.covariance import Covariance
from mufasa_torch.models.dense.derivatives import (
    add_bending,
    by_hyperparameter,
    times_alpha,
    times_matrix,
)
from mufasa_torch.models.encoding import TrainingData
from mufasa_torch.models.priors import student_t_log_density, student_t_log_normaliser
from mufasa_torch.models.structure import ModelStructure
from mufasa_torch.numerics.minimize import Evaluation
from mufasa_torch.numerics.workspace import Workspace

# How many matrix entries to work on at once: what stays in a CPU's cache, or keeps a GPU busy.
_CHUNK_ENTRIES = {"cpu": 2**17, "other": 2**25}


class Loss:
    """The loss of many hyperparameter vectors, each on the data of one replicate.

    Args:
        structure: The model's structure.
        data: Data with one batch dimension, the replicates.
        with_bending: Whether the curvature includes `add_bending`, as Newton steps need.
    """

    def __init__(
        self, structure: ModelStructure, data: TrainingData, with_bending: bool = False
    ) -> None:
        self.structure, self.data, self._with_bending = structure, data, with_bending
        (self._loc, self._width, self._df), self._has_prior = structure.priors(data.y)
        self._tails = self._has_prior * (self._df + 1), self._df * self._width**2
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
        pairs = zip(vector.split(self._chunk), replicate.split(self._chunk), strict=True)
        chunks = [self._negative_log_likelihood(part, rows, order) for part, rows in pairs]
        value, *derivatives = (
            parts[0] if len(parts) == 1 else torch.cat(parts) for parts in zip(*chunks, strict=True)
        )
        value = value + self.penalty(vector)
        if order > 0:
            deviation = vector - self._loc
            # The reweighted least-squares curvature, which stays positive in the prior's tails.
            weight = self._tails[0] / self._tails[1].addcmul(deviation, deviation)
            derivatives[0].addcmul_(weight, deviation)
            if order > 1:
                derivatives[1].diagonal(dim1=-2, dim2=-1).add_(weight)
        return Evaluation(value + self._constant - self._normaliser, *derivatives)

    def on(self, data: TrainingData) -> "Loss":
        """This loss on other data of the same shape. The two share their memory."""
        other = copy(self)
        other.data = data
        return other

    def penalty(self, vector: Tensor) -> Tensor:
        """How far the log prior of `b x P` vectors lies below its peak."""
        return -student_t_log_density(vector - self._loc, self._width, self._df) @ self._has_prior

    def likelihood(self, vector: Tensor) -> Tensor:
        """The negative log likelihood of `replicates x P` vectors, one for each replicate."""
        replicates = torch.arange(len(vector), device=vector.device)
        return self(vector, replicates, order=0).value + self._normaliser - self.penalty(vector)

    def _negative_log_likelihood(
        self, vector: Tensor, replicate: Tensor, order: int
    ) -> list[Tensor]:
        """The value less its constant, then the gradient and curvature as far as `order` asks."""
        covariance, data = Covariance(self.structure, vector), self.data
        if len(vector) > 1 or len(data.y) > 1:
            data = data.select(replicate)
        points, source = data.points, data.points.source
        scale = source @ covariance.scale.unsqueeze(-1)
        y = (data.y - covariance.mean).unsqueeze(-1) / scale
        known_noise = data.known_noise.unsqueeze(-1) / (scale * scale)
        noise = known_noise.baddbmm(source, covariance.noise().unsqueeze(-1))
        bands = Bands(covariance, points, order > 0, self._memory)
        bands.R.diagonal(dim1=-2, dim2=-1).add_(noise.squeeze(-1))

        # The transposes have the column-major layout that LAPACK works in.
        factor = self._memory.take("factor", bands.R.shape).mT
        failed = torch.empty_like(replicate, dtype=torch.int32)
        torch.linalg.cholesky_ex(bands.R.mT, out=(factor, failed))
        if failed.any():
            factor[failed > 0] = torch.eye(y.shape[-2], dtype=y.dtype, device=y.device)
            data = data._replace(log_jacobian=data.log_jacobian.masked_fill(failed > 0, math.inf))
        whitened = torch.linalg.solve_triangular(factor, y, upper=False)
        by_row = (factor.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) * scale).abs_().log_()
        value = by_row.addcmul_(whitened, whitened, value=0.5).sum((-2, -1)) + data.log_jacobian
        if order == 0:
            return [value]

        alpha = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)
        if order > 1:
            sums = times_alpha(covariance, points, bands, alpha)
            # A scale multiplies its source's rows and columns of R, but not the known noise.
            own = y + (noise - 2 * known_noise) * alpha
            if covariance.offset is not None:
                own = own + sums.by_source * covariance.offset.unsqueeze(-2)
            by_scale = sums.by_level[..., : source.shape[-1]].sum(1).addcmul_(source, own)
            action = by_hyperparameter(covariance, points, sums, math.sqrt(2) / scale, by_scale)
            action = torch.linalg.solve_triangular(factor, action, upper=False)

        # R has served its purpose, so G takes its memory.
        G = torch.cholesky_inverse(factor, out=bands.R.mT).mT
        sums = times_matrix(
            covariance, points, bands, G.baddbmm_(alpha, alpha.mT, beta=0.5, alpha=-0.5)
        )
        # The diagonal of `G R` is `(1 - alpha y) / 2`.
        by_scale = source * (1 - alpha * y).addcmul_(sums.diagonal, known_noise, value=-2)
        gradient = by_hyperparameter(covariance, points, sums, -alpha / scale, by_scale).sum(-2)
        if order == 1:
            return [value, gradient]
        curvature = 0.5 * (action.mT @ action)
        if self._with_bending:
            add_bending(curvature, covariance, points, sums, gradient)
        return [value, gradient, curvature]
