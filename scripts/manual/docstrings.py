"""A Griffe extension for the ways in which our docstrings depart from Google's style."""

import re
from typing import Any

import griffe


class OurDocstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)
            text = re.sub(r"^\.\. math:: (.*)", r"$$\1$$", text, flags=re.M)
            shared = r"^    (\w+(?:, \w+)+): (.*(?:\n {8}.*)*)"
            obj.docstring.value = re.sub(shared, _one_entry_each, text, flags=re.M)


def _one_entry_each(found: re.Match[str]) -> str:
    """Of arguments that share a description, as in `q, seed: As for suggest.`"""
    return "\n".join(f"    {name}: {found[2]}" for name in found[1].split(", "))
