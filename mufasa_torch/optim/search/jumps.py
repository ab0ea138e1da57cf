"""Moves that a gradient cannot make, for `domains x r x replicates x k` rows and their values."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mufasa_torch.numerics.device import constant
from mufasa_torch.optim.search.domain import Domain
from mufasa_torch.optim.search.scorer import Scorer

_FACE_ROUNDS = 3
# The most that these moves commonly add to a logarithmic score.
_GAIN_OF_A_JUMP = 0.5


def try_other_levels(
    scorer: Scorer, domains: Sequence[Domain], X: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Change each discrete column in turn: to any other category, or to the next value."""
    for column in [*domains[0].categories, *domains[0].stepped]:
        codes = sorted({code for each in domains for code in each.categories.get(column, ())})
        options = X.unsqueeze(1).repeat(1, len(codes or (-1, 1)), 1, 1, 1)
        if codes:
            options[..., column] = constant(tuple(codes), X).view(-1, 1, 1)
        else:
            for domain, pair in zip(domains, options, strict=True):
                for steps, rows in zip((-1, 1), pair, strict=True):
                    rows[..., column] = domain.shifted(rows[..., column], column, steps)
            if domains[0].is_constrained:
                pairs = zip(domains, options, strict=True)
                options = torch.stack([each.snap(rows, held=column) for each, rows in pairs])
        X, values = scorer.keep_better(domains, X, values, options)
    return X, values


def try_faces(
    scorer: Scorer, domains: Sequence[Domain], X: Tensor, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Move single columns to their bounds or middles, and then all those together that gained.

    In many dimensions nearly every corner of the box is a local maximum of a GP's variance.
    """
    stops = torch.stack(
        [each.clip(torch.cat([each.bounds, each.bounds.mean(0, keepdim=True)])) for each in domains]
    )
    for column in domains[0].categories:
        stops[:, -1, column] = stops[:, 0, column]
    stops = stops[:, :, None, None]  # domains x 3 x 1 x 1 x k
    moves = torch.eye(X.shape[-1], dtype=torch.bool, device=X.device)[:, None, None]
    moving = scorer.contends(values, _GAIN_OF_A_JUMP)
    for _ in range(_FACE_ROUNDS):
        rows = X[:, None, None]
        options = stops.unsqueeze(2).where(moves, rows)  # domains x 3 x k x r x replicates x k
        scores = scorer.admissible(
            options, domains, (options != rows).any(-1) & moving[:, None, None]
        )
        gains, stop = (scores - values[:, None, None]).nan_to_num(0.0).movedim(2, -1).max(dim=1)
        moving = (gains > 0).any(-1)
        if not moving.any():
            break
        moved = stops.take_along_dim(stop.unsqueeze(1), dim=1).squeeze(1)
        best = gains.amax(-1, keepdim=True)
        # Gains need not add up, so the bolder combinations compete with the best single move.
        chosen = [(gains > 0) & (gains >= share * best) for share in (0.0, 0.3, 1.0)]
        combined = torch.stack([moved.where(columns, X) for columns in chosen], dim=1)
        X, values = scorer.keep_better(domains, X, values, combined)
    return X, values
