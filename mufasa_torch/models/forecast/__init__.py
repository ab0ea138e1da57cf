"""Predictions of the target that average over models of different structure."""

from mufasa_torch.models.forecast.mixture import Forecast

__all__ = ["Forecast"]
