"""Records what a tree of modules is made of, so that no edit of it goes unnoticed."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import Module
from torch import Tensor, nn

# What every module keeps for torch and GPyTorch. Parameters, buffers and children are read apart.
_BOOKKEEPING = frozenset({*vars(Module()), "_memoize_cache"})
# Most attributes are of these types, and every call of `posterior` reads them all.
_PLAIN = frozenset({type(None), bool, int, float, str, torch.Size})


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
        if type(value) in _PLAIN:
            self.make.append(value)
        elif isinstance(value, Tensor) and value.is_floating_point():
            self.tensors.append(value)
        elif isinstance(value, Tensor | np.ndarray):
            self.make.append(value.tolist())
        elif isinstance(value, list | tuple | dict):
            for item in value.items() if isinstance(value, dict) else value:
                self._add(item)
        else:
            self.make.append(value)


class Watch:
    """Tells whether a model is as it was when last asked.

    Args:
        skip: The attributes that do not count.
    """

    def __init__(self, skip: Iterable[str]) -> None:
        self._skip = frozenset(skip)
        self._last: tuple[list[Any], Tensor] | None = None

    def has_changed(self, model: nn.Module, X: Tensor, y: Tensor) -> bool:
        """Whether anything in `model`, or in its data, has changed since the last call."""
        make, tensors = Fingerprint.of([model], self._skip)
        # The first entry holds the model itself, which would then outlive its last use.
        make = [*make[1:], type(model).forward, X.shape, y.shape, y.dtype, y.device]
        # Comparing values catches writes through `.data`, which GPyTorch's setters make.
        values = torch.cat([each.detach().to(y.device).flatten() for each in (*tensors, X, y)])
        last, self._last = self._last, (make, values)
        return last is None or last[0] != make or not last[1].equal(values)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_last": None}
