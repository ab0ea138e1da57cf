"""Arithmetic on names, as a tree. Only the operations listed here can ever be carried out."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

Node: TypeAlias = "float | str | Operation"
Form = dict[str, float]  # The weight of each name, and under "" the constant.

# By the names that a constraint uses, those in `math`, NumPy and torch alike.
FUNCTIONS = {
    **{name: name for name in ("sqrt", "exp", "log", "log10", "log2", "sin", "cos", "tan", "tanh")},
    **{name: name for name in ("asin", "acos", "atan", "abs")},
    **{"ln": "log", "min": "minimum", "max": "maximum"},
}
TAKE_SEVERAL = ("min", "max")
_OPERATORS = {"+": operator.add, "*": operator.mul, "/": operator.truediv, "**": operator.pow}
_BUILT_IN: dict[str, Callable[..., Any]] = {"abs": abs, "min": min, "max": max}


class Operation(NamedTuple):
    """An operator, applied from left to right, or a function."""

    name: str
    operands: tuple[Any, ...]


def apply(name: str, *operands: Node) -> Node:
    """An operation, or its result if all its operands are numbers."""
    if name == "/" and operands[-1] == 0:
        raise ValueError("divides by zero")
    if not all(isinstance(each, float) for each in operands):
        return Operation(name, operands)
    try:
        if name in _OPERATORS:
            return float(reduce(math.pow if name == "**" else _OPERATORS[name], operands))  # type: ignore[arg-type]
        return float((_BUILT_IN.get(name) or getattr(math, FUNCTIONS[name]))(*operands))
    except (OverflowError, ValueError):
        raise ValueError(f"has no finite value for {name!r} of {list(operands)}") from None


def evaluate(node: Node, values: Mapping[str, Any], library: Any) -> Any:
    """The value of a tree, given an array for each name and their `library`: NumPy or torch."""
    if isinstance(node, str):
        return values[node]
    if not isinstance(node, Operation):
        return 0 * next(iter(values.values())) + node
    operands = [evaluate(each, values, library) for each in node.operands]
    function = _OPERATORS.get(node.name) or getattr(library, FUNCTIONS[node.name])
    return reduce(function, operands) if len(operands) > 1 else function(*operands)


def leaves(node: Node) -> list[float | str]:
    """The numbers and names of a tree."""
    if isinstance(node, Operation):
        return [leaf for each in node.operands for leaf in leaves(each)]
    return [node]


def linear_form(node: Node) -> Form | None:
    """A tree as a weighted sum of its names, if it is one."""
    if not isinstance(node, Operation):
        return {node: 1.0} if isinstance(node, str) else {"": node}
    forms = [form for each in node.operands if (form := linear_form(each)) is not None]
    if len(forms) < len(node.operands):
        return None
    if node.name == "+":
        total: Form = {}
        for name, weight in (item for form in forms for item in form.items()):
            total[name] = total.get(name, 0.0) + weight
        return total
    if node.name == "*" and not any(forms[0]):
        forms.reverse()
    if node.name not in ("*", "/") or any(forms[1]):
        return None
    factor = forms[1][""] if node.name == "*" else 1 / forms[1][""]
    return {name: factor * weight for name, weight in forms[0].items()}
