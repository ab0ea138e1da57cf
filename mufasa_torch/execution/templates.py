"""A solver's input files and arguments, with a run's values filled in by Jinja."""

import codecs
import re
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import StrictUndefined, TemplateSyntaxError, meta
from jinja2.sandbox import SandboxedEnvironment

from mufasa_torch.campaign.checks import listed

_MARK = re.compile(r"\{[{%]")
_UTF16 = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_BLOCK = 1 << 20


class Text:
    """A text with places for values. A value goes in as it is, and is never read as a template."""

    def __init__(self, text: str, where: str) -> None:
        self.where = where
        environment = SandboxedEnvironment(
            undefined=StrictUndefined,
            keep_trailing_newline=True,
            trim_blocks=True,  # A line with only {% ... %} must not leave a blank one in a deck.
            lstrip_blocks=True,
            newline_sequence="\r\n" if "\r\n" in text else "\n",
            comment_start_string="{##",  # Shell scripts have ${#name}.
            comment_end_string="##}",
        )
        try:
            self.names = meta.find_undeclared_variables(environment.parse(text))
            self.template = environment.from_string(text)
        except TemplateSyntaxError as error:
            raise ValueError(
                f"{where}, line {error.lineno}: {str(error.message).rstrip('.')}. Write a name "
                'with spaces as {{ inputs["a b"] }}, and put braces that are meant for the solver '
                "between {% raw %} and {% endraw %}."
            ) from None

    def check(self, known: Collection[str]) -> None:
        if unknown := sorted(self.names - {*known}):
            raise ValueError(
                f"{self.where} uses the unknown name {listed(unknown)}; the names are "
                f"{listed(known)}."
            )

    def fill(self, values: Mapping[str, Any]) -> str:
        try:
            return self.template.render(values)
        except Exception as error:  # An expression of the user's may raise anything.
            raise ValueError(f"{self.where} cannot be filled in: {error}.") from None


@dataclass(frozen=True)
class Template:
    """A file or folder to put in a run's folder, under `name`. Without `text` it is just copied."""

    path: Path
    name: Path
    text: Text | None = None
    encoding: str = "utf-8"

    def content(self, values: Mapping[str, Any]) -> bytes | None:
        if self.text is None:
            return None
        return self.text.fill(values).encode(self.encoding, "surrogateescape")

    def place(self, folder: Path, values: Mapping[str, Any]) -> None:
        target = folder / self.name
        if self.path.is_dir():
            target.mkdir(exist_ok=True)
            return
        if (content := self.content(values)) is None:
            shutil.copyfile(self.path, target)
        else:
            target.write_bytes(content)
        target.chmod(self.path.stat().st_mode | 0o200)


def read_templates(paths: Iterable[Path]) -> list[Template]:
    """Each file, and each folder with all that is in it, under its own last name."""
    templates: dict[Path, Template] = {}
    for path in paths:
        if Path(path.name) in templates:
            raise ValueError(f"Two templates are called {path.name!r}, and a run has one folder.")
        templates |= {each.name: each for each in _walk(path, Path(path.name))}
    return list(templates.values())


def _walk(path: Path, name: Path) -> Iterator[Template]:
    if not path.exists():
        raise ValueError(f"There is no template {path}.")
    if path.is_dir():
        yield Template(path, name)
        for inner in sorted(path.iterdir()):
            yield from _walk(inner, name / inner.name)
        return
    with path.open("rb") as file:
        data = file.read(_BLOCK)
        encoding = _UTF16.get(data[:2], "utf-8")
        is_binary = encoding == "utf-8" and b"\0" in data
        # Bytes of any other code page pass through unchanged.
        text = "" if is_binary else (data + file.read()).decode(encoding, "surrogateescape")
    yield Template(path, name, Text(text, str(path)) if _MARK.search(text) else None, encoding)
