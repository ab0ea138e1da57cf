"""Telling a unit, such as the `MPa` of `stress (MPa)`, from a remark such as `std dev`."""

import re

from mufasa_torch.io.text import fold

CURRENCY = re.compile(r"[a-z]{0,2}\$|[€£¥₹₽₩円元]|usd|eur|gbp|jpy|chf|cny|inr|rub", re.IGNORECASE)
SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

_SCATTER = re.compile(
    r"(?<![^\W_])(std?|stde?v|stderr|sd|sem?|rsd|cv|dev(iation)?|sigma|σ|var(iance)?|err(or)?"
    r"|unc(ertainty)?|ci|scatter|spread)(?![^\W_])|±|\+/?-"
)
_AMOUNT = re.compile(r"([^\d\s+.,-]*)\s*([-+]?[.,]?\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?)\s*(\D.*)?")
_CLOCK = re.compile(r"(?:(\d+)(?:-| days?[,.]? ))?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_SPAN = re.compile(r"(\d+(?:\.\d+|,\d\d?)?) ?([a-z]+) ?")
_SYNONYMS = {
    "s": "secs?|seconds?",
    "min": "mins|minutes?",
    "h": "hrs?|hours?",
    "d": "days?",
    "%": "pct|percent",
    "c": "°c|deg ?c|celsius",
    "f": "°f|deg ?f|fahrenheit",
    "k": "kelvin",
    "°": "deg(rees?)?",
    "μm": "um|microns?",
    "in": "inch(es)?",
    "$": r"usd|us\$|dollars?",
    "€": "eur|euros?",
}
_FACTOR = re.compile(
    "|".join([*map(re.escape, _SYNONYMS), *_SYNONYMS.values(), CURRENCY.pattern])
    + r"""
    | [pnμumckg]? (m|g|s|a|k|n|j|w|v|l|pa|hz|mol|bar|wh|ah|ev|nm|ohm|ω|cal|rad|b) | [pnμum]f
    | (wt|vol|mol|at|mass)%? | t | dm | dl | dba? | hpa | atm | torr | mmhg | [km]?psi | ksi | ft
    | lbf?s? | oz | gal | btu | hp | rpm | pp[mb] | phr | c?p | cst | sccm | [lg]pm | cfm | mph
    | h(v|b|rc) | da | eq(uiv)? | cycles? | weeks? | years? | yr | cpu | gpu | core | node | per
    | [^\x00-\x7f]{1,3}
    """,
    re.VERBOSE,
)


def is_unit(text: str) -> bool:
    """Whether a text is a common unit, or a product or a quotient of such."""
    text = fold(text)
    factors = [each for each in re.split(r"[-−\s\d/*·.^_()\[\]{}]+", text) if each]
    if not factors:
        return text in ("", "-", "1")
    return not names_scatter(text) and all(map(_FACTOR.fullmatch, factors))


def names_scatter(text: str) -> bool:
    """Whether a heading speaks of a standard deviation, an error or the like."""
    return bool(_SCATTER.search(fold(text)))


def standard(unit: str) -> str:
    """What the common spellings of one unit share."""
    unit = re.sub(r"^(cpu|gpu|core|node)[ -]?", "", fold(unit))
    same = (symbol for symbol, others in _SYNONYMS.items() if re.fullmatch(others, unit))
    return next(same, re.sub(r"[\s^*·]", "", unit))


def split_unit(text: str) -> tuple[str, str]:
    """The number and the unit of `12 mm` or `$400`; the whole text and nothing for any other."""
    found = _AMOUNT.fullmatch(text)
    if not found or bool(found[1]) == bool(found[3]):
        return text, ""
    return found[2], found[1] or found[3]


def is_duration(text: str) -> bool:
    """Whether a text in lower case is like `1:30:00`, `2-01:30:00` (Slurm's) or `1 h 30 min`."""
    if _CLOCK.fullmatch(text):
        return True
    units = [standard(unit) for _, unit in _SPAN.findall(text)]
    return bool(units) and not _SPAN.sub("", text) and all(unit in SECONDS for unit in units)


def seconds(text: str) -> float:
    """The length of a duration. One with colons must have hours, minutes and seconds."""
    text = text.replace(",", ".")
    if clock := _CLOCK.fullmatch(text):
        parts = list(zip(clock.groups("0"), ("d", "h", "min", "s"), strict=True))
    else:
        parts = _SPAN.findall(text)
    return sum(float(count) * SECONDS[standard(unit)] for count, unit in parts)
