"""Each floor of the package imports only from those below it."""

import ast
import graphlib

from helpers import ROOT

from filtra_cli.config.tasks import TASKS

PACKAGE = ROOT / "filtra_cli"
FLOORS = [
    "__main__",
    "cli",
    "checks figures bench report",
    "training",
    "inference export",
    "runs",
    "tasks",
    "models data",
    "machine drawing",
    "nn instances",
    "symmetry",
    "config",
    "files text",
    "errors limits notices",
]
HEIGHT = {name: -number for number, floor in enumerate(FLOORS) for name in floor.split()}
# The package's own __init__ is its public face, which imports when it is called.
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imports(tree):
    """Our modules that one imports, at its top or inside a function."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name[11:] for alias in node.names if alias.name.startswith("filtra_cli.")}
        elif isinstance(node, ast.ImportFrom) and f"{node.module}.".startswith("filtra_cli."):
            names = [f"{node.module}.{alias.name}"[11:] for alias in node.names]
            found |= {name if name in MODULES else node.module[11:] for name in names}
    return found - {""}


def test_imports_lead_downwards():
    edges = {(name.split(".")[0], other.split(".")[0]) for name, tree in MODULES.items() for other in imports(tree)}
    assert ("training", "tasks") in edges
    assert not {(upper, lower) for upper, lower in edges if upper != lower and HEIGHT[upper] <= HEIGHT[lower]}


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({name: imports(tree) for name, tree in MODULES.items()}).static_order()
    assert set(order) == set(MODULES)


def test_nothing_compares_a_tasks_name():
    def names_a_task(tree):
        tests = [node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.MatchValue)]
        return any(isinstance(node, ast.Constant) and node.value in TASKS for test in tests for node in ast.walk(test))

    assert names_a_task(ast.parse("config.task in ('classify',)"))
    assert not [name for name, tree in MODULES.items() if names_a_task(tree)]


def test_nothing_asks_which_kind_of_label_or_task_it_has():
    kinds = {
        node.name
        for name, tree in MODULES.items()
        if name.startswith(("data.labels.", "tasks."))
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    }

    def asks(tree):
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        tests = [node for node in calls if getattr(node.func, "id", "") in ("isinstance", "issubclass")]
        tests += [node for node in ast.walk(tree) if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Is)]
        return any(isinstance(node, ast.Name) and node.id in kinds for test in tests for node in ast.walk(test))

    assert asks(ast.parse("isinstance(kind, Masks)")) and asks(ast.parse("task.kind is Classes"))
    assert not [name for name, tree in MODULES.items() if asks(tree)]
