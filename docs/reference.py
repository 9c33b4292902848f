"""Writes the parts of the manual that come from the code: the commands' help, and the table of config keys.

Usage: python docs/reference.py [--check]
"""

import ast
import inspect
import re
import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer

from filtra_cli.cli.app import app
from filtra_cli.config import schema
from filtra_cli.config.values import TYPES, settings_of


def commands() -> Iterator[str]:
    root: Any = typer.main.get_command(app)
    for name, command in root.commands.items():
        with command.context_class(command, info_name=f"filtra {name}", terminal_width=100) as context:
            yield f"## {name}\n\n```text\n{command.get_help(context)}\n```\n"


def _meanings() -> dict[str, str]:
    """The string below each field."""
    return {
        f"{node.name.removesuffix('Config').lower()}.{ast.unparse(field.target)}".lstrip("."): ast.literal_eval(
            below.value
        )
        for node in ast.parse(inspect.getsource(schema)).body
        if isinstance(node, ast.ClassDef)
        for field, below in pairwise(node.body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def keys() -> Iterator[str]:
    meanings, section = _meanings(), None
    for key, value in settings_of(schema.Config()).items():
        if section != (section := key.rpartition(".")[0] or "General"):
            yield f"\n### {section}\n\n| key | default | meaning |\n| --- | --- | --- |"
        default = (
            ", ".join(map(str, value)) if isinstance(value, tuple) else "" if value is None else str(value).lower()
        )
        choices = ", ".join(f"`{word}`" for word in get_args(TYPES[key])) * (get_origin(TYPES[key]) is Literal)
        yield f"| `{key}` | {default} | {' '.join(meanings[key].split())}{choices and f' One of {choices}.'} |"
    yield ""


def rewritten(page: Path, lines: Iterator[str]) -> str:
    return re.sub(
        r"(?s)(?<=<!-- generated -->\n).*?(?=<!-- end -->)", lambda _: "\n".join(lines), page.read_text("utf-8")
    )


if __name__ == "__main__":
    for name, lines in (("commands.md", commands()), ("config.md", keys())):
        new = rewritten(page := Path(__file__).with_name(name), lines)
        if sys.argv[1:] != ["--check"]:
            page.write_text(new, "utf-8")
        elif new != page.read_text("utf-8"):
            sys.exit(f"docs/{name} is out of date. Run: python docs/reference.py")
