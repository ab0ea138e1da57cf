"""Whether any design beats the reference point. If none does, there is no hypervolume to gain."""

from typing import NamedTuple

import numpy as np
import torch

from mufasa_torch.report.review.overview import Review

# With less than this chance at its likeliest design, an aim looks out of reach.
_LEAST_CHANCE = 0.05


class Shortfall(NamedTuple):
    """How things stand while no feasible run beats the reference point.

    Attributes:
        is_out_of_reach: Whether the model expects no design to beat it either.
        alone: The objectives that are out of reach even if the others are given up.
    """

    is_out_of_reach: bool
    alone: list[str]


@torch.no_grad()
def find_shortfall(review: Review) -> Shortfall | None:
    """None if there is no reference point, no front yet, or a run that beats it."""
    goals, front = review.spec.goals, review.ledger.front()
    if not (goals.has_front and goals.reference and front):
        return None
    points = np.vstack([review.sample, review.ledger.points(front)])
    X, feasible = review.planner.rows(points, review.spec.target_id), review.chance_feasible(points)
    beats, chances, alone = [], [], []
    for name, level in goals.reference.items():
        at = goals.outcome_id(name)
        low, high = (level, np.inf) if goals.objectives[name] == "maximize" else (-np.inf, level)
        values = np.array([run.values[at] for run in front], dtype=float)
        predicted = review.surrogates[at].model.mixture().marginals(X, with_noise=False)
        beats.append((low < values) & (values < high))
        chances.append(predicted.log_chance(low, high).exp().numpy(force=True))
        if not beats[-1].any() and (feasible * chances[-1]).max() < _LEAST_CHANCE:
            alone.append(name)
    if np.all(beats, axis=0).any():
        return None
    return Shortfall(bool((feasible * np.prod(chances, axis=0)).max() < _LEAST_CHANCE), alone)
