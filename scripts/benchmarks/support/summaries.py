"""The tables of the savings benchmark, from a record of each run."""

import numpy as np
import pandas as pd

# Added to both sides of a ratio of regrets, so that two tiny ones count as equal.
REGRET_FLOOR = 0.02
KEYS = ["measure", "set", "problem", "number", "method", "seed"]


def summary(records: pd.DataFrame, over: str | None, is_redrawn: bool) -> str:
    """The tables of one set and one measure, with ratios `over` a method if it has runs there."""
    records = records.dropna(axis="columns", how="all")
    is_regret = "regret" in records
    if is_regret:
        records = _with_advice(records)
    tables = _regret_tables(records) if is_regret else {"figures": _figures(records)}
    if over in {*records["method"]} and records["method"].nunique() > 1:
        figure, floor = records.columns.drop(KEYS)[0], REGRET_FLOOR * is_regret
        tables[f"{figure} over that of {over}"] = _ratios(records, figure, over, floor, is_redrawn)
    return "\n\n".join(
        f"{title}\n{table.to_string(float_format='{:.3g}'.format)}"
        for title, table in tables.items()
    )


def _cells(records: pd.DataFrame, figure: str, how: object = "mean") -> pd.DataFrame:
    cells = records.groupby(["problem", "method"])[figure].agg(how).unstack("method")
    return cells.loc[records["problem"].unique(), records["method"].unique()]


def _figures(records: pd.DataFrame) -> pd.DataFrame:
    """A row for each problem and one for all, and columns by figure and method."""
    figures = {figure: _cells(records, figure) for figure in records.columns.drop(KEYS)}
    table = pd.concat(figures, axis="columns").astype(float)
    table.loc["all"] = [
        values.mean() if figure in ("missed", "cut", "seconds") else np.exp(np.log(values).mean())
        for (figure, _), values in table.items()
    ]
    return table


def _ratios(
    records: pd.DataFrame, figure: str, over: str, floor: float, is_redrawn: bool
) -> pd.DataFrame:
    """Where each seed has its own problems, only those count that both methods have run."""
    base, others = records[records["method"] == over], records[records["method"] != over]
    if is_redrawn:
        base = base.set_index(["number", "seed"])[figure].rename("base")
        others = others.join(base, on=["number", "seed"], how="inner")
    else:
        others = others.join(base.groupby("problem")[figure].mean().rename("base"), on="problem")
    table = ((_cells(others, figure) + floor) / (_cells(others, "base") + floor)).astype(float)
    ends = {"all": np.exp(np.log(table).mean()), "worst": table.max()}
    return pd.concat([table, pd.DataFrame(ends).T])


def _with_advice(records: pd.DataFrame) -> pd.DataFrame:
    """A method that gives advice appears twice: as it ran, and with its advice followed."""
    advisers = records.loc[records["advised"] != records["regret"], "method"]
    copies = records[records["method"].isin(advisers)]
    copies = copies.assign(method=copies["method"] + "+advice", regret=copies["advised"])
    return pd.concat([records, copies], ignore_index=True)


def _shares(spends: pd.Series) -> str:
    by_source = pd.DataFrame([np.array(str(each).split(), float) for each in spends]).sum()
    return "/".join(f"{share:.0f}" for share in 100 * by_source / by_source.sum())


def _regret_tables(records: pd.DataFrame) -> dict[str, pd.DataFrame]:
    by_method = records.groupby("method", sort=False).agg(
        **{
            "runs": ("seed", "size"),
            "seeds": ("seed", "nunique"),
            "mean unspent": ("unspent", "mean"),
            "most unspent": ("unspent", "max"),
            "CPU seconds a run": ("seconds", "mean"),
        }
    )
    return {
        "methods": by_method,
        "per cent of the spend by source, target first": _cells(records, "spends", _shares),
        "regret": _cells(records, "regret"),
    }
