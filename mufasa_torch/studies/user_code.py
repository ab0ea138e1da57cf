"""The source of a user's problem: read once, and then run as it was read, wherever that is.

Python imports a module once, so a Dask worker or a notebook would keep its first copy through any
edit. The source is sent, not the problem, because a user's functions need not be picklable.
"""

import ast
import hashlib
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, resolve_name, spec_from_file_location
from pathlib import Path
from types import CodeType
from typing import Any

from mufasa_torch.studies.errors import StudyError

_NEVER_THE_USERS = ("__main__", __name__.partition(".")[0])


@dataclass(frozen=True)
class SourceFile:
    """A module: its file and content, or a folder and None for a package without `__init__.py`."""

    path: str
    content: bytes | None

    def tree(self) -> ast.Module | None:
        """The statements that an import runs. None if there are none, or they do not parse."""
        try:
            tree = ast.parse(self.content or b"")
        except (SyntaxError, ValueError):
            return None  # Importing it gives the better error.
        tree.body = [node for node in tree.body if not _is_main_block(node)]
        return tree if tree.body else None


@dataclass(frozen=True)
class UserCode:
    """A problem's module, and those of the user's own that it imports.

    Attributes:
        folders: Where anything else that they import is looked for first.
        modules: The source of each, by its full name.
    """

    folders: tuple[str, ...]
    modules: dict[str, SourceFile]

    def digests(self) -> dict[str, str]:
        """A digest of each module's statements, which comments and layout do not change."""
        trees = {name: file.tree() for name, file in sorted(self.modules.items())}
        return {
            name: hashlib.sha256(ast.unparse(tree).encode()).hexdigest()
            for name, tree in trees.items()
            if tree
        }

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Make `import` give these sources, even where it has given others before."""
        if not all(self._is_current(sys.modules[n]) for n in self.modules if n in sys.modules):
            # All of them, since one that is unchanged may hold functions of one that is not.
            for name in self.modules:
                sys.modules.pop(name, None)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """What the import system asks of an entry of `sys.meta_path`."""
        file = self.modules.get(name)
        if file is None:
            return None
        loader = _Loader(name, file, self)
        if file.content is None:
            spec = ModuleSpec(name, loader, is_package=True)
            spec.submodule_search_locations = [file.path]
            return spec
        return spec_from_file_location(name, file.path, loader=loader)

    def _is_current(self, module: Any) -> bool:
        then = _loaded_with(module)
        return bool(then) and all(then.get(n, now) == now for n, now in self.modules.items())


class _Loader(SourceFileLoader):
    """Runs a source as it was read, and remembers the sources that it was read with."""

    def __init__(self, name: str, file: SourceFile, code: UserCode) -> None:
        super().__init__(name, file.path)
        self.content, self.code = file.content or b"", code

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.content, self.path)


def _loaded_with(module: Any) -> dict[str, SourceFile]:
    """The sources that a module was loaded or adopted with; none for any other module."""
    loader = getattr(getattr(module, "__spec__", None), "loader", None)
    return loader.code.modules if isinstance(loader, _Loader) else {}


def read_user_code(reference: str | None, home: Path) -> UserCode:
    """The sources behind `module:object`, for a config in `home`. Installed packages have none."""
    folders = [home, Path.cwd()]
    code = UserCode(tuple(map(str, folders)), {})
    if reference is None or ":" not in reference:
        return code
    top = re.split("[.:]", reference)[0]
    if file := _find(top, folders):
        if file.content is not None and _is_another(top, file):
            raise StudyError(f"rename {file.path}: another module {top!r} is already imported")
    else:
        folders += _folder_on_path(top)
    waiting = [reference.partition(":")[0]]
    while waiting:
        name = waiting.pop()
        parent = name.rpartition(".")[0]
        if name not in code.modules and (file := _locate(name, folders)):
            code.modules[name] = file
            waiting += _imports(name, file)
        if parent:
            waiting.append(parent)
    _adopt_imported(code)
    return code


def _locate(name: str, folders: Sequence[Path]) -> SourceFile | None:
    top = name.partition(".")[0]
    package = _find(top, folders)
    # What an earlier study has loaded can be replaced. A library that has the name cannot.
    if package is None or (_is_another(top, package) and not _loaded_with(sys.modules.get(top))):
        return None
    return _find(name, folders)


def _find(name: str, folders: Sequence[Path]) -> SourceFile | None:
    top = name.partition(".")[0]
    if top in _NEVER_THE_USERS:
        return None
    places = [folder.joinpath(*name.split(".")) for folder in folders]
    for place in places:
        for file in (place / "__init__.py", place.with_suffix(".py")):
            if file.is_file():
                return SourceFile(str(file), file.read_bytes())
    # A mere folder is a package only where no real one has its name.
    if name == top and getattr(PathFinder.find_spec(top), "origin", None):
        return None
    return next((SourceFile(str(place), None) for place in places if place.is_dir()), None)


def _is_another(name: str, file: SourceFile) -> bool:
    """Whether this name has been imported, and from elsewhere."""
    if name not in sys.modules:
        return name in sys.builtin_module_names
    loaded = getattr(sys.modules[name], "__file__", None)
    if loaded is None or file.content is None:
        return loaded is not None or file.content is not None
    return Path(loaded).resolve() != Path(file.path).resolve()


def _folder_on_path(top: str) -> list[Path]:
    """The folder that `import` finds a module in, unless packages are installed there."""
    with suppress(ValueError):  # A module that was made in memory.
        spec = None if top in sys.stdlib_module_names else find_spec(top)
        if spec and (places := list(spec.submodule_search_locations or [spec.origin or ""])):
            folder = Path(places[0]).parent
            return [] if any(folder.glob("*.dist-info")) else [folder]
    return []


def _imports(name: str, file: SourceFile) -> Iterator[str]:
    """The names in a module's import statements, within functions too, that could be modules."""
    package = name if Path(file.path).name == "__init__.py" else name.rpartition(".")[0]
    tree = file.tree()
    for node in ast.walk(tree) if tree else ():
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):  # A relative import outside a package.
                base = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _adopt_imported(code: UserCode) -> None:
    """Keep the modules that the caller has imported, and perhaps set up, until they are edited."""
    for name, file in code.modules.items():
        spec = getattr(sys.modules.get(name), "__spec__", None)
        if spec is None or isinstance(spec.loader, _Loader):
            continue
        compiled = Path(spec.cached or file.path)
        if not compiled.exists() or compiled.stat().st_mtime >= Path(file.path).stat().st_mtime:
            spec.loader = _Loader(name, file, code)


def _is_main_block(node: ast.stmt) -> bool:
    is_plain_if = isinstance(node, ast.If) and not node.orelse
    return is_plain_if and ast.unparse(node).startswith("if __name__ == '__main__':")
