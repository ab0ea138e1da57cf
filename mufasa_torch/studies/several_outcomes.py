"""The default rule in a study with outcome constraints, or with several objectives."""

from collections.abc import Hashable, Iterable
from typing import Any

import torch
from torch import Tensor

from mufasa_torch.models import fit_outcomes
from mufasa_torch.studies.errors import StudyError
from mufasa_torch.studies.replicate import Replicate
from mufasa_torch.studies.strategies import Strategy
from mufasa_torch.studies.study_setup import StudySetup


class SeveralOutcomes(Strategy):
    """A batched model for each outcome. Its latent positions are those of the first."""

    def __init__(self, setup: StudySetup, name: str) -> None:
        super().__init__(setup, name)
        method = self.method
        if method.rule != "two-stage" or method.fit or {*method.suggest} - {"integer_dims"}:
            raise StudyError(
                f"method {name!r} serves one outcome. For several, or under outcome_constraints, "
                "use 'mufasa' or a variation of its model, such as one with target_only = true"
            )

    def batch_limit(self, memory: float) -> int:
        return super().batch_limit(memory / len(self.setup.outcomes))

    def batch_key(self, run: Replicate) -> Hashable:
        is_missing = run.Y.isnan()
        counts = is_missing.all(-1).sum().item(), len(_setbacks(run))
        return *is_missing.sum(0).tolist(), *counts

    def fit(self, runs: list[Replicate]) -> Any:
        warm_start = None
        if runs[0].warm_start is not None:
            warm_start = list(map(torch.stack, zip(*(run.warm_start for run in runs), strict=True)))
        X, Y = torch.stack([run.X for run in runs]), torch.stack([run.Y for run in runs])
        return fit_outcomes(X, Y, warm_start=warm_start, **self.model_options())

    def warm_starts(self, model: Any) -> Iterable[Any]:
        return zip(*(each.hyperparameter_vector() for each in model.models), strict=True)

    def mean(self, model: Any, X: Tensor) -> Tensor:
        """The target's predicted means: `p x d` to `batch x m x p`."""
        return torch.stack([each.target_model().mean(X) for each in model.models], dim=-2)

    def latent(self, model: Any, count: int) -> list[list[dict[str, Any]]]:
        return super().latent(model.models[0], count)

    def step_arguments(self, runs: list[Replicate]) -> dict[str, Any]:
        failed = torch.stack([_setbacks(run) for run in runs])
        return super().step_arguments(runs) | {"X_failed": failed if failed.numel() else None}


def _setbacks(run: Replicate) -> Tensor:
    """The `f x (d+1)` rows that gave nothing, or lack an outcome that their source can give."""
    source, is_missing = run.X[:, -1], run.Y.isnan()
    is_given = (source[:, None] == source).double() @ (~is_missing).double() > 0
    return run.X[is_missing.all(-1) | (is_missing & is_given).any(-1)]
