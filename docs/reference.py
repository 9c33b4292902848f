"""Writes the parts of the manual that come from the code: the commands' flags, and the table of config keys.

Usage: python docs/reference.py [--check]
"""

import ast
import inspect
import re
import sys
from collections import Counter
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
_NAME_WIDTH = 22  # of the column of flags; the few longer ones stick out

Flag = tuple[str, str]  # as `--help` shows it: the name with its value, and the meaning


def _flags(command: Any) -> list[Flag]:
    context = command.context_class(command)
    options = [parameter for parameter in command.params if parameter.param_type_name == "option"]
    return [option.get_help_record(context) for option in options if not option.hidden]


def _flag_list(flags: list[Flag]) -> str:
    """A line for each flag, with the meanings aligned."""
    return "\n".join(f"  {name:<{_NAME_WIDTH}}  {meaning}" for name, meaning in flags)


def _argument_name(argument: Any) -> str:
    """Such as `RUN`, `PATH...`, or `[RUN]` if it may be left out."""
    name = argument.metavar or argument.name.upper()
    name = name.strip("[]")
    return name if argument.required else f"[{name}]"


def _short_name(flag: Flag) -> str:
    """Its first spelling, without the value."""
    name, _ = flag
    return name.split()[0].rstrip(",")


def _command_section(name: str, command: Any, shared_flags: list[Flag]) -> str:
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    usage = " ".join(["filtra", name, *map(_argument_name, arguments)])
    summary = command.help.splitlines()[0]
    flags = _flags(command)
    own_flags = [flag for flag in flags if flag not in shared_flags]
    shared_names = [f"`{_short_name(flag)}`" for flag in flags if flag in shared_flags]
    listing = f"{usage}\n{_flag_list(own_flags)}".rstrip()
    return f"## {name}\n\n{summary}\n\n```text\n{listing}\n```\n\nShared flags: {', '.join(shared_names)}.\n"


def command_sections() -> Iterator[str]:
    """A section for each command, and a last one that describes the flags which several of them have."""
    root: Any = typer.main.get_command(app)
    counts = Counter(flag for command in root.commands.values() for flag in _flags(command))
    shared_flags = [flag for flag, count in counts.items() if count > 1]
    for name, command in root.commands.items():
        yield _command_section(name, command, shared_flags)
    yield f"## Shared flags\n\n```text\n{_flag_list(shared_flags)}\n```\n"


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
