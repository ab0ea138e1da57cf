"""Inputs that may look unimportant only because nothing that was run could show their effect."""

import numpy as np

from mufasa_torch.campaign.wording import joined
from mufasa_torch.models.sensitivity import first_order_indices
from mufasa_torch.report.review.overview import Review

_LEAST_SPAN = 0.15  # Of an input's range, for the target's runs to have varied it.
_LEAST_SHARE = 0.05  # Of a source's variance, for it to respond to an input.


def untested_inputs(review: Review, outcome: int) -> list[int]:
    """Those that the target has hardly varied, and that the model or a leading source ignores.

    The cheapest source and the one with most rows lead: the model takes its shape from them.
    """
    spec, space, fit = review.spec, review.space, review.surrogates[outcome]
    if not fit.has_model or len(spec.inputs) == 1:
        return []
    spans = np.ptp(space.to_unit(review.points[review.rows(spec.target_id, outcome)]), axis=0)
    least = [1e-9 if item.type == "categories" else _LEAST_SPAN for item in spec.inputs]
    is_held = (spans < least) & (np.ptp(review.sample, axis=0) > 0)
    if not is_held.any():
        return []
    shares = [review.importance(outcome).shares]
    rows = {at: review.rows(at, outcome) for at in range(len(spec.sources))}
    if others := [at for at in rows if at != spec.target_id and len(rows[at]) > 1]:
        cheapest = min(others, key=lambda at: review.costs[rows[at]].mean())
        for source in {cheapest, max(others, key=lambda at: len(rows[at]))}:
            values = fit.of_source(review.sample, source, alone=True)
            shares.append(first_order_indices(review.sample, values, space.cat_levels))
    return np.flatnonzero(is_held & (np.min(shares, axis=0) < _LEAST_SHARE)).tolist()


def untested_caveat(review: Review, outcome: int) -> list[str]:
    """A sentence that names them, if there are any."""
    if not (names := [review.spec.input_names[at] for at in untested_inputs(review, outcome)]):
        return []
    return [
        f"The effect of {joined(names)} on {review.spec.outcomes[outcome]} is unknown, not "
        f"unimportant: the target's runs have hardly varied {'them' if names[1:] else 'it'}."
    ]
