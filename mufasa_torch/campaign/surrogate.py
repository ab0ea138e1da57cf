"""The model of one of a campaign's outcomes."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.record import Run
from mufasa_torch.models import ModelAverage, MultiFidelityLVGP, diagnose_sources
from mufasa_torch.models.arguments import read_covar_module
from mufasa_torch.models.fitting.together import fit_together

PREDICTION_CHUNK = 128  # A posterior holds the covariance of all the points it is given.


def as_tensor(values: Any) -> Tensor:
    """Campaigns work in double precision on the CPU, whatever torch's defaults are."""
    return torch.tensor(values, dtype=torch.float64, device="cpu")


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
        self._average: tuple[MultiFidelityLVGP, ModelAverage] | None = None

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
        """The fit, once it has something to say about the target."""
        spec = self.ledger.spec
        if not self.has_model:
            what = f" in {spec.outcomes[self.outcome]!r}" if len(self.peers) > 1 else ""
            raise ValueError(
                f"There is no model until the target, {spec.target!r}, is observed{what}."
            )
        return self.fit()

    def fit(self) -> MultiFidelityLVGP:
        """The model of whatever has been observed."""
        done = self.ledger.having("done")
        if self._model is None or self._modelled != done:
            observed = {each: self.ledger.observed(each.outcome) for each in self.peers}
            models = {each: each._build(runs) for each, runs in observed.items() if runs}
            starts = [each._warm_start(model) for each, model in models.items()]
            with torch.enable_grad():
                fit_together(list(models.values()), starts)
            for each, model in models.items():
                each._model, each._modelled = model, done
        assert self._model is not None
        return self._model

    def remember(self) -> None:
        """Make the present fit the start of the next."""
        model = self.fit()
        if len(model.train_Y) != self.fitted_rows:
            moved_on = len(model.train_Y), self.ended_at, model.hyperparameter_vector().tolist()
            self.fitted_rows, self.started_from, self.ended_at = moved_on

    def forget(self) -> None:
        """Start the next fit afresh, as it must once an observation has been taken back.

        The last fit was bent to that observation, and `fitted_rows` identifies the observations
        only while they are added to.
        """
        self.fitted_rows, self.started_from, self.ended_at, self._model = 0, None, None, None

    def predict(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The target's mean, and its standard deviation without and with noise, at `n x d`."""
        model = self.model()
        if self._average is None or self._average[0] is not model:
            with torch.enable_grad():
                self._average = model, ModelAverage(model, seed=self.seed)
        average = self._average[1]
        source = np.full(len(points), self.ledger.spec.target_id)
        X = as_tensor(np.column_stack([self.ledger.space.encode(points), source]))
        result = np.empty((len(points), 3))
        with torch.no_grad():
            for start in range(0, len(X), PREDICTION_CHUNK):
                rows = slice(start, start + PREDICTION_CHUNK)
                latent = average.posterior(X[rows])
                observed = average.posterior(X[rows], observation_noise=True)
                columns = [latent.mean, latent.variance.sqrt(), observed.variance.sqrt()]
                result[rows] = torch.cat(columns, dim=-1).numpy()
        return dict(zip(("mean", "std", "std_observed"), result.T, strict=True))

    def diagnostics(self) -> pd.DataFrame:
        """A row for each source. The model's columns are NaN until the target is observed."""
        table = self.ledger.accounts()
        report = diagnose_sources(self.model()) if self.has_model else None
        for name in ("correlation", "noise_std", "loo_rmse", "loo_coverage"):
            table[name] = np.nan if report is None else getattr(report, name).numpy(force=True)
        return table

    def _warm_start(self, model: MultiFidelityLVGP) -> Tensor | None:
        start = self.started_from if len(model.train_Y) == self.fitted_rows else self.ended_at
        # Another release, or a source whose noise has become known, lays the vector out
        # differently. It only saves time, so the fit then starts afresh.
        usable = start is not None and len(start) == model.hyperparameter_vector().shape[-1]
        return as_tensor(start) if usable else None

    def _build(self, done: list[Run]) -> MultiFidelityLVGP:
        spec, space = self.ledger.spec, self.ledger.space
        ids = range(len(spec.sources))
        noise: dict[str, Any] = {}
        if self.outcome == 0 and any(run.noise is not None for run in done):
            known = {run.source for run in done} - {r.source for r in done if r.noise is None}
            noise["train_Yvar"] = as_tensor([[run.noise or 0.0] for run in done])
            noise["noise"] = {source: "none" if source in known else "learned" for source in ids}
        return MultiFidelityLVGP(
            encode_runs(self.ledger, done),
            as_tensor([[run.value(self.outcome)] for run in done]),
            target_source=spec.target_id,
            sources=list(ids),
            cat_dims=list(space.cat_levels),
            cat_levels=space.cat_levels,
            bounds=as_tensor(space.scale()),
            covar_module=deepcopy(self.covar_module),
            **noise,
        )
