"""The CPU time of a campaign's step, fit included, over that of a plain one with one outcome."""

import argparse
import time

import numpy as np
import pandas as pd
import torch

from mufasa_torch import Campaign

NAMES = list("abcdef")
STEPS = 12
VARIANTS = {
    "plain": {},
    "two outcome constraints": {"outcome_constraints": ["u <= 0.5", "v <= 0.2"]},
    "two objectives, one constraint": {"response": ["y", "u"], "outcome_constraints": ["v <= 0.2"]},
    "a mixture with an inequality": {"input_constraints": [f"{' + '.join(NAMES)} == 1", "a <= b"]},
}


def evaluated(runs: pd.DataFrame) -> pd.DataFrame:
    a, b, c, d, e, f = runs[NAMES].to_numpy().T
    bias = 0.1 * (runs["source"] == "cheap") * np.cos(3 * b + e)
    y = (a - 0.3) ** 2 + np.sin(4 * b + c) * (1 - d) + 0.3 * e * f
    return runs.assign(y=y + bias, u=np.cos(5 * c) * (a + e) - bias, v=d - f**2 + b * c + bias)


def seconds(options: dict, seed: int) -> float:
    """The mean time of `ask` and `tell`, from 8 rows of the target and 32 cheap ones on."""
    sources = {"target": 10, "cheap": 1}
    campaign = Campaign(dict.fromkeys(NAMES, (0, 1)), sources, "target", seed=seed, **options)
    for source, count in (("cheap", 32), ("target", 8)):
        points = Campaign(
            dict.fromkeys(NAMES, (0, 1)),
            {source: 1},
            source,
            seed=seed + count,
            input_constraints=options.get("input_constraints", ()),
        ).ask(count)
        campaign.tell(evaluated(points))
    start = time.process_time()
    for _ in range(STEPS):
        campaign.tell(evaluated(campaign.ask()))
    return (time.process_time() - start) / STEPS


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.set_num_threads(1)
    seconds({}, seed=9)  # The first steps also pay for imports.
    times = pd.DataFrame(
        [{name: seconds(options, seed) for name, options in VARIANTS.items()} for seed in range(3)]
    ).mean()
    print(pd.DataFrame({"seconds": times, "ratio": times / times["plain"]}).round(2))
