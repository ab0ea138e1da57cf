"""Time this library and its peers in turn, on the same data and thread count.

python scripts/benchmarks speed [SECTION ...] [--threads 1] [--tiny]

The peer's step is BoTorch's MultiTaskGP with multi-fidelity GIBBON under `optimize_acqf_mixed` (5
restarts, 128 raw samples). Its fit is capped at 300 iterations when cold, and at 50 from its last
hyperparameters when warm. Each section, and each size of `large`, has a process of its own, whose
peak memory is printed.
"""

import argparse
import math
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from botorch.sampling import IIDNormalSampler
from gpytorch.kernels import MaternKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from mufasa_torch import MultiFidelityLVGP, Search, preposterior_variance
from mufasa_torch.models.dense.loss import Loss
from mufasa_torch.utils.rows import with_source
from support.paper_runs import Run
from support.peers import botorch_fit, botorch_step, mfsego_step, nested


@dataclass(frozen=True)
class Sizes:
    """How much work each section does."""

    configs: tuple[str, ...] = ("borehole_bo", "borehole_gf", "wing_bo", "wing_gf")
    later_rows: tuple[int, ...] = (70, 150, 250)
    steps: int = 6
    seeds: int = 2
    peer_iterations: int = 300
    warm_peer_iterations: int = 50
    rows: int = 200
    candidates: int = 1000
    loss_rows: int = 1000
    large_rows: tuple[int, ...] = (200, 600, 2000)
    repeats: int = 3


TINY = Sizes(("borehole_bo",), (70,), 1, 1, 2, 2, 50, 10, 60, (70, 80), 1)


def seconds(work: Callable[[], Any], calls: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        work()
    return (time.perf_counter() - start) / calls


def in_turn(*works: Callable[[], Any], repeats: int, calls: int = 1) -> list[float]:
    """The median seconds of each piece of work, taken alternately so that drift hits all alike."""
    rounds = [[seconds(work, calls) for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def report(label: str, ours: float, peer: float, name: str = "peer") -> None:
    print(f"  {label:34} {1e3 * ours:9.2f} ms, {name} {1e3 * peer:9.2f} ms: {peer / ours:6.2f} x")


def warm_up() -> None:
    """Pay for both sides' lazy imports and first calls."""
    run = Run.start("borehole_bo")
    botorch_step(run, fit_iterations=1, search_iterations=1)
    run.step()


def cold_steps(config: str, repeats: int) -> float:
    return statistics.median(seconds(Run.start(config).step) for _ in range(repeats))


def warm_steps(run: Run, steps: int) -> float:
    """The mean seconds of consecutive steps after a cold one. `run` itself does not advance."""
    run = replace(run)
    run.step()
    return seconds(run.step, steps)


def warm_peer_step(run: Run, sizes: Sizes) -> float:
    """The seconds of the peer's step from its fit to `run`, once that has sampled one more row."""
    run, last = replace(run), botorch_fit(run, sizes.peer_iterations)
    run.step()
    return seconds(partial(botorch_step, run, sizes.warm_peer_iterations, last))


def first(sizes: Sizes) -> None:
    """First step: cold fit and both stages on the start design (target: 25 x)."""
    warm_up()
    for config in sizes.configs:
        run = Run.start(config)
        ours = cold_steps(config, sizes.repeats)
        peer = seconds(partial(botorch_step, run, sizes.peer_iterations))
        report(f"{config}, n = {len(run.X)}", ours, peer)


def later(sizes: Sizes) -> None:
    """Later steps, with both sides warm: the mean of steps on several seeds (target: 30 x)."""
    warm_up()
    for config in (name for name in sizes.configs if name.endswith("_bo")):
        for n in sizes.later_rows:
            runs = [Run.start(config, n, seed) for seed in range(sizes.seeds)]
            peer = statistics.mean(warm_peer_step(run, sizes) for run in runs)
            for goal in ("minimize", "fit"):
                ours = statistics.mean(warm_steps(replace(r, goal=goal), sizes.steps) for r in runs)
                report(f"{runs[0].setup.config.problem}, {goal}, n = {n}", ours, peer)


def mfsego(sizes: Sizes) -> None:
    """First step on a nested start design, against one iteration of smt-optim's MFSEGO."""
    if find_spec("smt_optim") is None:
        print("  not run: it needs the `benchmarks` extra")
        return
    import smt_optim  # noqa: F401  Its import is no part of its step.

    Run.start("borehole_bo").step()
    for config in (name for name in sizes.configs if name.endswith("_bo")):
        run = Run.start(config)
        run = replace(run, X=nested(run))
        ours = statistics.median(seconds(replace(run).step) for _ in range(sizes.repeats))
        report(f"{config}, n = {len(run.X)}", ours, seconds(partial(mfsego_step, run)), "MFSEGO")


def covar_module(sizes: Sizes) -> None:
    """Steps on Borehole on the general path: `covar_module=MaternKernel(...)` (target: 3 x)."""
    kernel = partial(MaternKernel, ard_num_dims=8)
    warm_up()
    replace(Run.start("borehole_bo"), make_kernel=kernel).step()
    for n in (0, sizes.later_rows[0], sizes.later_rows[-1]):
        ours, peer = [], []
        for seed in range(sizes.seeds):
            stock = Run.start("borehole_bo", n, seed)
            run, cold = replace(stock, make_kernel=kernel), partial(botorch_step, stock)
            peer.append(
                warm_peer_step(stock, sizes) if n else seconds(partial(cold, sizes.peer_iterations))
            )
            ours.append(warm_steps(run, sizes.steps) if n else seconds(replace(run).step))
        label = f"{'later steps' if n else 'first step'}, n = {len(run.X)}"
        report(label, statistics.mean(ours), statistics.mean(peer))


@torch.no_grad()
def preposterior(sizes: Sizes) -> None:
    """Pre-posterior variance of many candidates, against the faster `fantasize` (target: 20 x)."""
    run = Run.start("borehole_gf", sizes.rows)
    model = run.fit()
    rows = Run.start("borehole_gf", sizes.candidates + 1, seed=1).X
    x_star, X = rows[:1, :-1], rows[1 : sizes.candidates + 1].unsqueeze(-2)
    stock = SingleTaskGP(run.X, run.Y, input_transform=Normalize(run.X.shape[-1]))

    def fantasized(model: Model) -> Tensor:
        target, variances = with_source(x_star, 0, x_star.shape[-1]), []
        for chunk in X.split(100):  # All at once would take gigabytes.
            fantasy = model.fantasize(chunk, IIDNormalSampler(torch.Size([1]), seed=0))
            variances.append(fantasy.posterior(target).variance.flatten())
        return torch.cat(variances)

    direct = partial(preposterior_variance, model, x_star, X)
    difference = (direct().flatten() / fantasized(model) - 1).abs().max()
    ours, own, other = in_turn(
        direct, partial(fantasized, model), partial(fantasized, stock), repeats=sizes.repeats
    )
    report(f"{len(X)} candidates, n = {len(run.X)}", ours, min(own, other), "fantasize")
    print(f"  fantasize: this model {own:.2f} s, SingleTaskGP {other:.2f} s")
    print(f"  this model's two results differ by at most {difference:.1e}, relatively")


def closed_form(model: MultiFidelityLVGP) -> Callable[[], Tensor]:
    """One loss and gradient, as the fit computes them."""
    objective = Loss(model.structure, model.train().dense_data().flatten())
    vector, replicate = model.hyperparameter_vector().unsqueeze(0), torch.zeros(1, dtype=torch.long)
    return torch.inference_mode()(lambda: objective(vector, replicate, order=1)[0])


def loss(sizes: Sizes) -> None:
    """Loss and gradient, against autograd (target: 8 x) and bare LAPACK (target: 0.5 x)."""
    model = Run.start("borehole_gf").fit().train()
    mll, n = ExactMarginalLogLikelihood(model.likelihood, model), len(model.train_X)

    def autograd() -> Tensor:
        model.zero_grad()
        value = -n * mll(model(*model.train_inputs), model.train_targets)
        value.backward()
        return value

    direct = closed_form(model)
    print(f"  the two losses are {direct().item():.6f} and {autograd().item():.6f}")
    report(f"n = {n}", *in_turn(direct, autograd, repeats=3 * sizes.repeats, calls=10), "autograd")

    for config, variant in (("borehole_gf", "robust"), ("wing_gf", "robust"), ("wing_gf", "paper")):
        run = Run.start(config, sizes.loss_rows)
        model = MultiFidelityLVGP(run.X, run.Y, bounds=run.setup.bounds, variant=variant)
        factor = model.snapshot().factor
        bare = partial(lambda R: torch.linalg.cholesky(R).cholesky_inverse(), factor @ factor.mT)
        times = in_turn(closed_form(model), bare, repeats=3 * sizes.repeats)
        report(f"{config}, {variant}, n = {len(run.X)}", *times, "Cholesky and inverse")


def threads(sizes: Sizes) -> None:
    """Later steps on one thread against two (above 1 x, one thread is faster)."""
    Run.start("borehole_gf").step()
    for n in sizes.later_rows:
        times = []
        for count in (1, 2):
            torch.set_num_threads(count)
            times.append(warm_steps(Run.start("borehole_gf", n), sizes.repeats))
        report(f"borehole_gf, n = {n}", *times, "two threads")


def search(sizes: Sizes) -> None:
    """Both stages by the batched search, against `optimize_acqf` from the same starts."""
    for config in sizes.configs:
        run = Run.start(config)
        run.fit()
        stock = partial(run.propose, search=Search(optimizer="optimize_acqf"))
        times = in_turn(run.propose, stock, repeats=sizes.repeats)
        report(f"{config}, n = {len(run.X)}", *times, "optimize_acqf")


def fit_and_suggest(n: int) -> tuple[float, float]:
    Run.start("wing_gf").step()
    run = Run.start("wing_gf", n)
    return seconds(run.fit), seconds(run.propose)


def large(sizes: Sizes, thread_count: int) -> None:
    """Cold fit and suggest on Wing Weight, d = 10 (target: under 2 GB at n = 2,000)."""
    previous = None
    for n in sizes.large_rows:
        (fit, step), peak = in_own_process(partial(fit_and_suggest, n), thread_count)
        line = f"  n = {n:4}: fit {fit:6.2f} s, suggest {step:5.2f} s, peak memory {peak:.2f} GB"
        if previous:
            power = math.log((fit + step) / previous[1]) / math.log(n / previous[0])
            line += f"; time grows as n^{power:.1f}"
        print(line, flush=True)
        previous = n, fit + step


def with_peak_memory(work: Callable[[], Any], thread_count: int) -> tuple[Any, float]:
    torch.set_num_threads(thread_count)
    torch.manual_seed(0)
    result = work()
    unit = 1 if sys.platform == "darwin" else 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_own_process(work: Callable[[], Any], thread_count: int) -> tuple[Any, float]:
    """The result of `work`, and the peak gigabytes of a new process that did it."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(with_peak_memory, work, thread_count).result()


SECTIONS = {
    section.__name__: section
    for section in (first, later, mfsego, covar_module, preposterior, loss, threads, search, large)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--tiny", action="store_true", help="only check that the script runs")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    sizes = TINY if args.tiny else Sizes()

    print(f"torch {torch.__version__}, {args.threads} thread(s); x is the other's time over ours")
    for name in args.sections or SECTIONS:
        print(f"\n{SECTIONS[name].__doc__}", flush=True)
        if name == "large":
            large(sizes, args.threads)
        else:
            _, peak = in_own_process(partial(SECTIONS[name], sizes), args.threads)
            print(f"  peak memory, both sides together: {peak:.2f} GB")


if __name__ == "__main__":
    main()
