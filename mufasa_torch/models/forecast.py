"""The released name of the predictive mixture."""

from mufasa_torch.models.ensemble.mixture import Mixture as Forecast

__all__ = ["Forecast"]
