"""What an evaluation comes to."""

from typing import Any, NamedTuple


class Outcome(NamedTuple):
    """A number or several by name, of which one must be finite, or the reason for a failure.

    Attributes:
        seconds: How long the evaluation took, if that was measured.
    """

    response: float | dict[str, Any]
    reason: str | None = None
    seconds: float | None = None
