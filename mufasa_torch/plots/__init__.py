"""Figures of a model and of a study. Each function takes an optional `ax` and returns it.

Legends stand to the right of the axes, where they hide no data. To leave them room in a figure
of your own, create it with `layout="constrained"`.
"""

from mufasa_torch.plots.history import (
    plot_allocation,
    plot_convergence,
    plot_final_values,
    plot_spread,
)
from mufasa_torch.plots.latent import plot_latent_map
from mufasa_torch.plots.one_input import plot_sources_1d, plot_stages_1d

__all__ = [
    "plot_allocation",
    "plot_convergence",
    "plot_final_values",
    "plot_latent_map",
    "plot_sources_1d",
    "plot_spread",
    "plot_stages_1d",
]
