"""The answers about the data: which sources earn their cost, and which rows look wrong."""

from collections.abc import Mapping

import numpy as np

from mufasa_torch.campaign.gaps import NOT_MEASURED, PENDING
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.screening import is_wild, wild_values
from mufasa_torch.campaign.specs import Setting, Source
from mufasa_torch.campaign.wording import cell, counted, joined, number
from mufasa_torch.report.parts import Answer, Grid, Tone, amount, spend_heading
from mufasa_torch.report.review import Review
from mufasa_torch.report.review.settings import weigh_settings
from mufasa_torch.report.review.surprises import ROWS_FOR_EACH_SUSPECT
from mufasa_torch.report.review.worth import FEWEST_PAIRS, Worth, judge_source

_MOST_ROWS_NAMED = 10
# In the table, and before the sources' names in the verdict.
_WORDS = {
    Worth.EARNS: ("earns its cost", "Worth the cost"),
    Worth.PROMISING: ("looks useful, unconfirmed", "Promising"),
    Worth.TOO_DEAR: ("related, but too dear", "Too dear"),
    Worth.UNRELATED: ("little like the target", "Little like the target"),
    Worth.DOUBTFUL: ("not clear yet", "Not clear yet"),
    Worth.UNKNOWN: ("too early to tell", "Too early to tell"),
}


def which_sources(review: Review) -> Answer:
    spec = review.spec
    if len(spec.sources) == 1:
        return Answer(f"There is only the target, {spec.target}.")
    tables = [each.diagnostics() for each in review.surrogates]
    worths, rows = {}, []
    for source, name in enumerate(spec.source_names):
        correlations = [table["correlation"].iloc[source] for table in tables]
        shown, words = [""] * len(tables), "the target"
        if source != spec.target_id:
            each = [judge_source(review, source, *pair) for pair in enumerate(correlations)]
            # An outcome that a source does not give says nothing of it.
            known = [worth for worth in each if worth != Worth.UNKNOWN]
            worths[name] = max(known, default=Worth.UNKNOWN)
            words = _WORDS[worths[name]][0] + " (data only)" * (not spec.sources[source].available)
            shown = [
                f"{rho:.2f}" if np.isfinite(rho) and len(review.rows(source, at)) > 1 else ""
                for at, rho in enumerate(correlations)
            ]
        count, spend = np.sum(review.sources == source), tables[0]["spend"].iloc[source]
        rows.append([name, words, f"{count:,}", number(spend, 4), *shown])

    verdicts = [
        f"{lead}: {joined(names)}."
        for worth, (_, lead) in _WORDS.items()
        if (names := [name for name in worths if worths[name] == worth])
    ]
    grounds = []
    if set(worths.values()) != {Worth.UNKNOWN}:
        grounds.append(
            "A source earns its cost if it follows the target closely enough for its price, and "
            "the target's results confirm that. Each is judged alone: two good ones may overlap."
        )
    if spec.goals.has_optimum and min(worths.values()) <= Worth.TOO_DEAR:
        grounds.append("Even a loose source may have led the search to the right region.")
    if Worth.UNKNOWN in worths.values():
        grounds.append(
            f"It takes {FEWEST_PAIRS} results of a source, and as many of the target that differ."
        )
    headings = [f"correlation in {name}" for name in spec.outcomes]
    header = [
        "",
        "verdict",
        "runs",
        spend_heading(spec),
        *(headings if len(tables) > 1 else ["correlation"]),
    ]
    is_wasteful = min(worths.values()) <= Worth.TOO_DEAR
    is_open = min(worths.values()) < Worth.EARNS
    tone: Tone = "warning" if is_wasteful else "open" if is_open else "good"
    return Answer(" ".join(verdicts), grounds, Grid(header, rows), tone)


def setting_in_words(source: Source, setting: Setting) -> str:
    """Such as "cells = 12000"; empty for a source without knobs."""
    return (
        joined(f"{name} = {cell(float(f'{x:.4g}'))}" for name, x in source.named(setting).items())
        if source.knobs
        else ""
    )


def which_settings(review: Review) -> Answer:
    spec, verdicts, rows = review.spec, [], []
    if min(len(review.rows(spec.target_id, at)) for at in range(len(spec.outcomes))) < FEWEST_PAIRS:
        need = f"It takes {FEWEST_PAIRS} results of the target at its target setting."
        return Answer("Too early to tell.", [need], tone="open")
    tone: Tone = "warning"
    for at, source in enumerate(spec.sources):
        if not (rungs := weigh_settings(review, at)):
            continue
        best = min(rungs, key=lambda rung: rung.error_left)
        if best.error_left < 1:
            verdicts.append(
                f"Best for its cost: {source.name} at {setting_in_words(source, best.setting)}."
            )
            tone = "good"
        else:
            verdicts.append(f"No lower setting of {source.name} that was tried earns its cost.")
        for rung in rungs:
            words = "earns its cost" if rung.error_left < 1 else "does not"
            name = f"{source.name}, {setting_in_words(source, rung.setting)}"
            rows.append([name, words, f"{100 * rung.cost_share:.2g} %", f"{rung.correlation:.2f}"])
    if not rows:
        return Answer("No lower setting has been run.", tone="open")
    grounds = [
        "A setting earns its cost if it follows the target closely enough for its price. Both are "
        "the model's estimates over the whole domain, and the correlation is that of the outcome "
        "in which it is weakest."
    ]
    header = ["", "verdict", "share of the target's cost", "correlation"]
    return Answer(" ".join(verdicts), grounds, Grid(header, rows), tone)


def doubts(review: Review) -> dict[Run, str]:
    """What is wrong with each row that looks so, in words that follow its name."""
    spec, found = review.spec, {}
    if any(map(is_wild, review.told)):
        for run, (wild, *_) in wild_values(review.space, review.told).items():
            what = "looks like a code for a failure, or a divergence"
            what = "lies far from all the other results" if wild.is_outlier else what
            found[run] = (
                f"{spec.outcomes[wild.outcome]} = {cell(wild.value)} {what}. The model leaves it "
                f"out, as a {'failed run' if run.status == 'failed' else 'missing value'}."
            )
    for outcome, name in enumerate(spec.outcomes):
        for run, expected in review.surprises(outcome):
            y = run.values[outcome] or 0.0
            found[run] = (
                f"{name} = {amount(spec, name, cell(y))}, where the other runs predict about "
                f"{amount(spec, name, number(expected, apart=abs(y - expected)))}. "
                "It may be an error, noise or a "
                "sharp feature. The model still uses it, so take it out if it is wrong."
            )
    return {run: found[run] for run in review.told if run in found}


def which_rows(review: Review, found: Mapping[Run, str], labels: Mapping[Run, str]) -> Answer:
    grounds = [
        f"Row {labels[run]} ({review.spec.source_names[run.source]}): {found[run]}"
        for run in list(found)[:_MOST_ROWS_NAMED]
    ]
    if len(found) > len(grounds):
        grounds.append(f"And {len(found) - len(grounds):,} more.")

    def named(rows: list[Run]) -> str:
        return f"{'row' if len(rows) == 1 else 'rows'} {joined(labels[run] for run in rows)}"

    if outside := [review.told[at] for at in np.flatnonzero(~review.ledger.allows(review.told))]:
        grounds.append(f"Outside the bounds or input constraints, yet used: {named(outside)}.")
    if failed := [run for run in review.told if run.status == "failed" and run not in found]:
        grounds.append(f"{counted(len(failed), 'run')} failed: {named(failed)}.")
    for gap, words in ((PENDING, "is still pending"), (NOT_MEASURED, "was not measured")):
        for at, name in enumerate(review.spec.outcomes):
            if rows := [run for run in review.told if run.gap(at) == gap]:
                grounds.append(f"In {named(rows)}, {name} {words}. That is no failure.")
    has_result = ~np.isnan(review.values).all(axis=1)
    counts = np.bincount(review.sources[has_result], minlength=len(review.spec.sources))
    few = np.flatnonzero((counts > 0) & (counts < ROWS_FOR_EACH_SUSPECT))
    if len(few):
        names = joined(review.spec.source_names[at] for at in few)
        grounds.append(f"Too few results to check against each other: {names}.")
    if found:
        return Answer(f"Check {named(list(found))}.", grounds, tone="warning")
    if counts.max() < ROWS_FOR_EACH_SUSPECT:
        return Answer("Too early to tell.", grounds, tone="open")
    grounds.append("A wrong value of a plausible size can go unnoticed.")
    return Answer("No result stands out.", grounds, tone="good")
