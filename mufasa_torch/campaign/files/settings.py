"""The keys of a study file, and the slips that people make in typing them."""

import codecs
import re
from collections.abc import Iterator, Mapping
from typing import Any

from mufasa_torch.campaign.checks import check_keys
from mufasa_torch.campaign.specs import SOURCE_KEYS
from mufasa_torch.io.text import fold, listing

REQUIRED_KEYS = ("goal", "target", "inputs", "sources")
_CONSTRAINT_KEYS = ("outcome_constraints", "input_constraints", "reference_point")
SPEC_KEYS = (*_CONSTRAINT_KEYS, "threshold", "warp", "units", "title")
OPTIONAL_KEYS = ("response", "candidates", "seed", "columns", "encoding", *SPEC_KEYS)
COMMAND_KEYS = ("command", "templates", "results", "timeout", "resources")

# What people take for a setting of the study, and would not call a source.
_OPTION = re.compile(
    r"((max|n|num|total|remaining|random)[ _-]?)?"
    r"(budget|seed|tolerance|iter(ation)?s?|runs|trials|evals|workers|batch([ _-]?size)?|timeout)"
    r"|q|(max|total)[ _-]?cost"
)


def check_settings(settings: Mapping[str, Any]) -> None:
    """Refuse unknown and missing keys, and those that TOML has put into the section above them."""
    known = (*REQUIRED_KEYS, *OPTIONAL_KEYS)
    if unknown := [key for key in settings if key not in known]:
        raise ValueError(f"unknown key {listing(unknown)}; the keys are {listing(known)}")
    if missing := [key for key in REQUIRED_KEYS if key not in settings]:
        misplaced = any(missing[0] in content for _, content in _sections(settings))
        hint = "; in TOML it must come before the first [section]" if misplaced else ""
        raise ValueError(f"has no key {listing(missing)}{hint}")
    for section, content in _sections(settings):
        for key, value in content.items():
            if cause := _misplacement(section, key, value, settings):
                raise ValueError(cause)
    if not isinstance(settings.get("candidates", ""), str):
        raise ValueError('candidates must be the path of a table, like "candidates.csv"')
    try:
        b"a,1".decode(codecs.lookup(settings.get("encoding", "utf-8")).name, "replace")
    except (LookupError, TypeError):
        cause = f"{settings['encoding']!r} is not known"
        raise ValueError(f'the encoding {cause}; write one like "windows-1251"') from None


def split_sources(sources: Any) -> tuple[Any, dict[str, dict[str, Any]]]:
    """The sources as `Campaign` takes them, and for each that has any, its `COMMAND_KEYS`."""
    if not isinstance(sources, dict):
        return sources, {}
    plain, commands = dict(sources), {}
    for name, table in sources.items():
        if isinstance(table, dict):
            check_keys(table, f"Source {name!r}", (), (*SOURCE_KEYS, *COMMAND_KEYS))
            plain[name] = {key: value for key, value in table.items() if key in SOURCE_KEYS}
            if command := {key: value for key, value in table.items() if key in COMMAND_KEYS}:
                commands[name] = command
    return plain, commands


def plain_goal(goal: Any) -> Any:
    """A goal, or a table of them, in lower case and American spelling."""
    if isinstance(goal, dict):
        return {name: plain_goal(each) for name, each in goal.items()}
    return re.sub("(?<=imi)se$", "ze", fold(goal)) if isinstance(goal, str) else goal


def as_toml(message: str) -> str:
    """A message whose examples are in Python, with those in TOML."""

    def table(found: re.Match[str]) -> str:
        text = re.sub(r"'([^']*)': ", lambda key: f"{toml_key(key[1])} = ", found[0])
        return re.sub(r"\(([-\d., ]+)\)", r"[\1]", text)

    return re.sub(r"\{'.*\}", table, message).replace("(low, high)", "[low, high]")


def toml_key(name: str) -> str:
    """A name as it is written before `=`."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_text(name)


def toml_text(text: str) -> str:
    return '"' + " ".join(text.replace("\\", "\\\\").replace('"', '\\"').split()) + '"'


def _sections(settings: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, content in settings.items():
        if isinstance(content, dict):
            yield name, content
            if name in ("inputs", "sources"):
                yield from ((f"{name}.{n}", c) for n, c in content.items() if isinstance(c, dict))


def _misplacement(section: str, key: str, value: Any, settings: Mapping[str, Any]) -> str:
    """Why a key does not belong in its section. An input or a source may be called `seed`."""
    move = f"{key} must come before [{section}] and any other section"
    if key in _CONSTRAINT_KEYS:
        return move
    if section == "sources" and key != settings["target"] and not isinstance(value, dict):
        source = f"if it is a source, write {toml_key(key)} = {{ cost = {value!r} }}"
        if key in OPTIONAL_KEYS:
            return f"{move}; {source}" if isinstance(value, int | float) else move
        if _OPTION.fullmatch(fold(key)):
            return f"{key} is no key of a study file, and would count as a source; {source}"
    is_of_names = section in ("units", "columns", "goal", "warp") and isinstance(value, str)
    is_name = is_of_names or section == "reference_point" or isinstance(value, dict | list)
    return move if key in OPTIONAL_KEYS and not is_name and section != "sources" else ""
