"""The multi-start fit of the hyperparameters."""

from mufasa_torch.models.fitting.multistart import FitOptions, fit_hyperparameters

__all__ = ["FitOptions", "fit_hyperparameters"]
