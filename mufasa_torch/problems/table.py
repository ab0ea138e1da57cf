"""Replay of a table in which every source has evaluated every candidate."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mufasa_torch.problems.base import MultiFidelityProblem, Source


class TableReplay(MultiFidelityProblem):
    """A problem that looks its responses up in a long table: a row a candidate and source.

    A candidate is a distinct set of inputs. No model can tell apart rows that share their inputs
    and source, so these count as one, with their mean response.

    Args:
        table: The evaluations.
        inputs: The columns of the inputs, which must be numbers.
        target: The name of the target source.
        source: The column that names each row's source.
        response: The column of the responses, or one for each outcome. Among several, a cell may
            be empty.
        cost: The column of the costs, whose mean is taken for each source; or each source's cost.
        label: A column that names the candidates.

    Attributes:
        candidates: The `N x d` inputs, in the order of the table.
        labels: The name of each candidate, or None without `label`.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        *,
        inputs: Sequence[str],
        target: str,
        source: str = "source",
        response: str | Sequence[str] = "y",
        cost: str | Mapping[str, float] = "cost",
        label: str | None = None,
    ) -> None:
        inputs = list(inputs)
        outcomes = [response] if isinstance(response, str) else list(response)
        numeric = [*inputs, *outcomes, *([cost] if isinstance(cost, str) else [])]
        table = _checked(
            table,
            numeric,
            text=[source, *([label] if label else [])],
            optional=outcomes if len(outcomes) > 1 else [],
        )
        names = list(table[source].unique())
        if target not in names:
            raise ValueError(f"no row has the target source {target!r}; found {', '.join(names)}")
        names.sort(key=lambda name: name != target)
        costs = table.groupby(source)[cost].mean() if isinstance(cost, str) else cost
        if unpriced := [name for name in names if name not in costs]:
            raise ValueError(f"source {unpriced[0]!r} has no cost")

        by_candidate = table.groupby(inputs, sort=False)
        # Copies, because pandas may return reversed views, which torch refuses.
        points = table[inputs].drop_duplicates().to_numpy().copy()
        means = table.groupby([source, by_candidate.ngroup()])[outcomes].mean()
        for name in names:
            if missing := len(points) - len(means.loc[name]):
                raise ValueError(
                    f"source {name!r} has no row for {missing} of the {len(points)} candidates; "
                    f"a replay needs every candidate evaluated by each of {', '.join(names)}"
                )

        values = np.stack([means.loc[name].to_numpy() for name in names], axis=1)

        # A constant column still needs a range to be scaled by.
        low, high = points.min(0), points.max(0)
        high = np.where(high > low, high, low + np.maximum(np.abs(low), 1))
        super().__init__(
            inputs={name: (low[i].item(), high[i].item()) for i, name in enumerate(inputs)},
            sources={
                name: Source(partial(self._look_up, source_id), float(costs[name]))
                for source_id, name in enumerate(names)
            },
            outcomes=outcomes,
            minimum=float(means.loc[target, outcomes[0]].min()),
            maximum=float(means.loc[target, outcomes[0]].max()),
        )
        self.candidates = self.bounds.new_tensor(points)
        self.register_buffer("values", self.bounds.new_tensor(values).squeeze(-1))
        self.labels = [" / ".join(same) for same in by_candidate[label].unique()] if label else None

    def locate(self, X: Tensor) -> Tensor:
        """The position in `candidates` of each of `n x d` points."""
        assert self.candidates is not None
        width = self.input_bounds[1] - self.input_bounds[0]
        distance, index = torch.cdist(X / width, self.candidates / width, p=torch.inf).min(-1)
        if (distance > 1e-9).any():
            raise ValueError(f"{X[distance.argmax()].tolist()} is not a candidate of the table")
        return index

    def _look_up(self, source_id: int, X: Tensor) -> Tensor:
        return self.values[self.locate(X), source_id]


def _checked(
    table: pd.DataFrame, numeric: list[str], text: list[str], optional: list[str]
) -> pd.DataFrame:
    """The named columns, as floats and as strings."""
    columns = {}
    for name in [*numeric, *text]:
        if name not in table.columns:
            found = ", ".join(map(str, table.columns))
            raise ValueError(f"the table has no column {name!r}; it has {found}")
        if name in columns:
            raise ValueError(f"column {name!r} is given two roles")
        cells = table[name].reset_index(drop=True)
        if name in numeric:
            columns[name] = pd.to_numeric(cells, errors="coerce").astype(float)
            bad, wanted = ~np.isfinite(columns[name]), "a finite number"
            bad &= cells.notna() | (name not in optional)
        else:
            columns[name] = cells.astype(str)
            bad, wanted = cells.isna() | (columns[name] == ""), "a name"
        if bad.any():
            row = bad.idxmax()
            raise ValueError(f"column {name!r}, data row {row + 1}: '{cells[row]}' is not {wanted}")
    return pd.DataFrame(columns)
