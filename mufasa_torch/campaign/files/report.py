"""The few lines that go with suggested runs: what was read, the best so far, and why these."""

import math
from typing import TYPE_CHECKING, Any

from mufasa_torch.campaign.files.extras import MEANINGS
from mufasa_torch.campaign.gaps import status_column
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.io.table import Table
from mufasa_torch.io.text import listing

if TYPE_CHECKING:
    import pandas as pd

    from mufasa_torch.campaign import Campaign

MAX_SETTINGS_SHOWN = 8
MAX_RUNS_SHOWN = 10

_HEADINGS = {
    "count": "done",
    "noise_std": "noise std",
    "loo_rmse": "LOO error",
    "loo_coverage": "LOO coverage",
}


def report(campaign: "Campaign", spec: Spec, table: Table, q: int) -> str:
    """Describe a campaign that was built from `table` and has just been asked for `q` runs."""
    why = campaign.explain()
    diagnostics = campaign.diagnostics()
    labels = list(campaign._ledger.pool.labels) if campaign._ledger.pool else []
    lines = ([spec.title] if spec.title else []) + _what_was_read(table, spec, diagnostics)
    has_model = campaign._ledger.has_target_result()
    if not has_model:
        lines.append(f"Best so far: none, as {spec.target} has no result yet.")
    elif spec.goals.has_optimum:
        lines += _best_rows(campaign.pareto(), spec, labels)
    if math.isfinite(gain := campaign.expected_gain) and spec.goals.threshold is not None:
        lines.append(f"Expected on the wrong side of the threshold: {100 * gain:.2g} %")
    elif math.isfinite(gain):
        what = "Predicted error (root mean square)" if spec.goal == "fit" else "Gain still expected"
        units = "hypervolume" if spec.goals.has_front else " or ".join(spec.goals.objectives)
        lines.append(f"{what}: {gain:.3g} in {units}")
    if campaign._ledger.misses_reference():
        lines.append("No run beats the reference point. If none can, loosen reference_point.")
    lines += ["", "Why this source:", *_reasons(why, spec)]
    if len(why) < q:
        lines.append(f"  The candidates or the budget allow only {len(why)} of the {q} runs.")
    if has_model:
        lines += ["", "Sources:", _diagnostics(diagnostics)]
    return "\n".join(lines)


def _what_was_read(table: Table, spec: Spec, accounts: "pd.DataFrame") -> list[str]:
    done, failed = accounts["count"].sum(), accounts["failed"].sum()
    pending = len(table.rows) - done - failed
    # A column can have one of these names by chance, so its use is never silent.
    lines = [f"Read {table.name}: {done} done, {pending} pending, {failed} failed."]
    used = {
        table.headings[name]: meaning
        for name, meaning in MEANINGS.items()
        if name in table.headings and name not in (*spec.input_names, *spec.outcomes)
        if name != "noise" or name in table.columns
    }
    lines += [
        f"The column {heading!r} is taken for {meaning}." for heading, meaning in used.items()
    ]
    if spec.units:
        lines.append(f"Units: {', '.join(map(spec.with_unit, spec.units))}.")
    read = {*used, *spec.noise_columns[1:], *map(status_column, spec.outcomes)}
    if notes := [heading for heading in table.unread if heading not in read]:
        lines.append(f"Kept as notes, and not modelled: {listing(notes)}.")
    return lines


def _best_rows(front: "pd.DataFrame", spec: Spec, labels: list[str]) -> list[str]:
    if front.empty:
        return [f"Best so far: none, as no result of {spec.target} is feasible yet."]
    if not spec.goals.has_front:
        return [f"Best so far: {_row(front.iloc[0], spec, labels)}"]
    rows = [f"  {_row(row, spec, labels)}" for _, row in front.head(MAX_RUNS_SHOWN).iterrows()]
    more = [f"  and {len(front) - len(rows)} more"] if len(front) > len(rows) else []
    return ["The front so far:", *rows, *more]


def _row(best: "pd.Series", spec: Spec, labels: list[str]) -> str:
    def shown(name: str) -> str:
        return f"{name} = {_short(best[name])}"

    names = [*(name for name in labels if name in best.dropna().index), *spec.input_names]
    settings = ", ".join(map(shown, names[:MAX_SETTINGS_SHOWN]))
    more = ", ..." if len(names) > MAX_SETTINGS_SHOWN else ""
    values = ", ".join(map(shown, spec.outcomes))
    return f"{values} by {spec.target}, at {settings}{more}"


def _reasons(why: "pd.DataFrame", spec: Spec) -> list[str]:
    lines = []
    # By position from the right, since an input may be called "reason" too.
    explained = why.iloc[:MAX_RUNS_SHOWN, -1 - len(spec.sources) :].itertuples(index=False)
    for at, (reason, *scores) in enumerate(explained):
        lines.append(f"  {at + 1}. {why['source'].iloc[at]}: {reason}")
        named = zip(spec.source_names, scores, strict=True)
        if shown := [f"{name} {score:.3g}" for name, score in named if not math.isnan(score)]:
            lines.append(f"     benefit per cost: {', '.join(shown)}")
    if len(why) > MAX_RUNS_SHOWN:
        lines.append(f"  and {len(why) - MAX_RUNS_SHOWN} more")
    return lines


def _diagnostics(diagnostics: "pd.DataFrame") -> str:
    # By now "pending" counts the suggested runs too, which the table does not hold yet.
    shown = diagnostics.drop(columns="pending").rename(columns=_HEADINGS).rename_axis(None)
    text = shown.to_string(float_format="{:.3g}".format, formatters={"spend": _short}, na_rep="-")
    return "\n".join(f"  {line}" for line in text.splitlines())


def _short(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
