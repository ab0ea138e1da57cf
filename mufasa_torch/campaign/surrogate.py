"""The model of one of a campaign's outcomes."""

from collections.abc import Collection, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.responses import as_tensor, choose_warps, no_warps, noise_of_repeats
from mufasa_torch.models import MultiFidelityLVGP, diagnose_sources
from mufasa_torch.models.arguments import read_covar_module
from mufasa_torch.models.fitting.together import fit_together
from mufasa_torch.models.forecast import Forecast
from mufasa_torch.models.responses.warp import Warp

# A fit is a good start for up to this multiple of its rows, and so many more.
_MOST_GROWTH = (1.5, 50)
# With fewer, a fit to the target alone is no better than the layers that ignore the other sources.
_FEWEST_ROWS_ALONE = 15


def encode_runs(ledger: Ledger, runs: Sequence[Run]) -> Tensor:
    """The model's view of `runs`, `n x (d+1)`, with the source id last."""
    X = ledger.space.encode(ledger.points(runs))
    return as_tensor(np.column_stack([X, [run.source for run in runs]]))


def read_kernel(covar_module: Kernel | None, num_inputs: int) -> Kernel | None:
    """A copy of the user's kernel, tried out now rather than once the start design is paid for."""
    rows = as_tensor(np.tri(2, num_inputs + 1))
    return read_covar_module(deepcopy(covar_module), None, rows, num_inputs)


class Surrogate:
    """Fits the model when it is needed, each time starting from the fit that was last acted on.

    The model depends only on the observations and the starting vector, and only `remember` moves
    that on. So looking at the model changes nothing, and a saved campaign can rebuild it.

    Attributes:
        peers: The surrogates of all outcomes, this one included. They are fitted together.
        covar_module: The user's kernel, which is never fitted itself.
        fitted_rows: The number of observations at the last `remember`.
        started_from: Where that fit started: the start for as long as nothing more is observed.
        ended_at: Where it ended: the start from then on.
    """

    def __init__(self, ledger: Ledger, seed: int, outcome: int = 0) -> None:
        self.ledger, self.seed, self.outcome = ledger, seed, outcome
        self.peers = [self]
        self.covar_module: Kernel | None = None
        self.fitted_rows = 0
        self.started_from: list[float] | None = None
        self.ended_at: list[float] | None = None
        self._model: MultiFidelityLVGP | None = None
        self._modelled: list[Run] = []
        self._warps = no_warps(len(ledger.spec.sources))
        self._other: MultiFidelityLVGP | None = None
        self._average: Forecast | None = None

    @classmethod
    def for_each_outcome(cls, ledger: Ledger, seed: int) -> list["Surrogate"]:
        peers = [cls(ledger, seed, outcome) for outcome in range(len(ledger.spec.outcomes))]
        for each in peers:
            each.peers = peers
        return peers

    @property
    def has_model(self) -> bool:
        """Whether the target has given this outcome."""
        target = self.ledger.spec.target_id
        return any(run.source == target for run in self.ledger.observed(self.outcome))

    def model(self) -> MultiFidelityLVGP:
        """The fit to the results as told, once it has something to say about the target."""
        self.require_target()
        return self._fit_with(no_warps(len(self.ledger.spec.sources)))

    def fit(self) -> MultiFidelityLVGP:
        """The search's model of whatever has been observed, with each source warped."""
        done = self.ledger.having("done")
        if self._model is None or self._modelled != done:
            observed = {each: self.ledger.observed(each.outcome) for each in self.peers}
            warps = {each: each._search_warps() for each, runs in observed.items() if runs}
            models = {each: each._build(observed[each], warps[each]) for each in warps}
            starts = [each._usable_start(model) for each, model in models.items()]
            with torch.enable_grad():
                fit_together(list(models.values()), starts)
            for each, model in models.items():
                each._warps, each._other, each._average = warps[each], None, None
                each._model, each._modelled = model, done
        assert self._model is not None
        return self._model

    def warped(self, without: Collection[Run] = ()) -> tuple[MultiFidelityLVGP, Warp, list[Run]]:
        """A fit with the likeliest warps whatever the goal, those warps, and each row's run."""
        warps = self._chosen_warps()
        runs = [run for run in self.ledger.observed(self.outcome) if run not in without]
        model = self._fresh_fit(runs, warps) if without else self._fit_with(warps)
        if model.summary:
            runs = [runs[at] for at in model.summary.kept.tolist()]
        return model, warps, runs

    def as_modelled(self, limits: tuple[float, float]) -> tuple[float, ...]:
        """Limits on the target's outcome, in the units of `fit`."""
        self.fit()
        return tuple(self._warps.at(self.ledger.spec.target_id)(as_tensor(limits)).tolist())

    def as_told(self, gain: float) -> float:
        """A gain on the best result, from the units of `fit` into the user's.

        A warp that stretches the best results would make any gain look small, and end a search
        too soon. So its slope counts only where it is under 1, the slope at the median.
        """
        best = self.ledger.best()
        if best is None or (y := best.value(self.outcome)) is None:
            return gain
        return gain / min(self._warps.at(best.source).slope(as_tensor(y)).item(), 1.0)

    def remember(self) -> None:
        """Make the present fit the start of the next."""
        model = self.fit()
        if (rows := len(self.ledger.observed(self.outcome))) != self.fitted_rows:
            moved_on = rows, self._warm_start(rows), model.hyperparameter_vector().tolist()
            self.fitted_rows, self.started_from, self.ended_at = moved_on

    def forget(self) -> None:
        """Start the next fit afresh, as it must once an observation has been taken back.

        The last fit was bent to that observation, and `fitted_rows` identifies the observations
        only while they are added to.
        """
        self.fitted_rows, self.started_from, self.ended_at, self._model = 0, None, None, None

    def predict(self, points: np.ndarray, interval: float | None = None) -> dict[str, np.ndarray]:
        """The columns of `Campaign.predict` at `n x d` points."""
        X, forecast = self.at_target(points), self._forecast()
        columns = forecast.predict(X)._asdict()
        if interval is not None:
            shares = (1 - interval) / 2, (1 + interval) / 2
            columns["lower"], columns["upper"] = forecast.quantiles(X, shares)
        return {name: values.numpy() for name, values in columns.items()}

    def at_target(self, points: np.ndarray) -> Tensor:
        """The model's rows of the target at `n x d` points."""
        source = np.full(len(points), self.ledger.spec.target_id)
        return as_tensor(np.column_stack([self.ledger.space.encode(points), source]))

    def diagnostics(self) -> pd.DataFrame:
        """A row for each source. The model's columns are NaN until the target is observed."""
        table = self.ledger.accounts()
        report = diagnose_sources(self.model()) if self.has_model else None
        for name in ("correlation", "noise_std", "loo_rmse", "loo_coverage"):
            table[name] = np.nan if report is None else getattr(report, name).numpy(force=True)
        if self.has_model and (summary := self.model().summary):
            table["kept"] = np.bincount(summary.X[summary.kept, -1].long(), minlength=len(table))
        return table

    def require_target(self) -> None:
        spec = self.ledger.spec
        if not self.has_model:
            what = f" in {spec.outcomes[self.outcome]!r}" if len(self.peers) > 1 else ""
            raise ValueError(
                f"There is no model until the target, {spec.target!r}, is observed{what}."
            )

    def _fit_with(self, warps: Warp) -> MultiFidelityLVGP:
        """The search's fit if that has these warps, which are its own or none. Else a fresh one."""
        searched = self.fit()
        is_warped = bool(warps.bend.any())
        if is_warped == bool(self._warps.bend.any()):
            return searched
        if self._other is None:
            self._other = self._fresh_fit(self.ledger.observed(self.outcome), warps)
        return self._other

    def _fresh_fit(self, runs: list[Run], warps: Warp) -> MultiFidelityLVGP:
        with torch.enable_grad():
            return self._build(runs, warps).fit()

    def _forecast(self) -> Forecast:
        self.require_target()
        self.fit()
        if self._average is None:
            spec, warps = self.ledger.spec, self._chosen_warps()
            options = [warps]
            if warps.bend.any() and spec.warps[spec.outcomes[self.outcome]] == "auto":
                options.append(no_warps(len(spec.sources)))
            fits = [(self._fit_with(each), each.at(spec.target_id)) for each in options]
            runs = self.ledger.observed(self.outcome)
            own = [run for run in runs if run.source == spec.target_id]
            if _FEWEST_ROWS_ALONE <= len(own) < len(runs):
                # The cheap rows may have spoiled the joint fits, down to their length scales.
                fits.append((self._fresh_fit(own, warps), fits[0][1]))
            self._average = Forecast(fits, self.seed)
        return self._average

    def _chosen_warps(self) -> Warp:
        ledger = self.ledger
        return choose_warps(
            ledger.spec, ledger.space, ledger.having("done", "failed"), self.outcome
        )

    def _search_warps(self) -> Warp:
        """No warp where the aim is a sum in the user's units: squared errors, or a hypervolume."""
        spec = self.ledger.spec
        name, none = spec.outcomes[self.outcome], no_warps(len(spec.sources))
        if name in spec.goals.objectives and (spec.goal == "fit" or spec.goals.has_front):
            return none
        warps = self._chosen_warps()
        # The model could never predict the other side of a limit that lies beyond the pole.
        limits = as_tensor(spec.goals.limits.get(name, ()))
        return (
            warps if warps.at(spec.target_id)(limits[limits.isfinite()]).isfinite().all() else none
        )

    def _warm_start(self, rows: int) -> list[float] | None:
        if rows == self.fitted_rows:
            return self.started_from
        is_outgrown = rows > _MOST_GROWTH[0] * self.fitted_rows + _MOST_GROWTH[1]
        return None if is_outgrown else self.ended_at

    def _usable_start(self, model: MultiFidelityLVGP) -> Tensor | None:
        start = self._warm_start(len(self.ledger.observed(self.outcome)))
        # Another release, or a source whose noise has become known, lays the vector out
        # differently. It only saves time, so the fit then starts afresh.
        usable = start is not None and len(start) == model.hyperparameter_vector().shape[-1]
        return as_tensor(start) if usable else None

    def _build(self, done: list[Run], warps: Warp) -> MultiFidelityLVGP:
        spec, space = self.ledger.spec, self.ledger.space
        ids, Y = range(len(spec.sources)), as_tensor([[run.value(self.outcome)] for run in done])
        X = encode_runs(self.ledger, done)
        warp = warps.at(X[:, -1:].long())
        stated = [run.noise if self.outcome == 0 else None for run in done]
        shown = noise_of_repeats(done, self.outcome)
        noise: dict[str, Any] = {}
        if shown or any(each is not None for each in stated):
            pairs = list(zip((run.source for run in done), stated, strict=True))
            known = {source for source, _ in pairs} - {s for s, each in pairs if each is None}
            variance = [[shown.get(s, 0.0) if each is None else each] for s, each in pairs]
            noise["train_Yvar"] = as_tensor(variance) * warp.slope(Y).square()
            noise["noise"] = {source: "none" if source in known else "learned" for source in ids}
        return MultiFidelityLVGP(
            X,
            warp(Y),
            target_source=spec.target_id,
            sources=list(ids),
            cat_dims=list(space.cat_levels),
            cat_levels=space.cat_levels,
            bounds=as_tensor(space.scale()),
            covar_module=deepcopy(self.covar_module),
            **noise,
        )
