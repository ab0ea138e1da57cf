"""From a hyperparameter vector to the quantities of the covariance, in a few operations.

Each quantity is an entry of the vector, or a multiple of the exponential of a sum of entries. So
two matrices, which depend on the structure alone, give them all at once.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from mufasa_torch.models.structure import DEVIATIONS, ModelStructure

# Each kernel is a function of `q`, this multiple of the squared distance in length scales.
Q_FACTOR = {"rbf": 0.5, "matern": 5.0}


class _Map(NamedTuple):
    plain: Tensor  # P x entries
    exponent: Tensor  # P x exponentials
    factor: Tensor  # exponentials
    names: list[str]
    plain_sizes: list[int]
    exponential_sizes: list[int]


def unpack(structure: ModelStructure, vector: Tensor) -> dict[str, Tensor]:
    """The `batch x size` quantities of a `batch x P` vector, by name.

    The `"mean"`, `"sign"` and log `"separation"` are as in the vector. `"scale"` includes the
    amplitude, `"rates"` runs over terms and then inputs, and `DEVIATIONS` become variances.
    `"radius"`, `"angle"` and `"noise"` have an entry for every level, zero where none is learned.
    """
    linear = _linear_map(structure, vector.dtype, vector.device)
    plain = (vector @ linear.plain).split_with_sizes(linear.plain_sizes, -1)
    positive = (vector @ linear.exponent).exp_() * linear.factor
    parts = *plain, *positive.split_with_sizes(linear.exponential_sizes, -1)
    return dict(zip(linear.names, parts, strict=True))


@lru_cache(maxsize=256)
@torch.inference_mode(False)
def _linear_map(structure: ModelStructure, dtype: torch.dtype, device: torch.device) -> _Map:
    # The blocks of the identity matrix are the maps from a vector to its blocks.
    raw = structure.split(torch.eye(sum(structure.sizes), dtype=dtype, device=device))
    sources = len(structure.sources)
    lengths = [raw[name] for name in ("lengthscale", "discrepancy_lengthscale") if name in raw]
    plain = {name: raw[name] for name in raw if name.startswith(("mean", "sign", "separation"))}
    exponents = {
        "scale": (raw["amplitude"] + raw.get("scale", 0.0)).expand(-1, sources),
        "rates": -2 * torch.cat(lengths, dim=-1),
        **{name: 2 * raw[name] for name in DEVIATIONS if name in raw},
    }
    if "noise" in raw:
        exponents["noise"] = _spread(exponents["noise"], list(structure.learned_noise), sources)
    for suffix, levels in structure.embeddings.items():
        distance, angle = raw[f"distance{suffix}"], raw[f"angle{suffix}"]
        angle = pad(angle, (distance.shape[-1] - angle.shape[-1], 0))
        exponents[f"radius{suffix}"] = _spread(distance, levels.others, len(levels))
        plain[f"angle{suffix}"] = _spread(angle, levels.others, len(levels))
    factors = {name: exponent.any(0).to(dtype) for name, exponent in exponents.items()}
    factors["rates"] *= Q_FACTOR[structure.kernel]
    return _Map(
        torch.cat([*plain.values()], dim=-1),
        torch.cat([*exponents.values()], dim=-1),
        torch.cat([*factors.values()]),
        [*plain, *exponents],
        [part.shape[-1] for part in plain.values()],
        [part.shape[-1] for part in exponents.values()],
    )


def _spread(columns: Tensor, positions: list[int], size: int) -> Tensor:
    spread = columns.new_zeros(len(columns), size)
    spread[:, positions] = columns
    return spread
