"""How often each stage's optimum is within 1 % of a search with 20 times the effort.

python scripts/benchmarks search [--steps 48] [--every 3] [--seeds 1] [--restarts 4]

Along real runs, a step's searches are repeated on the very same objective, and so for the same
location of interest and reference points. The repeat has 20 times the raw samples and restarts,
other random numbers, and room for five times the iterations.
"""

import argparse
from collections import defaultdict
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

from mufasa_torch import Search
from mufasa_torch.optim import NoCandidateError
from mufasa_torch.optim.state import StepState
from support.paper_runs import Run

EFFORT = 20
# The default rule of fitting has no first stage, so the paper's is checked as well.
RULES = {
    "optimise": ("bo", {}),
    "fit": ("gf", {}),
    "fit-mmse": ("gf", {"first_stage": "mmse", "second_stage": "variance"}),
}


def checking(ratios: dict[str, float]) -> Any:
    """A context in which each stage records its optimum as a share of a thorough search's."""
    maximize = StepState.maximize

    def twice(
        state: StepState, score: Any, domain: Any, purpose: int, **options: Any
    ) -> tuple[Tensor, Tensor]:
        X, values = maximize(state, score, domain, purpose, **options)
        stage = "second" if isinstance(domain, list) else "first"
        # A further search of the first kind only looks for the optimum to confirm.
        if stage not in ratios and values.isfinite().any():
            search = options.get("search") or state.search
            options["search"] = replace(
                search,
                raw_samples=EFFORT * search.raw_samples,
                restarts=EFFORT * search.restarts,
                max_iterations=5 * search.max_iterations,
            )
            _, thorough = maximize(state, score, domain, purpose + 100, **options)
            ratios[stage] = (values.max() - thorough.max()).exp().item()  # Both are logarithms.
        return X, values

    return patch.object(StepState, "maximize", twice)


def follow(run: Run, steps: int, every: int, **options: Any) -> list[dict[str, float]]:
    """The ratios by stage at every so many steps of a run."""
    checks: list[dict[str, float]] = []
    with suppress(NoCandidateError):  # The budget is spent.
        for step in range(steps):
            ratios: dict[str, float] = {}
            with checking(ratios) if step % every == 0 else nullcontext():
                run.step(**options)
            checks.append(ratios)
    return checks


def report(label: str, stage: str, ratios: list[float]) -> None:
    good = sum(ratio >= 0.99 for ratio in ratios)
    print(
        f"{label:20} {stage:6} stage: {good:3} of {len(ratios):3} within 1 % "
        f"({good / len(ratios):4.0%}); tenth percentile {np.quantile(ratios, 0.1):.3f}, "
        f"worst {min(ratios):.3f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=["borehole", "wing"])
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--steps", type=int, default=48, help="the length of a run")
    parser.add_argument("--every", type=int, default=3, help="check one step in so many")
    parser.add_argument("--seeds", type=int, default=1, help="the number of runs of each kind")
    parser.add_argument("--raw-samples", type=int, default=Search().raw_samples)
    parser.add_argument("--restarts", type=int, default=Search().restarts)
    args = parser.parse_args()
    torch.set_num_threads(1)
    search = Search(raw_samples=args.raw_samples, restarts=args.restarts)

    totals = defaultdict(list)
    for problem in args.problems:
        for rule in args.rules:
            suffix, options = RULES[rule]
            checks = []
            for seed in range(args.seeds):
                run = Run.start(f"{problem}_{suffix}", seed=seed)
                checks += follow(run, args.steps, args.every, search=search, **options)
            for stage in ("first", "second"):
                if ratios := [check[stage] for check in checks if stage in check]:
                    report(f"{problem}, {rule}", stage, ratios)
                    totals[stage] += ratios
    for stage, ratios in totals.items():
        report("all (target 90 %)", stage, ratios)


if __name__ == "__main__":
    main()
