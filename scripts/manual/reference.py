"""The reference pages, from the docstrings, the commands and the keys of a study file.

docs/reference.md says what is public: each of its tables becomes a page, with the names of the
first column and the members of the last.
"""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import griffe
import typer
from typer.main import get_command

from docstrings import OurDocstrings
from mufasa_torch.campaign.files.settings import COMMAND_KEYS, OPTIONAL_KEYS, REQUIRED_KEYS
from mufasa_torch.campaign.specs import SOURCE_KEYS
from mufasa_torch.cli import app
from mufasa_torch.studies.config import Config

ROOT = Path(__file__).resolve().parents[2]
# The packages whose exports are public. A name goes by the first that has it.
PACKAGES = ("", ".optim", ".models", ".campaign.files", ".studies", ".problems", ".plots")
# The classes of which every member is public. The others have members that serve the library.
WHOLLY_PUBLIC = ("Campaign", "MuFASa")
# The keys of a study file that are no argument of `Campaign`, or another kind of value there.
FILE_KEYS = {
    "candidates": "The path of a table with a pool to choose from, relative to the study file.",
    "columns": "The heading in the table of any input, outcome, optional column or `source`.",
    "encoding": 'The code page of tables that are not Unicode, such as `"shift-jis"`.',
}


class Entry(NamedTuple):
    section: str
    members: list[str]


@cache
def exports() -> dict[str, Any]:
    """Griffe's object for each public name."""
    extensions = griffe.load_extensions(OurDocstrings)
    top = griffe.load("mufasa_torch", search_paths=[ROOT], extensions=extensions)
    modules = [top[name[1:]] if name else top for name in PACKAGES]
    return {str(name): module[str(name)] for module in modules[::-1] for name in module.exports}


def entries() -> dict[str, Entry]:
    found, section = {}, ""
    for line in (ROOT / "docs" / "reference.md").read_text(encoding="utf-8").splitlines():
        if line.startswith("## "):
            section = line[3:]
        elif line.startswith("| `"):
            names, _, *members = (re.findall(r"`(\w+)`", each) for each in line.split("|")[1:-1])
            found |= dict.fromkeys(names, Entry(section, members[0] if members else []))
    return found


def pages() -> dict[str, str]:
    made = {"api/commands.md": _commands(), "api/study-file.md": _study_file()}
    for name, (section, members) in entries().items():
        if name in exports():
            uri, path = f"api/{section.lower().replace(' ', '-')}.md", exports()[name].path
            made.setdefault(uri, f"# {section}\n")
            made[uri] += f"\n::: {path}\n    options:\n      members: {members or 'false'}\n"
    return made


def with_links(markdown: str) -> str:
    """A page in which each public name leads to its entry."""

    def linked(found: re.Match[str]) -> str:
        return f"[{found[0]}][{exports()[found[1]].path}]" if found[1] in exports() else found[0]

    return re.sub(r"`(\w+)`", linked, markdown)


def faults() -> Iterator[str]:
    """What is public and not documented."""
    listed = entries()
    for name in sorted(listed.keys() ^ exports().keys()):
        yield f"{name} must be both exported and in docs/reference.md, or neither."
    for name in sorted(listed.keys() & exports().keys()):
        export, members = exports()[name], listed[name].members
        yield from _docstring_faults(export, needs_example=export.parent.name == "mufasa_torch")
        known = export.all_members if export.is_class else {}
        for member in members:
            if member in known:
                yield from _docstring_faults(known[member])
            else:
                yield f"{name} has no member {member}."
        for member, each in known.items() if name in WHOLLY_PUBLIC else ():
            is_method = each.is_function or "property" in each.labels
            if is_method and not member.startswith("_") and member not in members:
                yield f"{name}.{member} is not in docs/reference.md."
    for key, meaning in _keys().items():
        if not meaning:
            yield f"The study file's key {key} has no description."
    studies = (ROOT / "docs" / "studies.md").read_text(encoding="utf-8")
    for key in Config.model_fields:
        if not re.search(rf"`\[?{key}\b", studies):
            yield f"The config's key {key} is not in docs/studies.md."


def _docstring_faults(thing: Any, needs_example: bool = False) -> Iterator[str]:
    if not thing.docstring:
        yield f"{thing.path} has no docstring."
        return
    if needs_example and ">>>" not in thing.docstring.value:
        yield f"The docstring of {thing.path} has no example."
    is_error = thing.name.endswith(("Error", "Warning"))
    if thing.is_module or thing.is_attribute or is_error or thing.parent.is_class:
        return
    # A class that takes its constructor from another has that one's arguments.
    if thing.is_function or "__init__" in thing.members:
        for each in thing.parameters:
            if each.name != "self" and not re.search(rf"\b{each.name}\b", thing.docstring.value):
                yield f"The docstring of {thing.path} does not name its argument {each.name}."


def _arguments(name: str) -> dict[str, str]:
    sections = exports()[name].docstring.parse("google", warnings=False)
    listed = next(each.value for each in sections if each.kind.value == "parameters")
    return {each.name: " ".join(each.description.split()) for each in listed}


def _keys() -> dict[str, str]:
    """The meaning of each key of a study file, or nothing where none is known."""
    campaign, command = _arguments("Campaign") | FILE_KEYS, _arguments("Command")
    keys = {key: campaign.get(key, "") for key in (*REQUIRED_KEYS, *OPTIONAL_KEYS)}
    for key in SOURCE_KEYS:
        keys[f"sources.NAME.{key}"] = "See `sources`." if key in campaign["sources"] else ""
    return keys | {f"sources.NAME.{key}": command.get(key, "") for key in COMMAND_KEYS}


def _study_file() -> str:
    lines = [
        "# The study file\n",
        "These are all its keys. They are the arguments of [`Campaign`][mufasa_torch.Campaign] and",
        "[`Command`][mufasa_torch.Command], whose values are shown as in Python. In TOML, write",
        "`{ low = 1, high = 9 }` for a mapping and `[1, 9]` for a pair, as in",
        "[this example](../files.md#the-study-file).\n",
    ]
    for key, meaning in _keys().items():
        lines.append(f"- **`{key}`**{' (required)' * (key in REQUIRED_KEYS)}: {meaning}")
    return "\n".join(lines)


def _commands() -> str:
    lines = ["# Commands\n", "`mufasa --version` prints the version."]
    group: Any = get_command(app)
    for name, command in group.commands.items():
        usage = " ".join(command.collect_usage_pieces(typer.Context(command)))
        lines += [f"\n## mufasa {name}\n", f"```sh\nmufasa {name} {usage}\n```\n", command.help]
        lines += ["\n| argument | meaning | default |", "|---|---|---|"]
        for each in command.params:
            is_option = each.param_type_name == "option"
            flags = [*each.opts, *each.secondary_opts] if is_option else [each.name]
            names = ", ".join(f"`{flag}`" for flag in flags)
            if is_option and each.metavar:
                names += f" `{each.metavar}`"
            has_default = each.default is not None and not isinstance(each.default, bool)
            lines.append(f"| {names} | {each.help or ''} | {each.default if has_default else ''} |")
    return "\n".join(lines)
