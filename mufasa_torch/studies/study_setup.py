"""A config joined to its problem: what all methods and replicates of a study share."""

import hashlib
import pkgutil
import platform
import sys
from functools import cached_property
from importlib import invalidate_caches
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mufasa_torch.campaign.space import Space
from mufasa_torch.campaign.specs import Input, Source, parse_input_constraints
from mufasa_torch.kernels.levels import Levels
from mufasa_torch.models.columns import Columns
from mufasa_torch.models.costs import read_costs
from mufasa_torch.models.knobs import with_knobs
from mufasa_torch.problems import MultiFidelityProblem, TableReplay
from mufasa_torch.studies.config import PROBLEMS, Config
from mufasa_torch.studies.errors import StudyError, require_known
from mufasa_torch.studies.scoring import Scoring
from mufasa_torch.studies.seeds import Stream, generator
from mufasa_torch.studies.user_code import UserCode, read_user_code
from mufasa_torch.utils.designs import box_design, pool_design

HISTORY_COLUMNS = ("method", "replicate", "iteration", "source", "cost", "best", "rrmse")
_RESERVED_NAMES = (*HISTORY_COLUMNS, "response", "candidate")


class StudySetup:
    """The problem of a study, with the config's costs, start designs and measures of success.

    Args:
        config: The study.
        folder: Where its table or its problem's module is looked for.
        device: Where the tensors live.
        code: The source of a user's problem. By default it is read now.
    """

    def __init__(
        self, config: Config, folder: Path, device: str = "cpu", code: UserCode | None = None
    ) -> None:
        self.config = config
        self.code = code or read_user_code(config.problem, folder)
        self.problem = _load_problem(config, folder, self.code).to(
            _checked_device(device), torch.double
        )
        self.bounds: Tensor = self.problem.input_bounds
        self.candidates: Tensor | None = self.problem.candidates
        self.names = list(self.problem.sources)

        self.scoring = Scoring(config.goals(self.problem.outcomes[0], self.problem.input_names))
        self.outcomes = self.scoring.goals.names
        require_known("outcome", self.outcomes, self.problem.outcomes)
        self.space = self._constrained_space()
        if self.candidates is not None and self.space.constraints:
            self.candidates = self.candidates[self._is_allowed()]
        if not (self.space.has_room() if self.candidates is None else len(self.candidates)):
            raise StudyError("the input_constraints leave no point")

        for kind, names in (("input", self.problem.input_names), ("outcome", self.outcomes[1:])):
            if clash := [name for name in names if name in _RESERVED_NAMES]:
                raise StudyError(f"rename the {kind} {clash[0]!r}: history.csv has such a column")
        require_known("source in [costs]", config.costs, self.names)
        self.costs = {
            source: config.costs.get(self.names[source], cost)
            for source, cost in self.problem.costs.items()
        }
        self.structure = self._structure()
        self.declared = read_costs(self.costs, self.structure)
        self.has_fixed_costs = not self.structure.knobs and all(
            source.real_cost is None for source in self.problem.sources.values()
        )
        self.start_sizes = self._start_sizes()

        if self.scoring.goals.has_front:
            self.scoring.fix_reference(self._truth)
        self.optimum = self._optimum()
        if config.stop.at_optimum and self.optimum is None:
            attribute = config.direction.replace("ize", "um")
            if self.scoring.goals.has_front or self.candidates is not None:
                raise StudyError("stop.at_optimum needs a table here, with a feasible candidate")
            raise StudyError(f"stop.at_optimum needs a problem that states its {attribute}")

    def fingerprint(self) -> str:
        """A digest of the problem's definition, as far as it shows without an evaluation."""
        sources = [(name, s.cost, s.noise_std) for name, s in self.problem.sources.items()]
        tensors = [tensor.tolist() for tensor in self.problem.buffers()]
        definition: tuple[Any, ...] = (self.problem.input_names, sources, self.optimum, tensors)
        if not self.has_fixed_costs or self.structure.lacked:
            is_real = [source.real_cost is not None for source in self.problem.sources.values()]
            definition += (self.structure.knobs, self.structure.lacked, is_real)
        return hashlib.sha256(repr(definition).encode()).hexdigest()

    def start_points(self, seed: int, source: int, size: int) -> Tensor:
        """The `size x d` start design of one source, in the replicate with this seed."""
        design = self.config.start.design
        # Sources share the farthest-point design, so that each point is seen by all of them.
        rng = generator(seed, Stream.START, 0 if design == "farthest" else source)
        if self.candidates is None:
            X = self.from_unit(box_design(design, size, self.bounds.shape[-1], rng))
            return self.structure.at_full_fidelity(X)
        return self.candidates[pool_design(design, size, self.to_unit(self.candidates), rng)]

    def to_unit(self, X: Tensor) -> np.ndarray:
        """Map `n x d` points to the unit cube."""
        return ((X - self.bounds[0]) / (self.bounds[1] - self.bounds[0])).numpy(force=True)

    def from_unit(self, unit: np.ndarray) -> Tensor:
        """Map `n x d` points of the unit cube to the problem's box, within any constraints."""
        if self.space.constraints:
            return self.bounds.new_tensor(self.space.from_unit(unit, Source("any", 1.0)))
        return torch.lerp(self.bounds[0], self.bounds[1], self.bounds.new_tensor(unit))

    def charge(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """What `n x (d+1)` rows cost, and flags for the costs that are real and not declared."""
        with torch.no_grad(), self.code.importable():
            try:
                real = self.problem.real_costs(X)
            except ValueError as error:
                raise StudyError(str(error)) from error
        return self.declared(X).where(real.isnan(), real), ~real.isnan()

    def evaluate(self, X: Tensor, seeds: list[int], iteration: int) -> Tensor:
        """Observe `batch x k x (d+1)` points, with noise on the first outcome.

        It comes from each replicate's own stream.
        """
        Y = self._evaluate_true(X)
        noise_std = self.problem.noise_std_at(X)
        if noise_std.any():
            draws = [generator(s, Stream.NOISE, iteration).normal(size=X.shape[1]) for s in seeds]
            Y[..., 0] += noise_std * Y.new_tensor(np.stack(draws))
        return Y

    @cached_property
    def test_set(self) -> tuple[Tensor, Tensor]:
        """`m x d` points and the target's `(outcomes) x m` values there, for every seed."""
        X = self.candidates
        if X is None:
            rng = generator(0, Stream.TEST)
            X = self.from_unit(
                box_design("sobol", self.config.test_points, self.bounds.shape[-1], rng)
            )
        Y = self._evaluate_true(self.structure.at_target(X))
        is_whole = ~Y.isnan().any(-1)
        return X[is_whole], Y[is_whole].T.squeeze(0)

    def rrmse(self, mean: Tensor) -> Tensor:
        """The relative error of `batch x (outcomes) x m` predictions of the test set, by batch."""
        truth = self.test_set[1]
        squares = (mean - truth).square().mean(-1) / truth.var(-1, correction=0)
        return squares.reshape(len(mean), -1).mean(-1).sqrt()

    def at_optimum(self, best: float | None) -> bool:
        """Whether `best` is within the config's tolerance of a known optimum."""
        if self.optimum is None or best is None:
            return False
        gap = best - self.optimum if self.config.direction == "minimize" else self.optimum - best
        return gap <= self.config.tolerance * abs(self.optimum)

    def describe(self, row: Tensor) -> dict[str, Any]:
        """The `d` inputs of a row, as columns of the history. Those that it lacks are empty."""
        x, takes = row[:-1], self.structure.takes(row).tolist()
        cells = zip(self.problem.input_names, x.tolist(), takes, strict=False)
        columns: dict[str, Any] = {name: v if is_taken else None for name, v, is_taken in cells}
        if isinstance(self.problem, TableReplay) and self.problem.labels:
            columns["candidate"] = self.problem.labels[int(self.problem.locate(x[None]))]
        return columns

    @property
    def _truth(self) -> Tensor:
        """The target's `m x outcomes` values at the test points, or at all allowed candidates."""
        if not isinstance(self.problem, TableReplay):
            return self.test_set[1].reshape(len(self.outcomes), -1).T
        return self.problem.values[self._is_allowed(), 0].reshape(-1, len(self.outcomes))

    def _is_allowed(self) -> Tensor:
        """Flags for the problem's candidates that meet the constraints."""
        pool = self.problem.candidates
        assert pool is not None
        return pool.new_tensor(self.space.allows(pool.numpy(force=True))).bool()

    def _optimum(self) -> float | None:
        """That of a table is looked up. Another problem states it, for its first outcome."""
        if isinstance(self.problem, TableReplay):
            return self.scoring.best(self._truth)
        if self.scoring.goals.has_front or self.outcomes[0] != self.problem.outcomes[0]:
            return None
        optima = {"minimize": self.problem.minimum, "maximize": self.problem.maximum}
        return optima.get(self.config.direction)

    def _structure(self) -> Columns:
        problem, d = self.problem, self.bounds.shape[-1]
        plain = Columns(d, Levels.of(self.costs), tuple(range(d)), ())
        try:
            return with_knobs(
                plain, problem.target_fidelities, problem.source_inputs, self.bounds, self.bounds, d
            )
        except ValueError as error:
            raise StudyError(f"in the problem: {error}") from None

    def _constrained_space(self) -> Space:
        ranges = zip(self.problem.input_names, self.bounds.T.tolist(), strict=True)
        inputs = {name: Input(name, "range", *ends) for name, ends in ranges}
        try:
            constraints = parse_input_constraints(self.config.input_constraints, inputs)
        except ValueError as error:
            raise StudyError(str(error)) from None
        return Space(list(inputs.values()), constraints)

    def _evaluate_true(self, X: Tensor) -> Tensor:
        """The `... x outcomes` values of `... x (d+1)` rows. One of several may be NaN."""
        with torch.no_grad(), self.code.importable():  # A function may import as it runs.
            Y = self.problem.evaluate_true(X).reshape(*X.shape[:-1], -1)
        Y = Y[..., list(map(self.problem.outcomes.index, self.outcomes))]
        is_bad = (Y.isinf() if len(self.outcomes) > 1 else ~Y.isfinite()).any(-1)
        if is_bad.any():
            *x, source = X[is_bad][0].tolist()
            raise StudyError(f"source {self.names[int(source)]!r} gave no finite value at {x}")
        return Y

    def _start_sizes(self) -> list[int]:
        sizes = self.config.start.sizes
        if isinstance(sizes, int):
            sizes = dict.fromkeys(self.names, sizes)
        require_known("source in start.sizes", sizes, self.names)
        if missing := [name for name in self.names if name not in sizes]:
            raise StudyError(f"start.sizes needs a size for the source {missing[0]!r}")
        if not any(sizes.values()):
            raise StudyError("start.sizes needs at least one point")
        if self.candidates is not None and max(sizes.values()) > len(self.candidates):
            raise StudyError(f"start.sizes exceeds the table's {len(self.candidates)} candidates")
        return [sizes[name] for name in self.names]


def _checked_device(name: str) -> torch.device:
    kind, _, index = name.partition(":")
    available = torch.cuda.device_count() if kind == "cuda" else 1
    if (index or "0") not in map(str, range(available)):
        raise StudyError(
            f"no device {name!r}: torch sees {available} {kind} device(s) on {platform.node()}"
        )
    return torch.device(name)


def _load_problem(config: Config, folder: Path, code: UserCode) -> MultiFidelityProblem:
    if config.table is None:
        assert config.problem is not None
        if config.problem in PROBLEMS:
            return pkgutil.resolve_name(PROBLEMS[config.problem])()
        return _import_problem(config.problem, code)
    outcomes = config.goals(inputs=config.table.inputs).names
    table = pd.DataFrame(config.table.read(folder, outcomes))
    columns = config.table.model_dump(exclude={"file"}) | {"response": outcomes}
    columns["cost"] = config.table.cost or config.costs
    try:
        return TableReplay(table, **columns)
    except ValueError as error:
        raise StudyError(f"{config.table.path(folder)}: {error}") from error


def _import_problem(reference: str, code: UserCode) -> MultiFidelityProblem:
    """The problem that `module:object` is, or returns when it is called."""
    search_path = sys.path
    invalidate_caches()
    sys.path = [*code.folders, *search_path]
    try:
        with code.importable():
            found = pkgutil.resolve_name(reference)
            if callable(found) and not isinstance(found, torch.nn.Module):
                found = found()
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise StudyError(f"cannot load the problem {reference!r}: {error}") from error
    finally:
        sys.path = search_path
    if not isinstance(found, MultiFidelityProblem):
        raise StudyError(
            f"{reference!r} gives a {type(found).__name__}, "
            "not a mufasa_torch.problems.MultiFidelityProblem"
        )
    return found
