"""The warning about responses that look like a solver's code for a failure, or a divergence."""

from collections.abc import Sequence

from mufasa_torch.io.problems import first_lines
from mufasa_torch.utils.sentinels import find_wild as find_wild


def describe_wild(found: Sequence[tuple[str, str, float, str]], outcomes: int) -> str:
    """The warning about some wild values, each given with its place, column and source."""
    verdict = "failed" if outcomes == 1 else "missing"
    return first_lines(
        [
            f"{place}, column {column!r}: {y:g} is far from the other results, and looks like "
            f"a code for a failure of {source!r} or a divergence. It is kept, and counts as "
            f"{verdict}."
            for place, column, y, source in found
        ]
    )
