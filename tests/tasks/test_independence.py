"""No code outside a task asks which task it serves. import-linter holds the order of the packages."""

import ast

from helpers import ROOT

from filtra_cli.data.labels import LabelReader
from filtra_cli.tasks.base import Task
from filtra_cli.tasks.predictors import Predictor
from filtra_cli.tasks.registry import TASK_INFOS, TASKS

PACKAGE = ROOT / "filtra_cli"
# The package's own __init__ is its public face, which imports when it is called.
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def test_nothing_compares_a_tasks_name():
    def names_a_task(tree):
        tests = [node for node in ast.walk(tree) if isinstance(node, ast.Compare | ast.MatchValue)]
        return any(isinstance(node, ast.Constant) and node.value in TASKS for test in tests for node in ast.walk(test))

    assert names_a_task(ast.parse("config.task in ('classify',)"))
    assert not [name for name, tree in MODULES.items() if names_a_task(tree)]


def subclass_names(base):
    yield base.__name__
    for subclass in base.__subclasses__():
        yield from subclass_names(subclass)


def test_nothing_asks_which_kind_of_label_or_task_it_has():
    for info in TASK_INFOS:
        info.load()
    kinds = {name for base in (Task, LabelReader, Predictor) for name in subclass_names(base)}

    def asks(tree):
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
        tests = [node for node in calls if getattr(node.func, "id", "") in ("isinstance", "issubclass")]
        tests += [node for node in ast.walk(tree) if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Is)]
        return any(isinstance(node, ast.Name) and node.id in kinds for test in tests for node in ast.walk(test))

    assert asks(ast.parse("isinstance(kind, Masks)"))
    assert asks(ast.parse("task.kind is Classes"))
    assert not [name for name, tree in MODULES.items() if asks(tree)]


def test_only_the_registry_imports_from_another_tasks_folder():
    folders = {info.load.__module__.rpartition(".")[2] for info in TASK_INFOS}
    for name, tree in MODULES.items():
        if not name.startswith("tasks.") or name == "tasks.registry":
            continue
        modules = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        imported = {module.split(".")[2] for module in modules if module.startswith("filtra_cli.tasks.")}
        assert imported & folders <= {name.split(".")[1]}, name
