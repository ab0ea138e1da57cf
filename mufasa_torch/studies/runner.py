"""The loop of fit, suggest and evaluate, for many replicates of a method as one tensor batch."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from botorch.exceptions import ModelFittingError

from mufasa_torch.optim import NoCandidateError
from mufasa_torch.studies.errors import StudyError
from mufasa_torch.studies.folder import Record
from mufasa_torch.studies.replicate import Replicate
from mufasa_torch.studies.seeds import derive_seed
from mufasa_torch.studies.strategies import Strategy, make_strategy
from mufasa_torch.studies.study_setup import StudySetup

Progress = dict[tuple[str, int], float]


def run_batch(
    setup: StudySetup, method: str, indices: Sequence[int]
) -> Iterator[Record | Progress]:
    """Run the replicates with these numbers in step. Each leaves the batch when it is finished.

    Yields:
        Each replicate's record as it finishes, and after each iteration how far the others are.
    """
    strategy = make_strategy(setup, method)
    seeds = [derive_seed(setup.config.seed, index) for index in indices]
    X = torch.stack([strategy.start(seed) for seed in seeds])
    Y = setup.evaluate(X, seeds, iteration=0)
    active = [Replicate(setup, *start) for start in zip(indices, seeds, X, Y, strict=True)]

    while True:
        finished = [run for run in active if run.stopped or strategy.is_spent(run)]
        active = [run for run in active if run not in finished]
        for runs in _batches(strategy, finished):
            with _blame(method):
                model = _fit_and_score(strategy, runs, last=True)
            for run, latent in zip(runs, strategy.latent(model, len(runs)), strict=True):
                yield Record(method, run.index, run.seed, run.start_cost, run.samples, latent)
        if not active:
            return
        for runs in _batches(strategy, active):
            _advance(strategy, runs)
        # Short of 1, which stands for a saved replicate.
        yield {(method, run.index): min(run.progress, 0.99) for run in active}


def _batches(strategy: Strategy, runs: list[Replicate]) -> list[list[Replicate]]:
    batches: dict[Hashable, list[Replicate]] = {}
    for run in runs:
        batches.setdefault((run.iteration, strategy.batch_key(run)), []).append(run)
    return list(batches.values())


def _advance(strategy: Strategy, runs: list[Replicate]) -> None:
    """Take one step with all of `runs`, or else mark those that have no step left."""
    with _blame(strategy.name):
        model = _fit_and_score(strategy, runs, last=False)
        try:
            X = strategy.propose(model, runs)
        except NoCandidateError as error:
            # The others repeat this step from the same warm start, as if nothing had happened.
            for position in error.replicates:
                runs[position].exhausted = True
            return
    if model is not None:
        for run, warm_start in zip(runs, strategy.warm_starts(model, runs), strict=True):
            run.warm_start = warm_start
    Y = strategy.setup.evaluate(X, [run.seed for run in runs], runs[0].iteration + 1)
    for run, new_X, new_Y in zip(runs, X, Y, strict=True):
        run.observe(new_X, new_Y)


def _fit_and_score(strategy: Strategy, runs: list[Replicate], last: bool) -> Any:
    if not strategy.needs_model(runs[0].iteration, last):
        return None
    model, setup = strategy.fit(runs), strategy.setup
    if setup.config.scored:
        with torch.no_grad():
            errors = setup.rrmse(strategy.mean(model, setup.test_set[0]))
        for run, error in zip(runs, errors.tolist(), strict=True):
            run.samples[-1]["rrmse"] = error
    return model


@contextmanager
def _blame(method: str) -> Iterator[None]:
    """Say which method's options the library has refused."""
    try:
        yield
    except StudyError:
        raise
    except (ValueError, TypeError, ModelFittingError) as error:
        raise StudyError(f"method {method!r}: {error}") from error
