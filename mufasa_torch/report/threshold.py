"""The answers for a threshold: what lies on either side of it, and how much may be misjudged."""

import numpy as np

from mufasa_torch.campaign.wording import counted, joined, number, percent
from mufasa_torch.report.parts import Answer, Grid, amount
from mufasa_torch.report.review.overview import SURE, Review
from mufasa_torch.report.review.sections import cut

_POINTS = 401


def sides(review: Review, level: float) -> Answer:
    spec, chance = review.spec, review.predictions(0)["chance_above"]
    name, above = spec.response, chance > 0.5
    bar = amount(spec, name, f"{level:g}")
    if above.all() or not above.any():
        where = "for all the candidates" if review.ledger.pool else "throughout the domain"
        claim = f"{'above' if above.all() else 'below'} {bar} {where}"
    else:
        word = "for" if review.ledger.pool else "in"
        claim = f"above {bar} {word} {_part(review, above)}, and below it {word} the rest"
    grounds = [f"A side is taken as sure from a chance of {percent(SURE)}."]
    if len(spec.inputs) == 1 and not review.ledger.pool:
        grounds = [*_stretches(review), *grounds]
    if len(chance) < len(review.sample):
        grounds.append("The regions where runs fail are left out.")
    seen = review.values[review.rows(spec.target_id, 0), 0]
    rows = [
        [side, percent(flags.mean()), percent((own >= SURE).mean()), f"{results.sum():,}"]
        for side, flags, own, results in (
            (f"above {bar}", above, chance, seen > level),
            (f"below {bar}", ~above, 1 - chance, seen <= level),
        )
    ]
    table = Grid(["", "predicted", "sure", "results of the target"], rows)
    return Answer(f"By the model, {name} lies {claim}.", grounds, table)


def misjudged(review: Review) -> str:
    """How much is expected to be put on the wrong side, as a clause."""
    share = review.misjudged_share()
    size = f"about {number(100 * share, 2)} %" if share >= 0.001 else "under 0.1 %"
    whole = "the candidates are" if review.ledger.pool else "the domain is"
    return f"{size} of {whole} expected to be put on the wrong side"


def check_of_sides(review: Review, level: float) -> str:
    held = review.surrogates[0].held_out
    right = np.sum((held.observed > level) == (held.predicted > level))
    return f"Likewise, {right:,} of them are put on the right side of the threshold."


def _part(review: Review, flags: np.ndarray) -> str:
    if not (pool := review.ledger.pool):
        share = flags.mean()
        size = "under 1 %" if share < 0.01 else "over 99 %" if share > 0.99 else percent(share)
        return f"{size} of the domain"
    if len(flags) == len(pool):
        return f"{flags.sum():,} of the {counted(len(pool), 'candidate')}"
    return f"{percent(flags.mean())} of the candidates"


def _stretches(review: Review) -> list[str]:
    """Where the only input puts the response above the threshold."""
    (item,), section = review.spec.inputs, cut(review.space, review.focus.point, [0], _POINTS)
    above = section.allowed & (review.surrogates[0].predict(section.points)["chance_above"] > 0.5)
    if above.all() or not above.any():
        return []
    if item.type == "categories":
        places = [str(item.values[int(x)]) for x in section.levels[0][above]]
    else:
        texts = [number(x, apart=(item.high - item.low) / 10) for x in section.levels[0]]
        ends = np.flatnonzero(np.diff(np.pad(above, 1))).reshape(-1, 2)
        spans = (" to ".join(dict.fromkeys([texts[a], texts[b - 1]])) for a, b in ends)
        places = [amount(review.spec, item.name, span) for span in spans]
    return [f"It lies above where {item.name} is {joined(places)}."]
