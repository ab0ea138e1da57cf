"""Constraints as people write them, such as `a + b <= 2 * c`. The text is parsed, not evaluated.

constraint = sum (comparison sum)+
sum        = product (("+" | "-") product)*
product    = factor (("*" | "/") factor)*
factor     = number | name | ("+" | "-") factor | "(" sum ")"
"""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mufasa_torch.campaign.limits import MAX_CONSTRAINT_LENGTH, MAX_CONSTRAINTS, check_limit

# The sign with which the left side exceeds the right.
_COMPARISONS = {">=": 1, ">": 1, "≥": 1, "<=": -1, "<": -1, "≤": -1, "==": 0, "=": 0}
_PATTERNS = {
    "number": re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"),
    "symbol": re.compile(r"[<>=]=?|\*\*|[-+*/()^≤≥]"),
    "name": re.compile(r"`[^`]+`|[^\W\d]\w*( \w+)*"),
}

Form = dict[str, float]  # The weight of each name, and under "" the constant.


@dataclass(frozen=True)
class Linear:
    """`sum(weight * value) >= limit`, or `== limit`, with the text that it came from."""

    text: str
    weights: dict[str, float]
    limit: float
    is_equality: bool


class _Token(NamedTuple):
    kind: str
    text: str


def parse_constraints(texts: Any, argument: str, names: Collection[str]) -> list[Linear]:
    """Read a list of texts, or one. A chain such as `1 <= a <= 2` gives several constraints.

    Args:
        texts: What the user gave.
        argument: Its name, for errors.
        names: Those that are known. Any other that is more than words needs backticks.
    """
    texts = [] if texts is None else [texts] if isinstance(texts, str) else texts
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"{argument} must be a list of texts, like ['a <= 1'], not {texts!r}.")
    check_limit(len(texts), MAX_CONSTRAINTS, argument)
    constraints: list[Linear] = []
    for text in dict.fromkeys(texts):
        check_limit(len(text), MAX_CONSTRAINT_LENGTH, "characters in a constraint")
        try:
            constraints += _Parser(list(_tokens(text, names))).constraint(text)
        except RecursionError:
            raise refusal(text, "is nested too deeply") from None
        except ValueError as error:
            raise refusal(text, str(error)) from None
    return constraints


def refusal(text: str, cause: str) -> ValueError:
    return ValueError(f"The constraint {text if len(text) < 200 else text[:60] + '...'!r} {cause}.")


def _tokens(text: str, names: Collection[str]) -> Iterator[_Token]:
    while text := text.lstrip():
        found = [_Token(kind, m[0]) for kind, rule in _PATTERNS.items() if (m := rule.match(text))]
        found += [_Token("name", name) for name in names if text.startswith(name)]
        if not found:
            raise ValueError(f"has {text[0]!r}, which only a name in `backticks` may hold")
        kind, spelled = max(found, key=lambda token: len(token.text))
        text = text[len(spelled) :]
        yield _Token(kind, spelled.strip("`"))


class _Parser:
    """A method for each line of the grammar."""

    def __init__(self, tokens: list[_Token]) -> None:
        self.left = [_Token("end", ""), *reversed(tokens)]

    def constraint(self, text: str) -> list[Linear]:
        constraints, left = [], self.sum()
        while comparison := self._take(*_COMPARISONS):
            right, sign = self.sum(), _COMPARISONS[comparison]
            excess = _scaled(_added(left, _scaled(right, -1)), sign or 1)
            if not all(map(math.isfinite, excess.values())):
                raise ValueError("has a number that is too large")
            weights = {name: weight for name, weight in excess.items() if name and weight}
            if not weights:
                raise ValueError("depends on no name")
            constraints.append(Linear(text, weights, -excess.get("", 0.0), is_equality=not sign))
            left = right
        if self.left[-1].kind != "end":
            raise self._expected("one of + - * / <= >= ==")
        if not constraints:
            raise ValueError("needs a comparison: <=, >= or ==")
        return constraints

    def sum(self) -> Form:
        total = self.product()
        while sign := self._take("+", "-"):
            total = _added(total, _scaled(self.product(), -1 if sign == "-" else 1))
        return total

    def product(self) -> Form:
        result = self.factor()
        while operator := self._take("*", "/", "**", "^", "("):
            if operator not in ("*", "/"):
                what = "a function" if operator == "(" else "a power"
                raise ValueError(f"is not linear: it has {what}")
            other = self.factor()
            if operator == "*" and not any(result):
                result, other = other, result
            if any(other):
                raise ValueError("is not linear: a name can only be scaled by a number")
            if operator == "/" and other[""] == 0:
                raise ValueError("divides by zero")
            result = _scaled(result, other[""] if operator == "*" else 1 / other[""])
        return result

    def factor(self) -> Form:
        if sign := self._take("+", "-"):
            return _scaled(self.factor(), -1 if sign == "-" else 1)
        if self._take("("):
            inner = self.sum()
            if not self._take(")"):
                raise self._expected("')'")
            return inner
        if self.left[-1].kind not in ("number", "name"):
            raise self._expected("a number or a name")
        kind, text = self.left.pop()
        return {"": float(text)} if kind == "number" else {text: 1.0}

    def _take(self, *symbols: str) -> str:
        kind, text = self.left[-1]
        return self.left.pop().text if kind == "symbol" and text in symbols else ""

    def _expected(self, what: str) -> ValueError:
        kind, text = self.left[-1]
        return ValueError(f"{'ends' if kind == 'end' else f'has {text!r}'} where {what} is due")


def _scaled(form: Form, factor: float) -> Form:
    return {name: factor * weight for name, weight in form.items()}


def _added(first: Form, second: Form) -> Form:
    return {name: first.get(name, 0.0) + second.get(name, 0.0) for name in first | second}
