"""Stock BoTorch on the target alone, as the baseline of the paper's studies.

    python scripts/benchmarks stock-botorch [STUDY ...] [--replicates N] [--against results]

`SingleTaskGP` has all its defaults, and samples by LogEI to optimise, or where its variance is
largest to fit. Each replicate has the target's part of the study's own start design, and the
study's limits and scores. `--against` names a folder with one of `mufasa run` for each study, and
compares their methods with this one at equal cost, start included.
"""

import argparse
from pathlib import Path

import pandas as pd
import torch
from botorch.acquisition import LogExpectedImprovement, PosteriorStandardDeviation
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.transforms import normalize, unnormalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from mufasa_torch.studies import tables
from mufasa_torch.studies.config import load_config
from mufasa_torch.studies.folder import Record
from mufasa_torch.studies.replicate import Replicate
from mufasa_torch.studies.seeds import derive_seed
from mufasa_torch.studies.study_setup import StudySetup
from mufasa_torch.utils.rows import with_source

STUDIES = ["simple1d_gf", "borehole_gf", "wing_gf", "sasena_bo", "borehole_bo", "wing_bo"]
BUDGET_SHARES = (0.25, 0.5, 1.0)


def run_replicate(setup: StudySetup, index: int) -> Record:
    seed, d = derive_seed(setup.config.seed, index), setup.bounds.shape[-1]
    torch.manual_seed(seed)
    X = with_source(setup.start_points(seed, 0, setup.start_sizes[0]), 0, d)
    run = Replicate(setup, index, seed, X, setup.evaluate(X[None], [seed], iteration=0)[0])
    # In the problem's own units, whose ranges differ a millionfold, its search would stall.
    cube = normalize(setup.bounds, setup.bounds)
    while True:
        model = SingleTaskGP(normalize(run.X[:, :-1], setup.bounds), run.Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if setup.config.scored:
            with torch.no_grad():
                mean = model.posterior(normalize(setup.test_set[0], setup.bounds)).mean
            run.samples[-1]["rrmse"] = setup.rrmse(mean.mT).item()
        if run.stopped:
            return Record("botorch", index, seed, run.start_cost, run.samples, [])
        if setup.config.goal == "fit":
            acqf = PosteriorStandardDeviation(model)
        else:
            maximize = setup.config.goal == "maximize"
            acqf = LogExpectedImprovement(model, run.samples[-1]["best"], maximize=maximize)
        x, _ = optimize_acqf(acqf, cube, q=1, num_restarts=10, raw_samples=512)
        X = with_source(unnormalize(x, setup.bounds), 0, d)
        run.observe(X, setup.evaluate(X[None], [seed], run.iteration + 1)[0])


def at_equal_cost(
    setup: StudySetup, history: pd.DataFrame, replicates: pd.DataFrame
) -> pd.DataFrame:
    """Each method's median score by the totals at which the baseline has used shares of its budget.

    A method whose start design costs more than a total has no score there.
    """
    score = "rrmse" if setup.config.goal == "fit" else "best"
    keys = ["method", "replicate"]
    rows = history.merge(replicates[[*keys, "start_cost"]], on=keys)
    start = setup.start_sizes[0] * setup.costs[0]
    totals = [start + share * setup.config.stop.cost for share in BUDGET_SHARES]
    columns = {}
    for total in totals:
        last = rows[rows["start_cost"] + rows["cost"] <= total].groupby(keys)[score].last()
        columns[f"{score} at {total:g}"] = last.groupby("method").median()
    table = pd.DataFrame(columns)
    if score == "best":
        costs = replicates.groupby("method")["total_cost_to_optimum"]
        table["cost to the optimum"] = costs.median()
    return table


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("studies", nargs="*", default=STUDIES)
    parser.add_argument("--replicates", type=int, help="by default, as many as the study has")
    parser.add_argument("--against", type=Path, help="holds a folder of results for each study")
    parser.add_argument("--out", type=Path, help="a folder for the history of each study")
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.studies:
        setup = StudySetup(*load_config(name, replicates=options.replicates))
        files = ("history.csv", "replicates.csv")
        # Read first, so that a wrong folder costs no runs.
        others = [pd.read_csv(options.against / name / f) for f in files if options.against]
        records = [run_replicate(setup, index) for index in range(setup.config.replicates)]
        history = tables.sample_table(records, setup)
        replicates = tables.replicate_table(records, setup)
        print(f"{name}\n{tables.format_summary(tables.summary_table(replicates))}\n", flush=True)
        if options.out:
            options.out.mkdir(parents=True, exist_ok=True)
            history.to_csv(options.out / f"{name}.csv", index=False)
        if others:
            both = pd.concat([history, others[0]]), pd.concat([replicates, others[1]])
            table = at_equal_cost(setup, *both).to_string(float_format="{:.5g}".format)
            print(f"Medians at equal cost, start included\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
