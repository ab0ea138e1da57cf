"""Fits a model: in closed form, by autograd, or with an optimiser of the user's."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.optim.utils import get_parameters, sample_all_priors
from botorch.utils.context_managers import parameter_rollback_ctx
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from mufasa_torch.models.dense.loss import Loss
from mufasa_torch.models.exact_gp import CachedExactGP
from mufasa_torch.models.fitting.attempts import Attempts
from mufasa_torch.models.fitting.multistart import FitOptions, fit_hyperparameters
from mufasa_torch.models.general.loss import AutogradLoss
from mufasa_torch.utils.checks import ShapeError, check_rows

# Autograd gives no curvature, and learning it takes BFGS several times as many steps.
_ITERATIONS_BY_AUTOGRAD = 200


def fit_model(model: CachedExactGP, warm_start: Any, options: dict[str, Any]) -> None:
    """The multi-start fit, with the arguments of `MultiFidelityLVGP.fit`."""
    parameters, is_fast = model.hyperparameters(), model.uses_fast_path
    effort = FitOptions(
        **({} if is_fast else {"max_iterations": _ITERATIONS_BY_AUTOGRAD}) | options
    )
    current = parameters.read()
    if model.batch_shape != current.shape[:-1]:
        raise UnsupportedError(
            f"The data have batch shape {tuple(model.batch_shape)} but the hyperparameters "
            f"{tuple(current.shape[:-1])}, so this model cannot be fitted. Build a new one."
        )
    if parameters.shared:
        raise UnsupportedError(
            f"The fit treats each replicate on its own, but they share {parameters.shared}. Give "
            f"those modules `batch_shape={tuple(model.batch_shape)}`."
        )
    frozen = current.new_tensor(parameters.frozen, dtype=torch.bool)
    if warm_start is not None:
        current = torch.where(frozen, current, read_warm_start(warm_start, current))
    data = model.train().dense_data().flatten()
    if is_fast:
        loss: Loss | AutogradLoss = Loss(model.structure, data, with_bending=True)
    else:
        loss = AutogradLoss(model, parameters, data)
    with torch.inference_mode():
        start = current.double().reshape(-1, current.shape[-1])
        fitted = fit_hyperparameters(loss, start, frozen, warm_start is not None, effort)
    parameters.write(fitted.view(current.shape))


def fit_mll(
    mll: MarginalLogLikelihood,
    closure: Callable[..., Any] | None,
    optimizer: Callable[..., Any] | None,
    closure_kwargs: dict[str, Any] | None,
    optimizer_kwargs: dict[str, Any] | None,
    options: dict[str, Any],
) -> None:
    """The fit that the arguments of `fit_gpytorch_mll` ask for."""
    model, names = mll.model, [field.name for field in fields(Attempts)]
    policy = {name: value for name, value in options.items() if name in names}
    options = {name: value for name, value in options.items() if name not in names}
    is_own = not (closure or optimizer or optimizer_kwargs)
    is_own = is_own and type(mll) is ExactMarginalLogLikelihood
    if options and not is_own:
        raise UnsupportedError(f"{sorted(options)} apply only to the model's own fit.")

    def attempt(number: int) -> None:
        if is_own:
            model.fit(**options | ({"seed": options.get("seed", 0) + number} if number else {}))
            return
        if number:
            with parameter_rollback_ctx(get_parameters(mll, requires_grad=False)):
                sample_all_priors(model)
        (optimizer or fit_gpytorch_mll_scipy)(
            mll.train(), closure=closure, closure_kwargs=closure_kwargs, **(optimizer_kwargs or {})
        )

    if policy:
        Attempts(**policy).run(mll, attempt)
    else:
        attempt(0)


def read_warm_start(warm_start: Any, current: Tensor) -> Tensor:
    if hasattr(warm_start, "hyperparameter_vector"):
        warm_start = warm_start.hyperparameter_vector()
    if not isinstance(warm_start, Tensor):
        raise TypeError(
            f"`warm_start` must be a model or a tensor, but is a {type(warm_start).__name__}."
        )
    if warm_start.shape not in (current.shape, current.shape[-1:]):
        raise ShapeError(
            f"`warm_start` must have shape {tuple(current.shape)}, "
            f"but has shape {tuple(warm_start.shape)}."
        )
    check_rows("warm_start", warm_start.unsqueeze(-2))
    return warm_start.to(current)
