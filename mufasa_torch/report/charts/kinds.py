"""From the arguments of `Campaign.plot` to a chart."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

from mufasa_torch.campaign.checks import listed
from mufasa_torch.campaign.tables import as_frame
from mufasa_torch.campaign.views import PlotKind
from mufasa_torch.report.charts import progress, trust
from mufasa_torch.report.charts.chart import Chart
from mufasa_torch.report.charts.contour import contour, default_plane
from mufasa_torch.report.charts.slices import slices
from mufasa_torch.report.review.overview import Focus, Review

_SECTIONS = {"slices": slices, "sources": slices, "contour": contour}
_OF_AN_OUTCOME = {
    "accuracy": trust.accuracy,
    "agreement": trust.agreement,
    "importance": trust.importance,
    "latent": trust.latent,
}
_OF_THE_RUNS = {
    "convergence": progress.convergence,
    "spend": progress.spend,
    "allocation": progress.allocation,
}


def make_chart(
    review: Review,
    kind: PlotKind | None,
    outcome: int = 0,
    inputs: Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
) -> Chart:
    kind = _default_kind(review, outcome) if kind is None else kind
    if kind not in get_args(PlotKind):
        raise ValueError(f"The kind of plot must be one of {listed(get_args(PlotKind))}: {kind!r}.")
    if kind in _SECTIONS:
        return _SECTIONS[kind](review, outcome, _columns(review, inputs), _focus(review, at))
    if inputs is not None or at is not None:
        raise ValueError(f"`inputs` and `at` are for 'slices' and 'contour', not for {kind!r}.")
    if kind == "front":
        is_objective = 0 < outcome < len(review.spec.goals.objectives)
        return progress.front(review, 0, outcome if is_objective else 1)
    if kind in _OF_THE_RUNS:
        return _OF_THE_RUNS[kind](review)
    return _OF_AN_OUTCOME[kind](review, outcome)


def _default_kind(review: Review, outcome: int) -> PlotKind:
    if review.spec.goals.has_front:
        return "front"
    if review.spec.goals.threshold is not None and review.has_models:
        return "contour" if default_plane(review, outcome, review.focus.point) else "slices"
    if not review.spec.goals.has_optimum:
        return "accuracy" if review.surrogates[outcome].has_model else "spend"
    return "convergence" if review.ledger.best() else "spend"


def _columns(review: Review, inputs: Sequence[str] | None) -> list[int] | None:
    if inputs is None:
        return None
    names, known = [inputs] if isinstance(inputs, str) else list(inputs), review.spec.input_names
    if not names or not all(name in known for name in names) or len(set(names)) < len(names):
        raise ValueError(f"inputs must name some of {listed(known)}, once each, not {inputs!r}.")
    return [known.index(name) for name in names]


def _focus(review: Review, at: Mapping[str, Any] | None) -> Focus:
    """`at` may be a row of `observations`, whose other columns are no slip."""
    if at is None:
        return review.focus
    space = review.space
    if not hasattr(at, "items"):
        raise ValueError(f"at must map inputs to their values, not {at!r}.")
    values = dict(at)
    if not values.keys() >= set(space.names):
        if unknown := [name for name in values if name not in space.names]:
            raise ValueError(f"at names {listed(unknown)}; the inputs are {listed(space.names)}.")
        values = space.named(review.focus.point) | values
    frame = as_frame([{name: values[name] for name in space.names}]).set_axis(["`at`"])
    point = space.read(frame)
    if not space.allows(point)[0]:
        raise ValueError(f"Row `at`{space.objection(point[0])}.")
    return Focus(point[0], "chosen point")
