"""Algorithm B: multi-fidelity cost-aware Bayesian optimisation (MFCA) on a `MultiFidelityLVGP`.

A cheap source scores the exploring half of expected improvement, `σ φ((y* − μ) / σ)`.
The target scores its predicted improvement on `y*`. The highest score per cost is sampled.
The readings taken:

- The algorithm is printed for maximising. To minimise, the response changes its sign.
- `y*` is the best of the target's observations, for every source. The printed `y*_j` could also
  be each source's own best. That makes a weaker method, which goes on exploring sources that lie
  far from the target, such as Wing Weight's LF3, of which the paper reports no samples.
- The two cases of its acquisition function are "`j` is not the target" and "`j` is the target".
- No observed row is proposed again. Where the target predicts no improvement its score is
  negative, so it is sampled only if no cheap source has a row left.
- Step 0 gives no measure of a "highly biased" source. `biased_sources` sets a limit on the latent
  correlation. An excluded source is no longer sampled, and its start design stays in the model.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mufasa_torch.acquisition.aims import Aims
from mufasa_torch.models import MultiFidelityLVGP
from mufasa_torch.optim import NoCandidateError, Search, arguments
from mufasa_torch.optim.state import StepState
from mufasa_torch.utils.checks import DataError, ShapeError, check_choice
from mufasa_torch.utils.costs import CostsOption

# Below the logarithm of any positive score, and above that of a row that is not allowed.
_NO_BENEFIT = -1e301


def biased_sources(model: MultiFidelityLVGP, min_correlation: float = 0.5) -> Tensor:
    """`batch x sources` flags for the sources that step 0 of Algorithm B excludes.

    Args:
        model: The model fitted to the start design.
        min_correlation: A source less correlated with the target than this is flagged. In the
            paper's model the default is a latent distance of 0.83.
    """
    if not 0 <= min_correlation < 1:
        raise DataError(f"`min_correlation` must be from 0 to below 1, but is {min_correlation}.")
    target = model.sources.index(model.target_source)
    return model.source_correlation()[..., target, :].abs() < min_correlation


@torch.no_grad()
def suggest_mfca(
    model: MultiFidelityLVGP,
    bounds: Tensor | None,
    costs: CostsOption,
    goal: str = "minimize",
    *,
    sources: Collection[int] | Tensor | None = None,
    candidates: Tensor | None = None,
    search: Search | None = None,
    seed: int | Sequence[int] | None = None,
) -> Tensor:
    """Choose the next sample of each replicate.

    Args:
        model: The fitted model.
        bounds: The `2 x d` domain. It may be `None` for a pool.
        costs: A cost for each source id, or a BoTorch cost model.
        goal: `"minimize"` or `"maximize"`.
        sources: The sources that may be proposed: their ids, or `batch x sources` flags such as
            `~biased_sources(model)`. By default all.
        candidates: An `N x d` pool to choose from.
        search: The effort for each source, as in MuFASa's second stage.
        seed: One seed for each replicate, or one to count up from.

    Returns:
        The `batch x 1 x (d+1)` rows to sample.

    Raises:
        NoCandidateError: If a replicate has observed all that it may sample.
    """
    check_choice("goal", goal, ("minimize", "maximize"))
    ids = None if isinstance(sources, Tensor) else sources
    state = arguments.read_state(
        [model],
        bounds,
        costs,
        Aims(1, goal),
        candidates=candidates,
        sources=ids,
        search=search,
        seed=seed,
    )
    domains, column = state.domains, state.structure.source_column
    score = _CostAwareScore(state, model.train_Y)
    X, values = state.maximize(
        score,
        [state.domain.with_source(source, column) for source in domains],
        purpose=0,
        allowed=state.is_new,
        seeds=score.incumbent.unsqueeze(0),
        # This one search does the work of MuFASa's two stages.
        search=replace(state.search, raw_samples=2 * state.search.raw_samples),
    )

    # First each source's best row, since the target's values are on a scale of their own.
    X, values = (part.unflatten(0, (len(domains), -1)) for part in (X, values))
    values, best = values.max(dim=1, keepdim=True)
    X, values = X.take_along_dim(best.unsqueeze(-1), dim=1).squeeze(1), values.squeeze(1)
    available = values.isfinite()
    if isinstance(sources, Tensor):
        available &= _read_flags(sources, model).movedim(-1, 0)
    if (stuck := ~available.any(0)).any():
        raise NoCandidateError(
            "Nothing is left to propose: every candidate of the permitted sources is observed.",
            stuck.flatten().nonzero().flatten().tolist(),
        )
    winner = score.to_logarithm(X, values).masked_fill(~available, -math.inf).argmax(0)
    return X.take_along_dim(winner[None, ..., None], dim=0)[0].unsqueeze(-2)


class _CostAwareScore:
    """The acquisition function, in the forms that a gradient search climbs best.

    A cheap source's score underflows far from `y*`, so it is given as a logarithm. The
    target's may be negative, so it is given as it is, in hundredths of its prior scale.
    """

    def __init__(self, state: StepState, train_Y: Tensor) -> None:
        self.state, model = state, state.model
        self.sign = 1.0 if state.goal == "maximize" else -1.0
        outcomes = (self.sign * train_Y[..., 0].double()).where(model.is_target(), -math.inf)
        self.best, row = outcomes.max(dim=-1)
        self.incumbent = state.taken.take_along_dim(row[..., None, None], -2).squeeze(-2)
        scale = model.scale[..., model.structure.sources.reference].abs()
        self.unit = 0.01 * scale / state.cost(self.incumbent)

    def __call__(self, X: Tensor) -> Tensor:
        """Map `r x batch x 1 x (d+1)` rows to `r x batch` values."""
        model = self.state.model
        rows, cost = model.project(X), self.state.cost(X.squeeze(-2))
        gain = self.sign * model.projected_mean(rows).squeeze(-1) - self.best
        variance = model.variance(rows).squeeze(-1)
        exploration = 0.5 * ((variance / (2 * math.pi)).log() - gain.square() / variance)
        is_target = self._is_target(X.squeeze(-2))
        return torch.where(is_target, gain / (cost * self.unit), exploration - cost.log())

    def to_logarithm(self, rows: Tensor, values: Tensor) -> Tensor:
        """Make the `r x batch` values of `r x batch x (d+1)` rows comparable across sources."""
        of_target = (values * self.unit).log().where(values > 0, _NO_BENEFIT)
        return of_target.where(self._is_target(rows), values)

    def _is_target(self, rows: Tensor) -> Tensor:
        structure = self.state.structure
        return rows[..., structure.source_column] == structure.target


def _read_flags(flags: Tensor, model: MultiFidelityLVGP) -> Tensor:
    shape = (*model.batch_shape, len(model.sources))
    if flags.dtype != torch.bool or flags.shape not in (shape, shape[-1:]):
        raise ShapeError(
            f"`sources` as a tensor must hold booleans of shape {shape}, but holds {flags.dtype} "
            f"of shape {tuple(flags.shape)}."
        )
    return flags.to(model.train_X.device).expand(shape)
