"""What a cheap source saves: a campaign against stock BoTorch on the target alone, at equal cost.

    python examples/saving.py [--seeds 8] [--out results/demo]

The two functions are the Branin pair of Dong, Song, Wang and Huang (2015), from the formulas that
the documentation of van Rijn and Schmitt's `mf2` gives.
"""

import argparse
from math import pi
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib.figure import Figure
from scipy.optimize import minimize
from scipy.stats import qmc
from tqdm import trange

from mufasa_torch import Campaign

INPUTS = {"x1": (-5, 10), "x2": (0, 15)}
COSTS = {"expensive": 10, "cheap": 1}
BUDGET = 150
BOTORCH_START = 6  # As many points as a campaign of the target alone starts with.
GOAL = 0.01  # A share of the distance from the optimum to the function's median.
OURS, STOCK = "mufasa_torch, both sources", "BoTorch, expensive source alone"
COLORS = {OURS: "#d62728", STOCK: "#1f77b4"}

SHADES = [f"{grey:.2f}" for grey in np.linspace(1, 0.7, 12)]  # Lighter is lower.

Values = float | np.ndarray


def branin(x1: Values, x2: Values) -> Values:
    valley = x2 - 5.1 * (x1 / 2 / pi) ** 2 + 5 * x1 / pi - 6
    return valley**2 + (10 - 1.25 / pi) * np.cos(x1) + 10


def expensive(x1: Values, x2: Values) -> Values:
    return branin(x1, x2) - 22.5 * x2


def cheap(x1: Values, x2: Values) -> Values:
    return expensive(0.7 * x1, 0.7 * x2) + 20 * (0.9 + x1) ** 2 - 50


def with_campaign(seed: int, budget: int) -> pd.DataFrame:
    campaign = Campaign(INPUTS, COSTS, target="expensive", goal="minimize", seed=seed)
    campaign.run({"expensive": expensive, "cheap": cheap}, budget, progress=False)
    return campaign.observations


def with_botorch(seed: int, budget: int) -> pd.DataFrame:
    """`SingleTaskGP` and LogEI with their defaults, from a Sobol start."""
    torch.manual_seed(seed)
    bounds = torch.tensor([*INPUTS.values()], dtype=torch.float64).T
    unit = qmc.Sobol(2, rng=np.random.default_rng(seed)).random(8)[:BOTORCH_START]
    X = torch.lerp(*bounds, torch.tensor(unit))
    while len(X) < budget // COSTS["expensive"]:
        Y = torch.tensor(expensive(*X.numpy().T)).unsqueeze(-1)
        model = SingleTaskGP(X, Y, input_transform=Normalize(2, bounds=bounds))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        acqf = LogExpectedImprovement(model, best_f=Y.min(), maximize=False)
        X = torch.cat([X, optimize_acqf(acqf, bounds, q=1, num_restarts=10, raw_samples=512)[0]])
    runs = pd.DataFrame(X.numpy(), columns=[*INPUTS])
    return runs.assign(source="expensive", y=expensive(*X.numpy().T), cost=COSTS["expensive"])


def landscape() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A grid of the two inputs, and the expensive function on it."""
    x1, x2 = np.meshgrid(*(np.linspace(*ends, 201) for ends in INPUTS.values()))
    return x1, x2, expensive(x1, x2)


def gaps(runs: pd.DataFrame) -> pd.DataFrame:
    """The best result's distance from the optimum, with a row for each total cost.

    The columns are the methods and seeds. It is infinite until the expensive source has run.
    """
    x1, x2, y = landscape()
    start = x1.flat[y.argmin()], x2.flat[y.argmin()]
    optimum = minimize(lambda x: expensive(*x), start, bounds=INPUTS.values()).fun
    runs = runs.assign(
        total=runs.groupby(["method", "seed"])["cost"].cumsum().astype(int),
        gap=(runs["y"].where(runs["source"] == "expensive") - optimum) / (np.median(y) - optimum),
    )
    table = runs.pivot(index="total", columns=["method", "seed"], values="gap")
    return table.reindex(range(table.index.max() + 1)).fillna(np.inf).cummin()


def draw(runs: pd.DataFrame, gap: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(2, 3))

    x1, x2, y = landscape()
    left.contourf(x1, x2, y, np.quantile(y, np.linspace(0, 1, 13) ** 1.5), colors=SHADES)
    first = runs[(runs["method"] == OURS) & (runs["seed"] == 0)]
    first = first[first["cost"].cumsum() <= cost_to_goal(gap)[OURS, 0]]
    for source, color, size in (("cheap", "#e69f00", 18), ("expensive", COLORS[OURS], 55)):
        rows = first[first["source"] == source]
        label = f"{len(rows)} {source}, at {COSTS[source]} each"
        left.scatter(rows["x1"], rows["x2"], size, color, ec="white", label=label, clip_on=False)
    left.set(xlabel="x1", ylabel="x2")
    left.set_title("The first seed's runs, up to the goal", pad=10)

    for method, color in COLORS.items():
        percent = 100 * gap[method]
        right.plot(percent, color=color, lw=0.7, alpha=0.25, drawstyle="steps-post")
        right.plot(percent.median(axis=1), color=color, lw=2.5, ds="steps-post", label=method)
    right.axhline(100 * GOAL, color="black", lw=0.8, ls=":", label="goal")
    right.set(yscale="log", ylim=(0.01, 200), xlim=(0, gap.index[-1]))
    right.yaxis.set_major_formatter("{x:g} %")
    right.set(xlabel="total cost, start included", ylabel="distance from the optimum")
    right.set_title(f"{runs['seed'].nunique()} seeds and their median", pad=10)
    right.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=5, fontsize=8, frameon=False)
    return figure


def cost_to_goal(gap: pd.DataFrame) -> pd.Series:
    """By method and seed; infinite where the budget ran out first."""
    reached = gap <= GOAL
    return reached.idxmax().where(reached.any(), np.inf)


def compare(seeds: int, budget: int = BUDGET) -> pd.DataFrame:
    """All runs of both methods."""
    return pd.concat(
        search(seed, budget).assign(method=method, seed=seed)
        for seed in trange(seeds, desc="seeds", leave=False, disable=None)
        for method, search in ((OURS, with_campaign), (STOCK, with_botorch))
    ).reset_index(drop=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--out", type=Path, default=Path("results/demo"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    runs = compare(options.seeds)
    gap = gaps(runs)
    table = cost_to_goal(gap).unstack("seed").loc[[OURS, STOCK]]
    table = table.assign(median=table.median(axis=1)).rename_axis(index=None)
    print(f"Total cost to within {GOAL:.0%} of the optimum:")
    print(table.map(lambda cost: f"{cost:g}" if cost <= BUDGET else f">{BUDGET}").to_string())
    runs.to_csv(options.out / "runs.csv", index=False)
    draw(runs, gap).savefig(options.out / "saving.png", dpi=110)
    print(f"The picture is {options.out / 'saving.png'}")
