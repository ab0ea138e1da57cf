"""Assembles the model's GPyTorch kernel, mean and likelihood, and binds their parameters."""

from collections.abc import Iterable, Iterator
from functools import partial

import torch
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, ProductKernel, RBFKernel
from gpytorch.likelihoods import _GaussianLikelihoodBase
from torch import Tensor
from torch.nn import Parameter

from mufasa_torch.kernels.detail import DetailKernel
from mufasa_torch.kernels.latent import LatentKernel
from mufasa_torch.kernels.source_terms import OwnVarianceKernel, SourceScaleKernel
from mufasa_torch.models.fingerprint import Fingerprint
from mufasa_torch.models.priors import StudentTPrior
from mufasa_torch.models.source_modules import (
    SourceMean,
    SourceNoise,
)
from mufasa_torch.models.structure import ModelStructure
from mufasa_torch.utils.rows import creating_on


class SourceLikelihood(_GaussianLikelihoodBase):
    """Gaussian noise that depends on the source."""

    @property
    def noise(self) -> Tensor:
        """The `batch x sources` noise variance, in the units of the transformed outcome."""
        return self.noise_covar.noise


class ModuleTree:
    """The GPyTorch form of the covariance in `dense/covariance.py`.

    Args:
        structure: The model's structure.
        shift: The fixed `batch x sources` origin of each source.
        unit: The fixed `batch x sources` unit of each source.
        fixed_noise: The `batch x sources` known noise variance.
    """

    def __init__(
        self, structure: ModelStructure, shift: Tensor, unit: Tensor, fixed_noise: Tensor
    ) -> None:
        self.structure, self.batch_shape = structure, shift.shape[:-1]
        self._owners: dict[str, tuple[Module, str]] = {}
        with creating_on(shift.device):
            self._logarithm = Positive(transform=torch.exp, inv_transform=torch.log)
            scales = SourceScaleKernel(
                structure.sources,
                structure.source_column,
                unit,
                scales="scales" in structure.parts,
                signs="signs" in structure.parts,
            )
            self.source_kernel = self._latent_kernel("", structure.source_column)
            self.kernel = ProductKernel(scales, self._correlation_kernel()).to(shift)
            self.mean = SourceMean(structure, shift, unit).to(shift)
            self.noise = SourceNoise(structure, scales, fixed_noise).to(shift)
            self.likelihood = SourceLikelihood(self.noise)
            self._owners.update(
                mean=(self.mean, "raw_constant"),
                amplitude=(scales, "log_amplitude"),
                scale=(scales, "log_scale"),
                sign=(scales, "sign"),
                noise=(self.noise, "log_std"),
            )
            for name, block in structure.blocks.items():
                if block.prior is not None:
                    module, attribute = self._owners[name]
                    module.register_prior(
                        f"{name}_prior",
                        StudentTPrior(*block.prior, like=shift),
                        partial(_get, attribute),
                        partial(_set, attribute),
                    )
        self.write(structure.initial_vector(shift).expand(*self.batch_shape, -1))
        self._make = Fingerprint.of([self.kernel, self.likelihood, self.mean]).make

    def read(self) -> Tensor:
        """The `batch x P` hyperparameter vector, detached."""
        parts = [parameter.data.reshape(*self.batch_shape, -1) for parameter, _ in self._bound()]
        return torch.cat(parts, dim=-1)

    def write(self, vector: Tensor) -> None:
        """Set the parameters from a `batch x P` vector."""
        blocks = self.structure.split(vector)
        for parameter, name in self._bound():
            parameter.data.copy_(blocks[name].reshape(parameter.shape))

    def frozen(self) -> list[bool]:
        """For each entry of the vector, whether the user has switched its gradient off."""
        return [
            not parameter.requires_grad and name != "sign"
            for parameter, name in self._bound()
            for _ in self.structure.blocks[name].initial
        ]

    def is_intact(self, roots: Iterable[Module]) -> bool:
        """Whether `roots` are this kernel, likelihood and mean, as they were built."""
        return Fingerprint.of(roots).make == self._make

    def _bound(self) -> Iterator[tuple[Parameter, str]]:
        for name, block in self.structure.blocks.items():
            if block.initial:
                yield getattr(*self._owners[name]), name

    def _correlation_kernel(self) -> Kernel:
        parts = self.structure.parts
        shared = self._stationary_kernel("lengthscale")
        if "detail" in self.structure.blocks:
            shared = [DetailKernel(*shared)]
            self._owners["detail"] = (shared[0], "log_std")
        if "discrepancy" in parts:
            stationary = self._stationary_kernel("discrepancy_lengthscale")
            discrepancy = ProductKernel(self._own_variance_kernel("discrepancy"), *stationary)
            shared = [(shared[0] if shared else _UnitKernel()) + discrepancy]
        kernel = ProductKernel(self.source_kernel, *shared)
        for column, _ in self.structure.categories:
            kernel = self._latent_kernel(f"_{column}", column) * kernel
        return kernel + self._own_variance_kernel("offset") if "offsets" in parts else kernel

    def _stationary_kernel(self, name: str) -> list[Kernel]:
        """The kernel on the continuous columns, or none where there are none."""
        columns = self.structure.continuous
        if not columns:
            return []
        kernel = (RBFKernel if self.structure.kernel == "rbf" else MaternKernel)(
            ard_num_dims=len(columns),
            active_dims=columns,
            batch_shape=self.batch_shape,
            lengthscale_constraint=self._logarithm,
        )
        self._owners[name] = (kernel, "raw_lengthscale")
        return [kernel]

    def _latent_kernel(self, suffix: str, column: int) -> LatentKernel:
        levels = dict(self.structure.categories).get(column, self.structure.sources)
        kernel = LatentKernel(levels, batch_shape=self.batch_shape, active_dims=[column])
        self._owners[f"distance{suffix}"] = (kernel, "log_distance")
        self._owners[f"angle{suffix}"] = (kernel, "angle")
        return kernel

    def _own_variance_kernel(self, name: str) -> OwnVarianceKernel:
        sources, column = self.structure.sources, self.structure.source_column
        kernel = OwnVarianceKernel(sources, column, self.batch_shape, shared=name == "discrepancy")
        self._owners[f"shared_{name}"] = (kernel, "log_shared_std")
        self._owners[name] = (kernel, "log_std")
        return kernel


class _UnitKernel(Kernel):
    """What a stationary kernel is where there is no continuous column."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: object) -> Tensor:
        ones = torch.ones_like(x1[..., :1]) @ torch.ones_like(x2[..., :1]).mT
        return ones[..., 0] if diag else ones


def _get(attribute: str, module: Module) -> Tensor:
    return getattr(module, attribute)


def _set(attribute: str, module: Module, value: Tensor) -> None:
    # A draw from the prior of the signs is a real number, of which only the sign has a meaning.
    module.initialize(**{attribute: value.sign() if attribute == "sign" else value})
