"""How the text in a table of runs is read, whether it comes from a file or through `tell`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from mufasa_torch.campaign.gaps import FAILED, WORDS
from mufasa_torch.campaign.inputs import Input
from mufasa_torch.campaign.specs import Spec
from mufasa_torch.io.columns import Choice, Kind, NoValue, Number

_SIGNS = ("", "+", "-")

RESULT = Number(
    words={
        **WORDS,
        **{sign + "nan": math.nan for sign in _SIGNS},
        **{sign + word: FAILED for sign in _SIGNS for word in ("inf", "infinity")},
    },
    no_value=NoValue(math.nan, "counts as a failed run"),
    hint="; write 'failed', 'pending' or 'not measured' where there is none",
)
AMOUNT = Number(
    optional=True,
    words={"nan": None} | {word: None for word, gap in WORDS.items() if gap != FAILED},
    no_value=NoValue(None, "counts as empty"),
)


def result_kinds(spec: Spec) -> dict[str, Number]:
    """How to read the column of each outcome: as a number, a `Gap`, or NaN for a blank."""
    kind = RESULT
    if len(spec.outcomes) > 1:
        blank = "counts as a missing value: not measured, or failed if the run has no other"
        failure = NoValue(FAILED, "counts as a missing value that has failed")
        kind = replace(RESULT, no_value=NoValue(math.nan, blank), failure=failure)
    return {name: replace(kind, unit=spec.units.get(name, "")) for name in spec.outcomes}


def cost_kind(units: Mapping[str, str]) -> Number:
    return replace(AMOUNT, is_cost=True, unit=units.get("cost", ""))


def input_kinds(inputs: Iterable[Input], units: Mapping[str, str] | None = None) -> dict[str, Kind]:
    """How to read the column of each input."""
    return {
        item.name: Choice(item.values)
        if item.type == "categories"
        else Number(scale=max(abs(item.low), abs(item.high)), unit=(units or {}).get(item.name, ""))
        for item in inputs
    }


def knob_kinds(spec: Spec) -> dict[str, Kind]:
    """How to read the column of each knob, which is empty for the sources that lack it."""
    items = (knob.item for source in spec.sources for knob in source.knobs)
    return {n: replace(k, optional=True) for n, k in input_kinds(items, spec.units).items()}
