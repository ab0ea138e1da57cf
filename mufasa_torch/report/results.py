"""The answers about the goal: the best design or what is learned, and how sure that is."""

from collections.abc import Mapping

import numpy as np
from scipy.stats import binom

from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.views import why_no_best
from mufasa_torch.campaign.wording import cell, counted, joined, number, percent
from mufasa_torch.report import threshold
from mufasa_torch.report.parts import Answer, Grid, Tone, amount
from mufasa_torch.report.review import Review
from mufasa_torch.report.review.reach import find_shortfall
from mufasa_torch.report.review.untested import untested_caveat

FEWEST_TO_CHECK = 5
_MOST_DESIGNS = 10
_ROUNDING = 1e-11
# Intervals count as too narrow once so many misses would be this unlikely.
_CHANCE_OF_MISSES = 0.02


def best_design(review: Review, labels: Mapping[Run, str]) -> Answer:
    spec, front = review.spec, review.ledger.front()
    if spec.goals.has_front and front:
        shown = np.unique(np.linspace(0, len(front) - 1, _MOST_DESIGNS).round().astype(int))
        rows = [[labels[front[at]], *_design(review, front[at]).values()] for at in shown]
        grounds = ["No feasible run of the target beats one of them in every objective."]
        if len(shown) < len(front):
            grounds.append(f"These {len(shown)} are spread along the front.")
        verdict = f"The front has {counted(len(front), 'design')} to choose from."
        designs = Grid(["row", *_design(review, front[0])], rows)
        if find_shortfall(review):
            size = counted(len(front), "design")
            verdict = f"The front has {size}, but none beats {reference(review)}."
            return Answer(verdict, grounds, designs, "warning")
        return Answer(verdict, grounds, designs)

    columns, grounds = {}, []
    if front:
        best = front[0]
        value = amount(spec, spec.response, cell(best.value(0)))
        verdict = f"The best {spec.response} so far is {value}, in row {labels[best]}."
        columns["best run"] = _design(review, best)
        if any(
            each.run is best for at in range(len(spec.outcomes)) for each in review.surprises(at)
        ):
            grounds.append("Check that row first: the other runs contradict it.")
    else:
        verdict, grounds = "Not known yet.", [why_no_best(review.ledger)]
    if review.optimum:
        columns["predicted optimum"] = _design(review, review.optimum)
        where = review.space.to_unit(review.ledger.points([review.optimum, *front[:1]]))
        if front and np.abs(where[0] - where[1]).max() <= 0.01:
            grounds.append("The model puts the optimum there too.")
        else:
            grounds.append("The predicted optimum is the model's choice. Confirm it with a run.")
    rows = [
        [name, *(each[name] for each in columns.values())]
        for name in next(iter(columns.values()), ())
    ]
    table = Grid(["", *columns], rows) if columns else None
    return Answer(verdict, grounds, table, "plain" if front else "open")


def reference(review: Review) -> str:
    spec = review.spec
    levels = (f"{name} {amount(spec, name, f'{y:g}')}" for name, y in spec.goals.reference.items())
    return f"the reference point ({', '.join(levels)})"


def what_is_learned(review: Review) -> Answer:
    if not review.has_models:
        return _waiting(review)
    spec, spans, grounds = review.spec, [], []
    for outcome, name in enumerate(spec.outcomes):
        mean, found = review.predictions(outcome)["mean"], review.importance(outcome)
        low, high = (number(end, apart=np.ptp(mean)) for end in (mean.min(), mean.max()))
        if np.ptp(mean) <= _ROUNDING * np.abs(mean).max():
            spans.append(f"{name} is {amount(spec, name, number(mean[0], 6))} everywhere")
            continue
        spans.append(f"{name} runs from about {low} to {amount(spec, name, high)}")
        shares = found.shares
        leading = [at for at in found.order[:3] if shares[at] >= 0.1]
        if leading and len(shares) > 1:
            inputs = joined(
                f"{review.spec.input_names[at]} ({percent(shares[at])})" for at in leading
            )
            grounds.append(f"The inputs with most part in the variance of {name}: {inputs}.")
    if spec.goals.threshold is None:
        return Answer(f"By the model, {joined(spans)}.", grounds)
    sides = threshold.sides(review, spec.goals.threshold)
    return sides._replace(grounds=[f"In all, {joined(spans)}.", *grounds, *sides.grounds])


def how_sure(review: Review) -> Answer:
    if not review.has_models:
        return _waiting(review)
    spec, level = review.spec, review.spec.goals.threshold
    grounds = [text for at in range(len(spec.outcomes)) for text in untested_caveat(review, at)]
    tone: Tone = "open" if grounds else "plain"
    results = review.values[review.rows(spec.target_id, 0), 0]
    if len(results) > 1 and not np.ptp(results):
        return Answer("Not sure yet: all the target's results are equal.", grounds, tone="open")
    if review.optimum:
        point = review.ledger.points([review.optimum])
        found = {name: y[0] for name, y in review.surrogates[0].predict(point, 0.95).items()}
        width = found["upper"] - found["lower"]
        low, high = (number(found[end], apart=width) for end in ("lower", "upper"))
        span = amount(spec, spec.response, f"{low} to {high}")
        claim = f"At the predicted optimum, {spec.response} is {span} (95 % interval)."
        if spec.goals.limits:
            chance = min(review.chance_feasible(point)[0], 0.99)
            grounds.append(
                f"Its chance of meeting {joined(spec.goals.texts)} is {percent(chance)}."
            )
    elif level is not None:
        claim = f"{threshold.misjudged(review).capitalize()}."
    else:
        errors = (
            f"{amount(spec, name, number(review.predicted_error(at), 2))} in {name}"
            for at, name in enumerate(spec.goals.objectives)
        )
        claim = f"Over the domain, predictions should be off by about {joined(errors)}."

    count = min(len(review.rows(spec.target_id, at)) for at in range(len(spec.outcomes)))
    if count < FEWEST_TO_CHECK:
        verdict = f"Not sure yet: {counted(count, 'result')} of the target cannot check the model."
        return Answer(verdict, [claim, *grounds], tone="open")
    grounds += [_check(review, at) for at in range(len(spec.outcomes))]
    if level is not None:
        grounds.append(threshold.check_of_sides(review, level))
    if is_overconfident(review):
        verdict = "Less sure than the model says: it misses the target's results too often."
        return Answer(verdict, [claim, *grounds], tone="warning")
    return Answer(claim, grounds, tone=tone)


def _waiting(review: Review) -> Answer:
    lacking = [review.spec.outcomes[s.outcome] for s in review.surrogates if not s.has_model]
    cause = f"There is no model until the target has a result for {joined(lacking)}."
    return Answer("Not known yet.", [cause], tone="open")


def _check(review: Review, outcome: int) -> str:
    held = review.surrogates[outcome].held_out
    name = review.spec.outcomes[outcome]
    miss, spread = (
        amount(review.spec, name, number(y, 2)) for y in (held.rmse, held.observed.std())
    )
    return (
        f"Predicted from the other runs, {held.is_covered.sum():,} of the target's "
        f"{len(held.observed):,} values of {name} lie within their 95 % "
        f"intervals. The typical miss is {miss}, against a spread of {spread}."
    )


def is_overconfident(review: Review) -> bool:
    outcomes = range(len(review.spec.outcomes))
    hits = (review.surrogates[at].held_out.is_covered for at in outcomes)
    return any(
        each.mean() < 0.85 and binom.cdf(each.sum(), len(each), 0.95) < _CHANCE_OF_MISSES
        for each in hits
    )


def _design(review: Review, run: Run) -> dict[str, str]:
    """A run's outcomes (predicted, if it is yet to be made), candidate's labels and inputs."""
    point, pool, design = review.ledger.points([run]), review.ledger.pool, {}
    for at, name in enumerate(review.spec.outcomes):
        design[name] = cell(run.value(at))
        if run.status == "pending":
            mean, std = (review.surrogates[at].predict(point)[key][0] for key in ("mean", "std"))
            design[name] = number(mean, apart=max(std, 1e-4 * abs(mean)))
    design |= {name: cell(run.labels.get(name)) for name in (pool.labels if pool else ())}
    for item, x in zip(review.spec.inputs, review.space.named(point[0]).values(), strict=True):
        is_free = run.status == "pending" and not (pool or item.step) and isinstance(x, float)
        design[item.name] = number(x, 4, apart=(item.high - item.low) / 100) if is_free else cell(x)
    return {review.spec.with_unit(name): text for name, text in design.items()}
