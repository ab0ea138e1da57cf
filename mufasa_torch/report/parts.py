"""What a page is made of. Every string here is plain text, which the template escapes."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

Tone = Literal["plain", "good", "open", "warning"]


class Grid(NamedTuple):
    """A table, whose first column names its rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Answer(NamedTuple):
    """An answer in one sentence, and the grounds for it."""

    verdict: str
    grounds: Sequence[str] = ()
    table: Grid | None = None
    tone: Tone = "plain"
