"""What an evaluation comes to."""

from typing import Any, NamedTuple

CURVE = "curve"  # In a response, the rows of a learning curve that came before it.


class Outcome(NamedTuple):
    """A number or several by name, of which one must be finite, or the reason for a failure.

    Attributes:
        seconds: How long the evaluation took, if that was measured.
    """

    response: float | dict[str, Any]
    reason: str | None = None
    seconds: float | None = None


class Ending(NamedTuple):
    """How an attempt at a run ended. Without an outcome, the run has to be started again.

    Attributes:
        interruption: What cut it short from outside, such as the name of a signal.
        fault: What may be wrong with the set-up, and not with the point. With an outcome, it is
            a result that could not be read; without, a program that could not be started.
    """

    outcome: Outcome | None = None
    interruption: str | None = None
    fault: str | None = None
