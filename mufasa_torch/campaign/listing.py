"""A ledger's runs as the user reads them: in a table, and in warnings about the rows just told."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mufasa_torch.campaign.record import Run, status_columns
from mufasa_torch.campaign.screening import as_told, is_wild
from mufasa_torch.campaign.wording import cell, joined
from mufasa_torch.io.problems import first_lines

if TYPE_CHECKING:
    from mufasa_torch.campaign.ledger import Ledger


def as_table(ledger: "Ledger", runs: Sequence[Run], *, results: bool) -> pd.DataFrame:
    """A table of `runs`: inputs, knobs, the source, optionally the results, then the labels."""
    columns: dict[str, Any] = ledger.space.columns([run.point for run in runs])
    given = list(map(ledger.arguments, runs)) if ledger.spec.optional_names else []
    for name in ledger.spec.optional_names:
        columns[name] = [each.get(name, math.nan) for each in given]
    columns["source"] = pd.Series([ledger.spec.sources[run.source].name for run in runs], dtype=str)
    if results:
        for at, name in enumerate(ledger.spec.outcomes):
            columns[name] = np.array([as_told(run).value(at) for run in runs], dtype=float)
        columns["cost"] = np.array([run.cost for run in runs], dtype=float)
        if any(run.noise is not None for run in runs):
            columns["noise"] = np.array([run.noise for run in runs], dtype=float)
        columns["failed"] = np.array([run.status == "failed" for run in runs], dtype=bool)
        if columns["failed"].any() or any(map(is_wild, runs)):
            columns["failure_reason"] = [run.failure_reason for run in runs]
        columns |= status_columns(ledger.spec.outcomes, list(map(as_told, runs)))
    labels = [
        *(ledger.pool.labels if ledger.pool else ()),
        *(n for run in runs for n in run.labels),
    ]
    for name in dict.fromkeys(labels):
        # A run may keep as a label the value of a knob that only another source still has.
        own = columns.get(name) if name in ledger.spec.knob_names else None
        cells = zip(runs, own or [None] * len(runs), strict=True)
        columns[name] = [run.labels.get(name, x) for run, x in cells]
    return pd.DataFrame(columns)


def news_of_unmatched(ledger: "Ledger", resembled: dict[Any, Run]) -> str:
    lines = []
    for label, plan in resembled.items():
        named = ledger.arguments(plan).items()
        settings = joined(f"{name} = {cell(value)}" for name, value in named)
        lines.append(
            f"Row {label} is recorded, but could not be matched to the similar run at "
            f"{settings}, which stays pending. If that was its plan, withdraw it."
        )
    return first_lines(lines)


def news_of_outside(ledger: "Ledger", frame: pd.DataFrame, rows: list[Run]) -> str:
    points = ledger.points(rows)
    # A retired category is no slip: the study says that runs may have it.
    levels = list(ledger.space.cat_levels)
    points[:, levels] = np.minimum(points[:, levels], ledger.space.box()[1, levels])
    outside = np.flatnonzero(~ledger.space.allows(points) & ~ledger.allows(rows))
    if not len(outside):
        return ""
    others = f", as are {len(outside) - 1} more outside the bounds" * (len(outside) > 1)
    return (
        f"Row {frame.index[outside[0]]}{ledger.space.objection(points[outside[0]])}. "
        f"The row is used all the same{others}."
    )
