"""Responses that are no results: a solver's code for a failure, or a run that has diverged.

Size alone cannot show this, since a true optimum may be sharp and a true tail heavy. So a value is
wild only if it is spelled like a code and lies far from the others, or is absurdly far from them.
This takes no model, and is judged anew from all the responses, so later results can clear one.
"""

import math
import re
from array import array
from collections import defaultdict
from collections.abc import Hashable, Sequence

# The ends of integer and float types, and the fill values of well logs, NetCDF and Surfer.
_FILL_VALUES = (
    *(2.0**bits - less for bits in (15, 16, 31, 32, 63, 64) for less in (0, 1)),
    *(999.25, 3.4028235e38, 9.96921e36, 1.70141e38, 1.797693e308),
)
# How any code begins in scientific notation, which clears nearly all results at a glance.
_OPENINGS = {f"{code:.6e}"[:4] for code in (*_FILL_VALUES, 1, 99, 999)}
# How many times the largest of the others a value must be. Round numbers are often true.
_CODE_RATIO = 3.0
_ROUND_RATIO = 1e3
_SMALLEST_ROUND = 1e6
_DIVERGED_DECADES = 7.0
_FEWEST_BEFORE_DIVERGED = 4


def find_wild(responses: Sequence[float], sources: Sequence[Hashable]) -> list[int]:
    """The positions of the wild ones among finite responses, each judged within its source."""
    by_source: dict[Hashable, list[float]] = defaultdict(list)
    for y, source in zip(responses, sources, strict=True):
        by_source[source].append(y)
    ratios = {y: ratio for y in responses if (ratio := _needed_ratio(y)) is not None}
    everyone = _undiverged(set(responses) - ratios.keys())
    wild = {source: _wild_values(own, everyone, ratios) for source, own in by_source.items()}
    return [at for at, (y, s) in enumerate(zip(responses, sources, strict=True)) if y in wild[s]]


def _wild_values(own: list[float], everyone: set[float], ratios: dict[float, float]) -> set[float]:
    """The wild ones among a source's values, given the plainly sound values of all sources.

    `ratios` has the `_needed_ratio` of each value that looks like a code.
    """
    plain = set(own) - ratios.keys()
    sound = plain & everyone
    # A source with few results is held to the others' scale, once it has shown that it shares it.
    if len(plain) > _FEWEST_BEFORE_DIVERGED or not any(sound):
        sound |= _undiverged(plain)
    wild = plain - sound
    others = sound if len(sound) > 1 else sound | everyone
    if not others:
        return wild
    low, high = min(others), max(others)
    # From the smallest up, so that a series of round values vouches for its next member.
    for y in sorted(dict.fromkeys(filter(ratios.__contains__, own)), key=abs):
        ratio = ratios[y]
        alone_in_sign = ratio == _CODE_RATIO and y < 0 <= low and len(others) > 2
        if alone_in_sign or abs(y) > ratio * max(-low, high):
            wild.add(y)
        else:
            low, high = min(low, y), max(high, y)
    return wild


def _needed_ratio(y: float) -> float | None:
    """How far out a value that looks like a code has to be. None for any other value."""
    size = abs(y)
    # A code may have passed through single precision, which keeps seven digits of it.
    short = f"{size:.6e}"
    if short[:4] not in _OPENINGS:
        return None
    is_short = size in (float(short), array("f", [float(short)])[0])
    digits = short.partition("e")[0].replace(".", "").rstrip("0") if is_short else ""
    # 99 and 99.9 are common as percentages.
    if (re.fullmatch("9{3,}", digits) and size >= 999) or y in (-99, -99.9, -99.99):
        return _CODE_RATIO
    if size == round(size) and re.fullmatch("9{7,}", f"{size:.0f}"):
        return _CODE_RATIO
    if any(size == fill or (fill > 1e9 and abs(size / fill - 1) < 3e-6) for fill in _FILL_VALUES):
        return _CODE_RATIO
    return _ROUND_RATIO if digits == "1" and size >= _SMALLEST_ROUND else None


def _undiverged(values: set[float]) -> set[float]:
    """The values below a gap in magnitude that no tail of the smaller ones explains."""
    if max(map(abs, values), default=0.0) < 10**_DIVERGED_DECADES:
        return values
    sizes = sorted({math.log10(abs(y)) for y in values if y})
    for count in range(max(_FEWEST_BEFORE_DIVERGED, len(sizes) // 2), len(sizes)):
        # From 1 at the least: beside the dust of rounding, any peak would be far out.
        gap = sizes[count] - max(sizes[count - 1], 0.0)
        if gap > max(_DIVERGED_DECADES, 4 * (sizes[count - 1] - sizes[count // 2 - 1])):
            return {y for y in values if not y or math.log10(abs(y)) < sizes[count]}
    return values
