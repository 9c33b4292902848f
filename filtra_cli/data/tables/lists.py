"""Several labels as a list in a cell: parted by a delimiter, or as Python, JSON, NumPy or Label Studio print one."""

import json
import re
from collections import Counter
from collections.abc import Collection

from filtra_cli.data.tables.columns import Columns
from filtra_cli.errors import InputError
from filtra_cli.io.tables.numbers import BLANKS
from filtra_cli.text import nfc

_DELIMITERS = "|;,"  # of several in one column, the first here counts
_WEAK_DELIMITERS = "+ "  # which are often part of a name
_NAMED_DELIMITERS = {"space": " ", "none": None}
_LABEL_STUDIO = re.compile(r'\{\s*"choices"\s*:\s*(.*)\}')
_BRACKETS = re.compile(r"\[(.*)\]|\((.*)\)|\{(.*)\}|set\(\)", re.DOTALL)
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""")
_QUOTED_WITHOUT_ESCAPES = re.compile(r"""'([^']*)'|"([^"]*)\"""")
_WHOLE_FLOAT = re.compile(r"^([0-9]+)\.0$")  # a class's number, in a column that pandas made floats


def _unescaped(quoted: str) -> str:
    """Text from between quotes, with JSON's escapes undone. A backslash that starts none stays."""
    as_json = re.sub(r'(?<!\\)"', r'\\"', quoted.replace("\\'", "'"))
    try:
        return nfc(json.loads(f'"{as_json}"', strict=False))
    except ValueError:
        return quoted


def _quoted_names(text: str, literal: bool) -> list[str]:
    if literal:
        return ["".join(groups) for groups in _QUOTED_WITHOUT_ESCAPES.findall(text)]
    return [_unescaped("".join(groups)) for groups in _QUOTED.findall(text)]


def _has_several_without_delimiter(columns: Columns) -> bool:
    """Whether an image gets several labels from several columns or rows."""
    rows = {(row.cells[columns.name], *(row.cells[column] for column in columns.targets)) for row in columns.rows}
    return len(columns.targets) > 1 or len({name for name, *_ in rows}) < len(rows)


def _delimiter(columns: Columns, cells: Collection[str]) -> str | None:
    """Spaces part the labels only where nothing else gives an image several: no other delimiter, column or row."""
    separator = columns.config.separator
    if separator:
        return _NAMED_DELIMITERS.get(separator.lower(), separator)
    characters = set("".join(cells))
    delimiters = [delimiter for delimiter in _DELIMITERS if delimiter in characters]
    if not delimiters and "\n" in characters:
        delimiters = ["\n"]
    if not delimiters and not _has_several_without_delimiter(columns):
        if any(cell.startswith("+") or cell.endswith("+") for cell in cells):  # a sign, as in CD4+
            characters.discard("+")
        delimiters = [delimiter for delimiter in _WEAK_DELIMITERS if delimiter in characters]
    if not delimiters:
        return None
    if len(delimiters) > 1 or delimiters[0] in _WEAK_DELIMITERS:
        columns.warnings.append(
            f"Labels are parted at each {delimiters[0]!r}. data.separator names another delimiter, or none."
        )
    return delimiters[0]


def read_lists(columns: Columns) -> dict[int, set[str]]:
    """The labels that the target columns list in each line."""
    sets: dict[int, set[str]] = {row.line: set() for row in columns.rows}
    unquoted: list[tuple[int, str]] = []
    for column in columns.targets:
        for line, cell in columns.cells(column).items():
            choices = _LABEL_STUDIO.fullmatch(cell)
            text = choices[1] if choices else cell
            brackets = _BRACKETS.fullmatch(text)
            if brackets:
                text = "".join(filter(None, brackets.groups()))
            elif text.startswith(("['", '["')):
                raise InputError(f"{columns.where(line, column)}: the list {text} is not closed.")
            names = _quoted_names(text, columns.config.literal) if brackets else []
            sets[line].update(names)
            if not names and text.lower() not in BLANKS:
                unquoted.append((line, text))

    delimiter = _delimiter(columns, [text for _, text in unquoted])
    for line, text in unquoted:
        names = text.replace("\n", delimiter).split(delimiter) if delimiter else [text]
        sets[line].update(_WHOLE_FLOAT.sub(r"\1", name.strip()) for name in names)
    return {line: names - {""} for line, names in sets.items()}


def list_among(classes: Collection[str]) -> str | None:
    """A class that seems to be a list of several.

    It is a printed list; or all its parts are classes too; or a `;` or `|` sets off a part that another class has.
    """
    parts_by_class = {name: {part.strip() for part in re.split(r"[|;]", name)} for name in classes}
    part_counts = Counter(part for parts in parts_by_class.values() for part in parts)
    for name in sorted(classes):
        is_printed = bool(_LABEL_STUDIO.fullmatch(name)) or name.startswith(("['", '["'))
        words = set(re.split(r"[|;,+\s]+", name))
        is_made_of_classes = len(words) > 1 and all(word in classes for word in words)
        parts = parts_by_class[name]
        shares_a_part = len(parts) > 1 and any(part_counts[part] > 1 for part in parts)
        if is_made_of_classes or shares_a_part or (is_printed and "," in name):
            return name
    return None
