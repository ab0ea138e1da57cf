"""Optuna and BoTorch on a problem with a knob, as their tutorials run them."""

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from support.knob_tasks import Meter
from support.knowledge_gradient import BATCH_SIZE, START_SIZE, Effort, best_mean, knowledge_gradient
from support.regret import BUDGET


def with_hyperband(meter: Meter, seed: int) -> None:
    """TPE with Hyperband. A trial reports after each epoch, and pays for those that it trains."""
    import optuna

    task = meter.task

    def objective(trial: optuna.Trial) -> float:
        x, paid = np.array([trial.suggest_float(name, 0, 1) for name in task.names]), 0.0
        for epoch in range(task.knob["low"], task.target + 1):
            y, cost = meter(x, epoch, paid)
            paid = max(paid, cost)
            trial.report(y, epoch)
            if epoch < task.target and trial.should_prune():
                raise optuna.TrialPruned
        return y

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(
        study_name=str(seed),  # Hyperband assigns its brackets by this.
        sampler=optuna.samplers.TPESampler(seed=seed),
        pruner=optuna.pruners.HyperbandPruner(task.knob["low"], task.target),
    )
    while meter.spent < BUDGET:
        study.optimize(objective, n_trials=1)
    meter.runs = len(study.trials)


def with_knowledge_gradient(meter: Meter, seed: int, effort: Effort) -> None:
    """The tutorial "Continuous multi-fidelity BO with knowledge gradient", on a knob from 0 to 1.

    As there, it starts from 16 random rows and buys batches of four. It keeps the price of one run
    of the target, for the best posterior mean. That loop seldom runs the target itself, so at each
    spend it is also credited, free of charge, with the value of its recommendation.
    """
    task, d = meter.task, meter.task.d
    torch.manual_seed(seed)
    cube, X, Y = torch.tensor([[0.0] * (d + 1), [1.0] * (d + 1)]).double(), [], []
    fixed_cost = task.evaluate(np.zeros(d), 0.0)[1]
    prices = AffineFidelityCostModel({d: 1 - fixed_cost}, fixed_cost=fixed_cost)
    rows = torch.rand(START_SIZE, d + 1, dtype=torch.double)
    while True:
        for row in rows:
            if is_open := meter.spent + prices(row[None]).item() + 1 <= BUDGET:
                X.append(row)
                Y.append(-meter(row[:d].numpy(), row[d].item())[0])
        model = SingleTaskMultiFidelityGP(
            torch.stack(X), cube.new_tensor(Y)[:, None], data_fidelities=[d]
        )
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        best, value = best_mean(model, d)
        meter.seen.append((meter.spent, task.evaluate(best[0].numpy(), 1.0)[0]))
        if not is_open:
            meter(best[0].numpy(), 1.0)
            return
        acqf = knowledge_gradient(model, value, prices, effort)
        options = {"batch_limit": 5, "maxiter": effort.iterations} | effort.inner_search
        rows = optimize_acqf(acqf, cube, BATCH_SIZE, effort.restarts, effort.raw_samples, options)[
            0
        ].detach()
