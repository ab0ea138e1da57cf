"""The progress bar of `Campaign.run`."""

import math
from typing import Any

from tqdm import tqdm

from mufasa_torch.campaign.ledger import Ledger

BUDGET_BAR = "{l_bar}{bar}| {n:.6g}/{total:.6g} [{elapsed}{postfix}]"
PLAIN_BAR = "{desc}: {n:.6g} [{elapsed}{postfix}]"


class Progress:
    """Shows the cost spent, the number of runs and failures, and the best response."""

    def __init__(self, ledger: Ledger, budget: float, *, shown: bool) -> None:
        self.ledger, self.budget, self.runs = ledger, budget, 0
        self.bar = tqdm(
            total=budget if math.isfinite(budget) else None,
            disable=not shown,
            desc="cost",
            bar_format=BUDGET_BAR if 0 < budget < math.inf else PLAIN_BAR,
        )

    def advance(self, cost: float) -> None:
        self.runs += 1
        self.bar.set_postfix(self._summary(), refresh=False)
        # Rounding must not carry the bar past its end, of which it would warn.
        self.bar.update(min(cost, (self.budget - self.bar.n) * (1 - 1e-12)))

    def stop(self, reason: str) -> None:
        self.bar.set_postfix(self._summary() | {"stopped": reason})

    def close(self) -> None:
        self.bar.close()

    def _summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"runs": self.runs}
        if self.ledger.spec.goals.has_front:
            summary["front"] = len(self.ledger.front())
        elif self.ledger.spec.goal != "fit" and (best := self.ledger.best()):
            summary["best"] = f"{best.value(0):.6g}"
        if failed := self.ledger.having("failed"):
            summary["failed"] = len(failed)
        return summary
