"""What a search costs when its only cheap sources are an unrelated function and pure noise.

    python scripts/benchmark_useless_sources.py [--replicates N] [--seed S]

The comparison is the same search on the target alone, from the same target rows.
"""

import argparse

import torch
from torch import Tensor

from mufasa_torch import problems
from mufasa_torch.problems import MultiFidelityProblem, Source
from mufasa_torch.studies import run_study


def with_useless_sources(problem: MultiFidelityProblem) -> MultiFidelityProblem:
    """The problem's target, and two sources on its scale that cost a hundredth of it."""
    (lower, upper), target = problem.input_bounds, next(iter(problem.sources.values()))
    unit = torch.quasirandom.SobolEngine(len(lower)).draw(256, dtype=torch.float64)
    spread, level = torch.std_mean(target.function(torch.lerp(lower, upper, unit)))

    def unrelated(X: Tensor) -> Tensor:
        unit = (X - lower) / (upper - lower)
        return level + spread * (13 * unit[:, -1] + 3 * unit[:, 0] + 1).sin()

    return MultiFidelityProblem(
        inputs=dict(zip(problem.input_names, problem.input_bounds.T.tolist(), strict=True)),
        sources={
            "target": Source(target.function, cost=1000),
            "unrelated": Source(unrelated, cost=10),
            "noise": Source(lambda X: level.expand(len(X)), cost=10, noise_std=spread.item()),
        },
        minimum=problem.minimum,
    )


sasena = with_useless_sources(problems.Sasena())
borehole = with_useless_sources(problems.Borehole())
wing = with_useless_sources(problems.WingWeight())
START_SIZES = {"sasena": (2, 5), "borehole": (5, 15), "wing": (5, 15)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(START_SIZES))
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.problems:
        target, cheap = START_SIZES[name]
        config = {
            "problem": f"benchmark_useless_sources:{name}",
            "goal": "minimize",
            "methods": ["mufasa", "target-alone", "sfgp"],
            "start": {"sizes": {"target": target, "unrelated": cheap, "noise": cheap}},
            "stop": {"iterations": 200, "cost": 30000, "at_optimum": True},
            "custom": {"target-alone": {"base": "mufasa", "target_only": True}},
        }
        _, summary = run_study(
            config, replicates=options.replicates, seed=options.seed, progress=False
        )
        columns = ["method", "cost_to_optimum_median", "cost_to_optimum_q75", "reached"]
        print(name, summary[[*columns, "iterations"]].to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    main()
