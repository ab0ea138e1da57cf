"""The default rule as the guide rebuilds it, from the public parts and BoTorch's optimisers."""

from collections.abc import Callable

import torch
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from torch import Tensor

from mufasa_torch import LogBenefitPerCost, LogLookaheadImprovement, MultiFidelityEnsemble


def own_loop(
    evaluate: Callable[[Tensor], Tensor], bounds: Tensor, costs: dict[int, float], budget: float
) -> None:
    """Minimise source 0, from a survey of source 1."""
    d = bounds.shape[-1]
    x = torch.quasirandom.SobolEngine(d, scramble=True).draw(min(2 * d + 2, 6)).to(bounds)
    X = torch.column_stack([torch.lerp(*bounds, x), x.new_ones(len(x))])
    Y, budget, model = evaluate(X), budget - len(X) * costs[1], None
    box = torch.column_stack([bounds, bounds.new_tensor([min(costs), max(costs)])])
    sources = [{d: float(source)} for source in costs]
    effort = {"q": 1, "num_restarts": 4, "raw_samples": 256}

    while budget >= costs[0]:
        model = MultiFidelityEnsemble(X, Y, bounds=bounds, sources=costs).fit(warm_start=model)
        x_star, _ = optimize_acqf(LogLookaheadImprovement(model, "minimize"), bounds, **effort)
        second = LogBenefitPerCost(model, x_star, costs, "minimize", remaining_budget=budget)
        row, _ = optimize_acqf_mixed(second, box, fixed_features_list=sources, **effort)
        X, Y = torch.cat([X, row]), torch.cat([Y, evaluate(row)])
        budget -= costs[int(row[0, -1])]
