"""filtra report"""

import re
from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated

import typer

from filtra_cli.cli import options, output
from filtra_cli.errors import InputError

FORMATS = ("table", "markdown", "csv")


def _markdown_row(cells: list[str]) -> str:
    escaped = (re.sub(r"([\\`*|<>\[\]$~]|(?<![A-Za-z0-9])_)", r"\\\1", " ".join(cell.split())) for cell in cells)
    return f"| {' | '.join(escaped)} |"


def report(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Runs, or folders that hold runs.")],
    kind: Annotated[str, typer.Option("--format", metavar="|".join(FORMATS), help="How to print it.")] = "table",
    with_details: Annotated[bool, typer.Option("--details", help="List each run's command and minutes.")] = False,
    as_json: options.Json = False,
) -> None:
    """Lay runs out as the paper's Table 2, with the paper's figure beside each."""
    kind = {"md": "markdown"}.get(kind.lower(), kind.lower())
    if kind not in FORMATS:
        raise InputError(f"--format is one of {', '.join(FORMATS)}, not '{kind}'.")
    from filtra_cli.tools import report as reports

    found, skipped = reports.read_runs(runs)
    for path in skipped:
        output.note(f"Left out, as it has no test score: {path}", "yellow")
    cells = reports.cells(found)
    if as_json:
        output.show_json([asdict(cell) for cell in cells])
        return
    if kind == "csv":
        rows = ((asdict(cell) | {"seeds": " ".join(map(str, cell.seeds))}).values() for cell in cells)
        output.show_csv([item.name for item in fields(reports.Cell)], map(list, rows))
        return
    tables, notes = reports.layout(cells, 4 if kind == "table" else 10)
    for table in [*tables, *([reports.details(found)] if with_details else [])]:
        if kind == "table":
            output.show_table(table.header, table.rows, table.title)
        else:
            lines = [_markdown_row(table.header), "|" + " --- |" * len(table.header), *map(_markdown_row, table.rows)]
            print(f"**{table.title}**\n", *lines, "", sep="\n")
        for note in notes if table is tables[-1] else ():
            print(f"{_markdown_row([note])[2:-2]}\n") if kind == "markdown" else output.say(note)
