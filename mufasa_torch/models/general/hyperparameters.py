"""All that any model can learn, as one vector for each replicate."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn import Parameter

from mufasa_torch.models.module_tree import ModuleTree
from mufasa_torch.models.structure import Block

# A positive parameter without a prior may run away. This keeps it where kernels can be computed.
_POSITIVE_RANGE = (1e-8, 1e8)


class _Entry(NamedTuple):
    """A parameter, and where it lies in the vector."""

    parameter: Parameter
    span: slice
    positive: Interval | None = None  # The vector then holds the logarithm of the value.


class Hyperparameters:
    """The stock blocks in their usual places, followed by every other parameter that learns.

    So the starts of the stock fit serve any model. A block whose module has been replaced keeps
    its place, and is frozen.

    Attributes:
        structure: The model's structure, with a block for each added entry.
        frozen: A flag for each entry of the vector that a fit must leave alone.
        shared: The names of parameters that the replicates share, which the vector cannot hold.
    """

    def __init__(self, model: Module, tree: ModuleTree) -> None:
        self.batch_shape, self._like = tree.batch_shape, tree.mean.shift
        self._entries: dict[str, _Entry] = {}
        self.shared: list[str] = []
        blocks = {id(parameter): name for name, parameter in tree.stock_parameters().items()}
        self.frozen = [True] * sum(tree.structure.sizes)
        added: list[Block] = []
        for name, parameter, constraint in model.named_parameters_and_constraints():
            if (block := blocks.get(id(parameter))) is not None:
                span = tree.structure.slices[block]
                self._entries[name] = _Entry(parameter, span)
                is_frozen = not parameter.requires_grad and block != "sign"
                self.frozen[span] = [is_frozen] * (span.stop - span.start)
            elif not (parameter.requires_grad and parameter.numel()):
                continue
            elif parameter.shape[: len(self.batch_shape)] != self.batch_shape:
                self.shared.append(name)
            else:
                size = parameter.numel() // self.batch_shape.numel()
                span = slice(len(self.frozen), len(self.frozen) + size)
                self._entries[name] = _Entry(parameter, span, _if_positive(constraint))
                self.frozen += [False] * size
                added += self._blocks(self._entries[name], constraint)
        self.structure = replace(tree.structure, added=tuple(added))

    def read(self) -> Tensor:
        """The `batch x P` vector, detached."""
        vector = self.structure.initial_vector(self._like).repeat(*self.batch_shape, 1)
        for entry in self._entries.values():
            vector[..., entry.span] = _coordinates(entry).reshape(*self.batch_shape, -1)
        return vector

    def write(self, vector: Tensor) -> None:
        """Set the parameters from a `batch x P` vector."""
        for name, value in self.values(vector).items():
            self._entries[name].parameter.data.copy_(value)

    def values(self, vector: Tensor) -> dict[str, Tensor]:
        """The raw parameters by name, with any leading dimensions of a `... x batch x P` vector."""
        leading, values = vector.shape[: vector.dim() - 1 - len(self.batch_shape)], {}
        for name, (parameter, span, positive) in self._entries.items():
            value = vector[..., span].reshape((*leading, *parameter.shape))
            values[name] = value if positive is None else positive.inverse_transform(value.exp())
        return values

    def _blocks(self, entry: _Entry, constraint: Interval | None) -> list[Block]:
        initial = _coordinates(entry).double()
        lower, upper = torch.full_like(initial, -math.inf), torch.full_like(initial, math.inf)
        if constraint is not None and (entry.positive is not None or not constraint.enforced):
            lower, upper = (bound.to(initial).expand_as(initial) for bound in constraint)
        if entry.positive is not None:
            # On the bound itself an enforced constraint has no raw value.
            lower = (lower * (1 + 1e-6)).clamp_min(_POSITIVE_RANGE[0]).log().minimum(initial)
            upper = (upper * (1 - 1e-6)).clamp_max(_POSITIVE_RANGE[1]).log().maximum(initial)
        fields = torch.stack([initial, lower, upper]).reshape(3, self.batch_shape.numel(), -1)
        return [Block([value], (low, high), None) for value, low, high in fields[:, 0].T.tolist()]


def _if_positive(constraint: Interval | None) -> Interval | None:
    """The constraint, if it is one of a scale: steps in a logarithm suit that at any size."""
    if constraint is None or not (constraint.lower_bound >= 0).all():
        return None
    return constraint if constraint.upper_bound.isinf().all() or not constraint.enforced else None


def _coordinates(entry: _Entry) -> Tensor:
    raw = entry.parameter.detach()
    if entry.positive is None:
        return raw
    # A constraint that is not enforced leaves a raw parameter at its default of zero.
    value = entry.positive.transform(raw).maximum(entry.positive.lower_bound)
    return value.where(value > 0, _POSITIVE_RANGE[0]).log()
