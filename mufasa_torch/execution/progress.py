"""What `Campaign.run` shows: its progress bar, and the runs that it leaves behind."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from mufasa_torch.campaign.ledger import Ledger
from mufasa_torch.campaign.record import Run

BUDGET_BAR = "{l_bar}{bar}| {n:.6g}/{total:.6g} [{elapsed}{postfix}]"
PLAIN_BAR = "{desc}: {n:.6g} [{elapsed}{postfix}]"


class Progress:
    """Shows the cost spent, the number of runs and failures, and the best response."""

    def __init__(self, ledger: Ledger, budget: float, paid: Sequence[Run], *, shown: bool) -> None:
        self.ledger, self.budget, self.runs = ledger, budget, len(paid)
        self.spent, self.is_shown = math.fsum(run.cost for run in paid), shown
        self.bar = tqdm(
            total=budget if math.isfinite(budget) else None,
            initial=min(self.spent, budget),
            disable=not shown,
            desc="cost",
            bar_format=BUDGET_BAR if 0 < budget < math.inf else PLAIN_BAR,
        )

    def advance(self, cost: float) -> None:
        self.runs += 1
        self.spent += cost
        if self.spent > self.budget * (1 + 1e-9):  # tqdm would warn of a bar that is past its end.
            self.bar.bar_format, self.bar.total = PLAIN_BAR, None
        self.bar.n = min(self.spent, self.bar.total or math.inf)

    def show(self, running: int) -> None:
        if self.is_shown:
            self.bar.set_postfix(self._summary() | ({"running": running} if running else {}))

    def stop(self, reason: str) -> None:
        self.bar.set_postfix(self._summary() | {"stopped": reason})

    def close(self) -> None:
        self.bar.close()

    def _summary(self) -> dict[str, Any]:
        summary: dict[str, Any] = {"runs": self.runs}
        if self.ledger.spec.goals.has_front:
            summary["front"] = len(self.ledger.front())
        elif self.ledger.spec.goals.has_optimum and (best := self.ledger.best()):
            summary["best"] = f"{best.value(0):.6g}"
        if failed := self.ledger.having("failed"):
            summary["failed"] = len(failed)
        return summary


def farewell(runs: str, root: Path) -> str:
    return (
        f"These runs go on:{runs}\n"
        f"Resume to collect their results. To stop them: mufasa stop {shlex.quote(str(root))}"
    )
