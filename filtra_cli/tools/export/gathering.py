"""Finding the modules of this package that some code needs, and that load without torch."""

import ast
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from filtra_cli.errors import FiltraError

PACKAGE = "filtra_cli"
_ROOT = Path(__file__).parents[2]
_LEFT_BEHIND = {"torch", "matplotlib"}


class _Imports(NamedTuple):
    """The dotted names that a module imports: as it loads, and only within a function."""

    eager: set[str]
    lazy: set[str]


def _file_of(module: str) -> Path | None:
    """The source file of one of our modules; `None` for another package's, or for a name within a module."""
    package, *parts = module.split(".")
    if package != PACKAGE or not parts:
        return None
    path = _ROOT.joinpath(*parts)
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if _exists_exactly(file)), None)


def _exists_exactly(file: Path) -> bool:
    """Some file systems ignore case, and would take the class `Runner` for the file runner.py."""
    return file.is_file() and file.name in [path.name for path in file.parent.iterdir()]


def _imported_names(node: ast.AST, in_function: bool = False) -> Iterator[tuple[str, bool]]:
    """Each name that is imported below a node, and whether that is within a function."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, in_function) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield str(node.module), in_function
        yield from ((f"{node.module}.{alias.name}", in_function) for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from _imported_names(child, in_function or isinstance(node, ast.FunctionDef))


def source_of(module: str) -> str:
    file = _file_of(module)
    assert file is not None
    return file.read_text("utf-8")


@cache
def _imports_of(module: str) -> _Imports:
    parent = module.rpartition(".")[0]
    imports = _Imports(eager={parent}, lazy=set())
    for name, in_function in _imported_names(ast.parse(source_of(module))):
        (imports.lazy if in_function else imports.eager).add(name)
    return imports


def _loaded_with(module: str) -> set[str]:
    """Our modules that importing this one loads, itself included."""
    loaded = set()
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in loaded and _file_of(name):
            loaded.add(name)
            waiting += _imports_of(name).eager
    return loaded


def _needs_package_left_behind(module: str) -> bool:
    return any(name.partition(".")[0] in _LEFT_BEHIND for name in _imports_of(module).eager)


def gather(roots: Iterable[str]) -> list[str]:
    """The modules that the roots load, and those that their functions import, unless these need torch or plots."""
    gathered = set().union(*map(_loaded_with, roots))
    for module in gathered:
        if _needs_package_left_behind(module):
            raise FiltraError(f"{module} imports torch or matplotlib, so it cannot be put in a bundle.")
    waiting = list(gathered)
    while waiting:
        for name in _imports_of(waiting.pop()).lazy:
            added = _loaded_with(name) - gathered
            if not any(map(_needs_package_left_behind, added)):
                gathered |= added
                waiting += added
    return sorted(gathered)


def packages_imported_by(modules: Iterable[str]) -> set[str]:
    """The top-level names of all that the modules import, as they load or later."""
    return {name.partition(".")[0] for module in modules for names in _imports_of(module) for name in names}
