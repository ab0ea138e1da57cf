"""Figures of a model with one input: its sources, and the two stages of a step."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from mufasa_torch.plots.style import add_legend, check_replicate, prepare_axes, source_styles

if TYPE_CHECKING:
    from botorch.acquisition import AcquisitionFunction
    from botorch.models.deterministic import DeterministicModel

    from mufasa_torch.models import MultiFidelityLVGP
    from mufasa_torch.optim import Step

_GRID_POINTS = 301
_INTEREST_COLOR = "#d62728"


@torch.no_grad()
def plot_sources_1d(
    model: MultiFidelityLVGP,
    bounds: Tensor,
    *,
    functions: Mapping[int, Callable[[Tensor], Tensor]] | None = None,
    step: Step | None = None,
    names: Mapping[int, str] | None = None,
    replicate: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw each source's observations and posterior mean, and the target's 95 % interval.

    Args:
        model: A fitted model of one input.
        bounds: The `2 x 1` range to draw.
        functions: The true function of some or all source ids, drawn dashed. Each maps `n x 1`
            inputs to `n` or `n x 1` values.
        step: A step to mark: its location of interest, and a star where it would sample.
        names: A label for each source id.
        replicate: Which replicate of a batched model to draw, as a flat index.
        ax: Where to draw. By default a new figure.
    """
    check_replicate(model, replicate)
    grid = _grid(model, bounds)
    x = grid[:, 0].numpy(force=True)
    styles = source_styles(model.sources, model.target_source, names)
    if unknown := sorted(set(functions or {}) - set(styles)):
        raise ValueError(f"functions has source ids {unknown}; the model has {model.sources}.")
    seen_x, seen_source = _split(model, model.train_X, replicate)
    seen_y = _select(model, model.train_Y, replicate)

    ax = prepare_axes(ax)
    means = {}
    for source, (label, color, marker) in styles.items():
        posterior = model.posterior(_at_source(model, grid, source))
        mean = means[source] = _select(model, posterior.mean, replicate)
        is_target = source == model.target_source
        rows = seen_source == source
        layer = 4 if is_target else 3
        ax.plot(x, mean, color=color, lw=2 if is_target else 1, zorder=layer)
        ax.scatter(seen_x[rows], seen_y[rows], 30, color=color, marker=marker, zorder=layer)
        ax.plot([], [], color=color, marker=marker, ms=5, lw=1, label=label)
        if is_target:
            margin = 1.96 * np.sqrt(_select(model, posterior.variance, replicate))
            ax.fill_between(
                x, mean - margin, mean + margin, color="0.88", lw=0, label="95 % interval"
            )
        if functions and source in functions:
            truth = functions[source](grid).numpy(force=True).reshape(-1)
            ax.plot(x, truth, color=color, ls="--", lw=1.2 if is_target else 0.7)
    if functions:
        ax.plot([], [], color="0.4", ls="--", lw=1, label="true function")
    if step is not None:
        _mark_step(ax, model, step, replicate, {s: (x, mean) for s, mean in means.items()})
    ax.set(xlabel="x", ylabel="response")
    ax.margins(x=0.02)
    add_legend(ax)
    return ax


@torch.no_grad()
def plot_stages_1d(
    model: MultiFidelityLVGP,
    bounds: Tensor,
    costs: Mapping[int, float] | DeterministicModel,
    step: Step,
    *,
    first_stage: AcquisitionFunction | None = None,
    second_stage: AcquisitionFunction | None = None,
    names: Mapping[int, str] | None = None,
    replicate: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw why a step chose its sample: the benefit per cost of each source, along the input.

    Each stage is drawn as a share of its largest value, on a logarithmic axis, since costs often
    differ a thousandfold.

    Args:
        model: The fitted model of one input that `step` came from.
        bounds: The `2 x 1` range to draw.
        costs: The cost of each source id, or a BoTorch cost model.
        step: The step to explain.
        first_stage: The acquisition function on the target that gave `step.target_X`. If given,
            it is shaded in the background.
        second_stage: The acquisition function on input and source that gave `step.X`. By default
            `VarianceReductionPerCost` (Eq. 20) at `step.target_X`, with `costs` as they are.
        names, replicate, ax: As for `plot_sources_1d`.
    """
    from mufasa_torch.acquisition import VarianceReductionPerCost

    check_replicate(model, replicate)
    grid = _grid(model, bounds)
    x = grid[:, 0].numpy(force=True)
    if second_stage is None:
        second_stage = VarianceReductionPerCost(model, target_X=step.target_X, costs=costs)

    def shares(acquisition: Any, points: Tensor) -> np.ndarray:
        # `points` is `curves x n x k`; acquisition functions take `... x batch x 1 x k`.
        X = points.reshape(-1, *[1] * len(model.batch_shape), 1, points.shape[-1])
        values = acquisition(X.expand(-1, *model.batch_shape, -1, -1))
        values = values.reshape(*points.shape[:2], -1)[..., replicate]
        if getattr(acquisition, "_log", False):  # How BoTorch marks a logarithm.
            values = (values - values.max()).exp()
        elif values.min() < 0:
            values = values - values.min()
        return (values / values.max().clamp_min(torch.finfo(values.dtype).tiny)).numpy(force=True)

    styles = source_styles(model.sources, model.target_source, names)
    benefits = shares(second_stage, torch.stack([_at_source(model, grid, s) for s in styles]))
    # Show the peak of the worst source, but not the depths between the peaks.
    floor = max(benefits.max(axis=1).min() / 30, 1e-8)

    ax = prepare_axes(ax)
    if first_stage is not None:
        interest = shares(first_stage, grid[None])[0].clip(floor)
        ax.fill_between(x, floor, interest, color="0.88", lw=0, label="first stage")
    for (label, color, _), benefit in zip(styles.values(), benefits, strict=True):
        ax.plot(x, benefit.clip(floor / 10), color=color, label=label)
    _mark_step(ax, model, step, replicate, {s: (x, benefits[i]) for i, s in enumerate(styles)})
    ax.set(yscale="log", ylim=(floor, floor**-0.06))
    ax.set(xlabel="x", ylabel="benefit per cost (best = 1)")
    ax.margins(x=0.02)
    add_legend(ax)
    return ax


def _grid(model: MultiFidelityLVGP, bounds: Tensor) -> Tensor:
    """Evenly spaced `n x 1` inputs."""
    if (inputs := model.train_X.shape[-1] - 1) != 1:
        raise ValueError(f"This plot needs a model of one input, and this one has {inputs}.")
    if bounds.shape != (2, 1):
        raise ValueError(f"bounds must be 2 x 1, not {' x '.join(map(str, bounds.shape))}.")
    low, high = bounds[:, 0].tolist()
    like = model.train_X
    return torch.linspace(low, high, _GRID_POINTS, dtype=like.dtype, device=like.device)[:, None]


def _at_source(model: MultiFidelityLVGP, grid: Tensor, source: int) -> Tensor:
    X = grid.repeat(1, 2)
    X[:, model.structure.source_column] = source
    return X


def _select(model: MultiFidelityLVGP, values: Tensor, replicate: int) -> np.ndarray:
    """One replicate's share of a `batch x ...` tensor, flattened."""
    return values.reshape(model.batch_shape.numel(), -1)[replicate].numpy(force=True)


def _split(model: MultiFidelityLVGP, X: Tensor, replicate: int) -> tuple[np.ndarray, np.ndarray]:
    """One replicate's inputs and source ids, from `batch x n x 2` rows."""
    rows = _select(model, X, replicate).reshape(-1, 2)
    return rows[:, 1 - model.structure.source_column], rows[:, model.structure.source_column]


def _mark_step(
    ax: Axes,
    model: MultiFidelityLVGP,
    step: Step,
    replicate: int,
    curves: Mapping[int, tuple[np.ndarray, np.ndarray]],
) -> None:
    """Draw a line at each location of interest, and a star on the curve of each chosen source."""
    interest = _select(model, step.target_X, replicate)
    x, sources = _split(model, step.X, replicate)
    # With integrated variance the whole domain is of interest, and there is no place to mark.
    if len(interest) <= len(x):
        for index, place in enumerate(interest):
            label = None if index else "location of interest"
            ax.axvline(place, color=_INTEREST_COLOR, ls=":", lw=1.5, label=label)
    heights = [np.interp(place, *curves[int(s)]) for place, s in zip(x, sources, strict=True)]
    star = {"mfc": _INTEREST_COLOR, "mec": "white", "ms": 16, "zorder": 5}
    ax.plot(x, heights, "*", label="next sample", **star)  # type: ignore[arg-type]
