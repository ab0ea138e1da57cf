"""Turns the arguments of `MultiFidelityLVGP` into its structure and default transforms."""

import math
from collections.abc import Collection, Mapping, Sequence
from copy import deepcopy
from statistics import geometric_mean

import torch
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import InputTransform
from gpytorch.kernels import Kernel
from torch import Tensor

from mufasa_torch.kernels.levels import Levels
from mufasa_torch.models.columns import Columns
from mufasa_torch.models.structure import KERNELS, ROBUST_PARTS, ModelStructure
from mufasa_torch.utils.checks import (
    DataError,
    ShapeError,
    check_bounds,
    check_choice,
    check_whole,
    is_number,
)
from mufasa_torch.utils.costs import Costs
from mufasa_torch.utils.rows import with_source

NoiseOption = str | float | Mapping[int, str | float] | None

# Squared distances are differences of squares. This far out, their rounding reaches the nugget.
_MOST_RANGES_FROM_ZERO = 1000
# A cheap source's prior distance from the target falls as this power of its cost. The shift of its
# logarithm stays within one deviation of the prior, so that a few rows can overrule it.
_COST_POWER, _MOST_SHIFT = 0.5, 1.0


def read_columns(
    train_X: Tensor,
    width: int,
    source_feature: int,
    target_source: int,
    sources: Collection[int] | None,
    cat_dims: Sequence[int],
    cat_levels: Mapping[int, Collection[int]] | None,
) -> Columns:
    """The columns of `train_X`, of which the user gave `width`: all, or all but the source's."""

    def position(name: str, column: int) -> int:
        if not -width <= column < width:
            raise DataError(f"`{name}` names column {column}, but `train_X` has {width} columns.")
        return column % width

    def ids(column: int, declared: Collection[int] | None, meaning: str, name: str) -> set[float]:
        check_whole("train_X", train_X[..., column], meaning)
        seen = set(train_X[..., column].unique().tolist())
        if declared is not None and not seen <= set(declared):
            raise DataError(
                f"`train_X` holds the {meaning} {min(seen - set(declared)):g}, "
                f"which is missing from `{name}`."
            )
        return seen if declared is None else set(declared)

    source_column = (
        width if width < train_X.shape[-1] else position("source_feature", source_feature)
    )
    source_ids = ids(source_column, sources, "source id", "sources")
    has_target = (train_X[..., source_column] == target_source).any(-1)
    # A target that is neither observed nor declared is more likely a slip than an opening.
    is_declared = sources is not None and target_source in source_ids
    if not (has_target.all() or (is_declared and train_X.shape[-2])):
        where = f" in batch {(~has_target).nonzero()[0].tolist()}" if has_target.dim() else ""
        raise DataError(
            f"`train_X` has no observation of the target source{where}: `target_source` is "
            f"{target_source}, and the sources are {sorted(map(int, source_ids))}. To start from "
            "the other sources alone, name all of them and the target in `sources`."
        )

    columns = sorted({position("cat_dims", column) for column in cat_dims})
    if source_column in columns:
        raise DataError(f"`cat_dims` names column {source_column}, which is the source column.")
    declared = {position("cat_levels", col): levels for col, levels in (cat_levels or {}).items()}
    if not set(declared) <= set(columns):
        raise DataError(f"`cat_levels` names columns {sorted(declared)}, but `cat_dims` {columns}.")
    categories = []
    for column in columns:
        meaning = f"category (column {column})"
        codes = ids(column, declared.get(column), meaning, "cat_levels")
        categories.append((column, Levels.of(codes, name=meaning)))
    continuous = tuple(at for at in range(width) if at not in (source_column, *columns))
    levels = Levels.of(source_ids, target_source, "source id")
    return Columns(source_column, levels, continuous, tuple(categories))


def read_parts(variant: str, without: Collection[str], columns: Columns) -> frozenset[str]:
    """Which of `ROBUST_PARTS` the model has."""
    check_choice("variant", variant, ("robust", "paper"))
    without = [without] if isinstance(without, str) else without
    # Programs may still know the doubt by its first name.
    without = ["doubt" if part == "veto" else part for part in without]
    for part in without:
        check_choice("without", part, ROBUST_PARTS)
    if variant == "paper":
        return frozenset()
    # All other parts tell sources apart.
    alone = ["priors", "detail", "separation", *(["discrepancy", "doubt"] if columns.knobs else [])]
    return frozenset(ROBUST_PARTS if len(columns.sources) > 1 else alone) - set(without)


def read_remoteness(costs: Mapping[int, float] | None, columns: Columns) -> tuple[float, ...]:
    """`ModelStructure.remoteness`. Nobody keeps a source that is both dearer and worse."""
    if costs is None:
        return ()
    if not isinstance(costs, Mapping):
        raise DataError(f"`costs` must map source ids to costs, but is {costs!r}.")
    sources = columns.sources
    cheap = [sources.ids[at] for at in sources.others]
    table = Costs(costs, columns.source_column, needed=cheap).table or {}
    if len({table[source] for source in cheap}) < 2:
        return ()
    middle = geometric_mean(table[source] for source in cheap)
    shifts = {source: _COST_POWER * math.log(middle / table[source]) for source in cheap}
    return tuple(max(-_MOST_SHIFT, min(shifts.get(s, 0.0), _MOST_SHIFT)) for s in sources.ids)


def read_kernel(kernel: str | None, variant: str) -> str:
    kernel = kernel or ("rbf" if variant == "paper" else "matern")
    check_choice("kernel", kernel, KERNELS)
    return kernel


@torch.no_grad()
def read_covar_module(
    covar_module: Kernel | None, kernel: str | None, inputs: Tensor
) -> Kernel | None:
    """The user's kernel, with the batch shape, dtype and device of `batch x n x d` inputs."""
    if covar_module is None:
        return None
    if not isinstance(covar_module, Kernel):
        raise TypeError(
            f"`covar_module` must be a GPyTorch kernel, but is a {type(covar_module).__name__}."
        )
    if kernel is not None:
        raise DataError("`covar_module` takes the place of `kernel`; pass only one of the two.")
    batch_shape, inputs = inputs.shape[:-2], inputs[..., :3, :]
    if covar_module.batch_shape not in ((), batch_shape):
        raise ShapeError(
            f"`covar_module` has batch shape {tuple(covar_module.batch_shape)}, "
            f"but `train_X` has {tuple(batch_shape)}."
        )
    if covar_module.batch_shape != batch_shape:
        covar_module = _for_each_replicate(covar_module, batch_shape)
    try:
        covar_module.to(inputs)(inputs).to_dense()
    except (RuntimeError, IndexError) as error:
        raise ShapeError(
            f"`covar_module` fails on inputs of shape {tuple(inputs.shape)}, which have no source "
            f"column: {error}"
        ) from error
    return covar_module


def _for_each_replicate(kernel: Kernel, batch_shape: torch.Size) -> Kernel:
    """A copy with parameters for each replicate. `expand_batch` would expand `active_dims` too."""
    kernel = deepcopy(kernel)
    for module in kernel.modules():
        if isinstance(module, Kernel):
            module.batch_shape = batch_shape
    for parameter in kernel.parameters():
        parameter.data = parameter.data.expand(*batch_shape, *parameter.shape).clone()
    return kernel


def read_noise(
    noise: NoiseOption, default: str, sources: Levels
) -> tuple[tuple[int, ...], list[float]]:
    """The positions of the sources with learned noise, and each source's fixed variance."""
    if not isinstance(noise, Mapping):
        noise = dict.fromkeys(sources.ids, default if noise is None else noise)
    if unknown := set(noise) - set(sources.ids):
        raise DataError(f"`noise` names the unknown sources {sorted(unknown)}.")
    modes = [noise.get(source, default) for source in sources.ids]
    for mode in modes:
        is_variance = is_number(mode) and 0 <= float(mode) < math.inf
        if not is_variance and mode not in ("learned", "none"):
            raise DataError(f'`noise` must be "learned", "none" or a variance, but is {mode!r}.')
    learned = tuple(position for position, mode in enumerate(modes) if mode == "learned")
    return learned, [0.0 if isinstance(mode, str) else float(mode) for mode in modes]


def default_input_transform(
    train_X: Tensor, bounds: Tensor | None, structure: ModelStructure
) -> Normalize:
    """Map the continuous columns from `bounds`, or the data's range, to the unit interval."""
    if bounds is None:
        lower, upper = train_X.detach().aminmax(dim=-2, keepdim=True)
    else:
        check_bounds("bounds", bounds, structure.num_columns - 1)
        box = with_source(bounds.to(train_X), 0, structure.source_column)
        lower, upper = box.expand(*train_X.shape[:-2], -1, -1).split(1, dim=-2)
    if structure.has_own_kernel:
        # Such a kernel need not be stationary: a bit that is always set must not become zero.
        lower = lower.where((lower != 1) | (upper != 1), 0.0)
    # A column without a range is scaled by its size, so that its units still do not matter.
    upper = torch.where(upper > lower, upper, lower + lower.abs() + (lower == 0))
    unit = torch.cat([torch.zeros_like(lower), torch.ones_like(lower)], dim=-2)
    columns = list(structure.continuous)
    unit[..., columns] = torch.cat([lower, upper], dim=-2)[..., columns]
    return Normalize(structure.num_columns, bounds=unit)


def default_outcome_transform(train_Y: Tensor) -> Standardize:
    """`Standardize`, whose own threshold would take outcomes near 1e-9 for a constant."""
    limits = torch.finfo(train_Y.dtype)
    rounding = 4 * limits.eps * train_Y.detach().abs().amax(dim=(-2, -1)).min().item()
    return Standardize(1, batch_shape=train_Y.shape[:-2], min_stdv=max(rounding, limits.tiny))


@torch.no_grad()
def check_input_transform(transform: InputTransform | None, X: Tensor, columns: list[int]) -> None:
    """Require that a user's transform keeps the qualitative `columns`, and centres the others."""
    inputs = X if transform is None else transform(X)
    if inputs.shape != X.shape or not inputs[..., columns].equal(X[..., columns]):
        raise DataError(
            f"`input_transform` alters the source column or a categorical one, or a knob (columns "
            f"{columns}). Restrict it to the continuous columns, as "
            "`Normalize(d + 1, indices=...)` does."
        )
    lowest, highest = inputs.aminmax(dim=-2)
    is_remote = lowest.abs() > _MOST_RANGES_FROM_ZERO * (highest - lowest).clamp_min(1.0)
    is_remote[..., columns] = False
    if is_remote.any():
        raise DataError(
            f"Under this `input_transform`, column {int(is_remote.nonzero()[0, -1])} of `train_X` "
            f"lies over {_MOST_RANGES_FROM_ZERO} times its range from zero, where rounding spoils "
            "the distances between rows. Centre it, or use the default `input_transform`."
        )
