"""Find the least stressed bracket that is light and stiff enough, with three simulators.

pip install ".[examples]"
python examples/bracket/optimize.py
"""

import simulator

from mufasa_torch import Campaign


def optimize(budget: float = 8, max_iterations: int = 80, seed: int = 0) -> Campaign:
    """Spend at most `budget`, counted in runs of the fine mesh."""
    campaign = Campaign(
        inputs={
            "root_height": (60, 120),
            "tip_height": (20, 70),
            "thickness": {"type": "range", "low": 5, "high": 12, "step": 0.5},  # As plate is sold.
            "hole_x": (90, 210),
            "hole_half_length": (20, 65),
            "hole_height": (0.2, 0.75),
        },
        sources={"fine": 1.0, "coarse": 0.035, "beam": 0.0003},  # Their relative CPU times.
        target="fine",
        goal="minimize",
        response="stress",
        outcome_constraints=["mass <= 0.35", "deflection <= 3"],
        input_constraints=["root_height <= 4 * tip_height"],
        seed=seed,
    )
    functions = {"fine": simulator.fine, "coarse": simulator.coarse, "beam": simulator.beam}
    campaign.run(functions, budget, max_iterations)
    return campaign


if __name__ == "__main__":
    campaign = optimize()
    print(campaign.best(), campaign.diagnostics(), sep="\n\n")
