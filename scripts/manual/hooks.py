"""MkDocs hooks that turn the repository's pages into a site that needs no network.

Pages link to each other, and to examples, by their paths in the repository, so that they read well
there too. Each such path gets a page here, and the links follow.
"""

import base64
import html
import json
import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import reference

ROOT = Path(__file__).resolve().parents[2]
DOCS, NOTEBOOKS = ROOT / "docs", ROOT / "notebooks"
LISTED = [*sorted((ROOT / "examples").glob("[!_]*")), DOCS / "summaries"]

_CODE_OR_LINK = re.compile(r"^```.*?^```|`[^`\n]*`|\]\((?!\w+:)([^)#\s]+)", re.M | re.S)
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_REMOTE = re.compile(r'<(?:script|img|link|iframe)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)')

log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"index.md": (ROOT / "README.md").read_text(encoding="utf-8")}
    pages |= {uri_of(path): _listing(path) for path in LISTED}
    pages |= reference.pages()
    for path in NOTEBOOKS.glob("*.ipynb"):
        pages[uri_of(path)] = "\n\n".join(_cells(path, files, config))
    for uri, text in pages.items():
        files.append(File.generated(config, uri, content=text))
    for fault in reference.faults():
        log.warning(fault)
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    uri = Path(page.file.src_uri)
    if uri.name == "reference.md":
        markdown = reference.with_links(markdown)
    folder = {"index.md": ROOT, "notebooks": NOTEBOOKS}.get(uri.parts[0], DOCS / uri.parent)

    def moved(found: re.Match[str]) -> str:
        if found[1] is None or not (target := (folder / found[1]).resolve()).exists():
            return found[0]  # MkDocs reports a link that leads nowhere.
        return "](" + Path(os.path.relpath(uri_of(target), uri.parent)).as_posix()

    return _CODE_OR_LINK.sub(moved, markdown)


def on_page_content(content: str, **_: object) -> str:
    """Formulas become MathML, which browsers draw by themselves."""

    def drawn(found: re.Match[str]) -> str:
        tag, latex = found[1], html.unescape(found[2])
        formula = convert(latex, display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{formula}</{tag}>'

    return _FORMULA.sub(drawn, content)


def on_post_page(output: str, page: Page, **_: object) -> str:
    for address in _REMOTE.findall(output):
        log.warning(f"{page.file.src_uri} would load {address} from the network.")
    return output


def uri_of(path: Path) -> str:
    """Where a path of the repository is in the site."""
    for listed in LISTED:
        if path.is_relative_to(listed):
            return f"listings/{listed.stem}.md"
    if path == ROOT / "README.md":
        return "index.md"
    if path.parent == NOTEBOOKS:
        return f"notebooks/{path.stem}.md"
    return Path(os.path.relpath(path, DOCS)).as_posix()


def _listing(path: Path) -> str:
    parts = ["---\nsearch: { exclude: true }\n---", f"# {path.relative_to(ROOT).as_posix()}"]
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.suffix in (".py", ".toml", ".csv", ".inp"):
            language = {".py": "python", ".toml": "toml"}.get(file.suffix, "text")
            parts += [f"## {file.name}", _fenced(file.read_text(encoding="utf-8"), language)]
    return "\n\n".join(parts)


def _cells(path: Path, files: Files, config: MkDocsConfig) -> Iterator[str]:
    """A notebook with its stored outputs as Markdown. Its pictures are added to `files`."""
    for at, cell in enumerate(json.loads(path.read_text(encoding="utf-8"))["cells"]):
        source = "".join(cell["source"])
        yield source if cell["cell_type"] == "markdown" else _fenced(source, "python")
        for number, output in enumerate(cell.get("outputs", [])):
            data = {kind: "".join(text) for kind, text in output.get("data", {}).items()}
            if "image/png" in data:
                name, picture = (
                    f"{path.stem}-{at}-{number}.png",
                    base64.b64decode(data["image/png"]),
                )
                files.append(File.generated(config, f"notebooks/{name}", content=picture))
                yield f"![The figure that this cell draws]({name})"
            elif "text/html" in data:
                table = re.sub(r"<table[^>]*>", "<table>", data["text/html"])
                yield f'<div class="output">{table}</div>'
            else:
                text = html.escape(data.get("text/plain") or "".join(output["text"]))
                yield f'<div class="output"><pre><code>{text}</code></pre></div>'


def _fenced(text: str, language: str) -> str:
    return f"```{language}\n{text.rstrip()}\n```"
