"""The negative log posterior of any model, differentiated by autograd as far as its covariance.

From there the gradient is that of `dense/loss.py`, which spares autograd the factorisation.
"""

import math
from functools import cached_property

import torch
from gpytorch import settings
from gpytorch.models import ExactGP
from torch import Tensor, nn
from torch.func import functional_call

from mufasa_torch.models.encoding import TrainingData
from mufasa_torch.models.general.hyperparameters import Hyperparameters
from mufasa_torch.numerics.device import is_on_host
from mufasa_torch.numerics.minimize import Evaluation

# How many matrix entries to work on at once. Autograd keeps some dozens of such matrices.
_CHUNK_ENTRIES = {"cpu": 2**18, "other": 2**23}


class AutogradLoss:
    """The loss of many hyperparameter vectors, each on the data of one replicate.

    It calls the model itself, in float64, with other tensors in place of its parameters.

    Args:
        model: The model, in training mode.
        hyperparameters: Its parameters.
        data: Its data, with one batch dimension. The starts of a fit read them.
    """

    def __init__(
        self, model: ExactGP, hyperparameters: Hyperparameters, data: TrainingData
    ) -> None:
        self.structure, self.data = hyperparameters.structure, data
        self._hyperparameters, self._terms = hyperparameters, _Terms(model)
        self._constants = {
            f"model.{name}": tensor.detach().double()
            for name, tensor in (*model.named_parameters(), *model.named_buffers())
            if tensor.is_floating_point() and tensor.dtype != torch.float64
        }
        every_use = [id(each) for _, each in model.named_parameters(remove_duplicate=False)]
        self._has_ties = len(set(every_use)) < len(every_use)
        self._X, self._y = model.train_inputs[0].detach().double(), model.train_targets.detach()
        self._filler = hyperparameters.read().double().reshape(len(data.y), -1)
        entries = _CHUNK_ENTRIES["cpu" if is_on_host(data.y) else "other"]
        self._chunk = max(1, entries // (data.y.numel() * data.y.shape[-1]))

    @torch.inference_mode(False)
    def __call__(self, vector: Tensor, replicate: Tensor, order: int = 1) -> Evaluation:
        """Evaluate `b x P` vectors on the `b` replicates named, with gradients if `order` is 1.

        A vector whose covariance cannot be factorised gets an infinite loss, and disturbs no other.
        """
        # The model's buffers span all replicates, so each vector gets a slot in a full grid.
        is_own = replicate.unsqueeze(-1) == torch.arange(len(self._filler), device=vector.device)
        slot = (is_own.cumsum(0) - 1)[is_own]
        grid = self._filler.repeat(int(slot.max()) + 1, 1, 1)
        grid[slot, replicate] = vector
        with torch.set_grad_enabled(order > 0):
            chunks = [self._evaluate(chunk) for chunk in grid.split(self._chunk)]
        parts = (torch.cat(each)[slot, replicate] for each in zip(*chunks, strict=True))
        return Evaluation(*parts)

    def _evaluate(self, grid: Tensor) -> list[Tensor]:
        """The values of `slots x replicates x P` vectors and, in grad mode, their gradients."""
        with_gradient = torch.is_grad_enabled()
        grid = grid.clone().requires_grad_(with_gradient)
        is_batched = len(grid) > 1 and self._broadcasts
        mean, covariance, log_prior = self._at_once(grid) if is_batched else self._in_turn(grid)
        with torch.no_grad():
            factor, failed = torch.linalg.cholesky_ex(covariance)
            n = factor.shape[-1]
            if failed.any():
                factor[failed > 0] = torch.eye(n, dtype=factor.dtype, device=factor.device)
            residual = (self._y.reshape(-1, n) - mean).unsqueeze(-1)
            alpha = torch.cholesky_solve(residual, factor)
            value = 0.5 * ((alpha * residual).sum((-2, -1)) + n * math.log(2 * math.pi))
            value += factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) - log_prior
            value.masked_fill_(failed > 0, math.inf)
            if not with_gradient:
                return [value]
            G = 0.5 * (torch.cholesky_inverse(factor) - alpha * alpha.mT)
        same_gradient = (G * covariance).sum() - (alpha.squeeze(-1) * mean).sum() - log_prior.sum()
        if not same_gradient.requires_grad:
            return [value, torch.zeros_like(grid)]
        return [value, torch.autograd.grad(same_gradient, grid)[0]]

    def _at_once(self, grid: Tensor) -> list[Tensor]:
        """The mean, noisy covariance and log prior, with the slots as a batch dimension."""
        return self._call(grid.view(len(grid), *self._hyperparameters.batch_shape, -1))

    def _in_turn(self, grid: Tensor) -> list[Tensor]:
        """The same from one call of the model for each slot."""
        slots = [self._call(each.view(*self._hyperparameters.batch_shape, -1)) for each in grid]
        return [torch.cat(parts) for parts in zip(*slots, strict=True)]

    def _call(self, vector: Tensor) -> list[Tensor]:
        values = self._hyperparameters.values(vector)
        tensors = self._constants | {f"model.{name}": value for name, value in values.items()}
        shape, n = vector.shape[:-1], self._y.shape[-1]
        with settings.lazily_evaluate_kernels(False), settings.debug(False):
            mean, covariance, log_prior = functional_call(
                self._terms, tensors, (self._X, shape), tie_weights=self._has_ties
            )
        slots = -1, len(self._filler)
        return [
            mean.expand(*shape, n).reshape(*slots, n),
            covariance.expand(*shape, n, n).reshape(*slots, n, n),
            log_prior.reshape(slots),
        ]

    @cached_property
    @torch.no_grad()
    def _broadcasts(self) -> bool:
        """Whether the modules take a batch of parameters, as GPyTorch's own do."""
        lower, upper = self.structure.limits(self._filler)
        steps = self._filler.new_tensor([-0.1, 0.1]).view(2, 1, 1)
        grid = (self._filler + steps).clamp(lower, upper)
        expected = self._in_turn(grid)
        try:
            found = self._at_once(grid)
        except (RuntimeError, IndexError, ValueError):
            return False
        return all(
            torch.allclose(ours, theirs, rtol=1e-6, atol=1e-6)
            for ours, theirs in zip(found, expected, strict=True)
        )


class _Terms(nn.Module):
    """All that the loss needs of the model, as one call in which its tensors can be replaced."""

    def __init__(self, model: ExactGP) -> None:
        super().__init__()
        self.model = model
        self._rows = model.transform_inputs(model.train_inputs[0]).detach().double()
        # The prior of a frozen parameter is a constant. The signs leap without a gradient.
        with torch.inference_mode(False), torch.enable_grad():
            self._priors = [
                (module, prior, closure)
                for name, module, prior, closure, _ in model.named_priors()
                if closure(module).requires_grad or name.endswith("sign_prior")
            ]

    def forward(self, X: Tensor, shape: torch.Size) -> tuple[Tensor, Tensor, Tensor]:
        noisy = self.model.likelihood(self.model.forward(X), self._rows)
        log_prior = X.new_zeros(shape)
        for module, prior, closure in self._priors:
            log_prior = log_prior + prior.log_prob(closure(module)).reshape(*shape, -1).sum(-1)
        for term in self.model.added_loss_terms():
            log_prior = log_prior + term.loss(self._rows)
        return noisy.mean, noisy.lazy_covariance_matrix.to_dense(), log_prior
