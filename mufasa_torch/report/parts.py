"""What a page is made of. Every string here is plain text, which the template escapes."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from mufasa_torch.campaign.specs import Spec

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


def amount(spec: Spec, name: str, text: str) -> str:
    """A number, or a span, with the unit of the input, outcome or "cost" that it is of."""
    return f"{text} {spec.units[name]}" if name in spec.units else text


def spend_heading(spec: Spec) -> str:
    return f"spend ({spec.units['cost']})" if "cost" in spec.units else "spend"
