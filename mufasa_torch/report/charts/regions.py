"""What slices and contours share: the regions to keep out of, and the words for what is held."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from mufasa_torch.campaign.wording import joined
from mufasa_torch.report.review.overview import Focus, Review
from mufasa_torch.report.review.sections import Section, followers

IMPOSSIBLE, _INFEASIBLE, _FAILING = "breaks an input constraint", "likely infeasible", "runs fail"
REGIONS: dict[str, dict[str, Any]] = {
    IMPOSSIBLE: {"facecolor": "#f3efe6", "edgecolor": "#cfc7b4", "hatch": "..", "zorder": 0.5},
    _INFEASIBLE: {
        "facecolor": (0.8, 0.8, 0.8, 0.4),
        "edgecolor": "0.5",
        "hatch": "//",
        "zorder": 1.5,
    },
    _FAILING: {
        "facecolor": (1, 0.75, 0.75, 0.4),
        "edgecolor": "#d66",
        "hatch": "xx",
        "zorder": 1.5,
    },
}


def mark_regions(review: Review, section: Section) -> dict[str, ndarray]:
    """Flags for a section's points in each of the `REGIONS` that it meets."""
    points, allowed = section.points, section.allowed
    flags = {IMPOSSIBLE: ~allowed, _FAILING: allowed & ~review.is_safe(points)}
    if review.has_models:
        flags[_INFEASIBLE] = allowed & (review.chance_feasible(points) < 0.5)
    return {region: each for region, each in flags.items() if each.any()}


def holding(review: Review, focus: Focus, sections: Sequence[Sequence[int]]) -> list[str]:
    """Sentences on what becomes of the other inputs, in sections along these columns."""
    space = review.space
    if len(sections[0]) == len(space.names):
        return []
    sentences = [f"The other inputs are held at the {focus.name}."]
    moving = np.flatnonzero(np.any([followers(space, each) for each in sections], axis=0))
    if len(moving):
        texts = dict.fromkeys(each.text for each in space.constraints if each.is_equality)
        names = joined(space.names[at] for at in moving)
        sentences.append(f"To keep {joined(texts, 3)}, {names} can move as well.")
    return sentences
