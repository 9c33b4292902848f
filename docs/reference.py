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
from typing import Any

import typer

from filtra_cli.cli.app import app
from filtra_cli.config.schema import Config
from filtra_cli.config.settings import SECTIONS, SETTINGS
from filtra_cli.config.values import settings_of

_GENERATED_PART = re.compile(r"(?<=<!-- generated -->\n).*?(?=<!-- end -->)", re.DOTALL)
_HELP_WIDTH = 100


def command_sections() -> Iterator[str]:
    """A heading and the `--help` text for each command."""
    root: Any = typer.main.get_command(app)
    for name, command in root.commands.items():
        with command.context_class(command, info_name=f"filtra {name}", terminal_width=_HELP_WIDTH) as context:
            yield f"## {name}\n\n```text\n{command.get_help(context)}\n```\n"


def _field_docstrings(section: type) -> dict[str, str]:
    """The string below each field of a dataclass, on one line. Python does not keep these, so the source is parsed."""
    (definition,) = ast.parse(inspect.getsource(section)).body
    assert isinstance(definition, ast.ClassDef)
    docstrings = {}
    for statement, following in pairwise(definition.body):
        if isinstance(statement, ast.AnnAssign) and isinstance(following, ast.Expr):
            words = ast.literal_eval(following.value).split()
            docstrings[ast.unparse(statement.target)] = " ".join(words)
    return docstrings


def _format_default(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, tuple):
        return ",".join(map(str, value))
    return str(value).lower()


def _key_table(heading: str, section: type, prefix: str) -> Iterator[str]:
    defaults = settings_of(Config())
    yield f"\n### {heading}\n\n| key | default | meaning |\n| --- | --- | --- |"
    for name, meaning in _field_docstrings(section).items():
        key = prefix + name
        choices = ", ".join(f"`{word}`" for word in SETTINGS[key].choices)
        if choices:
            meaning += f" Choices: {choices}."
        yield f"| `{key}` | {_format_default(defaults[key])} | {meaning} |"


def key_tables() -> Iterator[str]:
    """The lines of a table for each section of the config."""
    yield from _key_table("General", Config, "")
    for name, section in SECTIONS.items():
        yield from _key_table(name, section, f"{name}.")
    yield ""


def _with_generated_part(page: str, lines: Iterator[str]) -> str:
    return _GENERATED_PART.sub(lambda _: "\n".join(lines), page)


def main() -> None:
    only_check = sys.argv[1:] == ["--check"]
    for name, lines in (("commands.md", command_sections()), ("config.md", key_tables())):
        path = Path(__file__).with_name(name)
        current = path.read_text("utf-8")
        updated = _with_generated_part(current, lines)
        if not only_check:
            path.write_text(updated, "utf-8")
        elif updated != current:
            sys.exit(f"docs/{name} is out of date. Run: python docs/reference.py")


if __name__ == "__main__":
    main()
