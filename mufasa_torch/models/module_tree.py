"""Assembles the model's GPyTorch kernel, mean and likelihood, and binds their parameters."""

from collections.abc import Iterable, Iterator
from copy import deepcopy
from functools import partial, reduce
from operator import mul

import torch
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, ProductKernel, RBFKernel
from torch import Tensor
from torch.nn import Parameter

from mufasa_torch.kernels.detail import DetailKernel
from mufasa_torch.kernels.inputs import InputKernel, ViewKernel
from mufasa_torch.kernels.latent import LatentKernel
from mufasa_torch.kernels.source_terms import OwnVarianceKernel, SourceScaleKernel, UnitKernel
from mufasa_torch.models.fingerprint import Fingerprint
from mufasa_torch.models.priors import StudentTPrior
from mufasa_torch.models.source_modules import (
    SourceLikelihood,
    SourceMean,
    SourceNoise,
)
from mufasa_torch.models.structure import ModelStructure
from mufasa_torch.utils.rows import creating_on

# The kinds of kernel that `dense/` computes. Any other puts a model on the general path.
_CLOSED_FORM = {AdditiveKernel, ProductKernel, RBFKernel, MaternKernel, DetailKernel, LatentKernel}
_CLOSED_FORM |= {SourceScaleKernel, OwnVarianceKernel, UnitKernel, ViewKernel}


class ModuleTree:
    """The model's GPyTorch modules. While they are the stock ones, `dense/` computes the same.

    Args:
        structure: The model's structure.
        shift: The fixed `batch x sources` origin of each source.
        unit: The fixed `batch x sources` unit of each source.
        fixed_noise: The `batch x sources` known noise variance.
        input_kernel: A user's kernel on the `d` inputs, with the same batch shape.
    """

    def __init__(
        self,
        structure: ModelStructure,
        shift: Tensor,
        unit: Tensor,
        fixed_noise: Tensor,
        input_kernel: Kernel | None = None,
    ) -> None:
        self.structure, self.batch_shape = structure, shift.shape[:-1]
        self._input_kernel = input_kernel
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
            correlation = self._correlation_kernel()
            if structure.knobs or structure.lacked:
                correlation = ViewKernel(correlation, structure.seen)
            self.kernel = ProductKernel(scales, correlation).to(shift)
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
                    loc = block.initial if len(set(block.initial)) > 1 else block.initial[0]
                    module.register_prior(
                        f"{name}_prior",
                        StudentTPrior(loc, block.prior.scale, block.prior.df, like=shift),
                        partial(_get, attribute),
                        partial(_set, attribute),
                    )
        self.write(structure.initial_vector(shift).expand(*self.batch_shape, -1))
        roots = self.kernel, self.likelihood, self.mean
        self._make = Fingerprint.of(roots).make if self._has_closed_form() else None

    def read(self) -> Tensor:
        """The `batch x P` hyperparameter vector, detached."""
        parts = [parameter.data.reshape(*self.batch_shape, -1) for parameter, _ in self._bound()]
        return torch.cat(parts, dim=-1)

    def write(self, vector: Tensor) -> None:
        """Set the parameters from a `batch x P` vector."""
        blocks = self.structure.split(vector)
        for parameter, name in self._bound():
            parameter.data.copy_(blocks[name].reshape(parameter.shape))

    def is_stock(self, roots: Iterable[Module]) -> bool:
        """Whether `roots` are this kernel, likelihood and mean, as the closed form knows them."""
        return self._make is not None and Fingerprint.of(roots).make == self._make

    def stock_parameters(self) -> dict[str, Parameter]:
        """The parameters by block, but for any whose constraint or size a user has changed."""
        parameters = {}
        for parameter, name in self._bound():
            module, attribute = self._owners[name]
            own = self._logarithm if attribute == "raw_lengthscale" else None
            size = self.batch_shape.numel() * len(self.structure.blocks[name].initial)
            if module.constraint_for_parameter_name(attribute) is own and parameter.numel() == size:
                parameters[name] = parameter
        return parameters

    def offset_covariance(self, model: Module) -> Tensor | float:
        """The `batch x sources x sources` covariance of the offsets, if `model` still has them."""
        scales, offsets = self._owners["amplitude"][0], self._owners.get("offset", (None,))[0]
        if offsets is None or offsets not in model.modules():
            return 0.0
        return (scales.table * offsets.table).detach()

    def _has_closed_form(self) -> bool:
        """Whether the kernel has only the kinds of term, and the parameters, that `dense/` has."""
        kinds = {type(each) for each in self.kernel.modules() if isinstance(each, Kernel)}
        known = {id(parameter) for parameter, _ in self._bound()}
        learned = {id(parameter) for parameter in self.kernel.parameters() if parameter.numel()}
        return kinds <= _CLOSED_FORM and learned <= known

    def _bound(self) -> Iterator[tuple[Parameter, str]]:
        for name, block in self.structure.blocks.items():
            if block.initial:
                yield getattr(*self._owners[name]), name

    def _correlation_kernel(self) -> Kernel:
        parts = self.structure.parts
        shared = self._kernel_on_inputs("lengthscale")
        if "detail" in self.structure.blocks:
            shared = [DetailKernel(*shared)]
            self._owners["detail"] = (shared[0], "log_std")
        if "discrepancy" in parts:
            on_inputs = self._kernel_on_inputs("discrepancy_lengthscale")
            discrepancy = ProductKernel(self._own_variance_kernel("discrepancy"), *on_inputs)
            shared = [reduce(mul, shared or [UnitKernel()]) + discrepancy]
        kernel = ProductKernel(self.source_kernel, *shared)
        for column, _ in self.structure.categories:
            kernel = self._latent_kernel(f"_{column}", column) * kernel
        return kernel + self._own_variance_kernel("offset") if "offsets" in parts else kernel

    def _kernel_on_inputs(self, name: str) -> list[Kernel]:
        """The factors of the kernel on the continuous columns and the knobs."""
        structure, factors = self.structure, list[Kernel]()
        columns = structure.coordinates
        if self._input_kernel is not None:
            # The discrepancy is of the same kind, with hyperparameters of its own.
            own = self._input_kernel if name == "lengthscale" else deepcopy(self._input_kernel)
            columns = columns[len(structure.continuous) :]
            given = [each for each in range(structure.num_columns) if each not in columns]
            source = given.index(structure.source_column)
            factors.append(InputKernel(own, source, given if columns else None))
        if not columns:
            return factors
        kernel = (RBFKernel if self.structure.kernel == "rbf" else MaternKernel)(
            ard_num_dims=len(columns),
            active_dims=columns,
            batch_shape=self.batch_shape,
            lengthscale_constraint=self._logarithm,
        )
        self._owners[name] = (kernel, "raw_lengthscale")
        return [*factors, kernel]

    def _latent_kernel(self, suffix: str, column: int) -> LatentKernel:
        levels = dict(self.structure.categories).get(column, self.structure.sources)
        separated = f"separation{suffix}" in self.structure.blocks
        kernel = LatentKernel(
            levels, separated=separated, batch_shape=self.batch_shape, active_dims=[column]
        )
        self._owners[f"separation{suffix}"] = (kernel, "log_separation")
        self._owners[f"distance{suffix}"] = (kernel, "log_distance")
        self._owners[f"angle{suffix}"] = (kernel, "angle")
        return kernel

    def _own_variance_kernel(self, name: str) -> OwnVarianceKernel:
        sources, column = self.structure.sources, self.structure.source_column
        kernel = OwnVarianceKernel(sources, column, self.batch_shape, shared=name == "discrepancy")
        self._owners[f"shared_{name}"] = (kernel, "log_shared_std")
        self._owners[name] = (kernel, "log_std")
        return kernel


def _get(attribute: str, module: Module) -> Tensor:
    return getattr(module, attribute)


def _set(attribute: str, module: Module, value: Tensor) -> None:
    # A draw from the prior of the signs is a real number, of which only the sign has a meaning.
    module.initialize(**{attribute: value.sign() if attribute == "sign" else value})
