"""The rows that a model's summary leaves out: a step may look them up, and must not buy them."""

from collections.abc import Callable, Sequence
from functools import wraps
from inspect import signature
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from botorch.models import ModelListGP
from scipy.spatial import KDTree
from torch import Tensor

from mufasa_torch.acquisition.goals import GLOBAL_GOALS
from mufasa_torch.models.outcomes import summaries
from mufasa_torch.models.summary.rows import Summary
from mufasa_torch.optim.state import StepState

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Each costs a step of its own.
_MOST_RECALLS = 2
# So many left-out rows show how far from the kept ones the table reaches, but for its stragglers.
_PROBES, _REACH = 1000, 0.99


def with_recall(suggest: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a search think again, once the model holds the given rows around what it chose."""

    @wraps(suggest)
    def recalling(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        step: Any = suggest(*args, **kwargs)
        arguments = signature(suggest).bind(*args, **kwargs)
        for _ in range(
            0 if arguments.arguments.get("goal") in list(GLOBAL_GOALS) else _MOST_RECALLS
        ):
            model = arguments.arguments["model"]
            models = list(getattr(model, "models", [model]))
            wider = [each.recalling(step.X) if summaries([each]) else each for each in models]
            if wider == models:
                break
            arguments.arguments["model"] = ModelListGP(*wider) if len(wider) > 1 else wider[0]
            step = suggest(*arguments.args, **arguments.kwargs)
        return step

    return recalling


class LeftOut:
    """Flags the `r x (d+1)` rows that would tell nothing that the given rows do not.

    Those are repeats of the `failed` rows, and of a left-out row unless its source has a known
    noise. For a fit, they are also all rows that lie among left-out ones. The model is unsure there
    only for want of room, so it would buy them for ever.
    """

    def __init__(self, state: StepState, tables: Sequence[Summary], failed: Tensor) -> None:
        self._units, column = state.units, state.structure.source_column
        # Trees of rows, each with the distance from them within which a row is flagged.
        self._trees: list[tuple[KDTree, float]] = []
        if len(failed):
            self._trees.append((KDTree(self._points(failed)), state.same_row))
        is_fit = not state.posteriors.aims.has_optimum and state.structure.target in state.domains
        for table in tables:
            left_out, kept = table.X[table.is_left_out], table.X[table.kept]
            for source, noise in zip(
                state.structure.sources.ids, state.model.known_noise, strict=True
            ):
                rows = self._points(left_out[left_out[:, column] == source])
                if len(rows) and noise == 0:
                    self._trees.append((KDTree(rows, balanced_tree=False), state.same_row))
                if len(rows) > _PROBES and is_fit:
                    tree = KDTree(self._points(kept[kept[:, column] == source]))
                    distances = tree.query(rows[:: len(rows) // _PROBES], p=np.inf)[0]
                    self._trees.append((tree, np.quantile(distances, _REACH)))

    def __call__(self, rows: Tensor) -> Tensor:
        points, flags = self._points(rows), np.zeros(rows.shape[:-1], dtype=bool)
        for tree, reach in self._trees:
            flags |= tree.query(points, p=np.inf, distance_upper_bound=reach)[0] <= reach
        return torch.as_tensor(flags, device=rows.device)

    def _points(self, rows: Tensor) -> np.ndarray:
        return (rows / self._units).numpy(force=True)
