"""What is wrong or doubtful in a table, by row and column."""

from collections.abc import Sequence
from typing import NamedTuple

from mufasa_torch.io.text import quote

MAX_PROBLEMS_SHOWN = 10


class Problem(NamedTuple):
    """What is wrong with a cell, or with a whole row if `column` is empty."""

    row: int
    column: str
    cause: str


def first_lines(lines: Sequence[str]) -> str:
    """One message of the first few lines, which says how many more there are."""
    more = len(lines) - MAX_PROBLEMS_SHOWN
    return "\n".join([*lines[:MAX_PROBLEMS_SHOWN], *([f"And {more:,} more."] if more > 0 else [])])


def describe(name: str, problems: Sequence[Problem]) -> str:
    """A line for each of the first few problems of a file."""
    lines = [
        f"{name}, row {row}{f', column {quote(column)}' if column else ''}: {cause}"
        for row, column, cause in sorted(problems, key=lambda item: item.row)[:MAX_PROBLEMS_SHOWN]
    ]
    if len(problems) > len(lines):
        lines.append(f"{name}: and {len(problems) - len(lines):,} more")
    return "\n".join(lines)
