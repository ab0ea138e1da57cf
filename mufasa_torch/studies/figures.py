"""The figures of a study."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mufasa_torch import plots
from mufasa_torch.plots.style import add_legend, legend_label, literal, prepare_axes
from mufasa_torch.studies.study_setup import StudySetup
from mufasa_torch.utils.atomic import write_atomically

_DPI = 130


def save_figures(
    folder: Path, samples: pd.DataFrame, latent: pd.DataFrame, setup: StudySetup
) -> None:
    """Draw the figures of `sample_table` and `latent_table` into `folder`."""
    metric: Literal["rrmse", "best"] = "rrmse" if setup.config.direction == "fit" else "best"
    # Good methods end so near the optimum that only a logarithm of the gap tells them apart.
    measure: Literal["rrmse", "best", "regret"] = metric if setup.optimum is None else "regret"

    @contextmanager
    def axes(name: str, panels: int = 1) -> Iterator[list[Axes]]:
        # Without pyplot, which would open windows and keep the figures alive.
        figure = Figure(figsize=(max(7.5, 3.2 * panels), 4), layout="constrained")
        yield list(figure.subplots(1, panels, squeeze=False)[0])
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=_DPI)
        write_atomically(folder / f"{name}.png", image.getvalue())

    with axes("convergence") as [ax]:
        plots.plot_convergence(samples, metric=measure, optimum=setup.optimum, ax=ax)
    with axes("spread") as [ax]:
        plots.plot_spread(samples, metric=metric, ax=ax)
    with axes("final", panels=2) as [left, right]:
        plots.plot_final_values(samples, metric=measure, optimum=setup.optimum, ax=left)
        plots.plot_final_values(samples, metric="cost", ax=right)
    if samples["iteration"].any():
        with axes("allocation") as [ax]:
            plots.plot_allocation(samples, ax=ax)
    if not latent.empty:
        by_method = latent.groupby("method", sort=False)
        with axes("latent", panels=len(by_method)) as panels:
            for ax, (method, rows) in zip(panels, by_method, strict=True):
                _plot_latent_positions(rows, method, ax)
            add_legend(panels[-1])


def _plot_latent_positions(rows: pd.DataFrame, title: str, ax: Axes) -> None:
    """A dot for each source of each replicate."""
    prepare_axes(ax)
    for source, positions in rows.groupby("source", sort=False):
        ax.scatter(
            positions["z1"], positions["z2"], s=18, alpha=0.7, lw=0, label=legend_label(source)
        )
    ax.set(title=literal(title), xlabel="$z_1$", ylabel="$z_2$")
    ax.set_aspect("equal", adjustable="datalim")
