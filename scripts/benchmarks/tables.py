"""Make the tables of the battery and the bracket, by running their simulators.

    python scripts/benchmarks tables battery bracket --data FOLDER

Every source is run on the same 512 Sobol points. A table that is there already is kept. The battery
needs the `benchmarks` extra, and the bracket the `examples` extra.
"""

import argparse
import runpy
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

from support import battery

DESIGNS = 512


class Simulator(NamedTuple):
    """A source maps inputs to outcomes. Its cost is fixed, so that every machine has the same."""

    bounds: dict[str, tuple[float, float]]
    outcomes: Sequence[str]
    sources: dict[str, Callable[..., Iterable[float]]]
    cpu_seconds: Sequence[float]


def battery_simulator() -> Simulator:
    sources = {name: partial(battery.discharge, name) for name in battery.MESHES}
    return Simulator(battery.BOUNDS, battery.OUTCOMES, sources, (0.214922, 0.009857, 0.002569))


def bracket_simulator() -> Simulator:
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/bracket/simulator.py"))

    def solve(name: str, *inputs: float) -> Iterable[float]:
        return example[name](**example["Arm"](*inputs)._asdict()).values()

    bounds = {
        "root_height_mm": (60, 120),
        "tip_height_mm": (20, 70),
        "thickness_mm": (5, 12),
        "hole_x_mm": (90, 210),
        "hole_half_length_mm": (20, 65),
        "hole_height": (0.2, 0.75),
    }
    names = {"fem_fine": "fine", "fem_coarse": "coarse", "beam": "beam"}
    sources = {source: partial(solve, name) for source, name in names.items()}
    outcomes = "stress_MPa", "mass_kg", "deflection_mm"
    return Simulator(bounds, outcomes, sources, (0.129939, 0.004496, 0.000038))


SIMULATORS = {"battery": battery_simulator, "bracket": bracket_simulator}


def tabulate(simulator: Simulator, designs: int = DESIGNS) -> pd.DataFrame:
    """A row for each design and source."""
    # `rng=0` would give other points than the published figures have.
    unit = qmc.Sobol(len(simulator.bounds), seed=0).random(designs)
    X = qmc.scale(unit, *np.transpose([*simulator.bounds.values()]))
    rows = [
        (number, *x, source, *function(*x), cost)
        for (source, function), cost in zip(
            simulator.sources.items(), simulator.cpu_seconds, strict=True
        )
        for number, x in enumerate(X)
    ]
    columns = ["id", *simulator.bounds, "source", *simulator.outcomes, "cost"]
    return pd.DataFrame(rows, columns=columns)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="+", choices=SIMULATORS)
    parser.add_argument("--data", type=Path, required=True, help="the folder of the tables")
    options = parser.parse_args()
    options.data.mkdir(parents=True, exist_ok=True)
    for name in options.names:
        path = options.data / f"{name}.csv"
        if path.exists():
            print(f"{path} is there already.")
            continue
        table = tabulate(SIMULATORS[name]())
        table.to_csv(path, index=False, float_format="%.6g")
        print(f"{path}: {len(table)} runs, of which {table.isna().any(axis=1).sum()} failed.")


if __name__ == "__main__":
    main()
