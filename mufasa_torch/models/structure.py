"""Which terms a model has, and the hyperparameters, limits and priors that come with them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mufasa_torch.kernels.latent import initial_angles
from mufasa_torch.kernels.levels import Levels
from mufasa_torch.models.columns import Columns
from mufasa_torch.numerics.device import constant

KERNELS = ("rbf", "matern")
ROBUST_PARTS = (
    "priors",
    "scales",
    "signs",
    "offsets",
    "discrepancy",
    "detail",
    "separation",
    "doubt",
)
# The blocks that hold the logarithm of a standard deviation.
DEVIATIONS = ("detail", "discrepancy", "shared_discrepancy", "offset", "noise")


class StudentT(NamedTuple):
    """A prior on a raw hyperparameter. Its heavy tails let clear data overrule it."""

    loc: float
    scale: float
    df: float


# All but the sign are priors on logarithms. Length scales are relative to the unit cube, and their
# medians grow with its diagonal. Discrepancy, offset and noise are standard deviations relative to
# the scale of their source, so that no source's units matter.
PRIORS = {
    "amplitude": StudentT(0.0, 0.7, 3.0),
    "lengthscale": StudentT(math.log(0.35), 1.0, 8.0),
    "distance": StudentT(math.log(0.3), 1.0, 30.0),
    "category_distance": StudentT(math.log(0.5), 1.0, 30.0),
    "separation": StudentT(math.log(0.5), 0.7, 8.0),
    "separated_distance": StudentT(math.log(0.03), 0.5, 30.0),
    "scale": StudentT(0.0, 0.15, 2.0),
    "sign": StudentT(1.0, 0.8, 30.0),
    "offset": StudentT(math.log(0.4), 1.2, 4.0),
    "discrepancy": StudentT(math.log(0.15), 1.2, 2.0),
    "shared_discrepancy": StudentT(math.log(0.1), 1.5, 4.0),
    "discrepancy_lengthscale": StudentT(0.0, 0.8, 8.0),
    "detail": StudentT(math.log(0.03), 2.0, 3.0),
    "noise": StudentT(math.log(1e-5), 0.7, 3.0),
}
# The medians that differ where there are knobs; the lengths are for a gap and for its bend. A
# knob starts out about as near as another source does, but for its far end, which is often too
# coarse to be of use. The second kernel, which is broad in the inputs, carries the drift of the
# level along the knob, as the offsets do between sources.
_KNOB_LENGTHS = {"lengthscale": (3.0, 1.5), "discrepancy_lengthscale": (1.0, 1.0)}
_DRIFT = math.log(0.3)
# Where no cheap source takes an input, the shape that they share with the target starts out flat in
# it, and the target's discrepancy carries its effect: these factors on the lengths, and this size.
_UNSHARED_LENGTHS = {"lengthscale": 100.0, "discrepancy_lengthscale": 0.5}
_UNSHARED_DISCREPANCY = math.log(0.5)

LIMITS = {
    "mean": (-1e6, 1e6),
    "amplitude": (math.log(1e-8), math.log(1e3)),
    "lengthscale": (math.log(5e-3), math.log(1e3)),
    "distance": (math.log(1e-4), math.log(5.0)),
    "category_distance": (math.log(1e-4), math.log(5.0)),
    # Without a floor, a huge amplitude lets even a tiny embedding interpolate the noise.
    "separation": (math.log(0.1), math.log(5.0)),
    "separated_distance": (math.log(1e-4), math.log(5.0)),
    "angle": (-1e3, 1e3),
    "scale": (-25.0, 25.0),
    "sign": (-1.0, 1.0),
    "offset": (math.log(1e-4), math.log(1e2)),
    "discrepancy": (math.log(1e-5), math.log(1e1)),
    "shared_discrepancy": (math.log(1e-5), math.log(3e1)),
    "discrepancy_lengthscale": (math.log(5e-3), math.log(1e3)),
    "detail": (math.log(1e-6), 0.0),
    "noise": (math.log(1e-6), math.log(1e2)),
}


class Block(NamedTuple):
    """A run of like entries in the hyperparameter vector. Each one's prior peaks at `initial`."""

    initial: list[float]
    limits: tuple[float, float]
    prior: StudentT | None


@dataclass(frozen=True)
class ModelStructure(Columns):
    """All that is fixed about a model before it is fitted.

    Attributes:
        kernel: One of `KERNELS`.
        has_own_kernel: Whether a user's kernel takes its place, and that of the detail.
        parts: Those of `ROBUST_PARTS` that the model has.
        learned_noise: The positions of the sources whose noise is learned.
        nugget: The variance added to each observation, relative to its source's scale squared.
        remoteness: For each source, what its cost adds to the logarithms of its prior distance and
            discrepancy. It is empty where the costs say nothing.
        added: On the general path, a block for each entry of the parameters that are not stock.
    """

    kernel: str
    parts: frozenset[str]
    learned_noise: tuple[int, ...]
    nugget: float
    has_own_kernel: bool = False
    remoteness: tuple[float, ...] = ()
    added: tuple[Block, ...] = ()

    def __hash__(self) -> int:
        # The blocks in `added` hold lists.
        return hash((self.sources.ids, self.continuous, self.kernel, self.parts))

    @cached_property
    def embeddings(self) -> dict[str, Levels]:
        """The sources and each categorical column's levels, by the suffix of their blocks."""
        return {"": self.sources} | {f"_{column}": levels for column, levels in self.categories}

    @cached_property
    def blocks(self) -> dict[str, Block]:
        """The blocks of the hyperparameter vector, in order."""
        num_inputs = 0 if self.has_own_kernel else len(self.continuous)
        num_sources = len(self.sources)
        blocks = {
            "mean": self._block("mean", 1),
            "amplitude": self._block("amplitude", 1),
            "lengthscale": self._block("lengthscale", num_inputs),
        }
        for suffix, levels in self.embeddings.items():
            kind = "category_distance" if suffix else "distance"
            if suffix and len(levels) > 2 and "separation" in self.parts:
                # The levels start out equally far apart, and the data must earn an embedding.
                blocks[f"separation{suffix}"] = self._block("separation", 1)
                kind = "separated_distance"
            blocks[f"distance{suffix}"] = self._block(kind, len(levels) - 1)
            blocks[f"angle{suffix}"] = Block(initial_angles(len(levels)), LIMITS["angle"], None)
        for part, name, size in (
            ("scales", "scale", num_sources),
            ("signs", "sign", num_sources),
            ("offsets", "offset", num_sources),
            ("discrepancy", "discrepancy", num_sources),
            ("discrepancy", "shared_discrepancy", 1),
            ("discrepancy", "discrepancy_lengthscale", num_inputs),
        ):
            if part in self.parts:
                blocks[name] = self._block(name, size)
        if "detail" in self.parts and num_inputs:
            blocks["detail"] = self._block("detail", 1)
        if self.learned_noise:
            blocks["noise"] = self._block("noise", len(self.learned_noise))
        return blocks | {f"added_{index}": block for index, block in enumerate(self.added)}

    @cached_property
    def sizes(self) -> list[int]:
        return [len(block.initial) for block in self.blocks.values()]

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each block lies in the vector."""
        edges = pairwise(accumulate(self.sizes, initial=0))
        return {name: slice(*ends) for name, ends in zip(self.blocks, edges, strict=True)}

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """Name the blocks of a `batch x P` tensor. The values are views of it."""
        return dict(zip(self.blocks, vector.split_with_sizes(self.sizes, -1), strict=True))

    def initial_vector(self, like: Tensor) -> Tensor:
        """The `P` hyperparameters of a model that has not been fitted."""
        values = tuple(value for block in self.blocks.values() for value in block.initial)
        return constant(values, like).clone()

    def limits(self, like: Tensor) -> Tensor:
        """The `2 x P` box that the fit searches."""
        return self.by_entry(lambda _, block: block.limits, like).T.clone()

    def priors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The `3 x P` fields of `StudentT`, and `P` weights: 1 with a prior and 0 without."""
        fields = self.by_entry(lambda _, block: block.prior or StudentT(0.0, 1.0, 1.0), like)
        fields = torch.cat([self.initial_vector(like).unsqueeze(0), fields.T[1:]])
        return fields, self.by_entry(lambda _, block: block.prior is not None, like)

    def by_entry(self, read: Callable[[str, Block], Any], like: Tensor) -> Tensor:
        """A constant `P x ...` table of what `read` makes of each entry's named block."""
        values = ((read(name, block),) * len(block.initial) for name, block in self.blocks.items())
        return constant(tuple(chain(*values)), like)

    @cached_property
    def _unshared(self) -> list[int]:
        """The positions in `continuous` of the inputs that only the target's own rows have."""
        if not (self.cheap and {"priors", "discrepancy"} <= self.parts):
            return []
        lacked = [dict(self.lacked).get(self.sources.ids[at], ()) for at in self.cheap]
        return [at for at, c in enumerate(self.continuous) if all(c in each for each in lacked)]

    def _block(self, kind: str, size: int) -> Block:
        prior = PRIORS.get(kind)
        if prior is not None and kind.endswith("lengthscale"):
            prior = prior._replace(loc=prior.loc + 0.5 * math.log(max(size, 1)))
        if prior is not None and kind == "shared_discrepancy" and self.knobs:
            prior = prior._replace(loc=_DRIFT)
        initial = [prior.loc if prior else 0.0] * size
        if kind in ("distance", "discrepancy") and self.remoteness:
            positions = self.sources.others if kind == "distance" else range(size)
            initial = [initial[0] + self.remoteness[at] for at in positions]
        if kind == "discrepancy" and self._unshared:
            initial[self.sources.reference] = _UNSHARED_DISCREPANCY
        if kind in _KNOB_LENGTHS:
            for at in self._unshared if size else ():
                initial[at] += math.log(_UNSHARED_LENGTHS[kind])
            initial += [math.log(each) for each in _KNOB_LENGTHS[kind] for _ in self.knobs]
        return Block(initial, LIMITS[kind], prior if "priors" in self.parts and initial else None)
