"""One replicate of a study with the default method, step by step, for the benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mufasa_torch import MultiFidelityLVGP, suggest
from mufasa_torch.studies.config import load_config
from mufasa_torch.studies.study_setup import StudySetup
from mufasa_torch.utils.rows import with_source

# One in so many of the rows that pad a start design is the target's.
TARGET_EVERY = 15


@dataclass
class Run:
    """The data, the last model and what is left of the limits of a replicate."""

    setup: StudySetup
    X: Tensor
    goal: str
    budget: float
    iterations: int
    seed: int
    model: MultiFidelityLVGP | None = None
    make_kernel: Callable[[], Kernel] | None = None

    @classmethod
    def start(cls, config: str, n: int = 0, seed: int = 0) -> "Run":
        """Begin with a config's start design, padded to `n` rows with random ones."""
        setup = StudySetup(*load_config(config))
        rng, d = np.random.default_rng(seed), setup.bounds.shape[-1]
        rows = [
            with_source(setup.start_points(seed, source, size), source, d)
            for source, size in enumerate(setup.start_sizes)
        ]
        for i in range(n - sum(setup.start_sizes)):
            source = 0 if i % TARGET_EVERY == 0 else int(rng.integers(1, len(setup.costs)))
            rows.append(with_source(setup.from_unit(rng.random((1, d))), source, d))
        stop = setup.config.stop
        return cls(setup, torch.cat(rows), setup.config.goal, stop.cost, stop.iterations, seed)

    @property
    def Y(self) -> Tensor:
        return self.setup.problem(self.X).unsqueeze(-1)

    def fit(self) -> MultiFidelityLVGP:
        """Fit a new model, warm if there was one before."""
        kernel = None if self.make_kernel is None else self.make_kernel()
        model = MultiFidelityLVGP(self.X, self.Y, bounds=self.setup.bounds, covar_module=kernel)
        self.model = model.fit(warm_start=self.model)
        return self.model

    def propose(self, **options: Any) -> Tensor:
        """The next row under the last model."""
        limits = {"remaining_budget": self.budget, "remaining_iterations": self.iterations}
        bounds, costs = self.setup.bounds, self.setup.costs
        return suggest(self.model, bounds, costs, self.goal, seed=self.seed, **limits, **options).X

    def step(self, **options: Any) -> None:
        """Fit, propose and sample."""
        self.fit()
        row = self.propose(**options)
        self.X = torch.cat([self.X, row])
        self.budget -= self.setup.costs[int(row[0, -1])]
        self.iterations -= 1
