"""A BoTorch test problem whose last input column selects one of several sources."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from botorch.test_functions.base import BaseTestProblem
from torch import Tensor


@dataclass(frozen=True)
class Source:
    """One way to evaluate a problem.

    Attributes:
        function: Maps `n x d` inputs to `n` responses, free of noise. For `m` outcomes it gives
            `n x m`, with NaN for a value that the source lacks.
        cost: The cost of one evaluation.
        noise_std: The standard deviation of the Gaussian noise on the first outcome.
        inputs: The names of the inputs and knobs that it takes, which `function` then gets alone.
            By default all inputs, and for the target the knobs that no other source names.
        real_cost: Maps the same columns to `n` costs, which a study charges and tells the default
            method. `cost` is then its first guess. With knobs it is that of the target setting.
    """

    function: Callable[[Tensor], Tensor]
    cost: float
    noise_std: float = 0.0
    inputs: Sequence[str] | None = None
    real_cost: Callable[[Tensor], Tensor] | None = None


class MultiFidelityProblem(BaseTestProblem):
    """Named sources over a box of named inputs.

    `problem(X)` maps `batch x (d+1)` to `batch`. The last column is the source id: the position
    of the source in `sources`, so that the target has id 0. As in BoTorch's multi-fidelity test
    functions, `dim` and `bounds` include that column; `input_bounds` does not.

    Args:
        inputs: The range of each input, in column order.
        sources: Each source by name, the target first.
        target_fidelities: For each of the `inputs` that is a fidelity knob, its target setting.
        outcomes: The names of the outcomes. With `m` of them the result is `batch x m`.
        minimum: The target's lowest feasible value of the first, where known.
        maximum: The highest, likewise.

    Example:
        >>> problem = MultiFidelityProblem(
        ...     inputs={"x": (0.0, 3.0)},
        ...     sources={
        ...         "exact": Source(lambda X: X[:, 0].cos(), cost=50),
        ...         "series": Source(lambda X: 1 - X[:, 0] ** 2 / 2, cost=1),
        ...     },
        ... )
    """

    candidates: Tensor | None
    """The `N x d` points that can be evaluated, or None for the whole box."""

    def __init__(
        self,
        inputs: Mapping[str, tuple[float, float]],
        sources: Mapping[str, Source],
        *,
        target_fidelities: Mapping[str, float] | None = None,
        outcomes: Sequence[str] = ("y",),
        minimum: float | None = None,
        maximum: float | None = None,
    ) -> None:
        _check_definition(inputs, sources)
        self.outcomes = (outcomes,) if isinstance(outcomes, str) else tuple(outcomes)
        if not 0 < len(self.outcomes) == len(set(self.outcomes)):
            raise ValueError(f"outcomes must be one or more different names; got {outcomes}")
        self.dim = len(inputs) + 1
        self._bounds = [*inputs.values(), (0, len(sources) - 1)]
        self.continuous_inds = list(range(len(inputs)))
        self.categorical_inds = [len(inputs)]
        with torch.device("cpu"):  # BoTorch would put the bounds on the default device.
            super().__init__()
        self.register_buffer("candidates", None)
        self.input_names = tuple(inputs)
        self.sources = dict(sources)
        self.target_fidelities = {self._column(n): x for n, x in (target_fidelities or {}).items()}
        self.source_inputs = {
            at: list(map(self._column, source.inputs))
            for at, source in enumerate(sources.values())
            if source.inputs is not None
        }
        self.minimum = minimum
        self.maximum = maximum

    @property
    def input_bounds(self) -> Tensor:
        """The `2 x d` bounds without the source column, as `suggest` takes them."""
        return self.bounds[:, :-1]

    @property
    def source_names(self) -> dict[int, str]:
        """The name of each source id."""
        return dict(enumerate(self.sources))

    @property
    def costs(self) -> dict[int, float]:
        """The cost of each source id."""
        return {i: float(source.cost) for i, source in enumerate(self.sources.values())}

    def noise_std_at(self, X: Tensor) -> Tensor:
        """The noise level of the source of each row: `batch x (d+1)` to `batch`."""
        levels = X.new_tensor([source.noise_std for source in self.sources.values()])
        return levels[X[..., -1].long()]

    def forward(self, X: Tensor, noise: bool = True) -> Tensor:
        """Evaluate `batch x (d+1)` points, with each source's noise unless `noise` is false."""
        values = self.evaluate_true(X)
        if noise and any(source.noise_std for source in self.sources.values()):
            first = values[..., 0] if len(self.outcomes) > 1 else values
            first += self.noise_std_at(X) * torch.randn_like(first)
        return values

    def real_costs(self, X: Tensor) -> Tensor:
        """The `n` costs of `n x (d+1)` rows; NaN for a source without a `real_cost`."""
        costs = X.new_full(X.shape[:1], math.nan)
        for at, (name, source) in enumerate(self.sources.items()):
            if source.real_cost is not None and (chosen := X[:, -1] == at).any():
                own = torch.as_tensor(source.real_cost(self._arguments(X[chosen], at))).to(X)
                if own.shape != costs[chosen].shape or not (own.isfinite() & (own >= 0)).all():
                    raise ValueError(f"source {name!r} must give each row a finite real_cost >= 0")
                costs[chosen] = own
        return costs

    def _column(self, name: str) -> int:
        if name not in self.input_names:
            raise ValueError(f"{name!r} is not among the inputs, {list(self.input_names)}")
        return self.input_names.index(name)

    def _arguments(self, rows: Tensor, source: int) -> Tensor:
        return rows[:, self.source_inputs.get(source, slice(-1))]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        rows = X.reshape(-1, self.dim)
        values = rows.new_zeros(len(rows), len(self.outcomes))
        for source_id, (name, source) in enumerate(self.sources.items()):
            chosen = rows[:, -1] == source_id
            if not chosen.any():
                continue
            points = self._arguments(rows[chosen], source_id)
            result = torch.as_tensor(source.function(points), dtype=X.dtype, device=X.device)
            if (result[:, None] if result.dim() == 1 else result).shape != values[chosen].shape:
                count = "one value" if len(self.outcomes) == 1 else f"{len(self.outcomes)} values"
                raise ValueError(
                    f"source {name!r} must return {count} for each of its {len(points)} "
                    f"input rows, but returned shape {tuple(result.shape)}"
                )
            values[chosen] = result.reshape(len(points), -1)
        return values.reshape(*X.shape[:-1], len(self.outcomes)).squeeze(-1)


def _check_definition(
    inputs: Mapping[str, tuple[float, float]], sources: Mapping[str, Source]
) -> None:
    if not inputs or not sources:
        raise ValueError("a problem needs at least one input and one source")
    for name, (low, high) in inputs.items():
        if not -math.inf < low < high < math.inf:
            raise ValueError(f"input {name!r} needs finite bounds, low < high; got {(low, high)}")
    for name, source in sources.items():
        if not isinstance(source, Source):
            raise TypeError(f"source {name!r} must be a Source(function, cost)")
        if not 0 < source.cost < math.inf:
            raise ValueError(f"source {name!r} needs a positive, finite cost; got {source.cost}")
        if not 0 <= source.noise_std < math.inf:
            raise ValueError(f"source {name!r} needs noise_std >= 0; got {source.noise_std}")
