"""Records what a tree of modules is made of, so that no edit of it goes unnoticed."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from gpytorch import Module
from torch import Tensor, nn

# What every module keeps for torch and GPyTorch. Parameters, buffers and children are read apart.
_BOOKKEEPING = frozenset({*vars(Module()), "_memoize_cache"})


class Fingerprint(NamedTuple):
    """All that the results of some modules depend on.

    Attributes:
        make: The modules themselves, with their methods, options and parameter shapes. Two lists
            are equal only if nothing was replaced, added or set but the `tensors`' values.
        tensors: The floating-point parameters, buffers and attributes.
    """

    make: list[Any]
    tensors: list[Tensor]

    @classmethod
    def of(cls, roots: Iterable[nn.Module], skip: frozenset[str] = frozenset()) -> "Fingerprint":
        """Record `roots` and all modules below them, but for the attributes named in `skip`."""
        fingerprint, parameters = cls([], []), set()
        modules, skip = list(roots), skip | _BOOKKEEPING
        for module in modules:
            state = vars(module)
            modules += [child for child in state["_modules"].values() if child is not None]
            fingerprint.make.append((module, type(module).forward, *state.get("_priors", ())))
            for name, parameter in state["_parameters"].items():
                if parameter is None:
                    continue
                fingerprint.make.append((name, parameter.shape, id(parameter) in parameters))
                fingerprint.tensors.append(parameter)
                parameters.add(id(parameter))
            for name, value in (*state["_buffers"].items(), *state.items()):
                if name not in skip:
                    fingerprint._add(value)
        return fingerprint

    def _add(self, value: Any) -> None:
        if isinstance(value, Tensor) and value.is_floating_point():
            self.tensors.append(value)
        elif isinstance(value, Tensor | np.ndarray):
            self.make.append(value.tolist())
        elif isinstance(value, list | tuple | Mapping):
            for item in value.items() if isinstance(value, Mapping) else value:
                self._add(item)
        else:
            self.make.append(value)
