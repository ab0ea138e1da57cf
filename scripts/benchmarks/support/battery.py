"""A lithium-ion cell's electrodes, discharged at 2C to 2.5 V by three models of PyBaMM.

The cell is the NMC811 and graphite one of Chen et al. (2020), with a lumped thermal model. The rate
is relative to each design's own capacity, and the negative electrode keeps the published ratio of
capacities. The energy is per mass of the electrode stack.
"""

import math
import os
from functools import cache
from typing import Any, NamedTuple

import numpy as np

BOUNDS = {
    "pos_thickness_um": (40, 110),
    "pos_porosity": (0.18, 0.45),
    "neg_porosity": (0.18, 0.45),
    "pos_radius_um": (2, 8),
    "neg_radius_um": (3, 10),
    "salt_mol_m3": (700, 1800),
}
# The cells across an electrode, and along a particle's radius.
MESHES = {"DFN": (20, 20), "SPMe": (15, 15), "SPM": (4, 15)}
OUTCOMES = "energy_Wh_kg", "peak_temp_C"

_AREA, _SEPARATOR = 0.065 * 1.58, 12e-6
# In kg per cubic metre.
_NMC, _GRAPHITE, _ELECTROLYTE, _POLYMER, _COPPER, _ALUMINIUM = 4750, 2200, 1280, 950, 8960, 2700


class Cell(NamedTuple):
    pos_thickness_um: float
    pos_porosity: float
    neg_porosity: float
    pos_radius_um: float
    neg_radius_um: float
    salt_mol_m3: float

    @property
    def loading(self) -> float:
        """Its capacity over that of the published cell, which holds 5 Ah."""
        return self.pos_thickness_um * (1 - self.pos_porosity) / (75.6 * 0.665)

    @property
    def thicknesses(self) -> tuple[float, float]:
        """Of the positive and the negative electrode, in metres."""
        return 1e-6 * self.pos_thickness_um, self.loading * 85.2e-6 * 0.75 / (1 - self.neg_porosity)

    @property
    def mass(self) -> float:
        layers = zip(
            (*self.thicknesses, _SEPARATOR),
            (_NMC, _GRAPHITE, _POLYMER),
            (self.pos_porosity, self.neg_porosity, 0.47),
            strict=True,
        )
        wet = sum(
            size * (solid * (1 - pores) + _ELECTROLYTE * pores) for size, solid, pores in layers
        )
        # Each foil serves two cells.
        return _AREA * (wet + (12e-6 * _COPPER + 16e-6 * _ALUMINIUM) / 2)

    @property
    def parameters(self) -> dict[str, float]:
        """By PyBaMM's names."""
        positive, negative = self.thicknesses
        return {
            "Positive electrode thickness [m]": positive,
            "Negative electrode thickness [m]": negative,
            "Positive electrode porosity": self.pos_porosity,
            "Negative electrode porosity": self.neg_porosity,
            "Positive electrode active material volume fraction": 1 - self.pos_porosity,
            "Negative electrode active material volume fraction": 1 - self.neg_porosity,
            "Positive particle radius [m]": 1e-6 * self.pos_radius_um,
            "Negative particle radius [m]": 1e-6 * self.neg_radius_um,
            "Initial concentration in electrolyte [mol.m-3]": self.salt_mol_m3,
            "Current function [A]": 10 * self.loading,
            "Cell volume [m3]": _AREA * (positive + negative + 40e-6),
        }


def _pybamm() -> Any:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"  # It reads this as it is imported.
    import pybamm

    return pybamm


@cache
def _simulation(source: str) -> Any:
    """Built once, with the design as the solver's inputs."""
    pybamm, (across, radial) = _pybamm(), MESHES[source]
    model = getattr(pybamm.lithium_ion, source)({"thermal": "lumped"})
    values = pybamm.ParameterValues("Chen2020")
    values["Total heat transfer coefficient [W.m-2.K-1]"] = 30
    values.update(dict.fromkeys(Cell(*(low for low, _ in BOUNDS.values())).parameters, "[input]"))
    sides = "negative", "positive"
    sized = [
        "separator",
        *(f"{side} {part}" for side in sides for part in ("electrode", "particle")),
    ]
    cells = {"x_n": across, "x_s": max(3, across // 3), "x_p": across, "r_n": radial, "r_p": radial}
    return pybamm.Simulation(
        model,
        parameter_values=values,
        submesh_types=model.default_submesh_types
        | dict.fromkeys(sized, pybamm.SymbolicUniform1DSubMesh),
        var_pts=cells,
        solver=pybamm.IDAKLUSolver(),
    )


def discharge(source: str, *inputs: float) -> tuple[float, float]:
    """The `OUTCOMES`, which are NaN where the solver fails."""
    cell = Cell(*inputs)
    try:
        solution = _simulation(source).solve([0, 2400], inputs=cell.parameters)
    except _pybamm().SolverError:
        return math.nan, math.nan
    if "Minimum voltage" not in solution.termination:  # Any other end is a numerical failure.
        return math.nan, math.nan
    volt_hours = np.trapezoid(solution["Voltage [V]"].entries, solution.t) / 3600
    kelvin = solution["Volume-averaged cell temperature [K]"].entries.max()
    return cell.parameters["Current function [A]"] * volt_hours / cell.mass, kelvin - 273.15
