"""Tables as Markdown, in which users' text stays text."""

import re
from collections.abc import Iterable

from filtra_cli.messages import escape_controls
from filtra_cli.tools.report.tables import Table

# An underscore inside a word starts no emphasis, so `max_steps` can stay as it is.
_MARKUP = re.compile(r"[\\`*|<>\[\]$~&]|(?<![A-Za-z0-9])_")


def _escape(text: str) -> str:
    one_line = escape_controls(text).replace("\n", " ")
    return _MARKUP.sub(lambda match: "\\" + match[0], one_line)


def _row(cells: Iterable[str]) -> str:
    return f"| {' | '.join(map(_escape, cells))} |"


def to_markdown(table: Table) -> str:
    """The title in bold, the table, and a paragraph for each note."""
    lines = [_row(table.header), _row(["---"] * len(table.header)), *map(_row, table.text_rows())]
    paragraphs = [f"**{table.title}**", "\n".join(lines), *map(_escape, table.file_warnings)]
    return "\n\n".join(paragraphs) + "\n"
