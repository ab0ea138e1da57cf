"""Accuracy and intervals of the predictions, on real and generated tables.

    python scripts/benchmarks model [peer] [ablation] [outliers] [more] --data FOLDER

`peer` compares with BoTorch's MultiTaskGP, `ablation` leaves one part out of a single fit,
`outliers` spoils one row, and `more` gives four times the cheap rows. An error is the geometric
mean of the RMSE over the target's spread, and coverage is that of 95 % intervals of a reading.
FOLDER holds cofs.csv, freesolv.csv, battery.csv and bracket.csv.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood
from numpy import ndarray

from mufasa_torch import Campaign, MultiFidelityLVGP
from mufasa_torch.models.structure import ROBUST_PARTS
from support.splits import Split, generated_split, real_splits, smooth_split

Method = Callable[[Split], tuple[ndarray, ndarray]]  # The mean and standard deviation.
GENERATED_FOR_EACH_SEED = 7


def categories(split: Split) -> dict[int, range]:
    first = split.test_X.shape[1] - len(split.levels)
    return {first + at: range(count) for at, count in enumerate(split.levels)}


def told(split: Split, **options: Any) -> Campaign:
    inputs: dict[str, Any] = {f"x{at}": (0, 1) for at in range(split.test_X.shape[1])}
    for at, levels in categories(split).items():
        inputs[f"x{at}"] = {"type": "categories", "values": list(levels)}
    sources = split.X[:, -1].astype(int).astype(str).tolist()
    campaign = Campaign(inputs, dict.fromkeys(sources, 1), "0", **options)
    campaign.tell(pd.DataFrame(split.X[:, :-1]).add_prefix("x").assign(source=sources, y=split.y))
    return campaign


def campaign_predict(split: Split, **options: Any) -> tuple[ndarray, ndarray]:
    predicted = told(split, **options).predict(pd.DataFrame(split.test_X).add_prefix("x"))
    return predicted["mean"].to_numpy(), predicted["std_observed"].to_numpy()


@torch.no_grad()
def at_target(model: Model, inputs: ndarray) -> tuple[ndarray, ndarray]:
    X = torch.tensor(np.pad(inputs, ((0, 0), (0, 1))))
    posterior = model.posterior(X, observation_noise=True)
    return posterior.mean[:, 0].numpy(), posterior.variance[:, 0].sqrt().numpy()


def one_fit(split: Split, **options: Any) -> tuple[ndarray, ndarray]:
    levels, X, y = categories(split), torch.tensor(split.X), torch.tensor(split.y)
    bounds = X.new_tensor([[0], [1]]).expand(-1, split.test_X.shape[1])
    model = MultiFidelityLVGP(
        X, y[:, None], cat_dims=list(levels), cat_levels=levels, bounds=bounds, **options
    )
    return at_target(model.fit(), split.test_X)


def multi_task_gp(split: Split) -> tuple[ndarray, ndarray]:
    def one_hot(X: ndarray) -> ndarray:
        levels = categories(split)
        flags = (X[:, [at]] == np.array(each) for at, each in levels.items())
        return np.hstack([*flags, np.delete(X, list(levels), axis=1)])

    X, Y = torch.tensor(one_hot(split.X)), torch.tensor(split.y[:, None])
    model = MultiTaskGP(X, Y, task_feature=-1, output_tasks=[0])
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 300}})
    return at_target(model, one_hot(split.test_X))


def score(method: Method, split: Split) -> tuple[float, float]:
    """The logarithm of the error, and the coverage."""
    mean, std = method(split)
    miss = mean - split.test_y
    return 0.5 * np.log(np.mean(miss**2) / split.test_y.var()), np.mean(np.abs(miss) < 1.96 * std)


def print_table(methods: dict[str, Method], splits: list[Split], columns: dict[str, Any]) -> None:
    """A row for each method, and a column for each selection of the splits."""
    print("\n| error / coverage |", " | ".join(columns), "|")
    for label, method in methods.items():
        scores = np.array([score(method, split) for split in splits])
        cells = (scores[chosen].mean(0) for chosen in columns.values())
        print(f"| {label} |", *(f"{np.exp(e):.3f} / {c:.0%} |" for e, c in cells), flush=True)


def peer(real: list[Split], made: list[Split]) -> None:
    methods = {
        "Campaign.predict": campaign_predict,
        'warp="none"': partial(campaign_predict, warp="none"),
        "one fit": one_fit,
        "MultiTaskGP": multi_task_gp,
    }
    splits = real + made
    names = np.array([split.name for split in splits])
    is_real = np.arange(len(splits)) < len(real)
    columns = {name: names == name for name in dict.fromkeys(names[is_real])}
    columns |= {"all real": is_real, "generated": ~is_real, "categories": names == "categories"}
    columns["10 to 18 inputs"] = ~is_real & [split.test_X.shape[1] >= 10 for split in splits]
    print_table(methods, splits, columns)


def ablation(real: list[Split], made: list[Split]) -> None:
    methods = {"default": one_fit, "without noise": partial(one_fit, noise="none")}
    for part in ROBUST_PARTS:
        if part not in ("priors", "doubt"):
            methods[f"without {part}"] = partial(one_fit, without=[part])
    some = real[:: len(real) // 7]
    turned = [s._replace(y=np.where(s.X[:, -1] > 0, 50 - 3 * s.y, s.y)) for s in some]
    kinds = np.repeat(["real", "-3y + 50", "generated"], [len(real), len(turned), len(made)])
    splits = real + turned + made
    columns = {kind: kinds == kind for kind in dict.fromkeys(kinds)}
    print_table(methods, splits, columns | {"categories": [bool(s.levels) for s in splits]})


def outliers(real: list[Split], made: list[Split]) -> None:
    def failed(split: Split) -> ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Row .* is far from the other results")
            return told(split).observations["failed"].to_numpy()

    splits = real + made
    print(f"\nclean tables with an alarm: {sum(failed(s).any() for s in splits)} of {len(splits)}")
    for label, row in (("of 10 or more of the target", 0), ("of a cheap source", -1)):
        chosen, found = [s for s in splits if row or (s.X[:, -1] == 0).sum() >= 10], {}
        for size in (10, 50, 1000):
            flags = []
            for at, split in enumerate(chosen):
                y = split.y.copy()
                y[row] += (-1) ** at * size * split.test_y.std()
                flags.append(failed(split._replace(y=y))[row])
            found[size] = f"{np.mean(flags):.0%}"
        print(f"one row {label}: found, by its error in standard deviations: {found}")


def more(seeds: range) -> None:
    for label, method in (("Campaign.predict", campaign_predict), ("one fit", one_fit)):
        errors = [[score(method, smooth_split(s, n))[0] for n in (150, 600)] for s in seeds]
        ratios = np.diff(errors)[:, 0]
        print(f"\n{label}, 600 cheap rows over 150: {np.exp(ratios.mean()):.2f};", end=" ")
        print("each:", np.exp(ratios).round(2), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=["peer", "ablation", "outliers", "more"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    torch.manual_seed(0)  # The peer's fit draws from the global generator.

    seeds = range(options.first_seed, options.first_seed + options.seeds)
    real = list(real_splits(options.data, seeds))
    first, last = (GENERATED_FOR_EACH_SEED * end for end in (seeds.start, seeds.stop))
    made = [generated_split(seed) for seed in range(first, last)]
    for section in options.sections:
        if section == "more":
            more(seeds)
        else:
            {"peer": peer, "ablation": ablation, "outliers": outliers}[section](real, made)


if __name__ == "__main__":
    main()
