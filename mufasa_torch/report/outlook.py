"""The answer to whether further runs are worth their cost."""

import math

import numpy as np

from mufasa_torch.campaign.request import read_request
from mufasa_torch.campaign.wording import counted, joined, number, percent
from mufasa_torch.optim.stopping import is_settled
from mufasa_torch.report.data import setting_in_words
from mufasa_torch.report.parts import Answer, amount
from mufasa_torch.report.results import FEWEST_TO_CHECK, is_overconfident, reference
from mufasa_torch.report.review import Review
from mufasa_torch.report.review.reach import Shortfall, find_shortfall
from mufasa_torch.report.review.untested import untested_inputs
from mufasa_torch.report.threshold import misjudged

# Without a tolerance: of the gap from a typical design to the best, and of a fit's spread.
_SHARE_OF_GAP, _SHARE_OF_SPREAD = 0.02, 0.05
_SHARE_OF_DOMAIN = 0.01  # That may be put on the wrong side of a threshold.


def whether_to_go_on(review: Review, tolerance: float | None) -> Answer:
    spec, ledger = review.spec, review.ledger
    allowance = read_request(ledger, None, None)
    if not allowance.sources:
        return Answer("No source can be run: all are data only.")
    count = len(review.rows(spec.target_id, 0))
    if not review.has_models or (spec.goals.has_optimum and not ledger.front()):
        lack = "complete result" if count else "result"
        lack = "feasible result" if review.has_models else lack
        failures = 0 if count else int(review.failed[review.target_runs].sum())
        advice = [f"But see first why its {counted(failures, 'run')} failed."] if failures else []
        if awaited := sum(run.is_target(spec) for run in ledger.waiting()):
            advice.append(f"It has {counted(awaited, 'run')} with results pending.")
        return Answer(f"Yes: the target has no {lack} yet.", advice, tone="open")
    choice, pending = review.planner.preview(allowance), len(ledger.waiting())
    if choice is None:
        return Answer(f"{'Wait for the pending runs' if pending else 'No'}: no new run is left.")
    setting = setting_in_words(spec.sources[choice.run.source], choice.run.setting)
    name = spec.source_names[choice.run.source] + f", at {setting}" * bool(setting)
    source = f"The source to run next is {name}."
    if shortfall := find_shortfall(review):
        return _short_of_the_reference(review, shortfall, source)
    if math.isnan(gain := choice.proposal.expected_gain()):
        return Answer(f"Yes: {choice.proposal.reason}.", [source], tone="open")
    if math.isinf(gain):
        return Answer("Yes: the results give nothing to go by yet.", [source], tone="open")

    if spec.goals.threshold is not None:
        verdict, grounds, _, tone = _for_a_threshold(review, tolerance)
    elif not spec.goals.has_optimum:
        verdict, grounds, _, tone = _for_a_fit(review, tolerance)
    else:
        verdict, grounds, _, tone = _for_an_optimum(review, gain, tolerance, pending)
    if tone == "good" and (count < FEWEST_TO_CHECK or is_overconfident(review)):
        doubt = "rests on few results" if count < FEWEST_TO_CHECK else "has been too sure before"
        verdict, tone = f"Perhaps: the model sees little left to gain, but it {doubt}.", "open"
    untested = {at for each in range(len(spec.outcomes)) for at in untested_inputs(review, each)}
    if untested and tone != "open":
        names = joined(spec.input_names[at] for at in sorted(untested))
        verdict = f"Yes, to try {names} on the target: the model sees little else left to gain."
        tone = "open"
    return Answer(verdict, [" ".join([*grounds, *[source] * (tone != "good")])], tone=tone)


def _short_of_the_reference(review: Review, shortfall: Shortfall, source: str) -> Answer:
    """The gain is then next to nothing, however much of the front is still to be found."""
    why = "Only designs that beat it count as a gain, so a small gain is no sign of convergence."
    if (
        not shortfall.is_out_of_reach
        or len(review.rows(review.spec.target_id, 0)) < FEWEST_TO_CHECK
    ):
        return Answer(f"Yes: no run beats {reference(review)} yet.", [why, source], tone="open")
    cause = "Each of its values may be reached alone, but the model expects no design to beat all."
    if shortfall.alone:
        cause = f"The model expects no design to reach it in {joined(shortfall.alone)}."
    advice = "Loosen reference_point or leave it out, or widen the bounds."
    verdict = f"Not as it is set up: {reference(review)} looks out of reach."
    return Answer(verdict, [cause, why, advice], tone="warning")


def _for_an_optimum(review: Review, gain: float, tolerance: float | None, pending: int) -> Answer:
    spec, origin = review.spec, "your tolerance"
    if tolerance is None:
        tolerance = _SHARE_OF_GAP * _gap_to_the_best(review)
        origin = f"{percent(_SHARE_OF_GAP)} of the gap between a typical design and the best"
    is_done = is_settled(spec.goal, gain, tolerance, FEWEST_TO_CHECK)
    # The search's gain is on top of the pending runs, which may well collect the foreseen one.
    if not pending or _foreseen_gain(review) > tolerance:
        gain = max(gain, _foreseen_gain(review))
    units = "hypervolume" if spec.goals.has_front else spec.response
    most, least = (amount(spec, units, number(y, 2)) for y in (gain, tolerance))
    expected = f"one more run of the target is expected to gain up to {most} in {units}"
    bar = f"A gain is taken to matter from {least}, which is {origin}."
    if gain > tolerance:
        return Answer(f"Yes: {expected}.", [bar], tone="open")
    beyond = f" beyond the {counted(pending, 'pending run')}" if pending else ""
    if is_done:
        lead = f"Not{beyond}" if pending else "No"
        verdict = f"{lead}: a further gain of {least} in {units} is very unlikely."
        limit = "A narrow optimum of which no source has shown a sign would be missed."
        return Answer(verdict, [f"By the model, {expected}.", bar, limit], tone="good")
    grounds = [bar, "One of that size cannot be ruled out."]
    return Answer(f"Only if small gains matter: {expected}{beyond}.", grounds)


def _gap_to_the_best(review: Review) -> float:
    """From the median prediction; for several objectives, the volume that their gaps span."""
    volume = 1.0
    for at, goal in enumerate(review.spec.goals.objectives.values()):
        mean = review.predictions(at)["mean"]
        known = np.append(mean, [run.values[at] for run in review.ledger.front()])
        volume *= abs(np.median(mean) - (known.max() if goal == "maximize" else known.min()))
    return volume


def _foreseen_gain(review: Review) -> float:
    """Of the predicted optimum on the best run. The search's own model may not see it."""
    if not review.optimum:
        return 0.0
    points = review.ledger.points([review.optimum, review.ledger.front()[0]])
    new, old = review.surrogates[0].predict(points)["mean"]
    return new - old if review.spec.goal == "maximize" else old - new


def _for_a_threshold(review: Review, tolerance: float | None) -> Answer:
    share, bar = review.misjudged_share(), tolerance or _SHARE_OF_DOMAIN
    origin = ", which is your tolerance" * (tolerance is not None)
    grounds = [f"That is taken to matter from {number(100 * bar)} %{origin}."]
    claim = misjudged(review)
    if share > bar:
        return Answer(f"Yes: {claim}.", grounds, tone="open")
    return Answer(f"No: {claim}.", grounds, tone="good")


def _for_a_fit(review: Review, tolerance: float | None) -> Answer:
    short, grounds = [], []
    share = f"{percent(_SHARE_OF_SPREAD)} of its spread over the domain"
    for at, name in enumerate(review.spec.outcomes):
        error, spread = review.predicted_error(at), review.predictions(at)["mean"].std()
        bar = _SHARE_OF_SPREAD * spread if tolerance is None else tolerance
        found, least = (amount(review.spec, name, number(y, 2)) for y in (error, bar))
        grounds.append(
            f"The predicted error in {name} is {found}. It is taken to matter from "
            f"{least}, which is {share if tolerance is None else 'your tolerance'}."
        )
        if error > bar:
            short.append(name)
    if short:
        return Answer(f"Yes: the error in {joined(short)} still matters.", grounds, tone="open")
    return Answer("No: the predicted error is small enough.", grounds, tone="good")
