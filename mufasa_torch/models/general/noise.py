"""Reads the noise of each source off a Gaussian likelihood."""

from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood, _GaussianLikelihoodBase
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from mufasa_torch.models.encoding import EncodedRows
from mufasa_torch.models.source_modules import SourceNoise


class KnownNoise(NamedTuple):
    """Variances that the user gave, in the units of the transformed outcome."""

    train: Tensor  # batch x n
    new: Tensor  # batch x sources: that of a new row


def read_noise(
    likelihood: Likelihood, points: EncodedRows, probes: Tensor
) -> tuple[Tensor, KnownNoise]:
    """The `batch x sources` noise variance that was inferred, and that which is known.

    Args:
        likelihood: The model's likelihood.
        points: The training rows.
        probes: `batch x (sources * m) x (d+1)` transformed rows, `m` of each source in turn.
    """
    if not isinstance(likelihood, _GaussianLikelihoodBase):
        raise UnsupportedError(
            f"The likelihood must be Gaussian, but is a {type(likelihood).__name__}."
        )
    noise, source = likelihood.noise_covar, points.source
    nothing = torch.zeros_like(source[..., 0, :])
    if isinstance(noise, SourceNoise):
        return noise.unknown(), KnownNoise(noise.beyond_unknown(), noise.known_for_new_rows())
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        known, count = noise.noise.double(), source.sum(-2)
        mean = (source * known.unsqueeze(-1)).sum(-2) / count.clamp_min(1)
        mean = mean.where(count > 0, known.mean(-1, keepdim=True))
        return nothing + likelihood.second_noise, KnownNoise(known, mean)

    zero = torch.zeros_like(probes[..., 0])
    noisy = likelihood(MultivariateNormal(zero, DiagLinearOperator(zero)), probes)
    variance = noisy.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    lowest, highest = variance.unflatten(-1, (source.shape[-1], -1)).aminmax(dim=-1)
    if (highest > lowest * (1 + 1e-9)).any():
        raise UnsupportedError(
            f"The noise of this {type(likelihood).__name__} varies with the inputs. It may differ "
            "by source, or be known for each row through `train_Yvar`."
        )
    return highest, KnownNoise(torch.zeros_like(source[..., 0]), nothing)
