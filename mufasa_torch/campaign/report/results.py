"""The answers about the goal: the best design, how sure that is, and whether to go on."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.stats import binom

from mufasa_torch.campaign.recommendation import chance_feasible
from mufasa_torch.campaign.record import Run
from mufasa_torch.campaign.report.parts import Answer, Grid
from mufasa_torch.campaign.request import read_request
from mufasa_torch.campaign.review import Review
from mufasa_torch.campaign.views import why_no_best
from mufasa_torch.campaign.wording import cell, counted, joined, number, percent
from mufasa_torch.optim.stopping import is_settled

_FEWEST_TO_CHECK = 5
_MOST_DESIGNS = 10
# Without a tolerance: of the gap from a typical design to the best, and of a fit's spread.
_SHARE_OF_GAP, _SHARE_OF_SPREAD = 0.02, 0.05
# Intervals count as too narrow once so many misses would be this unlikely.
_CHANCE_OF_MISSES = 0.02


def best_design(review: Review, labels: Mapping[Run, str]) -> Answer:
    spec, front = review.spec, review.ledger.front()
    if spec.goals.has_front and front:
        shown = np.unique(np.linspace(0, len(front) - 1, _MOST_DESIGNS).round().astype(int))
        columns = {f"row {labels[front[at]]}": _design(review, front[at]) for at in shown}
        grounds = ["No feasible run of the target beats one of them in every objective."]
        if len(shown) < len(front):
            grounds.append(f"These {len(shown)} are spread along the front.")
        verdict = f"The front has {counted(len(front), 'design')} to choose from."
        return Answer(verdict, grounds, _side_by_side(columns))

    columns, grounds = {}, []
    if front:
        best = front[0]
        verdict = (
            f"The best {spec.response} so far is {cell(best.value(0))}, in row {labels[best]}."
        )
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
    return Answer(verdict, grounds, _side_by_side(columns), "plain" if front else "open")


def what_is_learned(review: Review) -> Answer:
    if not review.has_models:
        return _waiting(review)
    spans, grounds = [], []
    for outcome, name in enumerate(review.spec.outcomes):
        mean, found = review.predictions(outcome)["mean"], review.importance(outcome)
        low, high = (number(end, apart=np.ptp(mean)) for end in (mean.min(), mean.max()))
        spans.append(f"{name} runs from about {low} to {high}")
        shares = found.alone if found.total is None else found.total
        leading = [at for at in found.order[:3] if shares[at] >= 0.1]
        if leading and len(shares) > 1:
            inputs = joined(
                f"{review.spec.input_names[at]} ({percent(shares[at])})" for at in leading
            )
            grounds.append(f"The inputs with most part in the variance of {name}: {inputs}.")
    return Answer(f"By the model, {joined(spans)}.", grounds)


def how_sure(review: Review) -> Answer:
    if not review.has_models:
        return _waiting(review)
    spec, grounds = review.spec, []
    if review.optimum:
        point = review.ledger.points([review.optimum])
        found = {name: y[0] for name, y in review.surrogates[0].predict(point, 0.95).items()}
        width = found["upper"] - found["lower"]
        low, high = (number(found[end], apart=width) for end in ("lower", "upper"))
        claim = f"At the predicted optimum, {spec.response} is {low} to {high} (95 % interval)."
        if spec.goals.limits:
            chance = min(chance_feasible(review.surrogates, point)[0], 0.99)
            grounds.append(
                f"Its chance of meeting {joined(spec.goals.texts)} is {percent(chance)}."
            )
    else:
        errors = (
            f"{number(_predicted_error(review, at), 2)} in {name}"
            for at, name in enumerate(spec.goals.objectives)
        )
        claim = f"Over the domain, predictions should be off by about {joined(errors)}."

    count = min(len(review.rows(spec.target_id, at)) for at in range(len(spec.outcomes)))
    if count < _FEWEST_TO_CHECK:
        verdict = f"Not sure yet: {counted(count, 'result')} of the target cannot check the model."
        return Answer(verdict, [claim, *grounds], tone="open")
    grounds += [_check(review, at) for at in range(len(spec.outcomes))]
    if _is_overconfident(review):
        verdict = "Less sure than the model says: it misses the target's results too often."
        return Answer(verdict, [claim, *grounds], tone="warning")
    return Answer(claim, grounds)


def whether_to_go_on(review: Review, tolerance: float | None) -> Answer:
    spec, ledger = review.spec, review.ledger
    allowance = read_request(ledger, None, None)
    if not allowance.sources:
        return Answer("No source can be run: all are data only.")
    count = len(review.rows(spec.target_id, 0))
    if not review.has_models or (spec.goal != "fit" and not ledger.front()):
        lack = "feasible result" if review.has_models or count else "result"
        return Answer(f"Yes: the target has no {lack} yet.", tone="open")
    proposal = review.planner.preview(allowance)
    waiting = len(ledger.having("pending"))
    if proposal is None:
        verdict = "Wait for the pending runs" if waiting else "No"
        return Answer(f"{verdict}: nothing else is left to run.")
    grounds = [f"The source to run next is {spec.source_names[proposal.run.source]}."]
    if math.isnan(gain := proposal.expected_gain):
        return Answer(f"Yes: {proposal.reason}.", grounds, tone="open")
    if math.isinf(gain):
        return Answer("Yes: the results so far are all alike.", grounds, tone="open")
    if spec.goal == "fit":
        answer = _go_on_fitting(review, tolerance)
    else:
        answer = _go_on_optimising(review, gain, tolerance)
    grounds = [*answer.grounds, *grounds * (answer.tone != "good")]
    if answer.tone == "good" and count < _FEWEST_TO_CHECK:
        verdict = "Perhaps: the model sees little left to gain, but has too few results to be sure."
        return Answer(verdict, grounds, tone="open")
    if answer.tone == "good" and _is_overconfident(review):
        verdict = "Perhaps: the model sees little left to gain, but it has been too sure before."
        return Answer(verdict, grounds, tone="open")
    if waiting and spec.goal != "fit":
        grounds.append(f"This allows for {counted(waiting, 'pending run')}.")
    return answer._replace(grounds=[" ".join(grounds)])


def _go_on_optimising(review: Review, gain: float, tolerance: float | None) -> Answer:
    spec, front = review.spec, review.ledger.front()
    units = "hypervolume" if spec.goals.has_front else spec.response
    origin = "your tolerance"
    if tolerance is None:
        gaps = []
        for at, goal in enumerate(spec.goals.objectives.values()):
            mean = review.predictions(at)["mean"]
            known = np.append(mean, [run.values[at] for run in front])
            gaps.append(abs(np.median(mean) - (known.max() if goal == "maximize" else known.min())))
        tolerance = _SHARE_OF_GAP * math.prod(gaps)
        origin = f"{percent(_SHARE_OF_GAP)} of the gap between a typical design and the best"
    if review.optimum:  # The average of models may see a gain that the search's model does not.
        points = review.ledger.points([review.optimum, front[0]])
        new, old = review.surrogates[0].predict(points)["mean"]
        foreseen = new - old if spec.goal == "maximize" else old - new
        gain = max(gain, foreseen) if foreseen > tolerance else gain
    expected = f"one more run of the target is expected to gain {number(gain, 2)} in {units}"
    bar = f"Here a gain counts from {number(tolerance, 2)}, which is {origin}."
    if gain > tolerance:
        return Answer(f"Yes: {expected}.", [bar], tone="open")
    if is_settled(spec.goal, gain, tolerance, _FEWEST_TO_CHECK):
        limit = "A narrow optimum of which no source has shown a sign would be missed."
        verdict = f"No: a further gain of {number(tolerance, 2)} in {units} is very unlikely."
        return Answer(verdict, [f"At best, {expected}.", bar, limit], tone="good")
    grounds = [f"But a gain of {number(tolerance, 2)} or more cannot be ruled out.", bar]
    return Answer(f"Only if small gains matter: {expected}.", grounds)


def _go_on_fitting(review: Review, tolerance: float | None) -> Answer:
    short, grounds = [], []
    for at, name in enumerate(review.spec.outcomes):
        error, spread = _predicted_error(review, at), review.predictions(at)["mean"].std()
        bar = _SHARE_OF_SPREAD * spread if tolerance is None else tolerance
        origin = f"{percent(_SHARE_OF_SPREAD)} of its standard deviation over the domain"
        grounds.append(
            f"The predicted error in {name} is {number(error, 2)}. Here {number(bar, 2)} is good "
            f"enough, which is {origin if tolerance is None else 'your tolerance'}."
        )
        short += [name] * bool(error > bar)
    if short:
        return Answer(f"Yes: the error in {joined(short)} is still large.", grounds, tone="open")
    return Answer("No: the predicted error is small enough.", grounds, tone="good")


def _waiting(review: Review) -> Answer:
    lacking = [review.spec.outcomes[s.outcome] for s in review.surrogates if not s.has_model]
    cause = f"There is no model until the target, {review.spec.target}, gives {joined(lacking)}."
    return Answer("Not known yet.", [cause], tone="open")


def _predicted_error(review: Review, outcome: int) -> float:
    return float(np.sqrt(np.mean(review.predictions(outcome)["std"] ** 2)))


def _check(review: Review, outcome: int) -> str:
    held = review.fit(outcome).held_out(review.spec.target_id)
    return (
        f"Left out in turn, {held.is_covered.sum():,} of the target's {len(held.observed):,} "
        f"results for {review.spec.outcomes[outcome]} fall within their 95 % intervals. They are "
        f"missed by {number(held.rmse, 2)} (root mean square), and their standard deviation is "
        f"{number(held.observed.std(), 2)}."
    )


def _is_overconfident(review: Review) -> bool:
    outcomes = range(len(review.spec.outcomes))
    hits = (review.fit(at).held_out(review.spec.target_id).is_covered for at in outcomes)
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
    if pool and run.candidate is not None:
        design |= {name: cell(label) for name, label in pool.labels_of(run.candidate).items()}
    return design | {name: cell(x) for name, x in review.space.named(point[0]).items()}


def _side_by_side(designs: Mapping[str, Mapping[str, str]]) -> Grid | None:
    names: Sequence[str] = list({name: None for each in designs.values() for name in each})
    rows = [[name, *(each.get(name, "") for each in designs.values())] for name in names]
    return Grid(["", *designs], rows) if designs else None
