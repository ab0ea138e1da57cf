"""The tables of a study, from its finished replicates."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mufasa_torch.studies.folder import Record
from mufasa_torch.studies.study_setup import HISTORY_COLUMNS, StudySetup

_SPREAD_METRICS = (
    "rrmse",
    "rrmse_quarter",
    "best",
    "cost",
    "cost_to_optimum",
    "total_cost_to_optimum",
)
_QUARTILES = {"median": 0.5, "q25": 0.25, "q75": 0.75}
_STAND_IN_FOR_INFINITY = 1e300


def sample_table(records: Sequence[Record], setup: StudySetup) -> pd.DataFrame:
    """A row for each start design and each sample."""
    rows = [{"method": r.method, "replicate": r.replicate} | s for r in records for s in r.samples]
    # NaN for None, as in the file: before version 3, pandas keeps None in a column of text.
    table = pd.DataFrame([{k: np.nan if v is None else v for k, v in row.items()} for row in rows])
    columns = dict.fromkeys(
        [*HISTORY_COLUMNS, *setup.problem.input_names, "response", *setup.outcomes[1:], *table]
    )
    return table.reindex(columns=list(columns)).astype({"best": float, "rrmse": float})


def history_table(samples: pd.DataFrame) -> pd.DataFrame:
    """A row for each iteration, which shows the last of its samples."""
    keys = ["method", "replicate", "iteration"]
    return samples.drop_duplicates(keys, keep="last", ignore_index=True)


def latent_table(records: Sequence[Record]) -> pd.DataFrame:
    """A row for each source of each replicate that has a latent space."""
    rows = [{"method": r.method, "replicate": r.replicate} | s for r in records for s in r.latent]
    columns = ["method", "replicate", "source", "z1", "z2", "distance", "correlation"]
    return pd.DataFrame(rows, columns=columns)


def replicate_table(records: Sequence[Record], setup: StudySetup) -> pd.DataFrame:
    """A row for each replicate: how it ended."""
    table = pd.DataFrame([_outcome(record, setup) for record in records])
    return table.astype(dict.fromkeys([*_SPREAD_METRICS, "reached"], float))


def _outcome(record: Record, setup: StudySetup) -> dict[str, Any]:
    last, budget = record.samples[-1], setup.config.stop.cost
    scored = [row for row in record.samples if row["rrmse"] is not None]
    early = [row["rrmse"] for row in scored if budget and row["cost"] <= budget / 4]
    arrival = next((row["cost"] for row in record.samples if setup.at_optimum(row["best"])), np.inf)
    known = setup.optimum is not None
    counts = Counter(row["source"] for row in record.samples)
    return {
        "method": record.method,
        "replicate": record.replicate,
        "seed": record.seed,
        "iterations": last["iteration"],
        "start_cost": record.start_cost,
        "cost": last["cost"],
        "rrmse": last["rrmse"],
        "rrmse_quarter": early[-1] if early else None,
        "best": last["best"],
        "reached": arrival < np.inf if known else None,
        "cost_to_optimum": arrival if known else None,
        "total_cost_to_optimum": record.start_cost + arrival if known else None,
    } | {f"samples_{name}": counts[name] for name in setup.names}


def summary_table(replicates: pd.DataFrame) -> pd.DataFrame:
    """A row for each method: medians and quartiles of the outcomes, and means of the counts."""
    rows = []
    for method, runs in replicates.groupby("method", sort=False):
        row = {"method": method, "replicates": len(runs)}
        for metric in _SPREAD_METRICS:
            for name, level in _QUARTILES.items():
                row[f"{metric}_{name}"] = _quantile(runs[metric].to_numpy(), level)
        totals = runs["total_cost_to_optimum"]
        row["total_cost_to_optimum_mean"] = totals.mean()
        row["total_cost_to_optimum_std"] = totals.std() if np.isfinite(totals).all() else np.nan
        means = runs.filter(regex="^(reached|start_cost|iterations|samples_.*)$").mean()
        rows.append(row | means.to_dict())
    return pd.DataFrame(rows)


def _quantile(values: np.ndarray, level: float) -> float:
    """A quantile that is infinite, where NumPy's is NaN, when it rests on an infinite value."""
    value = np.quantile(np.minimum(values, _STAND_IN_FOR_INFINITY), level)
    return np.inf if value > 1e-9 * _STAND_IN_FOR_INFINITY else float(value)


def format_summary(summary: pd.DataFrame) -> str:
    """The main columns of the summary, for a terminal."""

    def number(value: float) -> str:
        return "never" if np.isinf(value) else f"{value:.0f}" if value >= 1e3 else f"{value:.4g}"

    shown = summary[["method", "replicates"]].copy()
    for metric in ("rrmse", "best", "cost_to_optimum"):
        if summary[f"{metric}_median"].notna().any():
            median, low, high = (summary[f"{metric}_{name}"].map(number) for name in _QUARTILES)
            shown[metric.replace("_", " ")] = median + " [" + low + ", " + high + "]"
    if summary["reached"].notna().any():
        shown["reached"] = summary["reached"].map("{:.0%}".format)
    shown["cost"] = summary["cost_median"].map(number)
    counts = summary.filter(regex="^samples_").round(1)
    shown = shown.join(counts.rename(columns=lambda name: name.replace("samples_", "n ", 1)))
    legend = "Medians [quartiles]; n is the mean number of samples. Costs exclude the start design."
    return f"{shown.to_string(index=False)}\n{legend}"
