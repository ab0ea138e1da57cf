"""Find the least stressed bracket that is light and stiff enough, with a mesh and beam theory.

The size of the mesh is a knob, and each run is charged the seconds that it takes.

pip install ".[examples]"
python examples/bracket/optimize.py
"""

import simulator

from mufasa_torch import Campaign


def optimize(budget: float = 3, max_iterations: int = 80, seed: int = 0) -> Campaign:
    """Spend `budget` seconds in the simulators."""
    campaign = Campaign(
        inputs={
            "root_height": (60, 120),
            "tip_height": (20, 70),
            "thickness": {"type": "range", "low": 5, "high": 12, "step": 0.5},  # As plate is sold.
            "hole_x": (90, 210),
            "hole_half_length": (20, 65),
            "hole_height": (0.2, 0.75),
        },
        sources={
            "fem": {
                "cost": "seconds",
                "fidelity": {"edges": {"type": "integer", "low": 3, "high": 24, "target": 24}},
            },
            "beam": "seconds",
        },
        target="fem",
        goal="minimize",
        response="stress",
        outcome_constraints=["mass <= 0.35", "deflection <= 3"],
        input_constraints=["root_height <= 4 * tip_height"],
        seed=seed,
    )
    campaign.run({"fem": simulator.fem, "beam": simulator.beam}, budget, max_iterations)
    return campaign


if __name__ == "__main__":
    campaign = optimize()
    print(campaign.best(), campaign.diagnostics(), sep="\n\n")
