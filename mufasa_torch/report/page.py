"""Putting the page together, and writing it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.resources import files
from itertools import combinations
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from mufasa_torch import __version__
from mufasa_torch.campaign import views
from mufasa_torch.campaign.gaps import status_column
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.specs import Input, Spec
from mufasa_torch.campaign.wording import cell, joined
from mufasa_torch.report import data, outlook, results
from mufasa_torch.report.charts import progress, trust
from mufasa_torch.report.charts.chart import Chart
from mufasa_torch.report.charts.contour import contour, default_plane
from mufasa_torch.report.charts.slices import slices
from mufasa_torch.report.images import render
from mufasa_torch.report.parts import amount
from mufasa_torch.report.review import Review
from mufasa_torch.utils.atomic import write_atomically

MOST_RUNS_LISTED = 500
_MOST_OUTCOMES_DRAWN = 6
_MOST_COLUMNS = 60
_DOCTYPE = b"<!doctype html>"


def write_report(
    review: Review, path: Path, tolerance: float | None, row_labels: Sequence[object] | None
) -> None:
    check_destination(path)
    names = range(len(review.told)) if row_labels is None else row_labels
    if len(names) != len(review.told):
        raise ValueError(f"There are {len(names)} row_labels for {len(review.told)} observations.")
    labels = dict(zip(review.told, map(str, names), strict=True))
    spec, doubts = review.spec, data.doubts(review)
    if spec.goals.threshold is not None:
        answers = {"What lies above and below?": results.what_is_learned(review)}
    elif not spec.goals.has_optimum:
        answers = {"What has been learned?": results.what_is_learned(review)}
    else:
        answers = {"What is the best design?": results.best_design(review, labels)}
    answers |= {
        "How sure is that?": results.how_sure(review),
        "Is it worth going on?": outlook.whether_to_go_on(review, tolerance),
        "Which sources earn their cost?": data.which_sources(review),
        **(
            {"Which setting earns its cost?": data.which_settings(review)}
            if review.spec.knob_names
            else {}
        ),
        "Which rows look wrong?": data.which_rows(review, doubts, labels),
    }
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.render(
        spec=spec,
        aim=_aim(spec),
        totals=amount(spec, "cost", views.totals(review.ledger)),
        notes=review.ledger.notes,
        answers=answers,
        pictures=[render(chart) for chart in _charts(review)],
        outcomes_drawn=_MOST_OUTCOMES_DRAWN,
        runs=_runs(review, labels, doubts),
        inputs=[_describe(spec, item) for item in spec.inputs],
        candidates=len(review.ledger.pool or ()),
        version=__version__,
    )
    write_atomically(path, page.encode(errors="replace"))


def check_destination(path: Path) -> None:
    """Refuse, before any work is done, to replace what may be the user's data."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the report's file, such as report.html.")
    if path.is_file() and path.resolve().suffix.lower() not in (".html", ".htm"):
        with path.open("rb") as file:
            if not _DOCTYPE.startswith(file.read(len(_DOCTYPE)).lower()):
                raise ValueError(f"{path} is not a web page, so a report does not replace it.")


def _aim(spec: Spec) -> str:
    words = spec.goals.in_words()
    return words if spec.goals.threshold is None else amount(spec, spec.response, words)


def _describe(spec: Spec, item: Input) -> str:
    name = spec.with_unit(item.name)
    if item.type == "values":
        return f"{name} among {joined(map(cell, item.values), 12)}"
    return views.describe_input(replace(item, name=name))


def _charts(review: Review) -> Iterator[Chart]:
    """Every figure that has something to show."""
    spec = review.spec
    if spec.goals.has_front and review.has_models:
        for pair in combinations(range(len(spec.goals.objectives)), 2):
            yield progress.front(review, *pair)
    elif spec.goals.has_optimum and review.ledger.best():
        yield progress.convergence(review)
    if review.told and (len(spec.sources) > 1 or review.failed.any()):
        yield progress.spend(review)
    for outcome, surrogate in enumerate(review.surrogates[:_MOST_OUTCOMES_DRAWN]):
        if not review.ledger.observed(outcome):
            continue
        yield slices(review, outcome, None, review.focus)
        if plane := default_plane(review, outcome, review.focus.point):
            yield contour(review, outcome, plane, review.focus)
        if surrogate.has_model and len(spec.inputs) > 1:
            yield trust.importance(review, outcome)
        if len(review.rows(spec.target_id, outcome)) > 1:
            yield trust.accuracy(review, outcome)
            if len(spec.sources) > 1:
                yield trust.agreement(review, outcome)
            if spec.knob_names:
                yield trust.latent(review, outcome)


def _runs(review: Review, labels: Mapping[Run, str], doubts: Mapping[Run, str]) -> dict[str, Any]:
    """The table of runs. Of too many, it keeps those of most interest, and then the latest."""
    ledger, spec = review.ledger, review.spec
    runs = [*review.told, *ledger.having("pending")]
    front = [] if not spec.goals.has_optimum else ledger.front()
    leaders = set(front if spec.goals.has_front else front[:1])

    def interest(at: int) -> tuple[bool, ...]:
        run = runs[at]
        return run in leaders, run in doubts, run.is_target(spec), run.status != "done"

    kept = sorted(range(len(runs)), key=interest)[-MOST_RUNS_LISTED:]
    shown = [runs[at] for at in sorted(kept)]
    frame = ledger.frame(shown, results=True).drop(columns="failed")
    frame = frame.drop(columns=list(map(status_column, spec.outcomes)), errors="ignore")
    for at, name in enumerate(spec.outcomes):  # An empty cell would not say why it is empty.
        told = zip(shown, frame[name], strict=True)
        frame[name] = [cell(y) or run.gap(at) for run, y in told]
    reasons = frame.pop("failure_reason") if "failure_reason" in frame else [None] * len(shown)
    first = ["source", *spec.outcomes]
    columns = [*first, *(name for name in frame.columns if name not in first)]
    cells = frame[columns[:_MOST_COLUMNS]].astype(object).to_numpy().tolist()
    rows = []
    for run, values, reason in zip(shown, cells, reasons, strict=True):
        state: str = "suspect" if run in doubts else "" if run.status == "done" else run.status
        if not state and run in leaders:
            state = "front" if spec.goals.has_front else "best"
        if not state and run.is_waiting:
            state = "pending"
        why = cell(reason) if state == "failed" else ""
        rows.append((labels.get(run, ""), state, list(map(cell, values)), why))
    return {
        "header": list(map(spec.with_unit, columns[:_MOST_COLUMNS])),
        "rows": rows,
        "count": len(runs),
        "hidden_columns": len(columns[_MOST_COLUMNS:]),
        "has_failures": any(why for *_, why in rows),
    }
