"""What sampling some rows would do to the variance of the target (Eq. 8 to 11 and 16).

Appending the predicted outcome leaves the mean and variance of Eq. 9 and 10 as they were, so the
update is the last block row of the Cholesky factor of Eq. 8 and needs no new factorisation.
"""

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from mufasa_torch.models.exact_gp import CachedExactGP
from mufasa_torch.models.general.stock import find_source_column
from mufasa_torch.models.snapshot import Projection, Snapshot
from mufasa_torch.utils.checks import ShapeError, check_rows
from mufasa_torch.utils.rows import join_rows, with_source


def preposterior_variance(
    model: Model,
    target_X: Tensor,
    X: Tensor,
    X_pending: Tensor | None = None,
    *,
    source_feature: int | None = None,
    target_source: float | None = None,
) -> Tensor:
    """The variance of the target at `target_X` once `X` has been sampled (Eq. 11).

    Args:
        model: A `MultiFidelityLVGP`, or any single-output BoTorch GP with a source column.
        target_X: `(model batch) x m x d` inputs.
        X: `b x (model batch) x q x (d+1)` rows; each of the `b` sets of `q` is sampled together.
        X_pending: `(model batch) x p x (d+1)` rows that will be sampled as well.
        source_feature: For other models, the source column; see `Preposterior`.
        target_source: For other models, the target's value in that column.

    Returns:
        `b x (model batch) x m` variances, in the outcome's units squared, differentiable in
        `target_X` and `X`.

    Example:
        >>> preposterior_variance(model, x_star, rows.unsqueeze(-2))  # Each row on its own.
    """
    analysis = Preposterior(model, target_X, source_feature, target_source)
    check_rows("X", X, target_X.shape[-1] + 1, ", the source column included")
    if X_pending is not None:
        check_rows("X_pending", X_pending, X.shape[-1], ", the source column included")
    variance, reduction = analysis(X, X_pending)
    return (variance - reduction).clamp_min(0.0).to(X.dtype)


def one_row_reduction(covariance: Tensor, noisy_variance: Tensor) -> Tensor:
    """What a row with this variance takes off that of a point with which it has this covariance."""
    return covariance.square() / noisy_variance


class Preposterior:
    """The pre-posterior analysis of fixed target inputs, for many candidates in turn.

    Args:
        model: As for `preposterior_variance`.
        target_X: `(model batch) x m x d` inputs.
        source_feature, target_source: For a model other than ours, as for `find_source_column`.
    """

    def __init__(
        self,
        model: Model,
        target_X: Tensor,
        source_feature: int | None = None,
        target_source: float | None = None,
    ) -> None:
        self.model = model
        self.has_snapshot = isinstance(model, CachedExactGP | Snapshot)
        if not getattr(model, "is_linear", True):
            raise UnsupportedError("The pre-posterior variance needs a linear `outcome_transform`.")
        if self.has_snapshot:
            structure = model.structure
            check_rows("target_X", target_X, structure.num_columns - 1, ", without the source")
            column = structure.source_column if source_feature is None else source_feature
            source = structure.target if target_source is None else target_source
        else:
            check_rows("target_X", target_X)
            column, source = find_source_column(model, source_feature, target_source)
        if target_X.shape[-2] == 0:
            raise ShapeError("`target_X` must have at least one row.")
        self.source_column = column % (target_X.shape[-1] + 1)
        self.rows = with_source(target_X, source, self.source_column)
        self._projected: tuple[Snapshot, Projection, Tensor] | None = None

    def __call__(self, X: Tensor, X_pending: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The target's variance given `X_pending`, and how much `X` would then take off it.

        Both have shape `b x (model batch) x m`, for `X` of `b x (model batch) x q x (d+1)`.
        """
        pending = 0 if X_pending is None else X_pending.shape[-2]
        if X_pending is not None:
            X = join_rows(X_pending.to(X), X)
        variance, own, cross = (
            self._snapshot_blocks(X) if self.has_snapshot else self._joint_blocks(X)
        )
        if X.shape[-2] == 1:
            shares = one_row_reduction(cross, own)
        else:
            # At unit diagonal, the jitter that duplicate rows may need suits any outcome units.
            spread = own.diagonal(dim1=-2, dim2=-1).sqrt().unsqueeze(-1)
            factor = psd_safe_cholesky(own / (spread * spread.mT))
            shares = torch.linalg.solve_triangular(factor, cross / spread, upper=False).square()
        if pending:
            left = variance - shares[..., :pending, :].sum(-2)
            variance = left.maximum(torch.finfo(left.dtype).eps * variance)
        reduction = shares[..., pending:, :].sum(-2)
        return variance.expand_as(reduction), reduction

    def mean(self) -> Tensor:
        """The target's `(model batch) x m` posterior mean, which no believed sample changes."""
        if not self.has_snapshot:
            return self.model.posterior(self.rows).mean.squeeze(-1).detach()
        snapshot, targets, _ = self._project_targets()
        return snapshot.projected_mean(targets)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_projected": None}

    def _project_targets(self) -> tuple[Snapshot, Projection, Tensor]:
        snapshot = self.model.snapshot()
        if self._projected is None or self._projected[0] is not snapshot:
            # What is kept must serve later calls, whatever the grad mode of this one.
            needs_graph = self.rows.requires_grad or snapshot.innovations.requires_grad
            with torch.inference_mode(False), torch.set_grad_enabled(needs_graph):
                targets = snapshot.project(self.rows.to(snapshot.factor.device))
                self._projected = (snapshot, targets, snapshot.variance(targets))
        return self._projected

    def _snapshot_blocks(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The target's variance, the noisy covariance of `X`, and their cross-covariance."""
        snapshot, targets, variance = self._project_targets()
        rows = snapshot.project(X)
        own = snapshot.own_covariance(rows, with_noise=True)
        return variance, own, snapshot.cross_covariance(rows, targets)

    def _joint_blocks(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same from any model's joint posterior."""
        q = X.shape[-2]
        joint = self.model.posterior(join_rows(X, self.rows.to(X))).distribution.covariance_matrix
        own = self.model.posterior(X, observation_noise=True).distribution.covariance_matrix
        return joint.diagonal(dim1=-2, dim2=-1)[..., q:], own, joint[..., :q, q:]
