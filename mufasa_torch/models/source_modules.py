"""The mean and the noise, as GPyTorch modules with one value for each source."""

from typing import Any

import torch
from gpytorch import Module
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.means import ConstantMean
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Parameter

from mufasa_torch.kernels.source_terms import SourceScaleKernel
from mufasa_torch.models.structure import ModelStructure
from mufasa_torch.utils.checks import DataError, ShapeError
from mufasa_torch.utils.rows import by_row


class SourceMean(ConstantMean):
    """One learned constant, in the fixed `batch x sources` origin and unit of each source."""

    def __init__(self, structure: ModelStructure, shift: Tensor, unit: Tensor) -> None:
        super().__init__(batch_shape=shift.shape[:-1])
        self.structure = structure
        self.register_buffer("shift", shift)
        self.register_buffer("unit", unit)

    def forward(self, x: Tensor) -> Tensor:
        source = self.structure.sources.one_hot(x[..., self.structure.source_column])
        return by_row(self.shift + self.unit * self.constant.unsqueeze(-1), source)


class SourceNoise(Module):
    """The noise of a row: what is known, plus its source's learned noise and the nugget.

    Attributes:
        fixed: `batch x sources` variances, known for all rows of a source.
        train_source: The one-hot `batch x n x sources` sources of the training rows.
        train_variance: `batch x n` variances, known for single training rows.
        train_share: The share of its noise that each of the `n` keeps, as the mean of several
            readings does; or a scalar 1.
    """

    fixed: Tensor

    def __init__(self, structure: ModelStructure, scales: SourceScaleKernel, fixed: Tensor) -> None:
        super().__init__()
        self.structure = structure
        # In a tuple, or the kernel would become a submodule and its priors would count twice.
        self._scales = (scales,)
        learned = len(structure.learned_noise)
        self.log_std = Parameter(torch.zeros(*fixed.shape[:-1], learned)) if learned else None
        self.register_buffer("fixed", fixed, persistent=False)
        self.register_buffer("train_source", fixed.new_empty(0), persistent=False)
        self.register_buffer("train_variance", fixed.new_empty(0), persistent=False)
        self.register_buffer("train_share", fixed.new_ones(()), persistent=False)

    def known_for_training(self) -> Tensor:
        """The known `batch x n` variance of the training rows."""
        return (self.train_variance + by_row(self.fixed, self.train_source)) * self.train_share

    def beyond_unknown(self) -> Tensor:
        """The `batch x n` variance of the training rows, less the `unknown` of their sources."""
        learned = self.unknown() - self.structure.nugget * self._scales[0].scale.square()
        return self.known_for_training() - (1 - self.train_share) * by_row(
            learned, self.train_source
        )

    def known_for_new_rows(self) -> Tensor:
        """The known `batch x sources` variance of a new row: its source's mean so far."""
        total = (self.train_source * self.train_variance.unsqueeze(-1)).sum(-2)
        return self.fixed + total / self.train_source.sum(-2).clamp_min(1)

    def unknown(self) -> Tensor:
        """The `batch x sources` learned variance and nugget."""
        variance = self._scales[0].scale.square()
        relative = torch.full_like(variance, self.structure.nugget)
        if self.log_std is not None:
            relative[..., list(self.structure.learned_noise)] += (2 * self.log_std).exp()
        return variance * relative

    @property
    def noise(self) -> Tensor:
        """The `batch x sources` variance of a new row."""
        return self.known_for_new_rows() + self.unknown()

    @noise.setter
    @torch.no_grad()
    def noise(self, value: Tensor | float) -> None:
        variance = self._scales[0].scale.square()
        value = torch.as_tensor(value, dtype=variance.dtype, device=variance.device)
        try:
            value = value.expand_as(variance)
        except RuntimeError:
            raise ShapeError(
                f"`noise` must be a number or have shape {tuple(variance.shape)}, a variance for "
                f"each source, but has shape {tuple(value.shape)}."
            ) from None
        floor = self.known_for_new_rows() - self.fixed + self.structure.nugget * variance
        excess, learned = value - floor, list(self.structure.learned_noise)
        # The margin lets a noise that was read be set again, whatever its rounding.
        if not (excess.isfinite() & (excess >= -1e-6 * floor)).all():
            raise DataError(
                f"`noise` must be finite and at least {floor.tolist()}, which the nugget and "
                f"`train_Yvar` give, but is {value.tolist()}."
            )
        fixed = excess.clamp_min(0.0)
        if self.log_std is not None:
            relative = (excess / variance)[..., learned].clamp_min(torch.finfo(value.dtype).tiny)
            self.log_std.copy_(0.5 * relative.log())
            fixed[..., learned] = 0.0
        self.fixed = fixed

    def forward(
        self, *inputs: Any, shape: torch.Size, noise: Tensor | None = None
    ) -> DiagLinearOperator:
        if noise is not None:
            return DiagLinearOperator(noise)
        source = self.train_source
        if inputs:
            X = inputs[0] if isinstance(inputs[0], Tensor) else inputs[0][0]
            source = self.structure.sources.one_hot(X[..., self.structure.source_column])
        elif shape[-1] != source.shape[-2]:
            raise ValueError("The noise depends on the source: call `likelihood(prediction, X)`.")
        if source.shape == self.train_source.shape and torch.equal(source, self.train_source):
            return DiagLinearOperator(self.beyond_unknown() + by_row(self.unknown(), source))
        return DiagLinearOperator(by_row(self.noise, source))


class SourceLikelihood(_GaussianLikelihoodBase):
    """Gaussian noise that depends on the source."""

    @property
    def noise(self) -> Tensor:
        """The `batch x sources` noise variance, in the units of the transformed outcome.

        It can be set, to a number or by source. A fit changes it only where it is learned.
        """
        return self.noise_covar.noise

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        self.noise_covar.noise = value
