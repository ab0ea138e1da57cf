"""Accuracy and intervals of the default model on start designs and real tables.

    python scripts/benchmark_model.py [peer] [rescaled] [ablation] --data FOLDER

`peer` compares with BoTorch's MultiTaskGP, `rescaled` replaces a cheap source y by -3y + 50, and
`ablation` leaves out one part at a time. Errors are geometric means of the RRMSE over the seeds,
and coverage is that of 95 % intervals. FOLDER holds cofs.csv and freesolv.csv.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from botorch import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from mufasa_torch import ModelAverage, MultiFidelityLVGP
from mufasa_torch.models.structure import ROBUST_PARTS
from mufasa_torch.studies.config import load_config
from mufasa_torch.studies.study_setup import StudySetup
from mufasa_torch.utils.rows import with_source

PAPER = ("simple1d_gf", "sasena_bo", "borehole_gf", "wing_gf")
EXTRA = ("hartmann6_gf", "ishigami_gf", "styblinski_gf")


class Split(NamedTuple):
    """Training rows and held-out rows of the target, with the seeds as the batch."""

    X: Tensor
    Y: Tensor
    test_X: Tensor
    test_Y: Tensor
    bounds: Tensor


def start_designs(name: str, seeds: range) -> Split:
    folder = Path(__file__).parents[1] / "configs"
    setup = StudySetup(*load_config(next(folder.rglob(f"{name}.toml"))))
    sizes = list(enumerate(setup.start_sizes))
    d = setup.bounds.shape[-1]
    X = torch.stack(
        [
            torch.cat([with_source(setup.start_points(seed, s, n), s, d) for s, n in sizes])
            for seed in seeds
        ]
    )
    inputs = setup.from_unit(np.random.default_rng(0).random((500, d)))
    test_X = with_source(inputs, 0, d).expand(len(X), -1, -1)
    Y = setup.evaluate(X, list(seeds), 0)
    return Split(X, Y, test_X, setup.problem.evaluate_true(test_X).unsqueeze(-1), setup.bounds)


def table_splits(path: Path, seeds: range) -> Split:
    """10 target rows and 80 cheap rows, drawn independently; the other target rows held out."""
    table = pd.read_csv(path)
    is_cheap = torch.tensor((table["cost"] < table["cost"].max()).to_numpy())
    inputs = torch.tensor(table.drop(columns=["id", "source", "y", "cost"]).to_numpy())
    X, Y = torch.column_stack([inputs, is_cheap]), torch.tensor(table[["y"]].to_numpy())
    train, test = [], []
    for rng in map(np.random.default_rng, seeds):
        target, cheap = (rng.permutation(np.flatnonzero(rows)) for rows in (~is_cheap, is_cheap))
        train.append(np.concatenate([target[:10], cheap[:80]]))
        test.append(target[10:])
    seen, unseen = torch.tensor(np.stack(train)), torch.tensor(np.stack(test))
    return Split(X[seen], Y[seen], X[unseen], Y[unseen], torch.stack(inputs.aminmax(dim=0)))


@torch.no_grad()
def score(model: Model, test_X: Tensor, test_Y: Tensor) -> Tensor:
    """The log RRMSE and the coverage, as `batch x 2`."""
    posterior = model.posterior(test_X.movedim(-2, 0).unsqueeze(-2), observation_noise=True)
    mean, variance = (v[..., 0, 0].movedim(0, -1) for v in (posterior.mean, posterior.variance))
    error = mean - test_Y.squeeze(-1)
    log_rrmse = 0.5 * (error.square().mean(-1) / test_Y.squeeze(-1).var(-1)).log()
    return torch.stack([log_rrmse, (error.square() < 1.96**2 * variance).double().mean(-1)], -1)


def ours(split: Split, average: bool = False, rescaled: bool = False, **options: Any) -> Tensor:
    """With `rescaled`, the mean over which cheap source is rescaled."""
    results = []
    for source in split.X[..., -1].unique()[1:] if rescaled else [-1]:
        Y = torch.where(split.X[..., -1:] == source, -3 * split.Y + 50, split.Y)
        model = MultiFidelityLVGP(split.X, Y, bounds=split.bounds, **options).fit()
        results.append(score(ModelAverage(model) if average else model, split.test_X, split.test_Y))
    return torch.cat(results)


def peer(split: Split) -> Tensor:
    d, results = split.bounds.shape[-1], []
    for X, Y, test_X, test_Y in zip(*split[:4], strict=True):
        scaling = Normalize(d + 1, indices=list(range(d)), bounds=split.bounds)
        model = MultiTaskGP(X, Y, task_feature=-1, output_tasks=[0], input_transform=scaling)
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 300}})
        results.append(score(model, test_X, test_Y))
    return torch.stack(results)


SECTIONS = {
    "peer": {"ModelAverage": partial(ours, average=True), "MultiTaskGP": peer},
    "rescaled": {
        "-3y + 50": partial(ours, rescaled=True),
        "-3y + 50, without signs": partial(ours, rescaled=True, without=["signs"]),
        "-3y + 50, without offsets": partial(ours, rescaled=True, without=["offsets"]),
    },
    "ablation": {
        **{f"without {part}": partial(ours, without=[part]) for part in ROBUST_PARTS},
        "without noise": partial(ours, noise="none"),
        "RBF kernel": partial(ours, kernel="rbf"),
        "paper": partial(ours, variant="paper"),
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--seeds", type=int, default=12)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--extra", action="store_true", help="add the three multimodal problems")
    options = parser.parse_args()
    torch.manual_seed(0)  # The peer's fit draws from the global generator.

    seeds = range(options.first_seed, options.first_seed + options.seeds)
    splits = {name[:-3]: start_designs(name, seeds) for name in PAPER + EXTRA * options.extra}
    for name in ("cofs", "freesolv"):
        splits[name] = table_splits(options.data / f"{name}.csv", seeds)
    rows = {"default": ours}
    for section in options.sections:
        rows |= SECTIONS[section]
    print("| error / coverage |", " | ".join(splits), "| all |")
    for label, method in rows.items():
        results = torch.stack([method(split).mean(0) for split in splits.values()])
        cells = [f"{error.exp():.3f} / {share:.0%}" for error, share in [*results, results.mean(0)]]
        print(f"| {label} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
