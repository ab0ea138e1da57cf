"""The default rule against the paper's rules, all on the default model.

python scripts/benchmark_rule.py [--replicates N] [--seed S]
"""

import argparse
import tomllib
from pathlib import Path

from mufasa_torch.studies import run_study

FITTING = {
    "no-step-price": {"base": "mufasa", "budget_aware": False},
    "mmse-first": {"base": "mufasa", "suggest": {"first_stage": "mmse"}},
}
OPTIMISING = {"eq-20": {"base": "mufasa", "suggest": {"second_stage": "variance"}}}
# The 1-D cases are quick, and get five times the replicates.
CASES = {"simple1d_gf": 5, "sasena_bo": 5, "borehole_bo": 1, "wing_bo": 1}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name, factor in CASES.items():
        config = tomllib.loads((Path(__file__).parents[1] / "configs" / f"{name}.toml").read_text())
        is_fit = config["goal"] == "fit"
        config["custom"] = FITTING if is_fit else OPTIMISING
        config["stop"]["at_optimum"] = not is_fit
        _, summary = run_study(
            config,
            methods=["mufasa", *config["custom"]],
            replicates=factor * options.replicates,
            seed=options.seed,
            progress=False,
        )
        columns = ["method", "rrmse_median" if is_fit else "cost_to_optimum_median", "iterations"]
        print(name, summary[columns].to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    main()
