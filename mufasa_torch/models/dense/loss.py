"""The negative log posterior of the hyperparameters, with closed-form derivatives.

For `alpha = R^-1 y` and `G = (R^-1 - alpha alpha^T) / 2`, the gradient in a hyperparameter is
`sum(G * dR)`. The curvature is the average information matrix `U^T R^-1 U / 2`, whose columns
are `U = dR alpha` (Gilmour, Thompson and Cullis, Biometrics 1995). `derivatives.py` has both.
"""

import math

import torch
from torch import Tensor

from mufasa_torch.models.dense.bands import Bands
from mufasa_torch.models.dense.covariance import Covariance, Features
from mufasa_torch.models.dense.derivatives import (
    TrainingRows,
    add_bending,
    by_hyperparameter,
    times_alpha,
    times_matrix,
)
from mufasa_torch.models.encoding import EncodedRows, TrainingData
from mufasa_torch.models.priors import student_t_log_normaliser
from mufasa_torch.models.structure import DEVIATIONS, ModelStructure
from mufasa_torch.numerics.device import inverse_from_factor, is_on_host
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
        (self._loc, width, df), has_prior = structure.priors(data.y)
        self._tails, self._core = has_prior * (df + 1), df * width * width
        self._is_deviation = structure.by_entry(lambda name, _: name in DEVIATIONS, data.y)
        n = data.y.shape[-1]
        normaliser = student_t_log_normaliser(width, df) @ has_prior
        self._constant = data.log_jacobian + (0.5 * n * math.log(2 * math.pi) - normaliser)
        self._chunk = max(1, _CHUNK_ENTRIES["cpu" if is_on_host(data.y) else "other"] // n**2)
        self._memory = Workspace(data.y)
        # One table, with the rows last: operations along a short last dimension are slow.
        parts = (
            data.points.powers(),
            data.points.levels(),
            data.y[..., None],
            data.known_noise[..., None],
        )
        self._table = torch.cat([part.detach().mT for part in parts], dim=-2)
        self._sizes = [part.shape[-1] for part in parts]
        self._level_counts = [len(levels) for levels in structure.embeddings.values()]

    @torch.no_grad()
    def __call__(self, vector: Tensor, replicate: Tensor, order: int = 2) -> Evaluation:
        """Evaluate `b x P` vectors on the `b` replicates named, with derivatives up to `order`.

        A vector whose covariance cannot be factorised gets an infinite loss, and disturbs no other.
        """
        if len(vector) > self._chunk:
            pairs = zip(vector.split(self._chunk), replicate.split(self._chunk), strict=True)
            chunks = zip(*(self(*pair, order)[: order + 1] for pair in pairs), strict=True)
            return Evaluation(*map(torch.cat, chunks))
        value, *derivatives = self._negative_log_likelihood(vector, replicate, order)
        deviation = vector - self._loc
        spread = self._core.addcmul(deviation, deviation)
        value = value.add_(self._constant.index_select(0, replicate)).add_(self._penalty(spread))
        if order > 0:
            # The reweighted least-squares curvature, which stays positive in the prior's tails.
            weight = self._tails / spread
            derivatives[0].addcmul_(weight, deviation)
            if order > 1:
                derivatives[1].diagonal(0, -2, -1).add_(weight)
        return Evaluation(value, *derivatives)

    def penalty(self, vector: Tensor) -> Tensor:
        """How far the log prior of `b x P` vectors lies below its peak."""
        return self._penalty(self._core + (vector - self._loc).square())

    def _penalty(self, spread: Tensor) -> Tensor:
        return torch.mv((spread / self._core).log_(), self._tails).mul_(0.5)

    def _negative_log_likelihood(
        self, vector: Tensor, replicate: Tensor, order: int
    ) -> list[Tensor]:
        """The value less its constant, then the gradient and curvature as far as `order` asks."""
        covariance = Covariance(self.structure, vector)
        table = self._table.index_select(0, replicate)
        powers, levels, y, known_noise = table.split_with_sizes(self._sizes, 1)
        source, *categories = one_hots = levels.split_with_sizes(self._level_counts, 1)
        rows, d = TrainingRows(powers, levels, one_hots), powers.shape[1] // 2
        points = EncodedRows(powers.narrow(1, 1, d).mT, source.mT, tuple(c.mT for c in categories))
        # What has a value for each row is `b x 1 x n`.
        by_source = torch.stack([covariance.scale, covariance.noise()], dim=1)
        scale, noise = torch.bmm(by_source, source).split_with_sizes([1, 1], 1)
        y = (y - covariance.mean.unsqueeze(-1)).div_(scale)
        known_noise = known_noise / (scale * scale)
        features = Features(powers.mT, levels.mT, points.source)
        bands = Bands(covariance, features, covariance.anchors(points), order > 0, self._memory)
        bands.R.diagonal(0, -2, -1).add_((noise + known_noise).squeeze(1))

        # The transposes have the column-major layout that LAPACK works in.
        factor, R = self._memory.take("factor", bands.R.shape).mT, bands.R.mT
        info = torch.empty_like(replicate, dtype=torch.int32)
        torch.linalg.cholesky_ex(R, out=(factor, info))
        failed = info.bool()
        pivots = factor.diagonal(0, -2, -1).masked_fill_(failed.unsqueeze(-1), 1.0)
        whitened = torch.linalg.solve_triangular(factor, y.mT, upper=False)
        by_row = (pivots.unsqueeze(1) * scale).abs_().log_().mT
        value = by_row.addcmul_(whitened, whitened, value=0.5).sum((1, 2))
        value = value.masked_fill_(failed, math.inf)
        if order == 0:
            return [value]

        alpha = torch.linalg.solve_triangular(factor.mT, whitened, upper=True).mT
        sums = []
        if order > 1:
            # A scale multiplies its source's rows and columns of R, but not the known noise.
            own = y.addcmul(noise - known_noise, alpha)
            sums.append(times_alpha(covariance, rows, bands, alpha, math.sqrt(2) / scale, own))
        # R has served its purpose, so G takes its memory.
        G = inverse_from_factor(factor, out=R).mT.baddbmm_(alpha.mT, alpha, beta=0.5, alpha=-0.5)
        # The diagonal of `G R` is `(1 - alpha y) / 2`.
        diagonal = G.diagonal(0, -2, -1).unsqueeze(1)
        own = (1.0 - alpha * y).addcmul_(diagonal, known_noise, value=-2)
        sums.append(times_matrix(covariance, rows, bands, G, (alpha / scale).neg_(), own))
        *action, by_row = by_hyperparameter(covariance, rows, sums).unbind()
        gradient = by_row.sum(-1)
        if order == 1:
            return [value, gradient]
        root = torch.linalg.solve_triangular(factor, action[0].mT, upper=False)
        curvature = torch.bmm(root.mT, root).mul_(0.5)
        if self._with_bending:
            add_bending(curvature, covariance, rows, sums[-1])
            # Far from its optimum the loss is linear in a log variance, so a cap lets it stride.
            curvature.diagonal(0, -2, -1).addcmul_(
                gradient.clamp(0.0, 0.5), self._is_deviation, value=2
            )
        return [value, gradient, curvature]
