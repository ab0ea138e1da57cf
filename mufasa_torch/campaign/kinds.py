"""How the text in a table of runs is read, whether it comes from a file or through `tell`."""

import math
from collections.abc import Iterable
from dataclasses import replace

from mufasa_torch.campaign.specs import Input, Spec
from mufasa_torch.io.columns import Choice, Kind, NoValue, Number

_NOT_FINITE = [sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity")]

RESULT = Number(
    words=dict.fromkeys(["failed", *_NOT_FINITE], math.nan),
    no_value=NoValue(math.nan, "counts as a failed run"),
)
AMOUNT = Number(optional=True, words={"nan": None}, no_value=NoValue(None, "counts as empty"))


def result_kind(spec: Spec) -> Number:
    """How to read the column of each outcome."""
    if len(spec.outcomes) == 1:
        return RESULT
    return replace(RESULT, no_value=NoValue(math.nan, "counts as a missing value"))


def input_kinds(inputs: Iterable[Input]) -> dict[str, Kind]:
    """How to read the column of each input."""
    return {
        item.name: Choice(item.values)
        if item.type == "categories"
        else Number(scale=max(abs(item.low), abs(item.high)))
        for item in inputs
    }
