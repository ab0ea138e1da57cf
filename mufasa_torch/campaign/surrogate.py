"""The ensemble of one of a campaign's outcomes, read at the campaign's own points."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy import ndarray

from mufasa_torch.campaign.planner import Planner
from mufasa_torch.campaign.record import Run
from mufasa_torch.models import MultiFidelityEnsemble, diagnose_sources
from mufasa_torch.models.diagnostics import held_out


class HeldOut(NamedTuple):
    """`n` results, each with the mean and the 95 % interval that the other runs predict."""

    observed: ndarray
    predicted: ndarray
    lower: ndarray
    upper: ndarray

    @property
    def is_covered(self) -> ndarray:
        return (self.lower <= self.observed) & (self.observed <= self.upper)

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean((self.observed - self.predicted) ** 2)))


class Surrogate:
    """A view of the model as it is now, which must not outlive a `tell`.

    Args:
        planner: The campaign's.
        outcome: The outcome's id.
        without: Runs to leave out, which takes a fit of its own.
    """

    def __init__(self, planner: Planner, outcome: int, without: Sequence[Run] = ()) -> None:
        self.planner, self.outcome, self._without = planner, outcome, without
        self.ledger, self.seed = planner.ledger, planner.seed

    @property
    def has_model(self) -> bool:
        """Whether the target has given this outcome."""
        return any(run.is_target(self.ledger.spec) for run in self.ledger.observed(self.outcome))

    @cached_property
    def model(self) -> MultiFidelityEnsemble:
        if not self.ledger.observed(self.outcome):
            self.require_target()
        return self.planner.models(self._without)[self.outcome]

    @cached_property
    def runs(self) -> list[Run]:
        """The run behind each of the model's `n` rows."""
        runs = [run for run in self.ledger.observed(self.outcome) if run not in self._without]
        summary = self.model.summary
        return runs if summary is None else [runs[at] for at in summary.kept.tolist()]

    @cached_property
    def sources(self) -> ndarray:
        """Their `n` source ids."""
        return np.array([run.source for run in self.runs])

    @torch.no_grad()
    def predict(self, points: ndarray, interval: float | None = None) -> dict[str, ndarray]:
        """The columns of `Campaign.predict` at `n x d` points."""
        spec, mixture = self.ledger.spec, self.model.mixture()
        X = self.planner.rows(points, spec.target_id)
        predicted, observed = mixture.marginals(X, with_noise=False), mixture.marginals(X, True)
        mean, variance = predicted.moments()
        std_observed = observed.moments()[1].maximum(variance).sqrt()
        columns = {"mean": mean, "std": variance.sqrt(), "std_observed": std_observed}
        if interval is not None:
            ends = predicted.quantiles([(1 - interval) / 2, (1 + interval) / 2])
            columns["lower"], columns["upper"] = ends.unbind(-1)
        if spec.goals.threshold is not None:
            columns["chance_above"] = predicted.log_chance(spec.goals.threshold, np.inf).exp()
        return {name: values.numpy(force=True) for name, values in columns.items()}

    @torch.no_grad()
    def of_source(self, points: ndarray, source: int, *, alone: bool = False) -> ndarray:
        """A source's median under the joint GP; if `alone`, given its own results only."""
        joint = self.model.mixture().joint
        if alone:
            joint = joint.without(self.planner.tensor(self.sources != source).bool())
        return self.unwarped(
            joint.mean(self.planner.rows(points, source)).numpy(force=True), source
        )

    def warped(self, y: ndarray, source: int) -> ndarray:
        """A source's values on the model's scale."""
        return (
            self.model.mixture().warp.at(source).of_limits(self.planner.tensor(y)).numpy(force=True)
        )

    def unwarped(self, z: ndarray, source: int) -> ndarray:
        return (
            self.model.mixture().warp.at(source).inverse(self.planner.tensor(z)).numpy(force=True)
        )

    @cached_property
    def held_out(self) -> HeldOut:
        """The target's results, each left out in turn while the hyperparameters stay."""
        own = np.array([run.is_target(self.ledger.spec) for run in self.runs])
        return HeldOut(*(each.numpy(force=True)[own] for each in held_out(self.model)))

    def diagnostics(self) -> pd.DataFrame:
        """A row for each source. The model's columns are NaN until the target is observed."""
        table = self.ledger.accounts()
        report = diagnose_sources(self.model) if self.has_model else None
        for name in ("correlation", "noise_std", "loo_rmse", "loo_coverage"):
            table[name] = np.nan if report is None else getattr(report, name).numpy(force=True)
        if self.has_model and (summary := self.model.summary):
            kept = summary.X[summary.kept, -1].long().cpu()
            table["kept"] = np.bincount(kept, minlength=len(table))
        return table

    def require_target(self) -> None:
        if not self.has_model:
            raise ValueError(f"There is no model until {self._awaited}.")

    def warn_if_provisional(self) -> None:
        if not self.ledger.observed(self.outcome):
            self.require_target()
        if not self.has_model:
            warnings.warn(
                f"This answer is provisional until {self._awaited}: it rests on the other sources.",
                stacklevel=4,
            )

    @property
    def _awaited(self) -> str:
        spec = self.ledger.spec
        what = f" in {spec.outcomes[self.outcome]!r}" if len(spec.outcomes) > 1 else ""
        return f"the target, {spec.target!r}, is observed{what}"
