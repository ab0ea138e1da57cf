"""Count how often a report's answers are true, on problems whose answers are known.

Tables of random runs, with a good and a useless source, test the verdicts on sources and on rows.
Searches that are reviewed as they go test the interval at the predicted optimum, and the advice.

    python scripts/benchmarks answers [--seeds 3] [--first-seed 10] [--only tables|searches]
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from botorch import test_functions
from numpy import ndarray

from mufasa_torch import Campaign
from mufasa_torch.report.data import doubts
from mufasa_torch.report.outlook import whether_to_go_on
from mufasa_torch.report.review import Review
from mufasa_torch.report.review.worth import judge_source

PROBLEMS = [
    test_functions.Branin(),
    test_functions.SixHumpCamel(),
    test_functions.Hartmann(3),
    test_functions.StyblinskiTang(2),
    test_functions.Rosenbrock(4),
]
COSTS = {"target": 20, "good": 1, "useless": 1}
WRONG_BY = 3  # Standard deviations of the target.
TOLERANCE = 0.02  # Of the gap from the median to the optimum.
Sources = dict[str, Callable[[ndarray], ndarray]]


def sources(problem: test_functions.SyntheticTestFunction, rng: np.random.Generator) -> Sources:
    def target(unit: ndarray) -> ndarray:
        low, high = problem.bounds
        return problem(low + torch.tensor(unit) * (high - low)).numpy()

    spread, wave = target(rng.random((500, problem.dim))).std(), rng.normal(size=problem.dim)
    return {
        "target": target,
        "good": lambda unit: 0.8 * target(unit) + 3 + 0.15 * spread * np.sin(2 * unit @ wave),
        "useless": lambda unit: spread * rng.normal(size=len(unit)),
    }


def new_campaign(d: int, seed: int) -> Campaign:
    return Campaign({f"x{at}": (0, 1) for at in range(d)}, COSTS, "target", seed=seed)


def on_tables(functions: Sources, d: int, rng: np.random.Generator) -> Iterator[str]:
    for count in (5, 12):
        parts = []
        for name, size in zip(COSTS, (count, 10 + 8 * d, 10 + 4 * d), strict=True):
            unit = rng.random((size, d))
            y = functions[name](unit)
            parts.append(pd.DataFrame(unit).add_prefix("x").assign(source=name, y=y))
        table, campaign = pd.concat(parts, ignore_index=True), new_campaign(d, 0)
        campaign.tell(table)
        review, correlations = Review(campaign._planner), campaign.diagnostics()["correlation"]
        for source, name in list(enumerate(COSTS))[1:]:
            verdict = judge_source(review, source, 0, correlations[name]).name.lower()
            yield f"{name} source, {count:2} target rows: {verdict}"
        yield f"sound table: {'a row is doubted' if doubts(review) else 'no row is doubted'}"

    row, campaign = int(rng.integers(len(parts[0]) + len(parts[1]))), new_campaign(d, 0)
    spread = functions["target"](rng.random((500, d))).std()
    table.loc[row, "y"] += WRONG_BY * spread * rng.choice([-1, 1])
    campaign.tell(table)
    review = Review(campaign._planner)
    yield f"wrong row: {'found' if review.told[row] in doubts(review) else 'missed'}"


def on_a_search(functions: Sources, d: int, optimum: float, seed: int) -> Iterator[str]:
    def by_name(name: str) -> Callable[..., float]:
        return lambda **inputs: functions[name](np.array([list(inputs.values())]))[0]

    typical = np.median(functions["target"](np.random.default_rng(seed).random((500, d))))
    campaign, tolerance = new_campaign(d, seed), TOLERANCE * (typical - optimum)
    for _ in range(3):
        campaign.run({name: by_name(name) for name in ("target", "good")}, 70, 14, progress=False)
        review = Review(campaign._planner)
        advice = whether_to_go_on(review, tolerance).verdict.partition(":")[0]
        is_within = campaign.best()["y"] - optimum <= tolerance
        yield f"go on? {advice}, and the best is {'within' if is_within else 'short of'} tolerance"
        assert review.optimum is not None
        point = np.array([review.optimum.point])
        found = review.surrogates[0].predict(point, 0.95)
        holds = found["lower"] <= functions["target"](point) <= found["upper"]
        yield f"interval at the predicted optimum: {'holds' if holds else 'misses'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=10)
    parser.add_argument("--only", choices=["tables", "searches"])
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "(Row|Observation) ")  # Of the rows that are made wrong.
    counts: Counter[str] = Counter()
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        for problem in PROBLEMS:
            rng = np.random.default_rng([seed, problem.dim])
            functions = sources(problem, rng)
            if options.only != "searches":
                counts.update(on_tables(functions, problem.dim, rng))
            if options.only != "tables":
                counts.update(on_a_search(functions, problem.dim, problem.optimal_value, seed))
    for finding, count in sorted(counts.items()):
        print(f"{count:4}  {finding}")


if __name__ == "__main__":
    main()
