"""Constraints as people write them, such as `a + b <= 2 * c`. The text is parsed, not evaluated.

constraint = sum (comparison sum)+
sum        = product (("+" | "-") product)*
product    = factor (("*" | "/") factor)*
factor     = ("+" | "-") factor | atom (("**" | "^") factor)?
atom       = number | name | function "(" sum ("," sum)* ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

from mufasa_torch.campaign.checks import listed
from mufasa_torch.campaign.expressions import (
    FUNCTIONS,
    TAKE_SEVERAL,
    Node,
    apply,
    evaluate,
    leaves,
    linear_form,
)
from mufasa_torch.campaign.limits import MAX_CONSTRAINT_LENGTH, MAX_CONSTRAINTS, check_limit

# The sign with which the left side exceeds the right.
_COMPARISONS = {">=": 1, ">": 1, "≥": 1, "<=": -1, "<": -1, "≤": -1, "==": 0, "=": 0}
_PATTERNS = {
    "number": re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"),
    "symbol": re.compile(r"[<>=]=?|\*\*|[-+*/()^≤≥,]"),
    "name": re.compile(r"`[^`]+`|[^\W\d]\w*( \w+)*"),
}


@dataclass(frozen=True)
class Linear:
    """`sum(weight * value) >= limit`, or `== limit`, with the text that it came from."""

    text: str
    weights: dict[str, float]
    limit: float
    is_equality: bool

    @property
    def names(self) -> list[str]:
        return list(self.weights)

    def as_nonlinear(self) -> "Nonlinear":
        terms = (apply("*", weight, name) for name, weight in self.weights.items())
        return Nonlinear(self.text, apply("+", 0.0, *terms), self.limit)


@dataclass(frozen=True)
class Nonlinear:
    """`greater >= lesser`, with the text that it came from."""

    text: str
    greater: Node
    lesser: Node
    is_equality: ClassVar[Literal[False]] = False

    @property
    def names(self) -> list[str]:
        found = leaves(self.greater) + leaves(self.lesser)
        return list(dict.fromkeys(leaf for leaf in found if isinstance(leaf, str)))

    def margin(self, values: Mapping[str, Any], library: Any, rounding: float) -> Any:
        """What is not negative where it is met, but for this share of `rounding` in each side."""
        greater, lesser = (evaluate(side, values, library) for side in (self.greater, self.lesser))
        return greater - lesser + rounding * (abs(greater) + abs(lesser))


class _Token(NamedTuple):
    kind: str
    text: str


def parse_constraints(texts: Any, argument: str, names: Collection[str]) -> list[Linear]:
    """As `parse_any_constraints`, where only linear ones will do."""
    linear = []
    for constraint in parse_any_constraints(texts, argument, names):
        if isinstance(constraint, Nonlinear):
            raise refusal(constraint.text, "is not linear: a name can only be scaled by a number")
        linear.append(constraint)
    return linear


def parse_any_constraints(
    texts: Any, argument: str, names: Collection[str]
) -> list[Linear | Nonlinear]:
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
    constraints: list[Linear | Nonlinear] = []
    for text in dict.fromkeys(texts):
        check_limit(len(text), MAX_CONSTRAINT_LENGTH, "characters in a constraint")
        try:
            constraints += _Parser(list(_tokens(text, names)), names).constraint(text)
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

    def __init__(self, tokens: list[_Token], names: Collection[str]) -> None:
        self.left, self.names = [_Token("end", ""), *reversed(tokens)], names

    def constraint(self, text: str) -> list[Linear | Nonlinear]:
        constraints, left = [], self.sum()
        while comparison := self._take(*_COMPARISONS):
            right = self.sum()
            constraints.append(_compared(text, left, right, _COMPARISONS[comparison]))
            left = right
        if self.left[-1].kind != "end":
            raise self._expected("one of + - * / ** <= >= ==")
        if not constraints:
            raise ValueError("needs a comparison: <=, >= or ==")
        return constraints

    def sum(self) -> Node:
        terms = [self.product()]
        while sign := self._take("+", "-"):
            terms.append(_signed(sign, self.product()))
        return apply("+", *terms) if len(terms) > 1 else terms[0]

    def product(self) -> Node:
        result = self.factor()
        while operator := self._take("*", "/"):
            result = apply(operator, result, self.factor())
        return result

    def factor(self) -> Node:
        if sign := self._take("+", "-"):
            return _signed(sign, self.factor())
        base = self.atom()
        return apply("**", base, self.factor()) if self._take("**", "^") else base

    def atom(self) -> Node:
        if self._take("("):
            return self._closed(self.sum())
        if self.left[-1].kind not in ("number", "name"):
            raise self._expected("a number or a name")
        kind, text = self.left.pop()
        if kind == "number":
            return float(text)
        if not self._take("("):
            return math.pi if text in ("pi", "π") and text not in self.names else text
        if text not in FUNCTIONS:
            raise ValueError(f"calls {text!r}, and the functions are {listed(FUNCTIONS)}")
        operands = [self.sum()]
        while self._take(","):
            operands.append(self.sum())
        if (len(operands) > 1) != (text in TAKE_SEVERAL):
            raise ValueError(f"gives {text!r} the wrong number of arguments")
        return self._closed(apply(text, *operands))

    def _closed(self, inner: Node) -> Node:
        if not self._take(")"):
            raise self._expected("')'")
        return inner

    def _take(self, *symbols: str) -> str:
        kind, text = self.left[-1]
        return self.left.pop().text if kind == "symbol" and text in symbols else ""

    def _expected(self, what: str) -> ValueError:
        kind, text = self.left[-1]
        return ValueError(f"{'ends' if kind == 'end' else f'has {text!r}'} where {what} is due")


def _signed(sign: str, node: Node) -> Node:
    return apply("*", -1.0, node) if sign == "-" else node


def _compared(text: str, left: Node, right: Node, sign: int) -> Linear | Nonlinear:
    greater, lesser = (right, left) if sign < 0 else (left, right)
    excess = apply("+", greater, _signed("-", lesser))
    form = linear_form(excess)
    numbers = [leaf for leaf in leaves(excess) if not isinstance(leaf, str)]
    if not all(map(math.isfinite, [*numbers, *(form or {}).values()])):
        raise ValueError("has a number that is too large")
    if form is None and not sign:
        raise ValueError(
            "is not linear, and so cannot be an equality. Give a band, like '11.9 <= a * b <= 12.1'"
        )
    if form is None:
        return Nonlinear(text, greater, lesser)
    if not (weights := {name: weight for name, weight in form.items() if name and weight}):
        raise ValueError("depends on no name")
    return Linear(text, weights, -form.get("", 0.0), is_equality=not sign)
